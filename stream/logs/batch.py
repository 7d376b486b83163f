"""What is asked of a log, and what every reader hands back."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from quasigrad.problem.errors import DataError
from quasigrad.problem.log_format import LogFormat

Rows = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]

MOST_NOTES = 20


@dataclass(frozen=True)
class Batch:
    """Consecutive records of a log."""

    columns: tuple[str, ...]
    rows: Rows
    """A row for each record and an entry for each column, with NaN where there is no reading."""
    keys: pl.Series | None = None
    """The text of the key column, if one was asked for, with null where it is empty."""
    progress: float | None = None
    """The share of all the logs read so far; unknown for a pipe."""


class Notes:
    """What the user should know about how logs were read: the first case of each kind, and a count."""

    def __init__(self) -> None:
        self._kinds: dict[str, tuple[str, int]] = {}

    def add(self, kind: str, message: str, count: int = 1) -> None:
        first, earlier = self._kinds.get(kind, (message, 0))
        self._kinds[kind] = first, earlier + count

    def messages(self) -> list[str]:
        return [
            message if count == 1 else f"{message} ({count - 1:,} more like it)"
            for message, count in list(self._kinds.values())[:MOST_NOTES]
        ]


@dataclass(frozen=True)
class Request:
    """What to read from one log."""

    log: str
    columns: tuple[str, ...] | None
    """None asks for every column that holds numbers."""
    key: str | None
    log_format: LogFormat
    notes: Notes
    line_word: str = "line"

    def with_key(self, columns: tuple[str, ...]) -> tuple[str, ...]:
        """All the names to find: the columns, then the key."""
        return columns if self.key is None else (*columns, self.key)

    def error(self, cause: str, line: int | None = None) -> DataError:
        return DataError(self._located(cause, line))

    def note(self, kind: str, remark: str, line: int | None = None, count: int = 1) -> None:
        self.notes.add(kind, self._located(remark, line), count)

    def _located(self, text: str, line: int | None) -> str:
        return f"{self.log}: {text}" if line is None else f"{self.log}, {self.line_word} {line}: {text}"


def as_rows(columns: Sequence[pl.Series], height: int) -> Rows:
    """Columns of floats as rows, with NaN for null."""
    if not columns:
        return np.empty((height, 0))
    return pl.DataFrame({str(place): column for place, column in enumerate(columns)}).to_numpy(
        order="c", writable=True
    )


def clean_keys(cells: pl.Series) -> pl.Series:
    """Keys without padding and with accents in one form, so that one device has one key."""
    return cells.cast(pl.String).str.strip_chars().str.normalize("NFC").replace("", None)
