"""Kernels that measure the problem's own units, so that no tolerance or width depends on the user's."""

import math

from quasigrad.estimators.auto.points import evaluate, is_capped, linearize, slopes, term_slopes
from quasigrad.estimators.auto.state import (
    NARROWEST_WIDTH,
    NEGLIGIBLE,
    SAMPLED_RECORDS,
    WIDEST_ROUNDING,
    Auto,
)
from quasigrad.estimators.core_kernels import terms_of_record
from quasigrad.estimators.memory_kernels import is_sifted, kept_weight
from quasigrad.penalties.multipliers import violation
from quasigrad.problem.native.primitives import at, axpy, clip, copy, dot, kernel, total
from quasigrad.problem.native.struct import Floats

# How far rounding the kinks may shift the cost and a constraint, as shares of their scales.
_COST_BIAS, _CONSTRAINT_BIAS = 3e-4, 1e-3
_LEAST_SPREAD = 0.03
_BROKEN = 0.2  # as a share of a constraint's size


@kernel
def _steepness(s: Auto, sums: Floats, average: int) -> float:
    gradient = term_slopes(s, sums, average)
    return math.sqrt(dot(gradient, gradient, s.core.size))


@kernel
def _sample_terms(s: Auto) -> int:
    """Fill `samples` with lines for the terms' values, the kinks' distances and the terms' steepness."""
    core, memory, sums = s.core, s.core.memory, s.trial.sums
    count = min(memory.filled, SAMPLED_RECORDS) if core.averages else 0
    sifted, slot, passed = is_sifted(memory), 0, 0.0
    spacing = kept_weight(memory) / count if sifted else 0.0
    for index in range(count):
        if not sifted:
            slot = (2 * index + 1) * memory.filled // (2 * count)
        while sifted and slot + 1 < memory.filled and passed + memory.weights[slot] < (index + 0.5) * spacing:
            passed, slot = passed + memory.weights[slot], slot + 1
        terms_of_record(core, s.here.x, at(memory.rows, slot * memory.width), sums, s.sums_length)
        for line in range(core.averages + s.kinks):
            position = line if line < core.averages else core.averages + line
            s.samples[line * SAMPLED_RECORDS + index] = sums[position]
        for average in range(core.averages):
            line = core.averages + s.kinks + average
            s.samples[line * SAMPLED_RECORDS + index] = _steepness(s, sums, average)
    s.credit -= 4 * count
    return int(count)


