"""The kernel of `Stage`. It takes one reading at a time, so that no batching can change a record."""

import math

from quasigrad.problem.native.primitives import at, entry, fill, finite, kernel
from quasigrad.problem.native.struct import Floats
from quasigrad.stream.readings.clock_kernels import find_period, locate, months_of, remember
from quasigrad.stream.readings.columns import OFFSET, TAG, TIME
from quasigrad.stream.readings.stage import CONVERT, FIRST, LAST, MAX, MEAN, MIN, PREVIEW, Rules, Stage
from quasigrad.stream.readings.zones import DAY, HOUR, NEVER, SECOND

_THURSDAY = 3  # the first day of 1970
_CALENDAR_FIELDS = 4


@kernel
def _screened(rules: Rules, reading: int, row: Floats) -> float:
    value = float(row[rules.places[reading]])
    if not rules.lows[reading] <= value <= rules.highs[reading]:
        return math.nan
    for index in range(rules.missing_count * rules.is_number[reading]):
        if value == rules.missing[index]:
            return math.nan
    return value


@kernel
def _gather(stage: Stage, row: Floats, tag: int, time: int) -> None:
    rules = stage.rules
    reading = rules.first_of_tag[tag]
    while reading >= 0:
        value, take = _screened(rules, reading, row), rules.takes[reading]
        if finite(value):
            old, taken_at = stage.gathered[reading], stage.taken_at[reading]
            if (
                stage.counts[reading] == 0
                or (take == MIN and value < old)
                or (take == MAX and value > old)
                or (take == FIRST and time < taken_at)
                or (take == LAST and time >= taken_at)
            ):
                stage.gathered[reading], stage.taken_at[reading] = value, time
            elif take != MIN and take != MAX and take != FIRST and take != LAST:
                stage.gathered[reading] = old + value
            stage.counts[reading] += 1
            if rules.holds[reading] >= 0 and (time >= stage.held_at[reading] or not rules.periodic):
                stage.held[reading], stage.held_at[reading] = value, time
        reading = rules.next_of_tag[reading]


@kernel
def _held(stage: Stage, reading: int, time: int) -> float:
    hold = stage.rules.holds[reading]
    return float(stage.held[reading]) if hold >= 0 and time - stage.held_at[reading] <= hold else math.nan


@kernel
def _so_far(stage: Stage, reading: int) -> float:
    """What stands for the reading in the open record."""
    count = stage.counts[reading]
    if count == 0:
        return _held(stage, reading, stage.end)
    is_mean = count > 1 and stage.rules.takes[reading] == MEAN
    return float(stage.gathered[reading] / count if is_mean else stage.gathered[reading])


