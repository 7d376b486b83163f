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
from quasigrad.stream.readings.zones import DAY, SECOND

# From the year 1700 to 2250, in which a float holds every microsecond.
_EARLIEST, _LATEST = -98_615 * DAY, 102_268 * DAY
# A spreadsheet counts days from the end of 1899. These stand for 1970 and 2100.
_SHEET_1970, _SHEET_2100 = 25_569, 73_051
# A Unix time this large would be after the year 5000 in seconds, so it counts milliseconds or less.
_LEAST_MILLISECONDS = 1e11
_MOST_QUICK_PASSES = 3

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = f"(?:{'|'.join(_MONTHS)})[a-z]*"
_ZONE = r"(?P<zone>z|utc|gmt)?\s*(?:(?P<sign>[-+])(?P<zone_hour>\d\d?):?(?P<zone_minute>\d\d)?)?"
_CLOCK = (
    r"(?P<hour>\d\d?)(?:[:.h](?P<minute>\d\d)(?:[:.](?P<second>\d\d)(?:[.,:](?P<fraction>\d+))?)?)?"
    r"\s*(?:(?P<half>[ap])\.?m\.?)?"
)
_ANY_TIME = (
    rf"^(?P<a>\d{{4}}|\d\d?|{_MONTH})(?P<mark>[-/. ]+)(?P<b>\d\d?|{_MONTH})[-/., ]+(?P<c>\d{{4}}|\d\d?)"
    rf"(?:(?:t|_|,? +| at | - ){_CLOCK}\s*{_ZONE})?$"
).replace(r"\d", "[0-9]")
# Rarer spellings, and how to write them as `_ANY_TIME` expects.
_REWRITES = (
    (r"\s+", " "),
    (r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]* ", ""),
    (r"(\d)(?:st|nd|rd|th)\b", "${1}"),
    (r" ?(?:\[[^\]]*\]|\([^)]*\))$", ""),  # a zone's name after its offset
    (r" 00:00:00 (?:1899-12-3[01] )?(\d\d?:)", " ${1}"),  # a spreadsheet's date, joined to its time of day
    (r"^(\d{4})(\d\d)(\d\d)[t _](\d\d):?(\d\d):?(\d\d)?", "${1}-${2}-${3} ${4}:${5}:${6}"),
    (r":($|[-+z])", "${1}"),
    (r"^([a-z]+ \d\d?) (\d\d:\d\d:\d\d(?: utc| gmt)?) (\d{4})$", "${1} ${3} ${2}"),  # as `date` prints
    (r"^(\d{4}-\d\d)$", "${1}-01"),
)
# The commonest spellings, which Polars reads many times faster than `_ANY_TIME` does.
_PLAIN_DATES = {
    r"\d{4}([-/])\d\d\1\d\d": r"%Y\1%m\1%d",
    r"\d\d?\.\d\d?\.\d{4}": "%d.%m.%Y",
    r"\d\d?([-/])\d\d?\1\d{4}": r"%d\1%m\1%Y",
    r"\d\d?([-/])\d\d?\1\d\d": r"%d\1%m\1%y",
    r"\d\d?([- ])[A-Za-z]{3}\1\d{4}": r"%d\1%b\1%Y",
    r"\d\d?-[A-Za-z]{3}-\d\d": "%d-%b-%y",
    r"[A-Za-z]{3} \d\d?(,? )\d{4}": r"%b %d\1%Y",
}
_PLAIN_CLOCK = re.compile(
    r"(?:(?P<gap>T|,? )\d\d?:\d\d(?P<second>:\d\d(?P<fraction>\.\d+)?)?"
    r"(?:(?P<half> [AP]M)|(?P<zone>Z|[-+]\d\d:\d\d))?)?",
    re.ASCII,
)
_SWAPPABLE = re.compile(r"\s*(?:[A-Za-z]+[.,]*\s+)?\d\d?[-/ ]+\d\d?[-/., ]")
_NUMBER = re.compile(r"\s*[-+]?\d*[.,]?\d*([eE][-+]?\d+)?\s*")
_COMPACT = {8: "%Y%m%d", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}


