"""Kernels that decide when the anchor is worth moving, and publish the iterate in between."""

import math

from quasigrad.estimators.auto.metric import has_woken, second_opinion
from quasigrad.estimators.auto.points import (
    DESCEND,
    MEET_ALL,
    MEET_HARD,
    follow_tangents,
    is_averaged,
    is_capped,
    linearize,
    project_step,
    propose,
    slopes,
    take_step,
)
from quasigrad.estimators.auto.refresh import refresh
from quasigrad.estimators.auto.scales import is_violated, measure_cost
from quasigrad.estimators.auto.state import FEASIBLE, FEWEST_PASSES, MOST_PASSES, OPINION_MARGIN, Auto
from quasigrad.estimators.core import INFEASIBLE, LARGEST_VARIABLE, LONGEST_RUN, RUNNING
from quasigrad.estimators.core_kernels import project
from quasigrad.penalties.multipliers import violation
from quasigrad.problem.native.primitives import axpy, clip, copy, dot, fill, finite, kernel

# Shares of the cost's scale: the predicted gain that calls for a refresh, and the gains that end one.
WORTH_MOVING, CLOSE, VERY_CLOSE, EXACT = 1e-4, 1e-5, 1e-7, 1e-13
VIOLATION_WORTH_MOVING = 0.01
EARLY_WORK = 2.0**24
GREATEST_LAXITY = 100.0
_STAY, _MOVE, _EXPLORE = range(3)


@kernel
def _pass_cost(s: Auto) -> float:
    return (s.core.memory.filled if s.core.averages else 0) + 50.0 + 4 * s.core.size


@kernel
def _allowance(s: Auto) -> float:
    """Work earned by one record, in evaluations of one record. It falls as the stream grows."""
    core = s.core
    allowance = 4.0 + EARLY_WORK * min(1.0, 16.0 / core.size) ** 0.5 / (core.memory.seen - s.upset_at + 512)
    if core.memory.span > 0:
        allowance += 32 * _pass_cost(s) / core.memory.span
    if core.changing or core.averages == 0:
        allowance += 8 * (50.0 + 4 * core.size)
    return float(allowance)


@kernel
def _account(s: Auto) -> None:
    """Add what the records since the last check cost at the anchor."""
    core = s.core
    cost = s.unpaid_records * s.here.rows[0]
    for average in range(core.averages):
        surplus = s.unpaid[average] - s.unpaid_records * s.here.sums[average]
        cost += slopes(s, s.here, 0)[core.size + average] * surplus
    core.paid += cost
    core.paid_records += s.unpaid_records


@kernel
def _is_off(s: Auto, aim: int, margin: float) -> bool:
    for row in range(s.core.constraints):
        off = violation(s.trial.rows[1 + row], s.core.equality[row]) > margin * s.subproblem.slop[row]
        if off and not (aim == MEET_HARD and is_averaged(s, s.trial, row)):
            return True
    return False


@kernel
def _settle(s: Auto, aim: int, attempts: int) -> bool:
    """Newton steps from `trial` onto the constraints, with the averages taken along their tangents."""
    core, q, trial = s.core, s.subproblem, s.trial
    for attempt in range(attempts):
        copy(s.here.sums, trial.sums, s.sums_length)
        follow_tangents(s, s.here.sums, s.here.x, trial.x, trial.sums)
        if not (dot(trial.x, trial.x, core.size) < LARGEST_VARIABLE**2 and linearize(s, trial)):
            return False
        if aim != DESCEND and not _is_off(s, aim, 4.0 if attempt < 3 else 1e3):
            return True
        project_step(s, trial, aim)
        for row in range(core.constraints):
            if is_capped(s, row):
                return False
        if not (core.changing or aim == MEET_HARD or dot(q.u, q.u, core.size) <= s.metric_scale):
            return False  # too far to trust the tangents
        take_step(s, trial.x, 1.0, trial.x)
        aim = MEET_ALL if aim == DESCEND else aim
    return False


@kernel
def _publish(s: Auto, aim: int) -> None:
    core = s.core
    copy(s.here.x, core.x, core.size)
    if s.needs_settling and s.metric_scale > 0:
        copy(s.here.x, s.trial.x, core.size)
        settled = core.status == RUNNING and _settle(s, aim, 8)
        if not settled:
            copy(s.here.x, s.trial.x, core.size)
            settled = _settle(s, MEET_HARD, 40)
        if settled:
            copy(s.trial.x, core.x, core.size)
    project(core, core.x)


