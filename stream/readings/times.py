"""Times in the usual spellings, as microseconds since 1970 and the offset from UTC that was written."""

import datetime
import enum
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from quasigrad.problem.errors import DataError
from quasigrad.problem.native.struct import Floats
from quasigrad.stream.readings.cells import as_text
from quasigrad.stream.readings.time_fields import Order, floats, read_clocks, read_dates, split_times
from quasigrad.stream.readings.time_patterns import by_pattern, like_first, parsed, pattern_like
from quasigrad.stream.readings.zones import DAY

# From the year 1700 to 2250, in which a float holds every microsecond.
_EARLIEST, _LATEST = -98_615 * DAY, 102_268 * DAY
# A spreadsheet counts days from the end of 1899. These stand for 1970 and 2100.
_SHEET_1970, _SHEET_2100 = 25_569, 73_051
# A Unix time this large would be after the year 5000 in seconds, so it counts milliseconds or less.
_LEAST_MILLISECONDS = 1e11
_MOST_QUICK_PASSES = 3

_SWAPPABLE = re.compile(r"\s*(?:[A-Za-z]+[.,]*\s+)?\d\d?[-/ ]+\d\d?[-/., ]")
_NUMBER = re.compile(r"\s*[-+]?\d*[.,]?\d*([eE][-+]?\d+)?\s*")
_COMPACT = {8: "%Y%m%d", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}


class Count(enum.IntEnum):
    """What a time that is a bare number counts."""

    UNKNOWN = 0
    UNIX = 1
    SHEET_DAYS = 2
    DIGITS = 3  # as in 20250131


class AmbiguousTime(DataError):
    """A time could be read in two ways. `row` is its place among those given."""

    def __init__(self, message: str, row: int = 0) -> None:
        super().__init__(message)
        self.row = row


@dataclass
class Times:
    """NaN marks a time that cannot be read. One with no zone has a NaN offset, and is the clock's count."""

    micros: Floats
    offsets: Floats
    doubt: AmbiguousTime | None = None
    """About the first time that was left unread because it could be read in two ways."""