class Order(enum.IntEnum):
    UNKNOWN = 0
    DAY_FIRST = 1
    MONTH_FIRST = 2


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
                micros, offsets = _by_pattern(text, pattern)
            elif (quick := self._read_like_first(text)) is not None:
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
                times.micros[rows], times.offsets[rows] = _by_pattern(text, pattern, thorough=True)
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

    def _read_like_first(self, text: pl.Series) -> tuple[Floats, float] | None:
        """The quick way: every cell that is spelled as the first is, if that is one of the plainest ways."""
        first = (text[0] or "") if len(text) else ""
        for spelling, template in _PLAIN_DATES.items():
            date = re.match(spelling, first, re.ASCII)
            if date and (clock := _PLAIN_CLOCK.fullmatch(first, date.end())):
                pattern = date.expand(template)
                break
        else:
            return None
        if re.match("%d[-/]%m", pattern):
            if not self.order:
                return None
            pattern = pattern if self.order == Order.DAY_FIRST else f"%m{pattern[2]}%d{pattern[5:]}"
        if clock["gap"]:
            pattern += clock["gap"] + ("%I:%M" if clock["half"] else "%H:%M") + ":%S" * bool(clock["second"])
            pattern += _fraction(clock["fraction"]) + " %p" * bool(clock["half"])
        if not (zone := clock["zone"]):
            return _parsed(text, pattern), np.nan
        minutes = 0 if zone == "Z" else int(f"{zone[0]}1") * (60 * int(zone[1:3]) + int(zone[4:]))
        return _parsed(text, pattern + zone) - 60 * SECOND * minutes, 60 * SECOND * minutes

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
                times.micros[rows[fits]] = _parsed(digits.filter(fits), pattern)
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
        lowered = text.str.to_lowercase()
        fields = lowered.str.extract_groups(_ANY_TIME)
        if fields.struct.field("a").null_count():
            for spelling, usual in _REWRITES:
                lowered = lowered.str.replace_all(spelling, usual)
            rewritten = lowered.str.extract_groups(_ANY_TIME)
            fields = fields.zip_with(fields.struct.field("a").is_not_null(), rewritten)
        parts = fields.struct.unnest()
        year, month, day, doubtful = self._dates(parts)
        if doubtful.any():
            first = int(doubtful.argmax())
            _doubt(times, _swap_message(text[first]), int(rows[first]))
        clock, offsets = _clocks(parts)
        times.micros[rows] = _midnights(year, month, day) + clock - np.nan_to_num(offsets)
        times.offsets[rows] = offsets

    def _dates(self, parts: pl.DataFrame) -> tuple[Floats, Floats, Floats, np.ndarray]:
        """Each year, month and day, and whether the last two could be swapped."""
        a, b, c = (_numbers(parts[name]) for name in "abc")
        named_a, named_b = (_month_numbers(parts[name]) for name in "ab")
        year_first = _numbers(parts["a"].str.len_bytes()) * ~np.isnan(a) == 4
        # Dates with points have the day first wherever they are in use.
        free = ~(year_first | np.isnan(a + b) | (parts["mark"] == ".").fill_null(False).to_numpy())
        shown = np.where(free & (a > 12) & (a <= 31) & (b <= 12), Order.DAY_FIRST, Order.UNKNOWN)
        shown[free & (b > 12) & (b <= 31) & (a <= 12)] = Order.MONTH_FIRST
        order = np.full(len(a), self.order)
        if not self.order and shown.any():
            first = int(np.flatnonzero(shown)[0])
            order[first:] = self.order = Order(shown[first])
        doubtful = free & (order == Order.UNKNOWN) & (a != b) & (a <= 12) & (b <= 12)
        if self._pattern not in (None, "%s"):
            doubtful[:], a = False, np.where(year_first, a, np.nan)
            named_a = named_b = np.full(len(a), np.nan)
        month_first = ~np.isnan(named_a) | (free & (order == Order.MONTH_FIRST))
        a, b = np.fmax(a, named_a), np.fmax(b, named_b)
        # Two digits stand for 1970 to 2069, as they do under a pattern.
        year = np.where(year_first, a, np.where(c >= 100, c, c + np.where(c < 70, 2000, 1900)))
        day = np.where(year_first, c, np.where(month_first, b, a))
        return np.where(doubtful, np.nan, year), np.where(month_first, a, b), day, doubtful


def _fraction(written: str | None) -> str:
    """Polars is several times quicker when it is told the number of digits."""
    return "" if not written else f".%{len(written) - 1}f" if len(written) - 1 in (3, 6, 9) else "%.f"


def _doubt(times: Times, message: str, row: int) -> None:
    if times.doubt is None or row < times.doubt.row:
        times.doubt = AmbiguousTime(message, row)


def _swap_message(time: str) -> str:
    day_first = pattern_like(time, Order.DAY_FIRST)
    return (
        f"the time {time[:40]!r} could have its day or its month first. Set [stream] time_format to say "
        f'which, as in "{day_first}" or "{pattern_like(time, Order.MONTH_FIRST)}".'
    )


def pattern_like(time: str, order: Order) -> str:
    """The strptime pattern of a time whose date is all numbers, with the year last."""
    twelve = re.search(r"(?i)[ap]m\b", time)
    time = re.sub(r"(?i)[ap]m\b", "%p", re.sub(r"^[A-Za-z]+", "%a", time.strip()[:60]))
    time = re.sub(r"(:\d\d ?)(?:[-+]\d\d:?\d\d|Z)$", r"\1%z", time)
    runs = re.findall(r"\d+", time)
    fields = ["%d", "%m"] if order == Order.DAY_FIRST else ["%m", "%d"]
    fields += [
        "%Y" if len(runs) < 3 or len(runs[2]) == 4 else "%y",
        "%I" if twelve else "%H",
        "%M",
        "%S",
        "%f",
    ]
    return re.sub(r"\d+", lambda _: fields.pop(0) if fields else "", time)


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
    times.micros[:] = _numbers(cells.dt.epoch("us"))
    if getattr(cells.dtype, "time_zone", None):
        times.offsets[:] = _numbers(cells.dt.replace_time_zone(None).dt.epoch("us")) - times.micros


