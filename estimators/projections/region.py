"""The Euclidean projection onto a problem's bounds and projected constraints, all at once.

A kernel copies its point into `region.point` and calls `enter(region.entry, region)`. That returns 0 if
the set is empty, and then leaves a point inside the bounds and near the constraints.
"""

import numpy as np

from quasigrad.estimators.projections.coefficients import Table
from quasigrad.estimators.projections.pattern import arrange
from quasigrad.estimators.projections.structs import Dual, Pattern, Refresh, Region, Shape
from quasigrad.problem.given import CHANGING, GivenLayout
from quasigrad.problem.model import Problem
from quasigrad.problem.native.library import Entry, load
from quasigrad.problem.native.struct import Floats

__all__ = ["Region", "RegionPlan", "project"]

_PROJECT = Entry("quasigrad.estimators.projections.groups", "project_groups")
_JOINT = Entry("quasigrad.estimators.projections.approach", "project_jointly")


class RegionPlan:
    """All that the regions of one problem share. `changing` says whether the set reads k or last(...)."""

    def __init__(self, problem: Problem) -> None:
        self._size = problem.size
        self._entry, self._joint, self.changing = 0, 0, False
        if not any(constraint.projected for constraint in problem.constraints):
            self._pattern = Pattern(own_lower=problem.lower, own_upper=problem.upper)
            return
        table = Table(problem)
        self._pattern, self._factor_room = arrange(problem, table)
        self._entry = _PROJECT.address
        self._joint = _JOINT.address if table.may_overlap else 0
        self._coefficients = table.coefficients()
        self.changing = bool(table.changes.any())
        if self.changing:
            self._plan_refresh(problem, table)
        else:
            self._shape = self._new_shape(self._coefficients, Refresh())
            _PROJECT(self.region(np.zeros(0)))  # settles the shape, which is only read from then on

    def _plan_refresh(self, problem: Problem, table: Table) -> None:
        module = GivenLayout(problem).module()
        body = module.function("refresh")
        for node, place in table.places.items():
            if not node.reads.isdisjoint(CHANGING):
                body.each(node.size, [node], f"out[{place} + i] = {{}}".format)
        body.write("return 0")
        self._library = load(module.source(), module.names)
        self._factors, self._work = table.factors, module.work
        redone = np.isin(table.target, table.target[table.changes[table.left] | table.changes[table.right]])
        self._refresh = {
            "code": self._library.addresses["refresh"],
            "terms": int(redone.sum()),
            "target": table.target[redone],
            "left": table.left[redone],
            "right": table.right[redone],
            "zeros": np.zeros(self._size),
        }

    def region(self, given: Floats) -> Region:
        """A region of its own for one caller, who keeps k and the newest record in `given` up to date."""
        region = Region(point=np.zeros(self._size), given=given, entry=self._entry, pattern=self._pattern)
        vars(region)["plan"] = self  # keeps the generated code loaded
        if not self._entry:
            return region
        region.origin, region.base, region.loose = np.zeros((3, self._size))
        if self.changing:
            refresh = Refresh(**self._refresh, factors=self._factors.copy(), work=np.zeros(self._work))
            region.shape = self._new_shape(self._coefficients.copy(), refresh)
        else:
            region.shape = self._shape
        if self._joint:
            region.dual = self._new_dual()
        return region

    def _new_shape(self, coefficients: Floats, refresh: Refresh) -> Shape:
        entries = len(self._pattern.column)
        shape = Shape(stale=1, coefficients=coefficients, refresh=refresh)
        shape.scale, shape.shift, shape.limit = np.split(coefficients, [entries, 2 * entries])
        shape.lower, shape.upper = np.zeros((2, self._size))
        return shape

    def _new_dual(self) -> Dual:
        count, size = len(self._pattern.kind), self._size
        dual = Dual(entry=self._joint, factor=np.zeros(self._factor_room), earliest=np.zeros(size, np.int64))
        dual.multiplier, dual.direction, dual.residual, dual.tolerance = np.zeros((4, count))
        dual.chosen, dual.first, dual.offset = np.zeros((3, count), np.int64)
        dual.diagonal, dual.pivot, dual.solution = np.zeros((3, count))
        dual.pull, dual.pull_rate, dual.gross_rate, dual.inside = np.zeros((4, size))
        dual.weight, dual.anchor, dual.ease, dual.speed = np.zeros((4, size))
        dual.gradient, dual.kink_pull, dual.kink_rate = np.zeros((3, len(self._pattern.column)))
        return dual


def project(region: Region, x: Floats) -> bool:
    """Project the problem's variables, at the front of `x`, in place. False if the set is empty."""
    variables = x[: len(region.point)]
    if not region.entry:
        np.clip(variables, region.pattern.own_lower, region.pattern.own_upper, out=variables)
        return True
    region.point[:] = variables
    found = _PROJECT(region)
    variables[:] = region.point
    return bool(found)
