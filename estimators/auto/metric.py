"""Kernels for the metric: built from the gradients' second moments, then refined by BFGS updates."""

import math

from quasigrad.estimators.auto.points import factor_row, slopes, term_slopes, whiten
from quasigrad.estimators.auto.state import METRIC_BLOCK, NEGLIGIBLE, Auto
from quasigrad.estimators.core_kernels import terms_of_record
from quasigrad.estimators.memory_kernels import is_sifted, kept_weight, uniform
from quasigrad.problem.native.primitives import at, axpy, clip, copy, dot, fill, finite, kernel

_MOST_RECORDS = 8192
_MOST_PRODUCTS = 1e9
_SLACK_INERTIA = 1e-6  # variables that only follow others should not hold them back
_LEAST_CURVATURE = 0.1


@kernel
def _add_block(s: Auto, full: bool) -> None:
    size = s.core.size
    for i in range(size):
        for j in range(0 if full else i, i + 1):
            product = dot(at(s.block, i * METRIC_BLOCK), at(s.block, j * METRIC_BLOCK), METRIC_BLOCK)
            s.moments[i * size + j] += product
    fill(s.block, 0.0, size * METRIC_BLOCK)


@kernel
def _second_moments(s: Auto, count: int, full: bool) -> None:
    """Of each record's gradient, with every term in units of its dispersion."""
    core, memory, size = s.core, s.core.memory, s.core.size
    fill(s.moments, 0.0, size * size)
    fill(s.block, 0.0, size * METRIC_BLOCK)
    per_weight = memory.filled / kept_weight(memory)
    for index in range(count):
        slot = index if count == memory.filled else int((index + uniform(memory)) * memory.filled / count)
        slot = min(slot, memory.filled - 1)
        root = math.sqrt(count / (memory.weights[slot] * per_weight if is_sifted(memory) else 1.0))
        if terms_of_record(core, s.here.x, at(memory.rows, slot * memory.width), s.trial.sums, s.sums_length):
            fill(s.change, 0.0, size)
            for average in range(core.averages):
                if s.term_units[average] > NEGLIGIBLE:
                    # Random signs make the products between different terms cancel.
                    sign = 1.0 if average == 0 or uniform(memory) < 0.5 else -1.0
                    factor = sign / (s.term_units[average] * root)
                    axpy(factor, term_slopes(s, s.trial.sums, average), s.change, size)
            for k in range(size):
                s.block[k * METRIC_BLOCK + index % METRIC_BLOCK] = s.change[k]
        if index % METRIC_BLOCK == METRIC_BLOCK - 1 or index == count - 1:
            _add_block(s, full)
    s.credit -= count * (4 + core.averages + (size / 8 if full else 0))


@kernel
def _measure_rows(s: Auto) -> None:
    """How much each constraint changes as the variables move within their reach."""
    for row in range(s.core.constraints):
        gradient, scale = slopes(s, s.here, 1 + row), 0.0
        for k in range(s.core.size):
            scale += abs(gradient[k]) * s.reach[k]
        s.row_scales[row] = scale


@kernel
def _reach_through_rows(s: Auto, first: int, last: int) -> None:
    """Give a variable that no record speaks of the units of the constraints that it appears in."""
    _measure_rows(s)
    for k in range(first, last):
        if s.reach[k] == 0:
            reach = math.inf
            for row in range(s.core.constraints):
                slope = abs(slopes(s, s.here, 1 + row)[k])
                if slope > 0 and s.row_scales[row] > 0 and (s.linear[row] or k >= s.first_lift):
                    reach = min(reach, s.row_scales[row] / slope)
            s.reach[k] = reach if reach < math.inf else 0.0


@kernel
def _complete_diagonal(s: Auto, ridge: float) -> None:
    core, size = s.core, s.core.size
    for k in range(size):
        moment = s.moments[k * size + k]
        s.reach[k] = 1.0 / math.sqrt(moment) if 1e-200 < moment < 1e200 else 0.0
        s.silent[k] = moment == 0
        if s.reach[k] == 0:
            for other in range(size):
                s.moments[k * size + other] = s.moments[other * size + k] = 0.0
    cost_slopes, known_scale = slopes(s, s.here, 0), s.cost_spread
    for k in range(size):
        known_scale = max(known_scale, abs(cost_slopes[k]) * s.reach[k])
    if dot(s.reach, s.reach, size) > 0:
        _reach_through_rows(s, 0, s.first_lift)
    for k in range(size):
        if k == s.first_lift:
            _reach_through_rows(s, k, size)
        width = core.upper[k] - core.lower[k]
        bounded = 0 < width < 1e20
        if s.reach[k] == 0:
            s.reach[k] = width if bounded else max(abs(s.here.x[k]), 1.0)
        elif bounded:
            s.reach[k] = min(s.reach[k], 10 * width)
        if (
            0 < known_scale < abs(cost_slopes[k]) * s.reach[k]
        ):  # a guessed reach must not set the cost's scale
            s.reach[k] = max(known_scale / abs(cost_slopes[k]), 1e-100)
        share = ridge if s.moments[k * size + k] > 0 else 1.0 if k < s.first_lift else _SLACK_INERTIA
        s.moments[k * size + k] += share / s.reach[k] ** 2 + (0.01 / width**2 if bounded else 0.0)
    _measure_rows(s)
    for row in range(core.constraints):
        if not s.row_scales[row] > NEGLIGIBLE:
            s.row_scales[row] = abs(s.here.rows[1 + row]) if abs(s.here.rows[1 + row]) > NEGLIGIBLE else 1.0


