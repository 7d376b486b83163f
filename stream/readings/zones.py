"""A time zone as a table that a kernel can search."""

import bisect
import datetime
import functools
import zoneinfo
from typing import NamedTuple

import numpy as np

from quasigrad.problem.native.struct import Ints

SECOND = 10**6
HOUR = 3600 * SECOND
DAY = 24 * HOUR
NEVER = 2**62
# Unix seconds of 1900 and 2200. Outside these years the nearest offset holds.
_FIRST, _LAST = -2_208_988_800, 7_258_118_400
# No zone has changed its offset and changed it back within a week.
_PROBE_SECONDS = 7 * 86_400


class Zone(NamedTuple):
    """From `starts[i]` to `starts[i + 1]`, clocks are `offsets[i]` ahead of UTC. All are microseconds."""

    starts: Ints
    offsets: Ints


@functools.cache
def zone_table(name: str | None) -> Zone:
    """The zone with this IANA name, or UTC for None."""
    zone = datetime.UTC if name is None else zoneinfo.ZoneInfo(name)
    epoch = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)

    def offset_at(second: int) -> int:
        offset = (epoch + datetime.timedelta(seconds=second)).astimezone(zone).utcoffset()
        return round(offset.total_seconds()) * SECOND if offset else 0

    starts, offsets = [-NEVER], [offset_at(_FIRST)]
    for probe in range(_FIRST, _LAST if name else _FIRST, _PROBE_SECONDS):
        if offset_at(probe) != offsets[-1]:
            week = range(probe - _PROBE_SECONDS, probe + 1)
            change = week[bisect.bisect_left(week, True, key=lambda second: offset_at(second) != offsets[-1])]
            starts.append(change * SECOND)
            offsets.append(offset_at(probe))
    return Zone(np.array([*starts, NEVER], np.int64), np.array([*offsets, offsets[-1]], np.int64))
