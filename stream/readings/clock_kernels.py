"""The kernels of `Clock`."""

from quasigrad.problem.native.primitives import finite, kernel
from quasigrad.stream.readings.clock import Clock
from quasigrad.stream.readings.zones import DAY, HOUR, SECOND

# A clock that steps back by less than this has met a late reading, not the end of summer time.
_MOST_JITTER = 300 * SECOND
_WEEK = 7 * DAY
_FIRST_MONDAY = 4 * DAY
# The Gregorian calendar repeats after 400 years. Counted from March, a year ends with its leap day.
_CYCLE_DAYS, _DAYS_TO_1970 = 146_097, 719_468


@kernel
def months_of(day: int) -> int:
    """The months since January of the year 0, for a count of days since 1970."""
    cycle, within = divmod(day + _DAYS_TO_1970, _CYCLE_DAYS)
    year = (within - within // 1460 + within // 36_524 - within // (_CYCLE_DAYS - 1)) // 365
    since_march = within - (365 * year + year // 4 - year // 100)
    return (400 * cycle + year) * 12 + (5 * since_march + 2) // 153 + 2


@kernel
def _first_day_of(months: int) -> int:
    year, month = divmod(months - 2, 12)
    return 365 * year + year // 4 - year // 100 + year // 400 + (153 * month + 2) // 5 - _DAYS_TO_1970


@kernel
def _offset_at(clock: Clock, instant: int) -> int:
    while instant < clock.starts[clock.era]:
        clock.era -= 1
    while instant >= clock.starts[clock.era + 1]:
        clock.era += 1
    return int(clock.offsets[clock.era])


@kernel
def _first_instant(clock: Clock, local: int) -> int:
    """When the zone's clocks first show this time. One that spring skips is read by the winter's clock."""
    before = _offset_at(clock, local - DAY)
    change, after = clock.starts[clock.era + 1], clock.offsets[clock.era + 1]
    return int(local - after if local - before >= change and local - after >= change else local - before)


@kernel
def _instant_meant(clock: Clock, local: int, tag: int) -> int:
    """A time in autumn's repeated hour is of the second pass once the clock has been seen to go back."""
    first = _first_instant(clock, local)
    change, second = clock.starts[clock.era + 1], local - clock.offsets[clock.era + 1]
    if not first < change <= second:
        return first
    went_back = first + _MOST_JITTER < clock.previous < second + (second - first)
    stood_still = first == clock.previous_by_tag[tag] and 2 * clock.shortest_by_tag[tag] > second - first
    return int(second if went_back or stood_still else first)


@kernel
def locate(clock: Clock, time: float, offset: float, tag: int) -> None:
    """Set `instant` and `local`. With no offset, `time` is what a clock showed."""
    if finite(offset):
        clock.instant = int(time)
        clock.local = clock.instant + (_offset_at(clock, clock.instant) if clock.zoned else int(offset))
    elif clock.zoned:
        clock.instant = _instant_meant(clock, int(time), tag)
        clock.local = clock.instant + _offset_at(clock, clock.instant)
    else:
        clock.instant = clock.local = int(time)


@kernel
def remember(clock: Clock, tag: int) -> None:
    step = clock.instant - clock.previous_by_tag[tag]
    clock.forwards += step > 0
    clock.backwards += step < 0
    clock.shortest_by_tag[tag] = min(clock.shortest_by_tag[tag], abs(step))
    clock.previous = clock.previous_by_tag[tag] = clock.instant


@kernel
def find_period(clock: Clock) -> None:
    """Set the period of the reading last located."""
    every, local, offset = clock.every, clock.local, clock.local - clock.instant
    if every and HOUR % every == 0:
        # These run on through a change of the clocks, so the hour that comes twice has periods of its own.
        clock.local_start = local - local % every
        clock.start = clock.local_start - offset
        clock.number, clock.end = clock.start // every, clock.start + every
        return
    if clock.monthly:
        clock.number = months_of(local // DAY)
        start, end = _first_day_of(clock.number) * DAY, _first_day_of(clock.number + 1) * DAY
    elif every < DAY:
        day, since_midnight = divmod(local, DAY)
        clock.number = day * -(-DAY // every) + since_midnight // every
        start = local - since_midnight % every
        end = min(start + every, (day + 1) * DAY)
    else:
        origin = _FIRST_MONDAY if every % _WEEK == 0 else 0
        clock.number = (local - origin) // every
        start = origin + clock.number * every
        end = start + every
    clock.local_start = start
    clock.start = _first_instant(clock, start) if clock.zoned else start - offset
    clock.end = _first_instant(clock, end) if clock.zoned else end - offset
