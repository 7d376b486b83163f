"""Classical Runge-Kutta steps forward, and their exact adjoint backward.

The adjoint of the steps is itself a fourth-order scheme for the costate equation, and its gradient agrees
with the computed cost on any grid, which the line search needs.
"""

import math

from quasigrad.penalties.control.sweep import STAGES, Formulas, Sweep
from quasigrad.problem.native.primitives import at, axpy, copy, entry, fill, kernel, run
from quasigrad.problem.native.struct import Floats


@kernel
def _node(stage: int) -> float:
    return 0.0 if stage == 0 else 1.0 if stage == STAGES - 1 else 0.5


@kernel
def _weight(stage: int) -> float:
    return 1 / 6 if stage == 0 or stage == STAGES - 1 else 1 / 3


@kernel
def _point(s: Sweep, step: int, stage: int) -> Floats:
    point: Floats = at(s.points, (step * STAGES + stage) * (1 + s.control_count + s.rates.size))
    return point


@kernel
def _evaluate(s: Sweep, formulas: Formulas, point: Floats, out: Floats) -> None:
    fill(out, 0.0, formulas.size)
    if run(formulas.values, point, s.constants, s.one, s.one, s.one, 1, out, s.work) == 0:
        fill(out, math.nan, formulas.size)


@kernel
def _pull(s: Sweep, formulas: Formulas, point: Floats, weights: Floats) -> None:
    width = 1 + s.control_count + s.rates.size
    fill(s.pulled, 0.0, width)
    if run(formulas.pullback, point, s.constants, s.one, weights, s.one, 1, s.pulled, s.work) == 0:
        fill(s.pulled, math.nan, width)


@kernel
def _place(s: Sweep, point: Floats, piece: int, steps_in: float) -> None:
    share = steps_in / s.substeps
    point[0] = (piece * s.substeps + steps_in) * s.step
    for i in range(s.control_count):
        left = s.controls[piece * s.control_count + i]
        right = s.controls[(piece + 1) * s.control_count + i]
        point[1 + i] = right if share == 1 else left + share * (right - left)
    copy(s.state, at(point, 1 + s.control_count), s.rates.size)


@entry
def forward(s: Sweep) -> int:
    """Fill `points` and `values`."""
    size = s.rates.size
    copy(s.initial, s.state, size)
    for piece in range(s.pieces):
        for substep in range(s.substeps):
            fill(s.change, 0.0, size)
            for stage in range(STAGES):
                point = _point(s, piece * s.substeps + substep, stage)
                _place(s, point, piece, substep + _node(stage))
                if stage:
                    axpy(s.step * _node(stage), s.slope, at(point, 1 + s.control_count), size)
                _evaluate(s, s.rates, point, s.slope)
                axpy(_weight(stage), s.slope, s.change, size)
            axpy(s.step, s.change, s.state, size)
    last = _point(s, s.pieces * s.substeps, 0)
    _place(s, last, s.pieces - 1, float(s.substeps))
    _evaluate(s, s.final, last, s.values)
    for knot in range(s.pieces + 1):
        out = at(s.values, s.final.size + knot * s.path.size)
        _evaluate(s, s.path, _point(s, knot * s.substeps, 0), out)
    return 0


@kernel
def _pull_path(s: Sweep, knot: int) -> None:
    if s.path.size:
        _pull(s, s.path, _point(s, knot * s.substeps, 0), at(s.weights, s.final.size + knot * s.path.size))
        axpy(1.0, at(s.pulled, 1), at(s.gradient, knot * s.control_count), s.control_count)
        axpy(1.0, at(s.pulled, 1 + s.control_count), s.state, s.rates.size)


@entry
def backward(s: Sweep) -> int:
    """Fill `gradient` with that of `weights @ values`, at the points of the last sweep forward."""
    size, count = s.rates.size, s.control_count
    by_control, by_state = at(s.pulled, 1), at(s.pulled, 1 + count)
    fill(s.gradient, 0.0, (s.pieces + 1) * count)
    _pull(s, s.final, _point(s, s.pieces * s.substeps, 0), s.weights)
    copy(by_state, s.state, size)
    for piece in range(s.pieces - 1, -1, -1):
        _pull_path(s, piece + 1)
        for substep in range(s.substeps - 1, -1, -1):
            fill(s.change, 0.0, size)
            for stage in range(STAGES - 1, -1, -1):
                fill(s.slope, 0.0, size)
                axpy(s.step * _weight(stage), s.state, s.slope, size)
                if stage < STAGES - 1:
                    axpy(s.step * _node(stage + 1), by_state, s.slope, size)
                _pull(s, s.rates, _point(s, piece * s.substeps + substep, stage), s.slope)
                share = (substep + _node(stage)) / s.substeps
                axpy(1 - share, by_control, at(s.gradient, piece * count), count)
                axpy(share, by_control, at(s.gradient, (piece + 1) * count), count)
                axpy(1.0, by_state, s.change, size)
            axpy(1.0, s.change, s.state, size)
    _pull_path(s, 0)
    return 0
