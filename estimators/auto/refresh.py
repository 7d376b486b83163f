"""Kernels that move the anchor: projected steps in the metric, each checked on the history."""

import math

from quasigrad.estimators.auto.metric import has_woken, rebuild_metric, second_opinion, update_metric
from quasigrad.estimators.auto.points import (
    accept_trial,
    evaluate,
    is_averaged,
    linearize,
    merit,
    propose,
    slopes,
    take_step,
)
from quasigrad.estimators.auto.scales import is_violated, measure_cost, measure_dispersions, tune_widths
from quasigrad.estimators.auto.state import (
    FEASIBLE,
    FEWEST_PASSES,
    FIRST_PENALTY,
    LAST_PENALTY,
    NEGLIGIBLE,
    OPINION_MARGIN,
    Auto,
    Point,
)
from quasigrad.estimators.auto.tangents import anchor_history, fade_tangents, restart_totals
from quasigrad.estimators.core import INFEASIBLE, LARGEST_VARIABLE, RUNNING, UNBOUNDED
from quasigrad.estimators.core_kernels import project
from quasigrad.penalties.multipliers import violation
from quasigrad.problem.native.primitives import at, clip, copy, dot, fill, finite, kernel

_CONVERGED, _OUT_OF_WORK, _STALLED, _MISLED, _ENDLESS = range(5)
_MOST_BACKTRACKS = 20
_MOST_EXTRA_PASSES = 40
_SHORTEST_PAST = 512


@kernel
def _search_line(s: Auto, gain: float, negligible: float) -> float:
    """The accepted length; negated if none was, with the trial point left there; 0 if none has a value."""
    start, length, tried = merit(s, s.here), 1.0, 0.0
    for _ in range(_MOST_BACKTRACKS):
        take_step(s, s.here.x, length, s.trial.x)
        if evaluate(s, s.trial):
            fall, tried = start - merit(s, s.trial), -length
            if fall >= 1e-4 * length * gain:
                return length
            length *= clip(0.5 * length * gain / (length * gain - fall), 0.02, 0.5)
        else:
            length, tried = 0.1 * length, 0.0
        if length * gain < negligible:
            break
    return tried


@kernel
def _noise(s: Auto) -> float:
    """How much of a predicted gain can be rounding."""
    q = s.subproblem
    magnitude = abs(merit(s, s.here)) + 0.01 * s.cost_scale + 0.1 * dot(q.gradient, q.gradient, q.size)
    return float(1e-14 * magnitude + 10 * dot(s.merit_weights, q.slop, s.core.constraints))


@kernel
def _descend(s: Auto, tolerance: float, trusted: bool) -> int:
    """Step until the predicted gain is negligible. Only a `trusted` metric's prediction is believed."""
    failures, first_cost, flat = 0, s.here.rows[0], False
    while True:
        gain = propose(s)
        if not finite(gain):
            return _MISLED
        measure_cost(s)
        noise, s.stuck_gain = _noise(s), abs(gain)
        enough = tolerance * s.cost_scale
        solved = s.subproblem.most_active == s.core.size
        if abs(gain) <= noise or (gain < 0 and solved):
            hidden = second_opinion(s) > max(OPINION_MARGIN * enough, 1e-3 * s.metric_scale)
            return _STALLED if hidden and not s.fresh_metric else _CONVERGED
        close = trusted and abs(gain) <= enough and not is_violated(s, FEASIBLE, False)
        if close and second_opinion(s) <= 10 * OPINION_MARGIN * enough:
            return _CONVERGED
        if s.credit - 0.5 * s.subproblem.dots < s.least_credit:  # many active bounds make steps costly
            s.passes_left = min(s.passes_left, FEWEST_PASSES)
        # While the cost keeps proving flatter than thought, go on: it may have no lower bound.
        if s.passes_left <= (-_MOST_EXTRA_PASSES if flat else 0):
            return _OUT_OF_WORK
        if gain < 0:  # the subproblem was left unsolved; its multipliers carry on
            s.passes_left -= 1
            continue
        length = _search_line(s, gain, max(noise, 0.1 * min(enough, 0.1 * gain)))
        if abs(length) < 1e-4 and gain > 100 * enough and s.fresh_metric == 0 and s.credit > 0 and trusted:
            if length > 0:
                accept_trial(s)
            return _MISLED
        if length != 0:
            trusted = update_metric(s, abs(length), gain)  # a failed trial still shows where a kink is
        flat = length == 1 and not trusted
        if length > 0:
            accept_trial(s)
            huge = dot(s.here.x, s.here.x, s.core.visible) > LARGEST_VARIABLE**2
            if huge or first_cost - s.here.rows[0] > 1e18 * (s.metric_scale + abs(first_cost)):
                return _ENDLESS
        else:
            failures += 1
            if length == 0 or failures > 4 + s.core.size:
                return _STALLED