@kernel
def _vertex(s: Auto) -> int:
    """A number for the set of binding limits, if they fix every variable, and otherwise 0."""
    binding = code = 0
    for row in range(s.subproblem.count):
        if s.prices[row] != 0:
            binding, code = binding + 1, code + (row + 1) ** 3
    return code if binding >= s.core.size else 0


@kernel
def _urge_to_move(s: Auto) -> int:
    """Whether the optimum seems to have left the anchor."""
    if s.metric_scale == 0 or has_woken(s) or (s.unfinished and s.laxity == 1):
        return _MOVE
    vertex, gain = _vertex(s), propose(s)
    if vertex and vertex != _vertex(s) and s.laxity == 1 and gain > EXACT * s.cost_scale:
        return _EXPLORE  # the cost may be linear along an edge, and then the metric understates the gain
    measure_cost(s)  # a price that has lapsed must not keep the tolerances wide
    worth = (WORTH_MOVING * s.laxity if s.core.averages else 10 * EXACT) * s.cost_scale
    moved = (
        not finite(gain)
        or gain > max(worth, 2 * s.stuck_gain)
        or second_opinion(s) > max(OPINION_MARGIN * worth, 2 * s.stuck_opinion)
        or is_violated(s, VIOLATION_WORTH_MOVING * math.sqrt(s.laxity), False)
        or (s.core.status == INFEASIBLE and not is_violated(s, FEASIBLE, True))
        or (s.core.averages and abs(s.here.rows[0] - s.refreshed_cost) > s.metric_scale)
    )
    return _MOVE if moved else _STAY


@kernel
def check(s: Auto, forced: bool) -> None:
    core, memory, q = s.core, s.core.memory, s.subproblem
    allowance, pass_cost = _allowance(s), _pass_cost(s)
    reserve = MOST_PASSES * pass_cost + 1e5
    s.credit = min(s.credit + allowance * (core.steps - s.credited), 2 * reserve)
    # Work may be borrowed, but the deeper the debt, the more a move has to gain.
    s.laxity = 1.0 if forced or s.credit > 0 else GREATEST_LAXITY ** min(-s.credit / reserve, 1.0)
    s.credited, q.dots = core.steps, 0
    fill(s.here.sums, 0.0, s.sums_length)
    axpy(1.0 / memory.mass, s.totals, s.here.sums, s.sums_length)
    defined = linearize(s, s.here)
    if defined:
        _account(s)
    fill(s.unpaid, 0.0, core.averages)
    s.unpaid_records = 0

    thorough = forced or memory.seen >= s.next_thorough
    solvent = s.credit > -reserve or (core.changing and not core.averages)
    urge = _EXPLORE if thorough else _urge_to_move(s) if solvent and defined else _MOVE
    refreshing = forced or (solvent and urge != _STAY)
    check_cost = 50.0 + q.dots
    if refreshing:
        affordable = MOST_PASSES if forced else (s.credit + reserve) / (2 * pass_cost)
        s.passes_left = int(clip(affordable, FEWEST_PASSES, MOST_PASSES))
        s.least_credit = -math.inf if forced else -reserve
        tolerance = VERY_CLOSE if thorough and s.laxity == 1 else CLOSE * s.laxity
        refresh(s, tolerance if core.averages else EXACT, urge == _EXPLORE)
        s.credit -= 0.5 * q.dots
        if thorough:
            horizon = min(float(memory.seen), 4 * memory.span) if memory.span else float(memory.seen)
            s.next_thorough = memory.seen + 1 + int(horizon / (8 if memory.seen == memory.filled else 4))
    if refreshing or (s.needs_settling and defined):
        _publish(s, DESCEND if core.changing and core.averages and not refreshing else MEET_ALL)
    elif core.changing:
        project(core, core.x)

    pause = check_cost * (3 if s.needs_settling or memory.span > 0 else 16) / allowance
    if s.next_thorough > memory.seen:  # a costly check must not put off the refresh that is due
        pause = min(pause, s.next_thorough - memory.seen)
    if memory.span > 0:
        pause = min(pause, memory.span / 16)
    s.next_check = core.steps + (1 if core.changing else int(clip(pause, 1.0, LONGEST_RUN)))
