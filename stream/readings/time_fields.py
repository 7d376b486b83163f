"""The thorough way to read times: any usual spelling is split into its fields, cell by cell in Polars."""

import enum

import numpy as np
import polars as pl

from quasigrad.problem.native.struct import Floats
from quasigrad.stream.readings.zones import DAY, SECOND

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = f"(?:{'|'.join(_MONTHS)})[a-z]*"
ZONE = r"(?P<zone>z|utc|gmt)?\s*(?:(?P<sign>[-+])(?P<zone_hour>\d\d?):?(?P<zone_minute>\d\d)?)?"
_CLOCK = (
    r"(?P<hour>\d\d?)(?:[:.h](?P<minute>\d\d)(?:[:.](?P<second>\d\d)(?:[.,:](?P<fraction>\d+))?)?)?"
    r"\s*(?:(?P<half>[ap])\.?m\.?)?"
)
_ANY_TIME = (
    rf"^(?P<a>\d{{4}}|\d\d?|{_MONTH})(?P<mark>[-/. ]+)(?P<b>\d\d?|{_MONTH})[-/., ]+(?P<c>\d{{4}}|\d\d?)"
    rf"(?:(?:t|_|,? +| at | - ){_CLOCK}\s*{ZONE})?$"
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


class Order(enum.IntEnum):
    UNKNOWN = 0
    DAY_FIRST = 1
    MONTH_FIRST = 2


def split_times(text: pl.Series) -> pl.DataFrame:
    """The fields of each time, as text. All are null for a cell that is no time."""
    lowered = text.str.to_lowercase()
    fields = lowered.str.extract_groups(_ANY_TIME)
    if fields.struct.field("a").null_count():
        for spelling, usual in _REWRITES:
            lowered = lowered.str.replace_all(spelling, usual)
        rewritten = lowered.str.extract_groups(_ANY_TIME)
        fields = fields.zip_with(fields.struct.field("a").is_not_null(), rewritten)
    return fields.struct.unnest()


def read_dates(parts: pl.DataFrame, known: Order, only_iso: bool) -> tuple[Floats, np.ndarray, Order]:
    """Each date's midnight, whether its day and month could be swapped, and the order known after them."""
    a, b, c = (floats(parts[name]) for name in "abc")
    named_a, named_b = (_month_numbers(parts[name]) for name in "ab")
    year_first = floats(parts["a"].str.len_bytes()) * ~np.isnan(a) == 4
    # Dates with points have the day first wherever they are in use.
    free = ~(year_first | np.isnan(a + b) | (parts["mark"] == ".").fill_null(False).to_numpy())
    shown = np.where(free & (a > 12) & (a <= 31) & (b <= 12), Order.DAY_FIRST, Order.UNKNOWN)
    shown[free & (b > 12) & (b <= 31) & (a <= 12)] = Order.MONTH_FIRST
    order = np.full(len(a), known)
    if not known and shown.any():
        first = int(np.flatnonzero(shown)[0])
        order[first:] = known = Order(shown[first])
    doubtful = free & (order == Order.UNKNOWN) & (a != b) & (a <= 12) & (b <= 12)
    if only_iso:
        doubtful[:], a = False, np.where(year_first, a, np.nan)
        named_a = named_b = np.full(len(a), np.nan)
    month_first = ~np.isnan(named_a) | (free & (order == Order.MONTH_FIRST))
    a, b = np.fmax(a, named_a), np.fmax(b, named_b)
    # Two digits stand for 1970 to 2069, as they do under a pattern.
    year = np.where(year_first, a, np.where(c >= 100, c, c + np.where(c < 70, 2000, 1900)))
    day = np.where(year_first, c, np.where(month_first, b, a))
    return _midnights(np.where(doubtful, np.nan, year), np.where(month_first, a, b), day), doubtful, known


def floats(cells: pl.Series) -> Floats:
    return cells.cast(pl.Float64, strict=False).to_numpy()


def _month_numbers(cells: pl.Series) -> Floats:
    return floats(cells.str.head(3).cast(pl.Enum(_MONTHS), strict=False).to_physical()) + 1


def _midnights(year: Floats, month: Floats, day: Floats) -> Floats:
    real = (month >= 1) & (month <= 12) & (day >= 1) & (year >= 1)
    months = np.where(real, (year - 1970) * 12 + month - 1, 0).astype(np.int64)
    first, after = (
        (months + k).astype("datetime64[M]").astype("datetime64[D]").astype(np.int64) for k in (0, 1)
    )
    return np.where(real & (day <= after - first), (first + day - 1) * DAY, np.nan)


def read_clocks(parts: pl.DataFrame) -> tuple[Floats, Floats]:
    """The microseconds since midnight, and the offsets."""
    hour, minute, second = (np.nan_to_num(floats(parts[name])) for name in ("hour", "minute", "second"))
    micro = np.nan_to_num(floats(parts["fraction"].str.pad_end(6, "0").str.head(6)))
    twelve, after_noon = parts["half"].is_not_null().to_numpy(), parts["half"].eq_missing("p").to_numpy()
    real = (minute < 60) & (second <= 60) & ~(twelve & (hour > 12))
    hour = np.where(twelve, hour % 12 + 12 * after_noon, hour)
    clock = ((hour * 60 + minute) * 60 + second) * SECOND + micro
    return np.where(real & (clock <= DAY), clock, np.nan), read_offsets(parts)


def read_offsets(parts: pl.DataFrame) -> Floats:
    minutes = 60 * floats(parts["zone_hour"]) + np.nan_to_num(floats(parts["zone_minute"]))
    signed = np.where(parts["sign"].eq_missing("-").to_numpy(), -minutes, minutes) * 60 * SECOND
    return np.where(np.isnan(signed) & parts["zone"].is_not_null().to_numpy(), 0.0, signed)