@kernel
def _calendar(field: int, instant: int, local: int) -> float:
    if field == 0:
        return float(local // HOUR % 24)
    if field == 1:
        return float((local // DAY + _THURSDAY) % 7)
    return float(months_of(local // DAY) % 12 + 1) if field == 2 else instant / SECOND


@kernel
def _set_calendar(stage: Stage, instant: int, local: int) -> None:
    for field in range(_CALENDAR_FIELDS * stage.rules.has_calendar):
        stage.current[stage.rules.readings + field] = _calendar(field, instant, local)


@kernel
def _write(stage: Stage, number: int) -> None:
    """Add the record with the values in `current` to the output."""
    rules, out = stage.rules, at(stage.out, stage.made * stage.rules.slots)
    for slot in range(rules.slots):
        earlier = number - rules.lags[slot]
        place = earlier & rules.past_mask
        if earlier == number:
            out[slot] = stage.current[rules.sources[slot]]
        elif stage.past_numbers[place] == earlier:
            out[slot] = stage.past[place * rules.lagged + rules.past_places[slot]]
        else:
            out[slot] = math.nan
    stage.made += 1


@kernel
def _keep_for_lags(stage: Stage) -> None:
    rules, place = stage.rules, stage.number & stage.rules.past_mask
    stage.past_numbers[place] = stage.number
    for index in range(rules.lagged):
        stage.past[place * rules.lagged + index] = stage.current[rules.lagged_sources[index]]
    stage.number += 1


@kernel
def _close(stage: Stage) -> None:
    for reading in range(stage.rules.readings):
        stage.current[reading] = _so_far(stage, reading)
        stage.counts[reading] = 0
    for tag in range(stage.rules.tags):
        stage.heard[tag] = 0
    _set_calendar(stage, stage.start, stage.local_start)
    _write(stage, stage.number)
    _keep_for_lags(stage)
    stage.is_open = 0


@kernel
def _take_whole_row(stage: Stage, row: Floats, has_time: bool) -> None:
    """A row that is a record by itself. One that lacks its time is skipped, but lags count it."""
    rules, clock = stage.rules, stage.clock
    for reading in range(rules.readings):
        value = _screened(rules, reading, row)
        if rules.holds[reading] >= 0 and has_time:
            if finite(value):
                stage.held[reading], stage.held_at[reading] = value, clock.instant
            value = _held(stage, reading, clock.instant)
        stage.current[reading] = value
    if has_time:
        _set_calendar(stage, clock.instant, clock.local)
        _write(stage, stage.number)
    else:
        fill(at(stage.current, rules.readings), math.nan, _CALENDAR_FIELDS)
    _keep_for_lags(stage)


@kernel
def _take_into_period(stage: Stage, row: Floats, tag: int) -> None:
    clock = stage.clock
    find_period(clock)
    if stage.is_open and clock.number < stage.number:
        stage.late += 1
        return
    if stage.is_open and clock.number > stage.number:
        _close(stage)
    if not stage.is_open:
        stage.is_open, stage.number = 1, clock.number
        stage.start, stage.local_start = clock.start, clock.local_start
    stage.end = clock.end
    _gather(stage, row, tag, clock.instant)


@kernel
def _awaits_a_tag(stage: Stage) -> bool:
    rules = stage.rules
    for tag in range(rules.tags):
        reading = -1 if stage.heard[tag] else rules.first_of_tag[tag]
        while reading >= 0:
            if not finite(_held(stage, reading, stage.end)):
                return True
            reading = rules.next_of_tag[reading]
    return False


@kernel
def _take_into_instant(stage: Stage, row: Floats, tag: int) -> None:
    """With no periods, the tags of one time make a record, as soon as none is awaited."""
    clock = stage.clock
    if stage.is_open and (clock.instant != stage.start or stage.heard[tag]):
        _close(stage)
    stage.is_open, stage.heard[tag] = 1, 1
    stage.start, stage.local_start, stage.end = clock.instant, clock.local, clock.instant
    _gather(stage, row, tag, clock.instant)
    if not _awaits_a_tag(stage):
        _close(stage)


@kernel
def _tag_of(rules: Rules, row: Floats) -> int:
    """-1 for a tag that the problem does not read."""
    return 0 if not rules.tags else int(row[TAG]) if 0 <= row[TAG] < rules.tags else -1


@kernel
def _convert(stage: Stage) -> None:
    rules = stage.rules
    # One reading can close two records: the one before it, and its own.
    while stage.next_row < stage.row_count and stage.made + 2 <= stage.room:
        row = at(stage.rows, stage.next_row * rules.width)
        stage.next_row += 1
        tag, has_time = _tag_of(rules, row), not rules.timed or finite(row[TIME])
        if tag < 0:
            continue
        stage.timeless += not has_time
        if rules.timed and has_time:
            locate(stage.clock, row[TIME], row[OFFSET], tag)
            remember(stage.clock, tag)
        if not rules.periodic and not rules.tags:
            _take_whole_row(stage, row, has_time)
        elif has_time and rules.periodic:
            _take_into_period(stage, row, tag)
        elif has_time:
            _take_into_instant(stage, row, tag)


@kernel
def _override(stage: Stage, row: Floats) -> None:
    rules, tag = stage.rules, _tag_of(stage.rules, row)
    reading = rules.first_of_tag[tag] if tag >= 0 else -1
    while reading >= 0:
        value = _screened(rules, reading, row)
        if finite(value):
            stage.current[reading] = value
        reading = rules.next_of_tag[reading]


@kernel
def _lag_the_open_record(stage: Stage, lag: int) -> None:
    rules = stage.rules
    for slot in range(rules.slots):
        source = rules.sources[slot]
        if rules.lags[slot] == lag and source < rules.readings:
            stage.out[slot] = _so_far(stage, source)
        elif rules.lags[slot] == lag:
            stage.out[slot] = _calendar(source - rules.readings, stage.start, stage.local_start)


@kernel
def _preview(stage: Stage) -> None:
    """The rows share the first one's time. Without one, they are taken to belong to the open record."""
    rules, clock = stage.rules, stage.clock
    number, end, is_the_open_one = stage.number, stage.end if stage.is_open else clock.previous, True
    fill(stage.current, math.nan, rules.readings + _CALENDAR_FIELDS)
    if rules.timed and finite(stage.rows[TIME]):
        locate(clock, stage.rows[TIME], stage.rows[OFFSET], 0)
        if rules.periodic:
            find_period(clock)
            _set_calendar(stage, clock.start, clock.local_start)
            number, end, is_the_open_one = clock.number, clock.end, clock.number == stage.number
        else:
            _set_calendar(stage, clock.instant, clock.local)
            end, is_the_open_one = clock.instant, clock.instant == stage.start
            number += stage.is_open and not is_the_open_one
    for reading in range(rules.readings):
        if stage.is_open and is_the_open_one:
            stage.current[reading] = _so_far(stage, reading)
        elif stage.held_at[reading] > -NEVER:
            stage.current[reading] = _held(stage, reading, end)
    for index in range(stage.row_count):
        _override(stage, at(stage.rows, index * rules.width))
    _write(stage, number)
    if stage.is_open and number > stage.number:
        _lag_the_open_record(stage, number - stage.number)


@kernel
def _settle(stage: Stage) -> None:
    for index in range(stage.row_count):
        row = at(stage.rows, index * stage.rules.width)
        tag = _tag_of(stage.rules, row)
        if finite(row[TIME]) and tag >= 0:
            locate(stage.clock, row[TIME], row[OFFSET], tag)
            remember(stage.clock, tag)
            row[TIME], row[OFFSET] = stage.clock.instant, stage.clock.local - stage.clock.instant


@entry
def run_stage(stage: Stage) -> int:
    if stage.task == CONVERT:
        _convert(stage)
    elif stage.task == PREVIEW:
        _preview(stage)
    else:
        _settle(stage)
    return 0
