"""What is asked of a log, and what every reader hands back."""

import dataclasses
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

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
    texts: Mapping[str, pl.Series] = field(default_factory=dict)
    """The columns that were asked for as text. Parquet's numbers and times keep their types."""
    lines: Indices | None = None
    """Where in its log each record is."""
    arrivals: Rows | None = None
    """For a state folder, the Unix seconds at which each record reached the daemon."""

    def picked(self, which: Indices | Mask | slice) -> "Batch":
        """Some of the records."""
        places = np.flatnonzero(which) if isinstance(which, np.ndarray) and which.dtype == bool else which
        return Batch(
            self.columns,
            self.rows[places],
            None if self.keys is None else self.keys[places],
            self.progress,
            {name: cells[places] for name, cells in self.texts.items()},
        )


def joined(batches: Sequence[Batch]) -> Batch:
    """Batches with the same columns, end to end."""
    last = batches[-1]
    keys = [batch.keys.alias("") for batch in batches if batch.keys is not None]
    return Batch(
        last.columns,
        np.concatenate([batch.rows for batch in batches]),
        pl.concat(keys) if keys else None,
        last.progress,
        {name: pl.concat([batch.texts[name].alias("") for batch in batches]) for name in last.texts},
    )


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
    texts: tuple[str, ...] | None = ()
    """The columns to read as text. None asks for all, and goes with asking for every column of numbers."""

    units: dict[str, str] = field(default_factory=dict)
    """The unit that each column's cells are written with, or "" for none. All of the logs share it."""

    def all_names(self, columns: tuple[str, ...]) -> tuple[str, ...]:
        """The names to find: the columns, then the texts, then the key."""
        return (*columns, *(self.texts or ()), *(() if self.key is None else (self.key,)))

    def knowing(self, names: Sequence[str]) -> "Request":
        """The request, now that the log's columns are known."""
        if self.texts is not None:
            return self
        counts = Counter(name.strip() for name in names)
        return dataclasses.replace(self, texts=tuple(name for name in counts if name and counts[name] == 1))

    def batch(
        self, columns: tuple[str, ...], rows: Rows, cells: Sequence[pl.Series], lines: Indices
    ) -> Batch:
        """`cells` are those of the texts and the key."""
        keys = None if self.key is None else clean_keys(cells[-1])
        return Batch(columns, rows, keys, texts=dict(zip(self.texts or (), cells, strict=False)), lines=lines)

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