@kernel
def _try_fallback(s: Auto, index: int) -> bool:
    copy(at(s.fallbacks, index * s.core.size), s.trial.x, s.core.size)
    project(s.core, s.trial.x)
    return evaluate(s, s.trial)


@kernel
def _find_defined_point(s: Auto) -> bool:
    if anchor_history(s) and linearize(s, s.here):
        return True
    s.corrected = 0
    for index in range(2):
        if _try_fallback(s, index):
            accept_trial(s)
            return True
    return False


@kernel
def _vanishes(s: Auto, point: Point) -> bool:
    exact = at(point.sums, s.core.averages)
    return bool(s.core.averages and dot(exact, exact, s.core.averages) == 0)


@kernel
def _doubt_start(s: Auto) -> None:
    """The cost at a wild start would set a floor under every tolerance, so see if that at 0 is far lower."""
    core, zero = s.core, s.trial
    if s.least_scale < 1e-7 * abs(s.here.rows[0]):
        return
    fill(zero.x, 0.0, core.size)
    if evaluate(s, zero) and not _vanishes(s, zero):
        size = abs(zero.rows[0])
        for row in range(core.constraints):
            if is_averaged(s, zero, row):
                size += s.merit_weights[row] * violation(zero.rows[1 + row], core.equality[row])
        if size > 0:
            s.least_scale = min(s.least_scale, 1e-12 * size)


@kernel
def _reconsider_start(s: Auto, upset: bool) -> None:
    """Go back to the start, or to a point inside the bounds, if the anchor has become a trap."""
    core = s.core
    for row in range(core.constraints):
        # Prices hold near the anchor. Breaking a constraint by a long way must cost more.
        s.merit_weights[row] = 10 * max(s.merit_weights[row], s.metric_scale / s.row_scales[row])
    # A perfect fit to the first few records can be a far worse start than no fit at all.
    trapped = upset and max(s.metric_scale, abs(s.refreshed_cost)) < 1e6 * s.least_scale
    # At 0, the default start, products have no slope, and terms without an offset are all on their kinks.
    gradient = slopes(s, s.here, 0)
    blind = dot(gradient, gradient, core.size) == 0 or (s.kinks > 0 and s.widest_distance < NEGLIGIBLE)
    at_zero, gauged = blind and dot(s.here.x, s.here.x, core.visible) == 0, False
    for index in range(2):
        if not _try_fallback(s, index):
            continue
        cost, vanishes = abs(s.trial.rows[0]), _vanishes(s, s.trial)
        if core.averages and not (gauged or vanishes):
            s.least_scale, s.progress, gauged = 1e-12 * cost, abs(s.trial.rows[0] - s.here.rows[0]), True
        better = s.metric_scale > 0 and merit(s, s.trial) < merit(s, s.here)
        if (at_zero and index == 1) or ((trapped or better) and not vanishes):
            accept_trial(s)
            measure_dispersions(s)
            tune_widths(s, True)
            return


@kernel
def _escape(s: Auto, upset: bool) -> None:
    """Reconsider the start on the history alone, since no tangent holds that far away."""
    s.corrected = 0
    if evaluate(s, s.here):
        _reconsider_start(s, upset)
    s.corrected = 1
    if evaluate(s, s.here):
        fade_tangents(s, False)


