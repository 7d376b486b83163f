"""Kernels that measure the problem's own units, so that no tolerance or width depends on the user's."""

import math

from quasigrad.estimators.auto.points import evaluate, is_capped, slopes
from quasigrad.estimators.auto.state import NARROWEST_WIDTH, WIDEST_ROUNDING, Auto
from quasigrad.estimators.core_kernels import terms_of_record
from quasigrad.penalties.multipliers import violation
from quasigrad.problem.native.primitives import at, axpy, clip, copy, fill, kernel

_SAMPLED_RECORDS = 48
# How far rounding the kinks may shift the cost and a constraint, as shares of their scales.
_COST_BIAS, _CONSTRAINT_BIAS = 3e-4, 1e-3


@kernel
def measure_dispersions(s: Auto) -> None:
    """From a few records only, which also keeps a lone outlier from setting the scale."""
    core, memory, sums = s.core, s.core.memory, s.trial.sums
    count = min(memory.filled, _SAMPLED_RECORDS) if core.averages else 0
    fill(s.dispersions, 0.0, core.averages)
    for index in range(count):
        slot = (2 * index + 1) * memory.filled // (2 * count)
        terms_of_record(core, s.here.x, at(memory.rows, slot * memory.width), sums, s.sums_length)
        for average in range(core.averages):
            if index:
                s.dispersions[average] += abs(sums[average] - s.sensitivity[average]) / (count - 1)
            s.sensitivity[average] = sums[average]
    s.credit -= 3 * count
    for average in range(core.averages):
        level = abs(s.here.sums[average])
        if not s.dispersions[average] > 1e-12 * level:
            s.dispersions[average] = level


@kernel
def measure_cost(s: Auto) -> None:
    """Set `sensitivity`, the slope of the Lagrangian in each average, and the cost's scale."""
    core = s.core
    copy(at(slopes(s, s.here, 0), core.size), s.sensitivity, core.averages)
    for row in range(core.constraints):
        if s.prices[row] != 0 and not is_capped(s, row):
            axpy(s.prices[row], at(slopes(s, s.here, 1 + row), core.size), s.sensitivity, core.averages)
    spread = 0.0
    for average in range(core.averages):
        spread += abs(s.sensitivity[average]) * s.dispersions[average]
    cost = abs(s.here.rows[0])
    scale = clip(cost, 1e-3 * spread, spread) if spread > 0 else max(cost, 1e-6 * s.metric_scale)
    for row in range(core.constraints):
        if is_capped(s, row):
            scale += s.merit_weights[row] * violation(s.here.rows[1 + row], core.equality[row])
    s.cost_spread, s.cost_scale = spread, max(scale, s.least_scale)


@kernel
def row_size(s: Auto, row: int) -> float:
    """What a violation of this constraint is measured against."""
    core = s.core
    by_average = at(slopes(s, s.here, 1 + row), core.size)
    level = spread = 0.0
    for average in range(core.averages):
        level += abs(by_average[average] * s.here.sums[average])
        spread += abs(by_average[average]) * s.dispersions[average]
    return float(clip(level, 0.05 * spread, spread) if spread > 0 else 1e-4 * s.row_scales[row])


@kernel
def is_violated(s: Auto, share: float, capped: bool) -> bool:
    """Whether a constraint is violated, among those whose multiplier is, or is not, at its cap."""
    for row in range(s.core.constraints):
        amount = violation(s.here.rows[1 + row], s.core.equality[row])
        if (
            amount > 1e3 * s.subproblem.slop[row]
            and is_capped(s, row) == capped
            and (amount > share * row_size(s, row))
        ):
            return True
    return False


@kernel
def _rounding_bias(s: Auto) -> float:
    """The shift that the rounded kinks cause, as a multiple of what is allowed."""
    core, sums = s.core, s.here.sums
    worst = 0.0
    for row in range(1 + core.constraints):
        if row == 0 or s.prices[row - 1] != 0:
            by_average = at(slopes(s, s.here, row), core.size) if row else s.sensitivity
            bias = 0.0
            for average in range(core.averages):
                bias += abs(by_average[average] * (sums[average] - sums[core.averages + average]))
            if bias > 0:
                allowed = _CONSTRAINT_BIAS * row_size(s, row - 1) if row else _COST_BIAS * s.cost_scale
                worst = max(worst, bias / allowed)
    return worst


@kernel
def tune_widths(s: Auto, may_widen: bool) -> bool:
    """Round the kinks as widely as the allowed bias permits. Returns whether anything changed."""
    changed = False
    distances = at(s.here.sums, 2 * s.core.averages)
    for attempt in range(6 if s.kinks else 0):
        measure_cost(s)
        bias = _rounding_bias(s)
        if bias > 1:
            s.rounding = max(s.rounding * max(0.6 / math.sqrt(bias), 0.02), 1e-15)
        elif attempt > 0:
            break
        elif bias < 0.1 and may_widen:
            s.rounding = min(s.rounding * (2.0 if bias > 1e-3 else 10.0), WIDEST_ROUNDING)
        differs = False
        for kink in range(s.kinks):
            ratio = max(s.rounding * distances[kink], NARROWEST_WIDTH) / s.widths[kink]
            differs |= ratio < 0.7 or (ratio > 1.5 and may_widen)
        if not differs:
            break
        for kink in range(s.kinks):
            s.widths[kink] = max(s.rounding * distances[kink], NARROWEST_WIDTH)
            s.widths[s.kinks + kink] = 1.0 / s.widths[kink]
        changed = True
        if not evaluate(s, s.here):
            break
    return changed
