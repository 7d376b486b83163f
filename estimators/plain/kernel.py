"""The entry of the scheduled methods: one projected step for each record."""

import math

from quasigrad.estimators.core import DIVERGED, INFEASIBLE, RUNNING, UNBOUNDED
from quasigrad.estimators.core_kernels import (
    announce,
    count_steps,
    project,
    record,
    set_aside,
    supply,
    terms_of_record,
)
from quasigrad.estimators.memory_kernels import draw, drop_oldest, keep_newest, keep_sampled
from quasigrad.estimators.plain.estimates import differentiate, search, set_prices
from quasigrad.estimators.plain.state import (
    AGE,
    FROM_ARRIVING,
    FROM_HISTORY,
    LONGEST_STEP,
    OLDEST,
    PAID,
    PENALTY,
    SQUARES,
    STEP,
    STRIDE,
    Plain,
)
from quasigrad.penalties.multipliers import violation
from quasigrad.problem.native.primitives import at, axpy, copy, dot, entry, kernel, run
from quasigrad.problem.native.struct import Floats

_LONGEST_REVIEW_PAUSE = 256
_RUNAWAY = 1e20


@kernel
def _review(s: Plain) -> None:
    """Renew the default step: the distance covered so far, over the gradients' root sum of squares."""
    core, clock = s.core, s.clock
    square = 0.0
    for k in range(core.size):
        square += (core.x[k] - s.origin[k]) ** 2
    if square > _RUNAWAY**2:  # the default step cannot blow up, so it has been going downhill
        core.status = DIVERGED if s.own_step else UNBOUNDED
    pause, caution = min(1 + int(clock[AGE]) // 16, _LONGEST_REVIEW_PAUSE), clock[AGE] ** -0.1
    if clock[AGE] >= clock[OLDEST]:  # when tracking, both the distance and the sum fade with the window
        fading = min(pause / clock[OLDEST], 0.5)
        clock[SQUARES] = max(clock[SQUARES] * (1 - fading), 1e-300)
        s.reach = max(s.reach * (1 - fading / 4), s.least_reach)
        for k in range(core.size):
            s.origin[k] += fading * (core.x[k] - s.origin[k])
        caution = 0.6
    s.reach = max(s.reach, math.sqrt(square))
    clock[STRIDE] = 0.0 if square > _RUNAWAY**2 else caution * s.reach
    s.next_review = core.steps + pause


@kernel
def _audit(s: Plain) -> None:
    """Constraints cannot hold if their violation stays while their price keeps multiplying."""
    worst = price = 0.0
    for index in range(s.first_tie):
        worst = max(worst, violation(s.rows[1 + index], s.core.equality[index]))
        price = max(price, abs(s.multipliers[index]))
    if s.core.status <= INFEASIBLE:
        stuck = worst > 0.8 * s.audited_violation > 0 and price > 1.5 * s.audited_price > 0
        s.core.status = INFEASIBLE if stuck else RUNNING
    s.audited_violation, s.audited_price, s.next_audit = worst, price, 4 * s.next_audit


@kernel
def _keep(s: Plain, index: int, count: int) -> None:
    core = s.core
    if core.memory.span > 0:
        for offset in range(count):
            while drop_oldest(core.memory, record(core, index + offset)) >= 0:
                pass
            keep_newest(core.memory, record(core, index + offset))
        s.clock[OLDEST] = math.ceil(core.memory.span)
    else:
        keep_sampled(core.memory, record(core, index), count)
    count_steps(core, record(core, index + count - 1), count)


@kernel
def _track(s: Plain) -> None:
    """Averages follow faster than multipliers, which in turn outlast the steps."""
    core = s.core
    slow = s.clock[AGE] ** -0.75
    quick = min(2 * slow, 1.0)
    for average in range(core.averages):
        s.tracked[average] += quick * (s.sums[average] - s.tracked[average])
    for index in range(s.first_tie):
        s.multipliers[index] += 0.25 * slow * (s.prices[index] - s.multipliers[index])
    for index in range(s.first_tie, core.constraints):
        variable = int(s.tied[index - s.first_tie])
        s.prices[index] -= quick * s.gradient[variable]
        s.gradient[variable] = 0.0
        core.x[variable] -= s.rows[1 + index]
    if s.first_tie and s.clock[AGE] >= s.next_audit:
        _audit(s)


@kernel
def _move(s: Plain) -> None:
    core, size = s.core, s.core.size
    square = dot(s.gradient, s.gradient, size)
    rate = s.rates[STEP] if s.own_step else s.clock[STRIDE] / math.sqrt(s.clock[SQUARES] + square)
    if not (rate >= 0 and rate * rate * square < LONGEST_STEP**2):
        core.status = DIVERGED
        project(core, core.x)
        return
    s.clock[SQUARES] += square
    axpy(-rate, s.gradient, core.x, size)
    copy(core.x, s.probe, core.visible)
    project(core, core.x)
    if core.region.entry and rate > 0:
        share = 2 / (s.clock[AGE] + 1)
        for k in range(core.visible):
            s.pressure[k] += share * ((s.probe[k] - core.x[k]) / rate - s.pressure[k])


@kernel
def _has_value(s: Plain, row: Floats) -> bool:
    """Evaluate the arriving record. If the last step left the formula's domain, take part of it back."""
    core = s.core
    if terms_of_record(core, core.x, row, s.sums, s.sums_length):
        return True
    if not terms_of_record(core, s.previous, row, s.sums, s.sums_length):
        return False
    core.undefined += core.steps > 0
    for _ in range(8):
        for k in range(core.size):
            core.x[k] = 0.5 * (core.x[k] + s.previous[k])
        if terms_of_record(core, core.x, row, s.sums, s.sums_length):
            return True
    copy(s.previous, core.x, core.size)
    return terms_of_record(core, core.x, row, s.sums, s.sums_length)


@kernel
def _step(s: Plain, index: int) -> None:
    core, row = s.core, record(s.core, index)
    if core.changing:
        announce(core, index)
    if core.averages and not _has_value(s, row):
        set_aside(core, row)
        return
    _keep(s, index, 1)
    run(s.schedule, core.x, core.given, core.x, row, s.clock, 1, s.rates, core.work)
    s.penalty = s.rates[PENALTY] if s.rates[PENALTY] > 0 else math.sqrt(math.sqrt(s.clock[AGE]))
    copy(s.sums, s.shifted, core.averages)
    if s.source == FROM_HISTORY:
        row = draw(core.memory)
    sound = set_prices(s, row, s.source == FROM_ARRIVING)
    if sound:
        s.clock[PAID] += s.rows[0]
        core.paid_records += 1
        if s.directions:
            sound = search(s, row)
        else:
            by_average = at(s.rows, 1 + core.constraints + core.size)
            axpy(-1.0, s.tracked, s.shifted, core.averages)
            s.clock[PAID] += dot(by_average, s.shifted, core.averages)
            differentiate(s)
    if sound:
        copy(core.x, s.previous, core.size)
        if core.averages or core.constraints:
            _track(s)
        _move(s)
    else:
        for k in range(core.size):
            core.x[k] = 0.5 * (core.x[k] + s.previous[k])
        for average in range(core.averages):
            s.tracked[average] = 0.5 * (s.tracked[average] + s.sums[average])
        project(core, core.x)
    s.clock[AGE] = min(s.clock[AGE] + 1, s.clock[OLDEST])


@entry
def advance(s: Plain) -> int:
    core = s.core
    index, s.clock[PAID], paid_records, undefined = 0, core.paid, core.paid_records, core.undefined
    while index < core.count:
        if core.steps >= s.next_review:
            _review(s)
        done = 0
        if s.lean:
            count = min(core.count - index, s.next_review - core.steps)
            rows = record(core, index)
            done = run(s.lean, core.x, core.given, core.lower, rows, s.clock, count, core.upper, core.work)
        if done:
            _keep(s, index, done)
            core.paid_records += done
        else:
            _step(s, index)
            supply(core, index, s.rows[0])
        index += max(done, 1)
    if s.sums_cost:
        core.paid = s.clock[PAID]
    else:
        core.paid_records, core.undefined = paid_records, undefined
    return int(core.count)
