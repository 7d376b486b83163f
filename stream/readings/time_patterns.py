"""The quick way to read times: by a strptime pattern, which is given or is taken from the first cell."""

import re

import numpy as np
import polars as pl

from quasigrad.problem.errors import DataError
from quasigrad.problem.native.struct import Floats
from quasigrad.stream.readings.time_fields import ZONE, Order, floats, read_offsets
from quasigrad.stream.readings.zones import DAY, SECOND

# The commonest spellings, which Polars reads many times faster than it splits them.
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


def like_first(text: pl.Series, order: Order) -> tuple[Floats, float] | None:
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
        if not order:
            return None
        pattern = pattern if order == Order.DAY_FIRST else f"%m{pattern[2]}%d{pattern[5:]}"
    if clock["gap"]:
        pattern += clock["gap"] + ("%I:%M" if clock["half"] else "%H:%M") + ":%S" * bool(clock["second"])
        pattern += _fraction(clock["fraction"]) + " %p" * bool(clock["half"])
    if not (zone := clock["zone"]):
        return parsed(text, pattern), np.nan
    minutes = 0 if zone == "Z" else int(f"{zone[0]}1") * (60 * int(zone[1:3]) + int(zone[4:]))
    return parsed(text, pattern + zone) - 60 * SECOND * minutes, 60 * SECOND * minutes


def by_pattern(text: pl.Series, pattern: str, thorough: bool = False) -> tuple[Floats, Floats | float]:
    """Python's strptime patterns, which Polars takes with a few changes."""
    given, later, offsets = pattern, np.zeros(1), np.full(1, np.nan)
    if thorough:  # 24:00 is the midnight that ends a day
        at_24 = r"([ T])24((?:[:.]00)*)$"
        later = DAY * text.str.contains(at_24).fill_null(False).to_numpy().astype(float)
        text = text.str.replace(at_24, "${1}00${2}")
    if re.search("%:?z$", pattern):
        pattern, zone = re.sub(" ?%:?z$", "", pattern), r" ?(Z|[-+]\d\d:?(?:\d\d)?)$"
        written = text.str.extract(zone)
        offsets = read_offsets(written.str.to_lowercase().str.extract_groups(f"^{ZONE}$").struct.unnest())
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
        return parsed(text, pattern) + later - np.nan_to_num(offsets), offsets
    except pl.exceptions.PolarsError as error:
        cause = str(error).splitlines()[0]
        raise DataError(f"{given!r} cannot be used. {cause}") from None


def parsed(text: pl.Series, pattern: str) -> Floats:
    return floats(text.str.to_datetime(pattern, time_unit="us", strict=False, cache=False).to_physical())


def _fraction(written: str | None) -> str:
    """Polars is several times quicker when it is told the number of digits."""
    return "" if not written else f".%{len(written) - 1}f" if len(written) - 1 in (3, 6, 9) else "%.f"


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
