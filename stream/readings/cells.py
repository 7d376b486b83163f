"""Columns that need not hold numbers, in one form whichever library or message they came from."""

import datetime
import math
import unicodedata
from typing import Any

import numpy as np
import polars as pl

from quasigrad.problem.errors import DataError


def as_cells(column: Any, name: str) -> pl.Series:
    """A column as text, numbers or times, with null for whatever is none of these."""
    if isinstance(column, pl.Series):
        plain = column.dtype.is_numeric() or column.dtype.is_temporal()
        if column.dtype in (pl.Object, pl.Binary, pl.Duration) or column.dtype.is_nested():
            return as_cells(column.to_list(), name)
        return column if plain else column.cast(pl.String)
    if getattr(getattr(column, "dtype", None), "tz", None) is not None:
        instants = pl.Series(np.asarray(column, "datetime64[us]")).dt.replace_time_zone("UTC")
        try:
            return instants.dt.convert_time_zone(str(column.dtype.tz))
        except pl.exceptions.PolarsError:  # pandas has zones, such as fixed offsets, that Polars lacks
            return as_cells(list(column), name)
    if not isinstance(column, list | tuple):
        array = np.asarray(column)
        if array.ndim != 1:
            raise DataError(f"the column {name!r} must hold one value for each record, and appear once.")
        if array.dtype.kind in "fiuM" and not np.ma.isMaskedArray(column):
            return pl.Series(array.astype("datetime64[us]") if array.dtype.kind == "M" else array)
        column = column.tolist() if hasattr(column, "tolist") else array.tolist()
    kinds = set(map(type, column)) - {type(None)}
    try:
        if kinds <= {str} or kinds == {float} or kinds == {int}:
            kind = pl.Float64 if float in kinds else pl.Int64 if int in kinds else pl.String
            return pl.Series(column, dtype=kind)
    except (OverflowError, TypeError, UnicodeError):
        pass
    return pl.Series(list(map(spelled, column)), dtype=pl.String)


def spelled(value: Any) -> str | None:
    """One value as a log would write it."""
    if isinstance(value, np.datetime64):
        return None if np.isnat(value) else str(value.astype("datetime64[us]"))
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if isinstance(value, str):
        return value.encode(errors="replace").decode()
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int):
        return str(value) if value.bit_length() < 1000 else None
    if isinstance(value, float):
        return repr(value).removesuffix(".0") if math.isfinite(value) else None
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat() if value == value else None
    return None if value is None or isinstance(value, dict | list | tuple) else str(value)


def as_text(cells: pl.Series) -> pl.Series:
    """The cells as `spelled` writes them, so that 7, 7.0 and "7" are one label."""
    if cells.dtype.is_float():
        return cells.fill_nan(None).cast(pl.String).str.strip_suffix(".0")
    return cells.cast(pl.String)


class Labels:
    """Finds the place of text in a list. Padding and the Unicode form of accents do not matter."""

    def __init__(self, labels: tuple[str, ...]) -> None:
        self._places = {unicodedata.normalize("NFC", text.strip()): at for at, text in enumerate(labels)}
        self._kind = pl.Enum(list(self._places))
        self._codes = np.array([*self._places.values(), math.nan])

    def __contains__(self, value: object) -> bool:
        return unicodedata.normalize("NFC", (spelled(value) or "").strip()) in self._places

    def places(self, cells: pl.Series) -> np.ndarray:
        """A float for each cell, and NaN where it is none of the labels."""
        text = as_text(cells)
        found = text.cast(self._kind, strict=False)
        if found.null_count() > text.null_count():
            found = text.str.strip_chars().str.normalize("NFC").cast(self._kind, strict=False)
        return self._codes.take(found.to_physical().cast(pl.Int32).fill_null(-1).to_numpy())
