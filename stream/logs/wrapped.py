"""Tables whose rows were each saved as one quoted cell, by a spreadsheet that expected another delimiter."""

import re
from collections.abc import Sequence

import polars as pl

from quasigrad.stream.logs.batch import Request
from quasigrad.stream.logs.names import places

_WRAPPED = r'^"((?:[^"]|"")*[,;\t](?:[^"]|"")*)"$'
_LINES_JUDGED = 20
_MOST_BYTES_JUDGED = 2**14


def has_wrapped_rows(lines: Sequence[bytes], request: Request) -> bool:
    """Whether these first lines of a log are such rows, rather than one column with decimal commas."""
    sample = [line for line in lines[:_LINES_JUDGED] if line.strip()]
    if 2 * sum(line.startswith(b'"') for line in sample) < len(sample) or not sample:
        return False
    wrapped = pl.Series([line[:_MOST_BYTES_JUDGED].decode(errors="ignore") for line in sample]).str.contains(
        _WRAPPED
    )
    header = unwrapped(sample[0]).decode()
    is_one_name = any(places(request.all_names(request.columns or ()), [header]))
    return 2 * wrapped.sum() >= len(sample) and bool(re.search(r"[,;\t]\S", header)) and not is_one_name


def unwrapped(text: bytes) -> bytes:
    lines = pl.Series([text.decode()]).str.split("\n").explode()
    inner = lines.str.extract(_WRAPPED).str.replace_all('""', '"', literal=True)
    return str(inner.fill_null(lines).str.join("\n").item()).encode()