@kernel
def _factorise(s: Auto, full: bool) -> None:
    """Cholesky in place, then J as the inverse of the transposed factor."""
    size = s.core.size
    for i in range(size):
        row = at(s.moments, i * size)
        for j in range(i if full else 0):
            other = at(s.moments, j * size)
            row[j] = (row[j] - dot(row, other, j)) / other[j]
        row[i] = math.sqrt(max(row[i] - dot(row, row, i), 1e-13 * row[i]))
    for k in range(size):
        inverse = factor_row(s, k)
        fill(inverse, 0.0, size)
        inverse[k] = 1.0 / (s.moments[k * size + k] * math.sqrt(s.metric_scale))
        for i in range(k + 1, size if full else 0):
            row = at(s.moments, i * size)
            inverse[i] = -dot(at(row, k), at(inverse, k), i - k) / row[i]
    s.credit -= size * size / 4 if full else size


@kernel
def rebuild_metric(s: Auto) -> None:
    core, size = s.core, s.core.size
    affordable = max(256, int(_MOST_PRODUCTS / (size * size / 2 + s.sums_length)))
    count = min(core.memory.filled, _MOST_RECORDS, affordable) if core.averages else 0
    full = 2 * count >= size or (size <= 64 and count > 0)
    copy(s.widths, s.samples, 2 * s.kinks)
    for kink in range(s.kinks if s.has_rare_term else 0):  # widened, so that every record has a slope to show
        s.widths[s.kinks + kink] = min(s.widths[s.kinks + kink], 0.5 / s.distances[kink])
    least = max(s.least_scale, s.least_spread)
    for average in range(core.averages):
        if s.sensitivity[average] != 0:
            s.term_units[average] = max(s.term_units[average], least / abs(s.sensitivity[average]))
    _second_moments(s, count, full)
    copy(s.samples, s.widths, 2 * s.kinks)
    # Few records leave directions unseen, along which a step must not be boundless.
    _complete_diagonal(s, 1e-12 if count >= 3 * size else 1e-3 if size <= 64 else 0.1)
    scale = s.cost_spread
    for k in range(size):
        scale = max(scale, abs(slopes(s, s.here, 0)[k]) * s.reach[k])
    if not NEGLIGIBLE < scale < 1e150:
        scale = abs(s.here.rows[0]) if NEGLIGIBLE < abs(s.here.rows[0]) < 1e150 else 1.0
    scale = max(scale, s.least_scale)
    s.metric_scale, s.metric_spread, s.fresh_metric = scale, s.cost_spread, 1
    _factorise(s, full)
    for average in range(core.averages):  # the metric's sample can miss a record that has a slope
        for k in range(size):
            s.silent[k] &= term_slopes(s, s.here.sums, average)[k] == 0
    copy(factor_row(s, 0), s.built_factor, size * size)
    fill(s.merit_weights, 0.0, core.constraints)


@kernel
def has_woken(s: Auto) -> bool:
    """Whether records now depend on a variable that none did when the metric was built."""
    for k in range(s.first_lift):
        for average in range(s.core.averages if s.silent[k] else 0):
            if term_slopes(s, s.here.sums, average)[k] != 0:
                return True
    return False


@kernel
def second_opinion(s: Auto) -> float:
    """The gain that the metric would predict as it was built.

    Updates across narrow kinks can stiffen the metric until it hides a slope, and this still shows it.
    """
    core, size = s.core, s.core.size
    copy(slopes(s, s.here, 0), s.change, size)
    axpy(1.0, at(s.prices, core.constraints), s.change, size)
    for row in range(core.constraints):
        if s.prices[row] != 0:
            axpy(s.prices[row], slopes(s, s.here, 1 + row), s.change, size)
    fill(s.whitened, 0.0, size)
    for k in range(size):
        axpy(s.change[k], at(s.built_factor, k * size), s.whitened, size)
    s.subproblem.dots += size
    return float(dot(s.whitened, s.whitened, size))


@kernel
def update_metric(s: Auto, length: float, gain: float) -> bool:
    """Learn from the move to the trial point. Returns False if the cost was much flatter than expected."""
    core, q, size = s.core, s.subproblem, s.core.size
    copy(slopes(s, s.trial, 0), s.change, size)
    axpy(-1.0, slopes(s, s.here, 0), s.change, size)
    for row in range(core.constraints):
        if s.prices[row] != 0:
            axpy(s.prices[row], slopes(s, s.trial, 1 + row), s.change, size)
            axpy(-s.prices[row], slopes(s, s.here, 1 + row), s.change, size)
    turn = s.whitened
    whiten(s, s.change, turn)
    square = dot(q.u, q.u, size)
    curvature = dot(q.u, turn, size) / (length * square)
    if not (finite(curvature) and finite(dot(turn, turn, size))):
        return True
    if curvature < _LEAST_CURVATURE and (square < 1e-3 * gain or length < 1):
        return True  # constraints set this step, so flattening the metric would change nothing
    unit = clip(curvature, _LEAST_CURVATURE, 1e3) if s.fresh_metric else 1.0
    s.fresh_metric = 0
    # Powell's damping keeps the metric positive definite.
    blend = 1.0 if curvature >= _LEAST_CURVATURE else (1 - _LEAST_CURVATURE) / (1 - curvature)
    damped = max(curvature, _LEAST_CURVATURE)
    for k in range(size):
        change = blend * turn[k] / length + (1 - blend) * q.u[k]
        turn[k] = (q.u[k] * math.sqrt(unit / damped) - change / damped) / square
    shrink = 1.0 / math.sqrt(unit)
    for k in range(size):
        factor = factor_row(s, k)
        axpy(q.step[k], turn, factor, size)
        for other in range(size if shrink != 1 else 0):
            factor[other] *= shrink
    q.dots += size
    return bool(curvature >= 3 * _LEAST_CURVATURE)
