"""Spreadsheets. A sheet is turned into delimited text, so that its titles, units and totals are treated alike."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import polars as pl

from quasigrad.problem.errors import DataError, suggestion
from quasigrad.stream.logs.batch import Batch, Request
from quasigrad.stream.logs.blocks import Block
from quasigrad.stream.logs.delimited import read_delimited
from quasigrad.stream.logs.layout import Layout, find_layout
from quasigrad.stream.logs.names import places

_CELLS_IN_A_BLOCK = 2**19


def read_workbook(content: bytes, request: Request) -> Iterator[Batch]:
    """The records of the sheet that the settings name, or else of the one sheet with the wanted columns."""
    try:
        import fastexcel
    except ImportError:
        raise request.error(
            'reading a workbook needs the excel extra: pip install ".[excel]" in a clone.'
        ) from None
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
    log_format = request.log_format.model_copy(update={"delimiter": "\t"})
    tables, failures = {}, []
    for sheet in sheets:
        asked = dataclasses.replace(
            request, log=f"{request.log}, sheet {sheet!r}", log_format=log_format, line_word="row"
        )
        if not (blocks := _as_text(book, sheet, log_format.decimal)):
            continue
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


def _as_text(book: Any, sheet: str, decimal: str | None) -> list[Block]:
    # Numbers loaded as text are rounded, and text loaded as numbers is lost, so the sheet is loaded both ways.
    words, values = (
        pl.DataFrame(book.load_sheet(sheet, header_row=None, skip_rows=0, dtypes=kind))
        for kind in ("string", "float")
    )
    if words.is_empty():
        return []
    commas = decimal == "," or any(column.str.contains(r"^\s*[-+]?[\d. ]*\d,\d").any() for column in words)
    table = pl.DataFrame([_cells(text, numbers, commas) for text, numbers in zip(words, values, strict=True)])
    step = max(_CELLS_IN_A_BLOCK // table.width, 2000)
    return [
        Block(
            table.slice(start, step).write_csv(include_header=False, separator="\t").encode(),
            start + step >= table.height,
        )
        for start in range(0, table.height, step)
    ]


def _cells(text: pl.Series, numbers: pl.Series, commas: bool) -> pl.Series:
    digits = numbers.cast(pl.String).str.strip_suffix(".0")
    if commas:
        # True numbers are written without a mark, 1.5 as 15e-1, so that they say nothing about those in text.
        parts = digits.str.extract_groups(r"^(-?\d+)\.(\d+)(?:e([-+]?\d+))?$").struct
        power = parts[2].cast(pl.Int64).fill_null(0) - parts[1].str.len_bytes().cast(pl.Int64)
        digits = (parts[0] + parts[1] + "e" + power.cast(pl.String)).fill_null(digits)
    is_number = text.cast(pl.Float64, strict=False).is_not_null() & numbers.is_not_null()
    # A code such as 007 is text, and a line break in a cell would put the row numbers in messages out.
    is_number &= ~text.str.contains(r"^0\d").fill_null(False)
    return digits.zip_with(is_number, text.str.replace_all(r"[\r\n\t]+", " ")).alias(text.name)
