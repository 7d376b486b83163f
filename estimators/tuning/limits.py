"""Where trials may go: the bounds, the projected constraints and `max_move`."""

import numpy as np

from quasigrad.estimators.projections.region import RegionPlan, project
from quasigrad.problem import graph
from quasigrad.problem.evaluate import Floats, Linearization
from quasigrad.problem.given import GivenLayout
from quasigrad.problem.model import Problem


class Limits:
    """`inputs` holds all that formulas read besides variables and readings."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        layout, plan = GivenLayout(problem), RegionPlan(problem)
        given = layout.array()
        self.inputs = layout.inputs(given)
        self._region, self.changing = plan.region(given), plan.changing
        self._projected = [limit for limit in problem.constraints if limit.projected]
        span = problem.upper - problem.lower
        edge = np.where(np.isfinite(problem.lower), problem.lower, np.nan_to_num(problem.upper, posinf=0))
        size = np.where(problem.start != 0, np.abs(problem.start), np.abs(edge))
        size = np.where(np.isfinite(problem.max_move), np.maximum(size, 5 * problem.max_move), size)
        self.bounded = np.isfinite(span)
        # The size of a large change in each variable.
        self.scale: Floats = np.where(self.bounded, span, np.where(size > 0, 2 * size, 2.0))

    def follow(self, records: int, newest: Floats) -> None:
        self.inputs[graph.STEP][:] = max(records, 1)
        self.inputs[graph.NEWEST][:] = newest

    def project(self, x: Floats) -> Floats:
        x = x.copy()
        project(self._region, x)
        return x

    def is_empty(self) -> bool:
        return not project(self._region, self.problem.start.copy())

    def allows(self, x: Floats) -> bool:
        inside = np.all((self.problem.lower <= x) & (x <= self.problem.upper))
        return bool(inside and np.all(np.abs(self.project(x) - x) <= 1e-12 * (self.scale + np.abs(x))))

    def toward(self, previous: Floats, goal: Floats) -> Floats:
        """The goal itself if `max_move` allows, or else the farthest point on the way."""
        most, change = self.problem.max_move, goal - previous
        moves = float(np.max(np.abs(change) / most))
        if moves <= 1:
            return goal
        # A little short, so that rounding cannot carry the move past its limit.
        reach = np.maximum(most * (1 - 1e-9) - 2 * np.spacing(np.abs(previous)), 0)
        return self.project(previous + np.clip(change / moves, -reach, reach))

    def free_axes(self, widths: Floats) -> Floats:
        """Columns that span the moves which the equalities leave free, orthonormal in these widths."""
        equalities = [limit.excess for limit in self._projected if limit.equality]
        free = self.scale > 0
        axes = np.diag(widths)[:, free]
        if not equalities or not free.any():
            return axes
        at = self.inputs | {graph.VARIABLE: self.problem.start}
        normals = Linearization(equalities, {graph.VARIABLE: len(widths)})(at)[1] @ axes
        normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)
        _, sizes, directions = np.linalg.svd(normals)
        return np.asarray(axes @ directions[int(np.sum(sizes > 1e-10)) :].T)
