"""Confidence intervals for the optimum, from how it moves when stretches of the stream count more or less.

Nothing here takes a derivative of the optimum, so kinks and binding constraints need no special care. Whole
stretches are moved together, so records may be correlated in time.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from quasigrad.estimators.auto.descent import AutoDescent
from quasigrad.estimators.auto.path import WAYPOINTS, Path
from quasigrad.estimators.auto.program import AutoProgram
from quasigrad.estimators.core import RUNNING, STATUSES
from quasigrad.estimators.descent import Descent, listed_entries
from quasigrad.estimators.memory import weighed_memory
from quasigrad.penalties.frozen.instance import Records
from quasigrad.problem import graph
from quasigrad.problem.native.struct import Floats

# Weights swing as the first few cosines over the stream. More would narrow the interval, but see less of a
# slow correlation. The swing stops short of 1, so that every record still counts.
_COSINES, _SWING = 10, 0.95
_FEWEST_RECORDS, _RECORDS_PER_VARIABLE = 20, 3
_UNSUPPORTED = 0.25  # the share of a variable's variance that may rest on the pull
_MOST_REFRESHES = 5


class Limits(NamedTuple):
    """NaN marks a variable that has no interval, and `notes` say why."""

    low: Floats
    high: Floats
    notes: list[str]


def confidence_limits(descent: Descent[Any], program: AutoProgram, level: float) -> Limits:
    """For the optimum over this descent's memory. `program` is that of `auto` for the same goal."""
    core, problem = descent.core, program.problem
    rows, weights = core.memory.kept()
    unknown = np.full(core.visible, np.nan)
    if reason := _obstacle(descent, program):
        return Limits(unknown, unknown, [f"There is no interval: {reason}."])
    solver = _Solver(descent, program, rows)
    centre = solver.optimum(weights)
    if solver.descent.core.status != RUNNING:
        reason = f"There is no interval: the problem is {STATUSES[solver.descent.core.status]}."
        return Limits(unknown, unknown, [reason])
    loose = np.flatnonzero(_unsupported_shares(solver.descent)[: core.visible] > _UNSUPPORTED)
    if isinstance(descent, AutoDescent) and not core.memory.complete and descent.auto.path.count == WAYPOINTS:
        centre, (error, freedom) = core.x[: core.visible], _error_along(descent.auto.path)
    else:
        error, freedom = _error_by_reweighing(solver, weights, centre), _COSINES
    reach = stdtrit(freedom, (1 + level) / 2) * error[: core.visible]
    reach[loose] = np.nan
    low, high = (np.clip(centre + side * reach, problem.lower, problem.upper) for side in (-1, 1))
    names = listed_entries(problem, loose)
    notes = [f"No interval for {names}: the records do not determine that."] if names else []
    return Limits(low, high, notes)


def _obstacle(descent: Descent[Any], program: AutoProgram) -> str:
    core, (rows, weights) = descent.core, descent.core.memory.kept()
    if not core.averages:
        return "nothing is averaged, so nothing is uncertain"
    needed = max(_FEWEST_RECORDS, _RECORDS_PER_VARIABLE * core.visible)
    effective = (
        weights.sum() ** 2 / (weights @ weights) if core.memory.span and len(rows) else core.memory.seen
    )
    if effective < needed:
        return f"the memory in use is worth {effective:,.0f} records, and {needed:,} are needed"
    if not program.is_convex_on(Records(np.asfortranarray(rows), None, core.newest, core.steps)):
        return "the problem is not known to be convex, so another valley may be as good"
    return ""


class _Solver:
    """A descent of its own on the same records, so that asking changes nothing."""

    def __init__(self, source: Descent[Any], program: AutoProgram, rows: Floats) -> None:
        self.descent = descent = AutoDescent(program, weighed_memory(rows))
        self._unit, visible = source.core.memory.newest_weight, source.core.visible
        descent.place_in_stream(source.core.steps, source.core.newest)
        descent.given(graph.OPTIMUM_VALUE)[:] = source.given(graph.OPTIMUM_VALUE)
        descent.move_to(source.core.x[:visible])
        descent.start_over()
        centre = source.auto.pull.centre if isinstance(source, AutoDescent) else program.problem.start
        descent.auto.pull.centre[:visible] = centre[:visible]

    def optimum(self, weights: Floats) -> Floats:
        descent, memory = self.descent, self.descent.core.memory
        memory.weights[:], memory.mass = weights / self._unit, float(weights.sum()) / self._unit
        for _ in range(_MOST_REFRESHES):
            descent.refresh_now()
            if descent.is_settled:
                break
        return descent.core.x[: descent.core.visible].copy()


def _error_by_reweighing(solver: _Solver, weights: Floats, centre: Floats) -> Floats:
    squares = (weights / weights.max()) ** 2
    place = (np.cumsum(squares) - squares / 2) / squares.sum()  # in equal shares of the variance
    moves = [
        solver.optimum(weights * (1 + sign * _SWING * np.cos(np.pi * order * place))) - centre
        for order in range(1, _COSINES + 1)
        for sign in (1, -1)
    ]
    return np.asarray(np.sqrt(2 * np.mean(np.square(moves), axis=0)) / _SWING)


def _error_along(path: Path) -> tuple[Floats, int]:
    """k times the optimum's error is a random walk. Each leg gives one draw of its step's variance."""
    before, after = path.records[:-1, None], path.records[1:, None]
    variances = np.diff(path.points, axis=0) ** 2 * before * after / (after - before)
    return np.sqrt(variances.mean(axis=0) / path.records[-1]), len(variances)


def _unsupported_shares(descent: AutoDescent) -> Floats:
    """For each variable, the part of its variance, at the binding limits, that rests on the pull."""
    refresh, program = descent.auto.refresh, descent.program
    step, factor = refresh.step, refresh.step.metric.factor
    binding = step.prices != 0
    binding[: len(program.equality)] |= program.equality != 0
    normals = step.subproblem.normals[binding]
    normals = normals / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), np.finfo(float).tiny)
    free = factor - factor @ np.linalg.pinv(normals) @ normals if len(normals) else factor
    covariance = free @ free.T
    read = program.restrained & (np.arange(descent.core.size) < descent.core.visible)
    variances = np.diag(covariance)
    movable = variances > np.finfo(float).eps * np.sum(factor**2, axis=1)
    return np.where(
        movable, covariance**2 @ (refresh.curvature.unsupported * read) / np.where(movable, variances, 1), 0.0
    )
