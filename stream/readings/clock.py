"""Where a reading's time lies on the calendar, and in which period. All times are microseconds."""

import numpy as np

from quasigrad.problem.native.struct import Ints, Struct
from quasigrad.problem.readings import ReadingPlan
from quasigrad.stream.readings.zones import NEVER, SECOND, zone_table

SAVED = ("previous", "previous_by_tag", "shortest_by_tag", "forwards", "backwards")


class Clock(Struct):
    zoned: int  # whether the calendar is the zone's, rather than the clock's as it was written
    starts: Ints
    offsets: Ints
    era: int  # the place in the zone's table where the last search ended
    every: int  # the length of a period; 0 if periods are months, or if there are none
    monthly: int

    # What tells the two passes through autumn's repeated hour apart.
    previous: int
    previous_by_tag: Ints
    shortest_by_tag: Ints  # the least step between a tag's times
    forwards: int  # how many steps went each way
    backwards: int

    # The reading last placed: its instant, and what the calendar's clock showed.
    instant: int
    local: int
    # Its period. Consecutive periods have consecutive numbers.
    number: int
    start: int
    local_start: int
    end: int


def new_clock(plan: ReadingPlan, tags: int) -> Clock:
    zone = zone_table(plan.timezone)
    return Clock(
        zoned=plan.timezone is not None,
        starts=zone.starts,
        offsets=zone.offsets,
        every=round((plan.every or 0) * SECOND),
        monthly=plan.monthly,
        previous=-NEVER,
        previous_by_tag=np.full(tags, -NEVER),
        shortest_by_tag=np.full(tags, NEVER),
    )
