"""Parquet, a slice at a time."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

from quasigrad.stream.logs.batch import Batch, Request, as_rows
from quasigrad.stream.logs.names import locate, usable_names
from quasigrad.stream.logs.numbers import NumberReader

SLICE_CELLS = 2**21


def read_parquet(path: str, request: Request) -> Iterator[Batch]:
    """The file's records. Fields of a struct are named as in JSON, such as `motor.speed`."""
    try:
        yield from _slices(pl.scan_parquet(path, glob=False, hive_partitioning=False), request)
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        raise request.error(f"this Parquet file is damaged: {str(error).splitlines()[0]}") from None


def _slices(table: pl.LazyFrame, request: Request) -> Iterator[Batch]:
    fields = [
        field
        for place, (name, kind) in enumerate(table.collect_schema().items())
        for field in _fields(name, pl.nth(place), kind)
    ]
    names = [name for name, _, _ in fields]
    plain = [
        name for name, _, kind in fields if not kind.is_nested() and kind not in (pl.Binary, pl.Duration)
    ]
    columns, request = request.columns, request.knowing(plain)
    if columns is None:
        columns = usable_names(
            names, [kind.is_numeric() or kind == pl.Boolean for _, _, kind in fields], request
        )
    chosen = [fields[place] for place in locate(request.all_names(columns), names, request)]
    values = [_as_reading(*field, request) for field in chosen[: len(columns)]]
    values += [_as_cells(*field, request) for field in chosen[len(columns) :]]
    selected = table.select(value.alias(str(place)) for place, value in enumerate(values))

    numbers = NumberReader(request)
    height, step = table.select(pl.len()).collect().item(), max(SLICE_CELLS // max(len(values), 1), 1)
    for start in range(0, height if values else 0, step):
        cells = selected.slice(start, step).collect().get_columns()
        lines = np.arange(len(cells[0])) + start + 1
        floats = [
            pl.Series(numbers.read([column], [name], lines)[:, 0]) if column.dtype == pl.String else column
            for column, name in zip(cells, columns, strict=False)
        ]
        rows = as_rows(floats, len(lines))
        batch = request.batch(columns, numbers.accept(rows, columns), cells[len(columns) :], lines)
        yield dataclasses.replace(batch, progress=(start + len(rows)) / height)


def _fields(name: str, value: pl.Expr, kind: Any) -> Iterator[tuple[str, pl.Expr, pl.DataType]]:
    if isinstance(kind, pl.Struct):
        for place, field in enumerate(kind.fields):
            yield from _fields(f"{name}.{field.name}", value.struct[place], field.dtype)
    elif isinstance(kind, pl.Array):
        for place in range(kind.size):
            yield from _fields(f"{name}[{place}]", value.arr.get(place), kind.inner)
    else:
        yield name, value, kind


def _as_cells(name: str, value: pl.Expr, kind: pl.DataType, request: Request) -> pl.Expr:
    if kind.is_nested() or kind == pl.Duration:
        raise request.error(f"column {name!r} holds values of type {kind.base_type()}, not text or times.")
    if kind.is_float():
        return _as_reading(name, value, kind, request)
    return value if kind.is_integer() or kind.is_temporal() else value.cast(pl.String)


def _as_reading(name: str, value: pl.Expr, kind: pl.DataType, request: Request) -> pl.Expr:
    if kind.is_decimal() or (kind.is_float() and kind != pl.Float64):
        # By way of its digits, a decimal or a short float is the number that a CSV file would give.
        return value.cast(pl.String).cast(pl.Float64)
    if kind.is_numeric() or kind in (pl.Boolean, pl.Null):
        return value.cast(pl.Float64)
    if kind in (pl.String, pl.Categorical, pl.Enum):
        return value.cast(pl.String)
    raise request.error(f"column {name!r} holds values of type {kind.base_type()}, not numbers.")