def _by_pattern(text: pl.Series, pattern: str, thorough: bool = False) -> tuple[Floats, Floats | float]:
    """Python's strptime patterns, which Polars takes with a few changes."""
    given, later, offsets = pattern, np.zeros(1), np.full(1, np.nan)
    if thorough:  # 24:00 is the midnight that ends a day
        at_24 = r"([ T])24((?:[:.]00)*)$"
        later = DAY * text.str.contains(at_24).fill_null(False).to_numpy().astype(float)
        text = text.str.replace(at_24, "${1}00${2}")
    if re.search("%:?z$", pattern):
        pattern, zone = re.sub(" ?%:?z$", "", pattern), r" ?(Z|[-+]\d\d:?(?:\d\d)?)$"
        written = text.str.extract(zone)
        offsets = _offsets(written.str.to_lowercase().str.extract_groups(f"^{_ZONE}$").struct.unnest())
        text = text.str.replace(zone, "").set(written.is_null(), None)
    if ",%f" in pattern:
        pattern, text = pattern.replace(",%f", ".%f"), text.str.replace(r",(\d+)$", ".${1}")
    # The thorough pass takes the cells whose fractions are unlike the first one's.
    first = None if thorough or not len(text) else re.search(r"\.\d+(?=\D*$)", text[0] or "")
    pattern = pattern.replace(".%f", _fraction(first and first[0]) or "%.f")
    # Polars wants a whole date, and minutes with an hour.
    for field, default, implied in (
        ("%Y", "1970", "YyGFDcxs+"),
        ("%m", "01", "mbBhjUWVFDcxs+"),
        ("%d", "01", "dejUWVFDcxs+"),
        ("%M", "00", "MTRrcXs+" if re.search("%-?[HIkl]", pattern) else ""),
    ):
        if implied and not re.search(f"%-?[{implied}]", pattern):
            pattern, text = f"{pattern}|{field}", text + f"|{default}"
    try:
        return _parsed(text, pattern) + later - np.nan_to_num(offsets), offsets
    except pl.exceptions.PolarsError as error:
        cause = str(error).splitlines()[0]
        raise DataError(f"{given!r} cannot be used. {cause}") from None


def _parsed(text: pl.Series, pattern: str) -> Floats:
    return _numbers(text.str.to_datetime(pattern, time_unit="us", strict=False, cache=False).to_physical())


def _numbers(cells: pl.Series) -> Floats:
    return cells.cast(pl.Float64, strict=False).to_numpy()


def _month_numbers(cells: pl.Series) -> Floats:
    return _numbers(cells.str.head(3).cast(pl.Enum(_MONTHS), strict=False).to_physical()) + 1


def _midnights(year: Floats, month: Floats, day: Floats) -> Floats:
    real = (month >= 1) & (month <= 12) & (day >= 1) & (year >= 1)
    months = np.where(real, (year - 1970) * 12 + month - 1, 0).astype(np.int64)
    first, after = (
        (months + k).astype("datetime64[M]").astype("datetime64[D]").astype(np.int64) for k in (0, 1)
    )
    return np.where(real & (day <= after - first), (first + day - 1) * DAY, np.nan)


def _clocks(parts: pl.DataFrame) -> tuple[Floats, Floats]:
    """The microseconds since midnight, and the offsets."""
    hour, minute, second = (np.nan_to_num(_numbers(parts[name])) for name in ("hour", "minute", "second"))
    micro = np.nan_to_num(_numbers(parts["fraction"].str.pad_end(6, "0").str.head(6)))
    twelve, after_noon = parts["half"].is_not_null().to_numpy(), parts["half"].eq_missing("p").to_numpy()
    real = (minute < 60) & (second <= 60) & ~(twelve & (hour > 12))
    hour = np.where(twelve, hour % 12 + 12 * after_noon, hour)
    clock = ((hour * 60 + minute) * 60 + second) * SECOND + micro
    return np.where(real & (clock <= DAY), clock, np.nan), _offsets(parts)


def _offsets(parts: pl.DataFrame) -> Floats:
    minutes = 60 * _numbers(parts["zone_hour"]) + np.nan_to_num(_numbers(parts["zone_minute"]))
    signed = np.where(parts["sign"].eq_missing("-").to_numpy(), -minutes, minutes) * 60 * SECOND
    return np.where(np.isnan(signed) & parts["zone"].is_not_null().to_numpy(), 0.0, signed)
