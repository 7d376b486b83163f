"""Kernels that evaluate the problem at a point, and propose the step from it."""

import math

from quasigrad.estimators.auto.state import Auto, Point
from quasigrad.estimators.auto.subproblem import solve
from quasigrad.estimators.core_kernels import outer_part, terms_of_history
from quasigrad.penalties.multipliers import violation
from quasigrad.problem.native.primitives import at, axpy, clip, copy, dot, fill, finite, kernel
from quasigrad.problem.native.struct import Floats

# Constraints on the variables alone must win over averaged ones when not all can hold.
_HARD_ROW_FACTOR = 1e3
# The published point is projected in the user's units, which can undo a step that broke a row by a hair.
_CERTAIN_ROW_FACTOR = 1e9
# What a step is for: a lower cost, all the constraints, or those on the variables alone.
DESCEND, MEET_ALL, MEET_HARD = range(3)


@kernel
def slopes(s: Auto, point: Point, row: int) -> Floats:
    """The gradient of a row (0 is the cost) in the variables, followed by that in the averages."""
    core = s.core
    return at(point.rows, 1 + core.constraints + row * (core.size + core.averages))  # type: ignore[no-any-return]


@kernel
def term_slopes(s: Auto, sums: Floats, average: int) -> Floats:
    return at(sums, 2 * s.core.averages + s.kinks + average * s.core.size)  # type: ignore[no-any-return]


@kernel
def factor_row(s: Auto, variable: int) -> Floats:
    return at(s.subproblem.normals, (s.core.constraints + variable) * s.core.size)  # type: ignore[no-any-return]


@kernel
def linearize(s: Auto, point: Point) -> bool:
    """Fill in the rows from the point's sums."""
    core = s.core
    if not outer_part(core, point.x, point.sums, point.rows, s.rows_length):
        return False
    for row in range(1 + core.constraints):
        gradient = slopes(s, point, row)
        for average in range(core.averages):
            if gradient[core.size + average] != 0:
                axpy(gradient[core.size + average], term_slopes(s, point.sums, average), gradient, core.size)
    s.subproblem.dots += 60 + 3 * core.constraints
    return True


@kernel
def follow_tangents(s: Auto, tangents: Floats, origin: Floats, x: Floats, sums: Floats) -> None:
    """Add to the averages in `sums` what the gradients in `tangents` predict from `origin` to x."""
    core = s.core
    copy(x, s.change, core.size)
    axpy(-1.0, origin, s.change, core.size)
    for average in range(core.averages):
        rise = dot(term_slopes(s, tangents, average), s.change, core.size)
        sums[average] += rise
        sums[core.averages + average] += rise


@kernel
def sum_history(s: Auto, point: Point) -> bool:
    """One pass over the history, corrected by the tangents of the records that it no longer holds."""
    core = s.core
    s.passes_left -= 1
    if core.averages == 0:
        return True
    s.credit -= core.memory.filled
    if not terms_of_history(core, point.x, point.sums, s.sums_length):
        return False
    if s.corrected:
        axpy(1.0, s.correction, point.sums, s.sums_length)
        follow_tangents(s, s.correction, s.origin, point.x, point.sums)
    return True


@kernel
def evaluate(s: Auto, point: Point) -> bool:
    return sum_history(s, point) and linearize(s, point)


@kernel
def accept_trial(s: Auto) -> None:
    copy(s.trial.x, s.here.x, s.core.size)
    copy(s.trial.sums, s.here.sums, s.sums_length)
    copy(s.trial.rows, s.here.rows, s.rows_length)


@kernel
def merit(s: Auto, point: Point) -> float:
    value = point.rows[0]
    for row in range(s.core.constraints):
        value += s.merit_weights[row] * violation(point.rows[1 + row], s.core.equality[row])
    return float(value)


@kernel
def whiten(s: Auto, gradient: Floats, out: Floats) -> None:
    """J' gradient: the gradient in coordinates where the metric is the identity."""
    size = s.core.size
    fill(out, 0.0, size)
    for k in range(size):
        if gradient[k] != 0:
            axpy(gradient[k], factor_row(s, k), out, size)
            s.subproblem.dots += 1


@kernel
def is_averaged(s: Auto, point: Point, row: int) -> bool:
    by_average = at(slopes(s, point, 1 + row), s.core.size)
    return bool(dot(by_average, by_average, s.core.averages) > 0)


@kernel
def project_step(s: Auto, point: Point, aim: int) -> None:
    """Solve the subproblem at the point, for one of the three aims."""
    core, q = s.core, s.subproblem
    size, rows = core.size, core.constraints
    for row in range(rows):
        gradient = slopes(s, point, 1 + row)
        whiten(s, gradient, at(q.normals, row * size))
        averaged = is_averaged(s, point, row)
        ignored = averaged and aim == MEET_HARD
        q.high[row] = math.inf if ignored else -point.rows[1 + row]
        q.low[row] = q.high[row] if core.equality[row] and not ignored else -math.inf
        magnitude = 0.0
        for k in range(size):
            magnitude += abs(gradient[k] * point.x[k])
        q.slop[row] = 1e-15 * magnitude
        factor = _CERTAIN_ROW_FACTOR if s.certain[row] and not core.region_empty else _HARD_ROW_FACTOR
        q.cap[row] = s.penalty * s.metric_scale / s.row_scales[row] * (1.0 if averaged else factor)
    for k in range(size):
        q.low[rows + k], q.high[rows + k] = core.lower[k] - point.x[k], core.upper[k] - point.x[k]
    if aim == DESCEND:
        whiten(s, slopes(s, point, 0), q.gradient)
        copy(s.prices, q.multipliers, q.count)
    else:
        fill(q.gradient, 0.0, size)
        fill(q.multipliers, 0.0, q.count)
    solve(q)


@kernel
def take_step(s: Auto, start: Floats, length: float, end: Floats) -> None:
    core, q = s.core, s.subproblem
    for k in range(core.size):
        end[k] = clip(start[k] + length * q.step[k], core.lower[k], core.upper[k])
        pressed = q.multipliers[core.constraints + k]
        if length == 1.0 and pressed != 0:
            end[k] = core.upper[k] if pressed > 0 else core.lower[k]


@kernel
def is_capped(s: Auto, row: int) -> bool:
    return bool(abs(s.subproblem.multipliers[row]) >= s.subproblem.cap[row])


@kernel
def propose(s: Auto) -> float:
    """Find the step from the anchor, and return the fall in merit that its slopes predict."""
    core, q, here = s.core, s.subproblem, s.here
    project_step(s, here, DESCEND)
    gain = -dot(slopes(s, here, 0), q.step, core.size)
    if not finite(gain):
        fill(s.prices, 0.0, q.count)
        return math.nan
    copy(q.multipliers, s.prices, q.count)
    for row in range(core.constraints):
        price, excess = abs(s.prices[row]), here.rows[1 + row]
        least = 1e-3 * s.metric_scale / s.row_scales[row]
        s.merit_weights[row] = min(max(1.5 * price, 0.5 * (s.merit_weights[row] + price), least), q.cap[row])
        after = excess + dot(slopes(s, here, 1 + row), q.step, core.size)
        gain += s.merit_weights[row] * (
            violation(excess, core.equality[row]) - violation(after, core.equality[row])
        )
    return float(gain)
