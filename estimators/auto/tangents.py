"""After a move, fades the tangents that stand in for the records which the history no longer holds."""

import math

import numpy as np

from quasigrad.estimators.auto.model import Model, evaluate, follow_tangents, linearize, term_slopes
from quasigrad.estimators.auto.sifting import SIFTED_RECORDS
from quasigrad.estimators.memory_kernels import uniform
from quasigrad.problem.native.primitives import at, axpy, copy, dot, fill, kernel, run
from quasigrad.problem.native.struct import Floats, Struct

_PROBES = 4  # each end of a move, and a point just inside it
_NUDGE = 0.01  # the share of a move, at either end, that shows each record's slope along it
_MOST_TESTED, _FEWEST_BLOCKS, _LEAST_SKIP = 1024, 4, 3  # a test reads part of the history, in blocks
_STANDARD_ERRORS = 4.0
_NOTICEABLE = 0.9  # keeping a smaller share calls for another descent
_INCREDIBLE = 0.5  # if sampling explains a smaller share of what the tangents promised, the move is undone
# Slopes differ only by rounding below these shares of the values' and the slopes' squares.
_VALUE_ROUNDING, _SLOPE_ROUNDING = 1e-14, 1e-9
_UNCHANGED = 1e-6  # a share this near 1 is that of a linear term
_LEAST_RISE = 1e-4  # of the values' squares: a move too short to test is not doubted
_FIT_LENGTH = 7
_DOUBT, _BEFORE, _AFTER, _SQUARES, _PRODUCTS, _VALUES, _RISES = range(_FIT_LENGTH)


class Tangents(Struct):
    read_signs: int  # the address of generated code that gives each record's terms
    stride: int
    signs: Floats
    fit: Floats  # for each average, the sums of a regression of the records' slopes on what they were
    faded: int  # set when they fade noticeably


def new_tangents(model: Model, read_signs: int) -> Tangents:
    stride = (model.core.averages + model.kinks + 1) * SIFTED_RECORDS
    fit = np.zeros((model.core.averages, _FIT_LENGTH))
    return Tangents(read_signs=read_signs, stride=stride, signs=np.zeros(_PROBES * stride), fit=fit)


@kernel
def _compare_slopes(tangents: Tangents, model: Model, first: int, count: int) -> None:
    """Add these records to `fit`, each by its part in the variance of the history's error."""
    core, memory, x = model.core, model.core.memory, model.trial.x
    rows, stride = at(memory.rows, first * memory.width), tangents.stride
    for probe in range(_PROBES):
        copy(model.origin if probe < 2 else model.here.x, x, core.size)
        axpy(_NUDGE if probe == 1 else -_NUDGE if probe == 2 else 0.0, model.change, x, core.size)
        run(
            tangents.read_signs,
            x,
            core.given,
            x,
            rows,
            core.ones,
            count,
            at(tangents.signs, probe * stride),
            core.work,
        )
    for average in range(core.averages):
        fit, level = (
            at(tangents.fit, average * _FIT_LENGTH),
            model.here.sums[average] - model.correction[average],
        )
        level -= dot(term_slopes(model, model.correction, average), model.change, core.size)
        for index in range(count):
            values, weight = at(tangents.signs, average * count + index), memory.weights[first + index]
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
def _test_move(tangents: Tangents, model: Model) -> float:
    """Fill `fit` from part of the history. Returns what turns the root of a sum into a credible error."""
    memory = model.core.memory
    every = 1 + min(
        max(memory.filled // _MOST_TESTED, _LEAST_SKIP), memory.filled // (_FEWEST_BLOCKS * SIFTED_RECORDS)
    )
    first = int(uniform(memory) * (every - 1) * SIFTED_RECORDS)
    fill(tangents.fit, 0.0, _FIT_LENGTH * model.core.averages)
    while first < memory.filled:
        _compare_slopes(tangents, model, first, min(SIFTED_RECORDS, memory.filled - first))
        first += every * SIFTED_RECORDS
    model.work += _PROBES * memory.filled / every
    return _STANDARD_ERRORS * math.sqrt(every) / memory.mass


@kernel
def _share_that_holds(fit: Floats, credible: float) -> float:
    """The regression of the records' slopes on what they were, and at most `credible` unless that is 1."""
    centre = fit[_BEFORE] / fit[_DOUBT]
    spread, share = fit[_SQUARES] - centre * fit[_BEFORE], 1.0
    if spread > _VALUE_ROUNDING * fit[_VALUES] + _SLOPE_ROUNDING * fit[_SQUARES]:
        share = (fit[_PRODUCTS] - centre * fit[_AFTER]) / spread
        if abs(share - 1) < _UNCHANGED:
            return 1.0
    share = credible if credible < share else share
    return max(share, 0.0) if share < 1 else 1.0


@kernel
def fade_tangents(tangents: Tangents, model: Model) -> bool:
    """After a move, keep the share of each average's tangents that still holds. True if that is noticeable.

    The share is 1 for a linear term. Without this, the error of one long move would stay for ever. A
    move is taken back if the tangents promised more from it than sampling could explain.
    """
    core, noticeable, misled = model.core, False, False
    copy(model.here.x, model.change, core.size)
    axpy(-1.0, model.origin, model.change, core.size)
    if dot(model.change, model.change, core.size) == 0:
        return False
    error = _test_move(tangents, model)
    for average in range(core.averages):
        fit, slopes = at(tangents.fit, average * _FIT_LENGTH), term_slopes(model, model.correction, average)
        rise = dot(slopes, model.change, core.size)
        of_rise = error * math.sqrt(fit[_RISES] + _LEAST_RISE * fit[_VALUES]) / abs(rise)
        of_value = error * math.sqrt(fit[_VALUES]) / abs(model.correction[average] + rise)
        share = _share_that_holds(fit, of_rise if of_rise < of_value else of_value)
        noticeable, misled = (
            noticeable or share < _NOTICEABLE,
            misled or (share < 1 and of_rise < _INCREDIBLE),
        )
        for part in range(2):  # the rounded average and the exact one
            position = part * core.averages + average
            model.here.sums[position] -= (1 - share) * (model.correction[position] + rise)
            model.correction[position] *= share
        axpy(share - 1, slopes, term_slopes(model, model.here.sums, average), core.size)
        for k in range(core.size):
            slopes[k] *= share
    if noticeable:
        tangents.faded = 1
    if misled:
        copy(model.origin, model.here.x, core.size)
        return evaluate(model, model.here)
    follow_tangents(model, model.correction, model.origin, model.here.x, model.correction)
    copy(model.here.x, model.origin, core.size)
    return linearize(model, model.here) and noticeable
