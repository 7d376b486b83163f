"""JSON Lines, with nested keys and with other messages in between."""

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np
import polars as pl

from quasigrad.stream.logs.batch import Batch, Indices, Request, Rows, as_rows
from quasigrad.stream.logs.blocks import Block
from quasigrad.stream.logs.json_batches import Unbatcher
from quasigrad.stream.logs.json_keys import KeyPath, Keys, parse_message
from quasigrad.stream.logs.names import locate
from quasigrad.stream.logs.numbers import NumberReader

_MOST_BRACKETS = 500
_MOST_RECODED = 2**16
_DOUBLE_BYTE = ("shift_jis", "gbk", "big5")


def opens_object(line: bytes) -> bool:
    return bool(re.match(rb'\s*\{\s*("|\}|$)', line))


def read_json_lines(blocks: Iterable[Block], request: Request) -> Iterator[Batch]:
    """A record for each object. Text that is no object is passed over."""
    keys, numbers = Keys(request), NumberReader(request)
    first_line, objects = 1, 0
    unbatcher: Unbatcher | None = None
    for text, _ in blocks:
        lines = (
            pl.Series([text.decode()])
            .str.split("\n")
            .explode()
            .str.strip_chars(" \t\0\x1e")
            .str.strip_suffix(",")
        )
        is_object = lines.str.starts_with("{")
        numbered = is_object.arg_true().to_numpy().astype(np.intp) + first_line
        if len(other := (~is_object & (lines != "")).arg_true()):
            request.note(
                "not JSON", "this is no JSON object, so it is passed over.", first_line + other[0], len(other)
            )
        first_line += len(lines) - 1
        if len(numbered):
            objects += len(numbered)
            messages = lines.filter(is_object)
            if unbatcher is None:
                unbatcher = Unbatcher(messages[0], request)
            if unbatcher:
                opened = list(map(unbatcher.records, messages))
                messages = pl.Series(list(chain.from_iterable(opened)), dtype=pl.String)
                numbered = numbered.repeat(list(map(len, opened)))
            if len(messages):
                yield _batch(messages, numbered, keys, numbers)
    if not objects or not keys.names:
        raise request.error(
            "no line holds a whole JSON object with values in it. Write one object a line, as jq -c does."
        )
    locate(request.all_names(request.columns or ()), keys.names, request)


def _batch(messages: pl.Series, lines: Indices, keys: Keys, numbers: NumberReader) -> Batch:
    request, columns, paths = keys.resolve(messages)
    width = len(columns)
    if (cells := _extracted(messages, paths, floats=width)) is not None:
        rows = numbers.accept(as_rows(cells[:width], len(messages)), columns)
    elif (cells := _extracted(messages, paths, floats=0)) is not None and not (
        # As text, JSON's own numbers cannot be told from strings, which matters once commas are in play.
        numbers.mark == "," or any(column.str.contains(",").any() for column in cells[:width])
    ):
        rows = numbers.read(cells[:width], columns, lines)
    else:
        values = _walked(messages, paths, lines, request)
        cells = [pl.Series(list(map(_as_text, column)), dtype=pl.String) for column in values[width:]]
        rows = _mixed_rows(values[:width], columns, lines, numbers)
    return request.batch(columns, rows, cells[len(cells) - (len(paths) - width) :], lines)


