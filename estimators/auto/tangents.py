"""Kernels for the tangents that stand in for the records which the history no longer holds."""

import math

from quasigrad.estimators.auto.points import evaluate, follow_tangents, linearize, sum_history, term_slopes
from quasigrad.estimators.auto.state import FIT_LENGTH, PROBES, SIFTED_RECORDS, Auto
from quasigrad.estimators.memory_kernels import is_sifted, uniform
from quasigrad.problem.native.primitives import at, axpy, copy, dot, fill, finite, kernel, run
from quasigrad.problem.native.struct import Floats

_NUDGE = 0.01  # the share of a move, at either end, that shows each record's slope along it
_MOST_TESTED = 1024
_STANDARD_ERRORS = 4.0
_NOTICEABLE = 0.9
_DOUBT, _BEFORE, _AFTER, _SQUARES, _PRODUCTS, _VALUES, _RISES = range(FIT_LENGTH)


@kernel
def anchor_history(s: Auto) -> bool:
    """Make the history, plus a tangent for the rest, agree with the running totals at the anchor."""
    core, memory = s.core, s.core.memory
    s.corrected = 0
    if not sum_history(s, s.here):
        return False
    if core.averages and is_sifted(memory) and s.next_check > 0:
        fill(s.correction, 0.0, s.sums_length)
        axpy(1.0 / memory.mass, s.totals, s.correction, s.sums_length)
        axpy(-1.0, s.here.sums, s.correction, s.sums_length)
        fill(at(s.correction, 2 * core.averages), 0.0, s.kinks)
        for index in range(2 * core.averages + s.kinks, s.sums_length):
            if s.here.sums[index] == 0:  # with no record to bend it, a tangent would lead off for ever
                s.correction[index] = 0.0
        if finite(dot(s.correction, s.correction, s.sums_length)):
            axpy(1.0, s.correction, s.here.sums, s.sums_length)
            copy(s.here.x, s.origin, core.size)
            s.corrected = 1
    return True


@kernel
def restart_totals(s: Auto) -> None:
    fill(s.totals, 0.0, s.sums_length)
    axpy(s.core.memory.mass, s.here.sums, s.totals, s.sums_length)


@kernel
def _compare_slopes(s: Auto, first: int, count: int) -> None:
    """Add these records to `fit`, each by its part in the variance of the history's error."""
    core, memory, x = s.core, s.core.memory, s.trial.x
    rows, stride = at(memory.rows, first * memory.width), s.sign_count * SIFTED_RECORDS
    for probe in range(PROBES):
        copy(s.origin if probe < 2 else s.here.x, x, core.size)
        axpy(_NUDGE if probe == 1 else -_NUDGE if probe == 2 else 0.0, s.change, x, core.size)
        run(s.read_signs, x, core.given, x, rows, core.ones, count, at(s.signs, probe * stride), core.work)
    for average in range(core.averages):
        fit, level = at(s.fit, average * FIT_LENGTH), s.here.sums[average] - s.correction[average]
        level -= dot(term_slopes(s, s.correction, average), s.change, core.size)
        for index in range(count):
            values, weight = at(s.signs, average * count + index), memory.weights[first + index]
            before, after = values[stride] - values[0], values[3 * stride] - values[2 * stride]
            doubt = weight * (weight - 1)
            fit[_DOUBT] += doubt
            fit[_BEFORE] += doubt * before
            fit[_AFTER] += doubt * after
            fit[_SQUARES] += doubt * before * before
            fit[_PRODUCTS] += doubt * before * after
            fit[_VALUES] += doubt * (values[3 * stride] - level) ** 2
            fit[_RISES] += doubt * (values[3 * stride] - values[0]) ** 2


@kernel
def _test_move(s: Auto) -> float:
    """Fill `fit` from part of the history. Returns what turns the root of a sum into a credible error."""
    memory = s.core.memory
    every = 1 + min(max(memory.filled // _MOST_TESTED, 3), memory.filled // (4 * SIFTED_RECORDS))
    first = int(uniform(memory) * (every - 1) * SIFTED_RECORDS)
    fill(s.fit, 0.0, FIT_LENGTH * s.core.averages)
    while first < memory.filled:
        _compare_slopes(s, first, min(SIFTED_RECORDS, memory.filled - first))
        first += every * SIFTED_RECORDS
    s.credit -= PROBES * memory.filled / every
    return _STANDARD_ERRORS * math.sqrt(every) / memory.mass


@kernel
def _share_that_holds(fit: Floats, credible: float) -> float:
    """The regression of the records' slopes on what they were, and at most `credible` unless that is 1."""
    centre = fit[_BEFORE] / fit[_DOUBT]
    spread, share = fit[_SQUARES] - centre * fit[_BEFORE], 1.0
    if spread > 1e-14 * fit[_VALUES] + 1e-9 * fit[_SQUARES]:
        share = (fit[_PRODUCTS] - centre * fit[_AFTER]) / spread
        if abs(share - 1) < 1e-6:
            return 1.0
    share = credible if credible < share else share
    return max(share, 0.0) if share < 1 else 1.0


@kernel
def fade_tangents(s: Auto, reversible: bool) -> bool:
    """After a move, keep the share of each average's tangents that still holds. True if that is noticeable.

    The share is 1 for a linear term. Without this, the error of one long move would stay for ever. A
    reversible move is taken back if the tangents promised more from it than sampling could explain.
    """
    core, noticeable, misled = s.core, False, False
    copy(s.here.x, s.change, core.size)
    axpy(-1.0, s.origin, s.change, core.size)
    if dot(s.change, s.change, core.size) == 0:
        return False
    error = _test_move(s)
    for average in range(core.averages):
        fit, slopes = at(s.fit, average * FIT_LENGTH), term_slopes(s, s.correction, average)
        rise = dot(slopes, s.change, core.size)
        of_rise = error * math.sqrt(fit[_RISES] + 1e-4 * fit[_VALUES]) / abs(rise)
        of_value = error * math.sqrt(fit[_VALUES]) / abs(s.correction[average] + rise)
        share = _share_that_holds(fit, of_rise if of_rise < of_value else of_value)
        noticeable, misled = noticeable or share < _NOTICEABLE, misled or (share < 1 and of_rise < 0.5)
        for part in range(2):  # the rounded average and the exact one
            position = part * core.averages + average
            s.here.sums[position] -= (1 - share) * (s.correction[position] + rise)
            s.correction[position] *= share
        axpy(share - 1, slopes, term_slopes(s, s.here.sums, average), core.size)
        for k in range(core.size):
            slopes[k] *= share
    if noticeable:
        s.appraised = 0
    if misled and reversible:
        copy(s.origin, s.here.x, core.size)
        return evaluate(s, s.here)
    follow_tangents(s, s.correction, s.origin, s.here.x, s.correction)
    copy(s.here.x, s.origin, core.size)
    return linearize(s, s.here) and noticeable