class TimeReader:
    """Reads one stream's times. What a time means depends on earlier ones, and never on later ones."""

    def __init__(self, pattern: str | None = None) -> None:
        self._pattern = pattern
        self.order = Order.UNKNOWN
        self.count = Count.UNIX if pattern == "%s" else Count.UNKNOWN

    @property
    def known(self) -> tuple[int, int]:
        """What earlier times have shown, which is all of the reader's state."""
        return self.order, self.count

    @known.setter
    def known(self, state: tuple[int, int]) -> None:
        self.order, self.count = Order(state[0]), Count(state[1])

    def may_doubt(self, value: object, parts: int) -> bool:
        """Whether a time that begins with this value could be ambiguous, or show how later ones are meant."""
        if value is None or isinstance(value, datetime.date | np.datetime64):
            return False
        if not isinstance(value, str) or _NUMBER.fullmatch(value):
            return not (self.count if parts == 1 else self.order or self._pattern)
        return not (self.order or self._pattern) and bool(_SWAPPABLE.match(value))

    def read(self, parts: Sequence[pl.Series]) -> Times:
        """The times in one column, or in several that are joined with a space."""
        cells = parts[0]
        if len(parts) > 1:
            texts = (as_text(part).str.strip_chars() for part in parts)
            cells = pl.select(pl.concat_str(*map(pl.lit, texts), separator=" ")).to_series()
        times = Times(np.full(len(cells), np.nan), np.full(len(cells), np.nan))
        if cells.dtype in (pl.Datetime, pl.Date):
            _read_typed(cells, times)
        elif cells.dtype.is_numeric() and self._pattern in (None, "%s"):
            self._read_numbers(cells.cast(pl.Float64).to_numpy(), np.arange(len(cells)), times)
        else:
            self._read_text(as_text(cells), times)
        times.micros[(times.micros < _EARLIEST) | (times.micros > _LATEST)] = np.nan
        return times

    def _read_text(self, text: pl.Series, times: Times) -> None:
        rows = np.arange(len(text))
        pattern = None if self._pattern == "%s" else self._pattern
        for _ in range(_MOST_QUICK_PASSES):
            if pattern is not None:
                micros, offsets = by_pattern(text, pattern)
            elif (quick := like_first(text, self.order)) is not None:
                micros, offsets = quick
            else:
                break
            unread = ~(micros >= _EARLIEST)
            if len(rows) == len(times.micros):
                times.micros[:], times.offsets[:] = micros, offsets
            else:
                times.micros[rows], times.offsets[rows] = micros, offsets
            if not unread.any():
                return
            rows, text = rows[unread], text.filter(unread).str.strip_chars()
            if pattern is not None:
                times.micros[rows], times.offsets[rows] = by_pattern(text, pattern, thorough=True)
                unread = ~(times.micros[rows] >= _EARLIEST)
                rows, text = rows[unread], text.filter(unread)
                break
        times.micros[rows] = times.offsets[rows] = np.nan
        # Beside a pattern, ISO and Unix times are still read, unless one could be a flawed case of it.
        if pattern is not None and (pattern.startswith("%Y") or re.fullmatch(r"(%[a-zA-Z])+", pattern)):
            text = text.set(~text.str.contains(r"^\d{4}-\d\d-\d\d[T ]\d\d:\d\d").fill_null(False), None)
            if "%d-%m" in pattern:
                return
        text = text.str.strip_chars()
        numbers = text.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
        self._read_numbers(numbers.to_numpy(), rows, times)
        worded = (numbers.is_null() & text.is_not_null()).to_numpy()
        if worded.any():
            self._read_any(text.filter(worded), rows[worded], times)

    def _read_numbers(self, numbers: Floats, rows: np.ndarray, times: Times) -> None:
        finite = np.isfinite(numbers)
        if not finite.all():
            numbers, rows = numbers[finite], rows[finite]
        if not len(numbers):
            return
        if not self.count:
            self.count = _count_shown_by(float(numbers[0]))
            if not self.count and self._pattern:
                self.count = Count.UNIX
            if not self.count:
                message = f"the time {numbers[0]:.0f} could be Unix seconds, or a date and an hour."
                _doubt(times, f'{message} Set [stream] time_format = "%s" or "%Y%m%d%H".', int(rows[0]))
                self._read_after_doubt(numbers, rows, times)
                return
        if self.count == Count.DIGITS:
            digits = as_text(pl.Series(numbers))
            for length, pattern in _COMPACT.items():
                fits = (digits.str.len_bytes() == length).to_numpy()
                times.micros[rows[fits]] = parsed(digits.filter(fits), pattern)
        elif self.count == Count.SHEET_DAYS:
            # A spreadsheet keeps milliseconds at best, and a third of a day must be 8:00 exactly.
            days = np.clip(numbers, -1e9, 1e9) - _SHEET_1970
            times.micros[rows] = np.rint(days * (DAY / 1000)) * 1000
        else:
            size = np.abs(numbers) / _LEAST_MILLISECONDS
            scale = np.select([size < 1, size < 1e3, size < 1e6], [1e6, 1e3, 1.0], 1e-3)
            times.micros[rows], times.offsets[rows] = np.rint(numbers * scale), 0.0

    def _read_after_doubt(self, numbers: Floats, rows: np.ndarray, times: Times) -> None:
        for first in np.sort(np.unique(numbers, return_index=True)[1]):
            if _count_shown_by(float(numbers[first])):
                self._read_numbers(numbers[first:], rows[first:], times)
                return

    def _read_any(self, text: pl.Series, rows: np.ndarray, times: Times) -> None:
        parts = split_times(text)
        midnights, doubtful, self.order = read_dates(parts, self.order, self._pattern not in (None, "%s"))
        if doubtful.any():
            first = int(doubtful.argmax())
            _doubt(times, _swap_message(text[first]), int(rows[first]))
        clock, offsets = read_clocks(parts)
        times.micros[rows], times.offsets[rows] = midnights + clock - np.nan_to_num(offsets), offsets


def _doubt(times: Times, message: str, row: int) -> None:
    if times.doubt is None or row < times.doubt.row:
        times.doubt = AmbiguousTime(message, row)


def _swap_message(time: str) -> str:
    day_first = pattern_like(time, Order.DAY_FIRST)
    return (
        f"the time {time[:40]!r} could have its day or its month first. Set [stream] time_format to say "
        f'which, as in "{day_first}" or "{pattern_like(time, Order.MONTH_FIRST)}".'
    )


def _count_shown_by(first: float) -> Count:
    """What a stream's first bare number shows them all to be."""
    if _SHEET_1970 <= first < _SHEET_2100:
        return Count.SHEET_DAYS
    digits = f"{first:.0f}"
    pattern = (_COMPACT | {10: "%Y%m%d%H"}).get(len(digits))
    if pattern is None or not first.is_integer() or not "1900" <= digits[:4] < "2100":
        return Count.UNIX
    try:
        if datetime.datetime.strptime(digits, pattern).strftime(pattern) != digits:
            return Count.UNIX
    except ValueError:
        return Count.UNIX
    return Count.DIGITS if len(digits) in _COMPACT else Count.UNKNOWN


def _read_typed(cells: pl.Series, times: Times) -> None:
    if cells.dtype == pl.Date:
        cells = cells.cast(pl.Datetime("us"))
    times.micros[:] = floats(cells.dt.epoch("us"))
    if getattr(cells.dtype, "time_zone", None):
        times.offsets[:] = floats(cells.dt.replace_time_zone(None).dt.epoch("us")) - times.micros