def _extracted(messages: pl.Series, paths: Sequence[KeyPath | None], floats: int) -> list[pl.Series] | None:
    """The values at the paths, the first so many as floats and the rest as text. None if Polars balks."""
    tree: dict[str | int, Any] = {}
    chosen = []
    for place, path in enumerate(paths):
        leaf = pl.Float64() if place < floats else pl.String()
        if path is None:
            chosen.append(pl.repeat(None, len(messages), dtype=leaf).alias(str(place)))
            continue
        branch, value = tree, pl.col("message")
        for depth, step in enumerate(path, start=1):
            value = (
                value.list.get(step, null_on_oob=True) if isinstance(step, int) else value.struct.field(step)
            )
            # The items of a list share one type.
            branch = branch.setdefault(
                0 if isinstance(step, int) else step, {} if depth < len(path) else leaf
            )
            if (not isinstance(branch, dict) if depth < len(path) else branch != leaf) or str(step)[
                :1
            ] in "^*":
                return None
        chosen.append(value.alias(str(place)))
    # Polars recurses into every value, and deep enough nesting overflows its stack.
    long = messages.filter(messages.str.len_bytes() > _MOST_BRACKETS)
    if not tree or (long.str.count_matches(r"[\[{]") > _MOST_BRACKETS).any():
        return None
    try:
        schema = {str(key): _data_type(inner) for key, inner in tree.items()}
        frame = pl.read_ndjson(messages.str.join("\n").item().encode(), schema=schema)
        cells = frame.select(pl.struct(pl.all()).alias("message")).select(chosen).get_columns()
    except pl.exceptions.PolarsError:
        return None
    return cells if frame.height == len(messages) else None


def _data_type(tree: Any) -> Any:
    if not isinstance(tree, dict):
        return tree
    return (
        pl.List(_data_type(tree[0])) if 0 in tree else pl.Struct({key: _data_type(tree[key]) for key in tree})
    )


def _walked(
    messages: pl.Series, paths: Sequence[KeyPath | None], lines: Indices, request: Request
) -> list[list[Any]]:
    """For each path, what each message holds there."""
    objects = [parse_message(message) for message in messages]
    if broken := [index for index, found in enumerate(objects) if found is None]:
        remark = f"this is not valid JSON, so it is skipped.{_encoding_hint(messages[broken[0]], request)}"
        request.note("bad JSON", remark, int(lines[broken[0]]), len(broken))
    columns = []
    for path in paths:
        values = objects if path else [None] * len(objects)
        for step in path or ():
            if isinstance(step, str):
                values = [value.get(step) if isinstance(value, dict) else None for value in values]
            else:
                values = [
                    value[step] if isinstance(value, list) and step < len(value) else None for value in values
                ]
        columns.append(values)
    return columns


def _encoding_hint(message: str, request: Request) -> str:
    """In some code pages half of a character can be a backslash, which breaks JSON if it is misread."""
    if request.log_format.encoding is not None or message.isascii():
        return ""
    as_stored = b"".join(
        letter.encode("cp1252", "ignore") or letter.encode("latin-1", "ignore")
        for letter in message[:_MOST_RECODED]
    )
    fitting = [name for name in _DOUBLE_BYTE if parse_message(as_stored.decode(name, "replace")) is not None]
    named = " or ".join(f'"{name}"' for name in fitting)
    return f" It is valid in another encoding: set [stream] encoding, as to {named}." if fitting else ""


def _as_text(value: Any) -> str | None:
    if isinstance(value, str):
        return value.encode(errors="replace").decode()
    if value is None:
        return None
    return "[...]" if isinstance(value, dict | list) else json.dumps(value).removesuffix(".0")


def _mixed_rows(
    values: Sequence[Sequence[Any]], columns: Sequence[str], lines: Indices, numbers: NumberReader
) -> Rows:
    """Rows from JSON's own numbers, which no decimal mark affects, and from text."""

    def is_number(value: Any) -> bool:
        return type(value) is float or (type(value) is int and abs(value) < 1e300)

    typed = np.array(
        [[value if is_number(value) else np.nan for value in column] for column in values], np.float64
    )
    typed = numbers.accept(np.ascontiguousarray(typed.reshape(len(columns), len(lines)).T), columns)
    text = [
        pl.Series([None if is_number(value) else _as_text(value) for value in column], dtype=pl.String)
        for column in values
    ]
    return np.where(np.isnan(typed), numbers.read(text, columns, lines), typed)
