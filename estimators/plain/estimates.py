"""Kernels that estimate the gradient of the penalised cost F_k, into `gradient`."""

import math

from quasigrad.estimators.core_kernels import outer_part, terms_of_history, terms_of_record
from quasigrad.estimators.memory_kernels import gaussian, uniform
from quasigrad.estimators.plain.state import (
    AGE,
    SIMULTANEOUS,
    SMOOTHING,
    SPHERE,
    SQUARES,
    WHOLE_HISTORY,
    Plain,
)
from quasigrad.penalties.multipliers import shifted_slope
from quasigrad.problem.native.primitives import at, axpy, clip, clip_all, copy, dot, kernel
from quasigrad.problem.native.struct import Floats

_BASELINE_PACE = 0.05


@kernel
def _terms(s: Plain, x: Floats, row: Floats, sums: Floats) -> bool:
    if s.source == WHOLE_HISTORY:
        return terms_of_history(s.core, x, sums, s.sums_length)
    return terms_of_record(s.core, x, row, sums, s.sums_length)


@kernel
def set_prices(s: Plain, row: Floats, known: bool) -> bool:
    """Evaluate at x, and give each penalised constraint its slope. `known` says `sums` is for this row."""
    core = s.core
    if core.averages and not known and not _terms(s, core.x, row, s.sums):
        return False
    if s.source == WHOLE_HISTORY or s.clock[AGE] == 1:
        copy(s.sums, s.tracked, core.averages)
    # The estimates do not hold this record yet: if they did, its noise would be multiplied by itself.
    if not outer_part(core, core.x, s.tracked, s.rows, s.rows_length):
        return False
    for index in range(s.first_tie):
        s.prices[index] = shifted_slope(
            s.rows[1 + index], core.equality[index], s.multipliers[index], s.penalty
        )
    return True


@kernel
def differentiate(s: Plain) -> None:
    core = s.core
    width = core.size + core.averages
    slopes = at(s.rows, 1 + core.constraints)
    copy(slopes, s.gradient, width)
    for index in range(core.constraints):
        if s.prices[index] != 0:
            axpy(s.prices[index], at(slopes, (1 + index) * width), s.gradient, width)
    for average in range(core.averages):
        term_slopes = at(s.sums, core.averages + average * core.size)
        axpy(s.gradient[core.size + average], term_slopes, s.gradient, core.size)


@kernel
def _draw_direction(s: Plain) -> None:
    """Each kind of direction has the identity as its covariance."""
    memory, size = s.core.memory, s.core.size
    for k in range(size):
        if s.directions == SIMULTANEOUS:
            s.direction[k] = 1.0 if uniform(memory) < 0.5 else -1.0
        else:
            s.direction[k] = gaussian(memory)
    if s.directions == SPHERE:
        stretch = math.sqrt(size / dot(s.direction, s.direction, size))
        for k in range(size):
            s.direction[k] *= stretch


@kernel
def _penalised(s: Plain, x: Floats, own: Floats, other: Floats) -> float:
    """The Lagrangian on one side of a pair, with the averages moved by that side's half of the difference."""
    core = s.core
    for average in range(core.averages):
        s.shifted[average] = s.tracked[average] + 0.5 * (own[average] - other[average])
    if not outer_part(core, x, s.shifted, s.other_rows, s.rows_length):
        return math.nan
    return float(s.other_rows[0] + dot(s.prices, at(s.other_rows, 1), core.constraints))


@kernel
def _estimate_from(s: Plain, slope: float) -> None:
    """Only the surprise goes along the direction. That keeps the mean, and stills the noise at a limit."""
    size, age = s.core.size, s.clock[AGE]
    surprise = slope - dot(s.baseline, s.direction, size)
    copy(s.baseline, s.gradient, size)
    axpy(surprise, s.direction, s.gradient, size)
    share = _BASELINE_PACE / (size + 2)
    if age * share > 5:  # before this, the gradient changes faster than the baseline could follow
        usual = 3 * math.sqrt(s.clock[SQUARES] / age)
        axpy(share * clip(surprise, -usual, usual), s.direction, s.baseline, size)


@kernel
def search(s: Plain, row: Floats) -> bool:
    """From the values at x + a u and x - a u, both on the same record."""
    core, size = s.core, s.core.size
    radius = s.rates[SMOOTHING]
    if radius == 0:
        radius = 0.05 * s.reach / (math.sqrt(size) * s.clock[AGE] ** 0.2)
    _draw_direction(s)
    ahead, behind = s.other_sums, at(s.other_sums, s.sums_length)
    for attempt in range(4):
        copy(core.x, s.probe, size)
        copy(core.x, s.other_probe, size)
        axpy(radius, s.direction, s.probe, size)
        axpy(-radius, s.direction, s.other_probe, size)
        if attempt:  # a formula may have no value beyond the bounds
            clip_all(s.probe, core.lower, core.upper, size)
            clip_all(s.other_probe, core.lower, core.upper, size)
        if _terms(s, s.probe, row, ahead) and _terms(s, s.other_probe, row, behind):
            rise = _penalised(s, s.probe, ahead, behind) - _penalised(s, s.other_probe, behind, ahead)
            if rise == rise:
                _estimate_from(s, rise / (2 * radius))
                return True
        radius *= 0.1 if attempt else 1.0
    return False
