"""Parquet, a slice at a time."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

from quasigrad.stream.logs.batch import Batch, Request, as_rows, clean_keys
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
    columns = request.columns
    if columns is None:
        columns = usable_names(
            names, [kind.is_numeric() or kind == pl.Boolean for _, _, kind in fields], request
        )
    chosen = [fields[place] for place in locate(request.with_key(columns), names, request)]
    values = [_as_reading(*field, request) for field in chosen[: len(columns)]]
    values += [value.cast(pl.String) for _, value, _ in chosen[len(columns) :]]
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
        keys = None if request.key is None else clean_keys(cells[-1])
        yield Batch(columns, numbers.accept(rows, columns), keys, (start + len(rows)) / height)


def _fields(name: str, value: pl.Expr, kind: Any) -> Iterator[tuple[str, pl.Expr, pl.DataType]]:
    if isinstance(kind, pl.Struct):
        for place, field in enumerate(kind.fields):
            yield from _fields(f"{name}.{field.name}", value.struct[place], field.dtype)
    elif isinstance(kind, pl.Array):
        for place in range(kind.size):
            yield from _fields(f"{name}[{place}]", value.arr.get(place), kind.inner)
    else:
        yield name, value, kind


def _as_reading(name: str, value: pl.Expr, kind: pl.DataType, request: Request) -> pl.Expr:
    if kind.is_decimal():
        # By way of its digits a decimal is rounded once, as it would be from a CSV file.
        return value.cast(pl.String).cast(pl.Float64)
    if kind.is_numeric() or kind in (pl.Boolean, pl.Null):
        return value.cast(pl.Float64)
    if kind in (pl.String, pl.Categorical, pl.Enum):
        return value.cast(pl.String)
    raise request.error(f"column {name!r} holds values of type {kind.base_type()}, not numbers.")
