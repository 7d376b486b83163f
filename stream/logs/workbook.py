"""Spreadsheets, turned into delimited text so that titles, units and totals are treated as in CSV."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import polars as pl

from quasigrad.problem.errors import DataError, suggestion
from quasigrad.stream.extras import require_extra
from quasigrad.stream.logs.batch import Batch, Request
from quasigrad.stream.logs.blocks import Block
from quasigrad.stream.logs.delimited import read_delimited
from quasigrad.stream.logs.header import HEAD_LINES
from quasigrad.stream.logs.layout import Layout, find_layout
from quasigrad.stream.logs.names import places

_CELLS_IN_A_BLOCK = 2**19
# With semicolons, a number typed as the text "1.200" is not simply taken to have a decimal point.
_DELIMITER = ";"


def read_workbook(content: bytes, request: Request) -> Iterator[Batch]:
    """The records of the sheet that the settings name, or else of the one sheet with the wanted columns."""
    require_extra("excel", "fastexcel", f"{request.log}: reading a workbook")
    import fastexcel

    try:
        book = fastexcel.read_excel(content)
        blocks, layout, request = _only_table(book, request)
    except fastexcel.FastExcelError as error:
        raise request.error(f"this workbook cannot be read: {str(error).splitlines()[0]}") from None
    yield from read_delimited(blocks, layout, request)


def _only_table(book: Any, request: Request) -> tuple[list[Block], Layout, Request]:
    sheets, given = book.sheet_names, request.log_format.sheet
    if given is not None:
        if not (where := places([given], sheets)[0]):
            listed = ", ".join(map(repr, sheets))
            raise request.error(
                f"there is no sheet {given!r}.{suggestion(given, sheets)} The sheets are {listed}."
            )
        sheets = [sheets[where[0]]]
    tables, failures = {}, []
    for sheet in sheets:
        blocks, decimal = _as_text(book, sheet, request.log_format.decimal)
        if not blocks:
            continue
        log_format = request.log_format.model_copy(update={"delimiter": _DELIMITER, "decimal": decimal})
        log = f"{request.log}, sheet {sheet!r}"
        asked = dataclasses.replace(request, log=log, log_format=log_format)
        try:
            layout = find_layout(blocks[0].text, True, asked)
        except DataError as failure:
            failures.append((sum(len(block.text) for block in blocks), failure))
            continue
        assert layout is not None
        tables[sheet] = blocks, layout, asked
        if len(tables) > 1:
            both = " and ".join(map(repr, tables))
            raise request.error(
                f"sheets {both} both hold the columns. Set [stream] sheet to the one to read."
            )
    if tables:
        return tables.popitem()[1]
    raise (
        max(failures, key=lambda failure: failure[0])[1]
        if failures
        else request.error("the workbook is empty.")
    )


def _as_text(book: Any, sheet: str, decimal: str | None) -> tuple[list[Block], str | None]:
    """The sheet's blocks, and their decimal mark if it is known."""
    # Loaded as text, numbers are rounded. Loaded as truth values, they alone are not null.
    words, values, truths = (
        pl.DataFrame(book.load_sheet(sheet, header_row=None, skip_rows=0, dtypes=kind))
        for kind in ("string", "float", "boolean")
    )
    if words.is_empty():
        return [], decimal
    numbers = [value.set(truth.is_null(), None) for value, truth in zip(values, truths, strict=True)]
    # A line break in a cell would put the row numbers in messages out.
    texts = [
        text.set(number.is_not_null(), None).str.replace_all(r"[\r\n]+", " ")
        for text, number in zip(words, numbers, strict=True)
    ]
    if decimal is None and not any(text.str.contains(r"^\W*[\d\s']*[.,]\d").any() for text in texts):
        decimal = "."
    table = pl.DataFrame(
        [text.fill_null(_digits(number, decimal)) for text, number in zip(texts, numbers, strict=True)]
    )
    step = max(_CELLS_IN_A_BLOCK // table.width, HEAD_LINES)
    parts = [part.write_csv(include_header=False, separator=_DELIMITER) for part in table.iter_slices(step)]
    return [Block(part.encode(), count == len(parts)) for count, part in enumerate(parts, start=1)], decimal


def _digits(numbers: pl.Series, decimal: str | None) -> pl.Series:
    digits = numbers.cast(pl.String).str.strip_suffix(".0")
    if decimal == ".":
        return digits
    # Written without a mark, 1.5 as 15e-1, true numbers say nothing about those that were typed as text.
    parts = digits.str.extract_groups(r"^(-?\d+)\.(\d+)(?:e([-+]?\d+))?$").struct
    power = parts[2].cast(pl.Int64).fill_null(0) - parts[1].str.len_bytes().cast(pl.Int64)
    return (parts[0] + parts[1] + "e" + power.cast(pl.String)).fill_null(digits)