@kernel
def _trimmed_mean(values: Floats, count: int) -> float:
    """The mean without the largest twelfth, which it overwrites."""
    for _ in range(count // 12):
        largest = 0
        for index in range(count):
            largest = index if values[index] > values[largest] else largest
        values[largest] = 0.0
    return float(total(values, count) / max(count, 1))


@kernel
def _mostly_repeats(values: Floats, count: int) -> bool:
    repeats = 0
    for index in range(count - 1):
        repeats += values[index + 1] == values[index]
    return repeats >= 0.7 * (count - 1) > 0


@kernel
def measure_dispersions(s: Auto) -> None:
    """From a few records, trimmed so that no outlier sets a scale."""
    core, count = s.core, _sample_terms(s)
    s.has_rare_term, s.has_repeats, s.widest_distance = 0, 0, 0.0
    pull = math.sqrt(dot(s.sensitivity, s.sensitivity, core.averages))
    for kink in range(s.kinks):
        values = at(s.samples, (core.averages + kink) * SAMPLED_RECORDS)
        # If most records are alike, as those of a stuck sensor are, the rest are no outliers.
        alike, typical = _mostly_repeats(values, count), _trimmed_mean(values, count)
        s.has_repeats |= alike
        ceiling = 4 * typical if typical > s.widths[kink] and not alike else math.inf
        s.distances[kink] = min(s.here.sums[2 * core.averages + kink], ceiling)
        s.width_units[kink] = s.distances[kink]
        # Records that sit on the kink give no scale, so its width stays, unless that is what holds them off.
        if s.distances[kink] < 2 * s.widths[kink] and pull * s.widths[kink] <= s.cost_scale:
            s.width_units[kink] = s.widths[kink] / s.rounding
            s.distances[kink] = s.widths[kink] / WIDEST_ROUNDING
        s.widest_distance = max(s.widest_distance, s.distances[kink])
    for average in range(core.averages):
        values, level = at(s.samples, average * SAMPLED_RECORDS), s.here.sums[average]
        deviation, alike, magnitude = 0.0, _mostly_repeats(values, count), min(abs(level), abs(values[0]))
        for index in range(count):
            deviation += abs(values[index] - level) / count
        for index in range(count - 1):
            values[index] = abs(values[index + 1] - values[index])
        limit = 30 * _trimmed_mean(values, count - 1)
        steepness = _trimmed_mean(at(values, (core.averages + s.kinks) * SAMPLED_RECORDS), count)
        rare = alike or _steepness(s, s.here.sums, average) > 30 * steepness
        if rare:  # a few records drive this term, so they are not outliers
            s.has_rare_term = 1
            limit = max(limit, 2 * s.widest_distance) if s.widest_distance > NEGLIGIBLE else math.inf
        dispersion = min(deviation, limit)
        dispersion = dispersion if dispersion > 1e-9 * magnitude else abs(level)
        s.dispersions[average] = dispersion if dispersion > NEGLIGIBLE else 0.0
        # A rare term can be squeezed to nothing, which would make the metric rigid.
        s.term_units[average] = max(s.dispersions[average], 0.03 * s.widest_distance if rare else 0.0)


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
def measure_cost(s: Auto) -> None:
    """Set `sensitivity`, the slope of the Lagrangian in each average, and the cost's scale."""
    core = s.core
    copy(at(slopes(s, s.here, 0), core.size), s.sensitivity, core.averages)
    for row in range(core.constraints):
        if s.prices[row] != 0 and not is_capped(s, row):
            axpy(s.prices[row], at(slopes(s, s.here, 1 + row), core.size), s.sensitivity, core.averages)
    spread = leverage = 0.0
    for average in range(core.averages):
        spread += abs(s.sensitivity[average]) * s.dispersions[average]
        leverage += abs(s.sensitivity[average]) * s.widest_distance
    cost = abs(s.here.rows[0])
    # Where the best decision is a constant, the terms stop differing between records, and give no scale.
    s.least_spread = _LEAST_SPREAD * min(cost, s.progress)
    if cost < 1e3 * s.least_scale and (is_violated(s, _BROKEN, False) or is_violated(s, _BROKEN, True)):
        s.least_spread = 1e9 * s.least_scale  # a cost of 0 gives no hint of what mending that will take
    spread = max(spread, s.least_spread)
    scale = clip(cost, 1e-3 * spread, spread) if spread > 0 else max(cost, 1e-6 * s.metric_scale)
    if s.has_rare_term:  # its dispersion says too little of how far the cost can move
        scale = max(scale, min(cost, leverage if leverage > NEGLIGIBLE else math.inf))
    for row in range(core.constraints):
        if is_capped(s, row):
            scale += s.merit_weights[row] * violation(s.here.rows[1 + row], core.equality[row])
    s.cost_spread, s.cost_scale = spread, max(scale, s.least_scale)


@kernel
def _rounding_bias(s: Auto) -> float:
    """The shift that the rounded kinks cause, as a multiple of what is allowed."""
    core, sums = s.core, s.here.sums
    worst = 0.0
    for row in range(1 + core.constraints):
        if row == 0 or core.equality[row - 1]:  # rounding tightens an inequality, at a price counted in row 0
            by_average = at(slopes(s, s.here, row), core.size) if row else s.sensitivity
            bias = 0.0
            for average in range(core.averages):
                bias += abs(by_average[average] * (sums[average] - sums[core.averages + average]))
            if bias > 0:
                allowed = _CONSTRAINT_BIAS * row_size(s, row - 1) if row else _COST_BIAS * s.cost_scale
                worst = max(worst, bias / allowed)
    return worst / min(s.laxity, 8.0)


@kernel
def _tune_cones(s: Auto) -> bool:
    """Blunt each norm as far as the allowed bias permits, which takes no pass over the history."""
    changed = False
    for cone in range(s.cones):
        measure_cost(s)
        width = at(s.widths, 2 * s.kinks + cone)
        before, allowed = width[0], (0.3 * _COST_BIAS if s.core.averages else 1e-9) * s.cost_scale
        width[0] = NARROWEST_WIDTH
        linearize(s, s.here)
        sharp, width[0] = s.here.rows[0], max(before, 1e-30)
        for _ in range(30):
            linearize(s, s.here)
            ratio = (s.here.rows[0] - sharp) / allowed
            if 0.1 <= ratio <= 1 or not (allowed > 0 and ratio >= 0) or (ratio < 1 and width[0] > 1e30):
                break
            width[0] *= 0.5 / ratio if ratio > 1 else min(math.sqrt(0.5 / ratio), 1e3)
        linearize(s, s.here)
        changed |= width[0] != before
    return changed


@kernel
def tune_widths(s: Auto, may_widen: bool) -> bool:
    """Round the kinks as widely as the allowed bias permits. Returns whether anything changed."""
    changed = _tune_cones(s)
    for attempt in range(6 if s.kinks else 0):
        measure_cost(s)
        bias = _rounding_bias(s)
        if bias > 1:
            s.rounding = max(s.rounding * max(0.6 / math.sqrt(bias), 0.02), 1e-15)
        elif attempt > 0:
            break
        elif bias < 0.1 and may_widen:
            s.rounding = min(s.rounding * clip(0.3 / math.sqrt(bias), 2.0, 1e6), WIDEST_ROUNDING)
        differs = False
        for kink in range(s.kinks):
            ratio = max(s.rounding * s.width_units[kink], NARROWEST_WIDTH) / s.widths[kink]
            differs |= ratio < 0.7 or (ratio > 1.5 and may_widen)
        if not differs:
            break
        for kink in range(s.kinks):
            s.widths[kink] = max(s.rounding * s.width_units[kink], NARROWEST_WIDTH)
            s.widths[s.kinks + kink] = 1.0 / s.widths[kink]
        changed = True
        if not evaluate(s, s.here):
            break
    return changed