@kernel
def _renew_metric(s: Auto, upset: bool) -> None:
    core, memory = s.core, s.core.memory
    if s.corrected:
        _escape(s, upset)
    elif core.averages or core.status == INFEASIBLE:
        _reconsider_start(s, upset)
        _doubt_start(s)
    measure_cost(s)
    rebuild_metric(s)
    if core.status != INFEASIBLE:
        s.penalty = FIRST_PENALTY
    age = max(memory.seen - s.upset_at, 16) if s.upset_at else memory.seen
    s.next_metric = memory.seen + int(min(2.0 * age, 8 * memory.span if memory.span else math.inf))


@kernel
def _is_rescaled(s: Auto) -> bool:
    """Whether the cost has changed its size too much for the metric to catch up step by step."""
    measure_cost(s)
    spread, before = max(s.cost_spread, s.least_scale), max(s.metric_spread, s.least_scale)
    return bool(spread > 100 * before or before > 100 * spread)


@kernel
def _go_back(s: Auto) -> None:
    s.corrected = 0
    fill(s.prices, 0.0, s.subproblem.count)
    copy(s.last_settled, s.here.x, s.core.size)
    evaluate(s, s.here)


@kernel
def _begin_anew(s: Auto) -> bool:
    """Pace the work as at a stream's start, since the records so far say little about those now coming."""
    seen = s.core.memory.seen
    if seen < max(2 * s.upset_at, _SHORTEST_PAST):
        return False
    s.upset_at = seen
    return True


@kernel
def refresh(s: Auto, tolerance: float, thorough: bool) -> None:
    core = s.core
    if not _find_defined_point(s):
        return
    s.unfinished = 1
    measure_dispersions(s)
    retuned, renewals, outcome = tune_widths(s, True), 0, _OUT_OF_WORK
    young = not s.corrected or core.memory.seen - s.upset_at < core.memory.capacity
    due = s.metric_scale == 0 or (core.memory.seen >= s.next_metric and young)
    outdated = _is_rescaled(s) or due or has_woken(s)
    upset = s.cost_spread > 100 * s.metric_spread
    if (upset or (s.has_repeats and s.credit < 0)) and s.metric_scale > 0:
        outdated |= _begin_anew(s)
    while s.passes_left > 0 or outdated:
        if outdated:
            _renew_metric(s, upset)
            renewals += 1
        outcome = _descend(s, tolerance, not (thorough or outdated))
        if outcome == _ENDLESS:
            if not s.corrected and (s.penalty >= LAST_PENALTY or not is_violated(s, FEASIBLE, True)):
                break
            # A tangent misled, or it paid to break a constraint: come back, and charge more for that.
            penalty, outcome, outdated = s.penalty * (1 if s.corrected else 100), _OUT_OF_WORK, False
            _go_back(s)
            measure_dispersions(s)
            _renew_metric(s, False)
            s.penalty, s.passes_left = penalty, max(s.passes_left, 1)
            continue
        faded = s.corrected == 1 and fade_tangents(s, True)
        measure_dispersions(s)
        retuned = tune_widths(s, False) or faded
        violated = is_violated(s, FEASIBLE, True)
        blocked = violated and outcome != _OUT_OF_WORK and not faded
        freed = core.status == INFEASIBLE and not violated
        collapsed = s.metric_scale < 1e6 * s.least_scale
        upset = outcome == _MISLED or (collapsed and (blocked or outcome == _STALLED))
        if blocked and s.penalty < LAST_PENALTY:
            s.penalty, retuned = 100 * s.penalty, True
        elif blocked or freed:
            core.status = INFEASIBLE if blocked else RUNNING
        troubled = upset or _is_rescaled(s) or (outcome == _STALLED and renewals == 0)
        outdated = renewals < 3 and (freed or outcome == _MISLED or (troubled and s.credit > 0))
        thorough = False
        if not (outdated or retuned):
            s.unfinished = outcome == _OUT_OF_WORK
            break
    if outcome == _ENDLESS:
        core.status, s.metric_scale, s.unfinished = UNBOUNDED, 0.0, 0
        _go_back(s)
    elif not s.unfinished:
        core.status = RUNNING if core.status == UNBOUNDED else core.status
        copy(s.here.x, s.last_settled, core.size)
        s.stuck_opinion = second_opinion(s)
    if s.unfinished or outcome == _ENDLESS:
        s.stuck_gain = s.stuck_opinion = 0.0
    s.refreshed_cost = s.here.rows[0]
    restart_totals(s)
