"""Random feasible sets, each stated twice: as a problem file and for CVXPY."""

import contextlib

import cvxpy as cp
import numpy as np

from quasigrad.estimators.projections.region import RegionPlan, project
from quasigrad.problem.given import GivenLayout
from quasigrad.problem.model import Problem


def problem_of(subject_to, size, parameters=None, data=None, **bounds):
    variables = {"w": {"size": size, **bounds}}
    content = {"minimize": "sum(w)", "subject_to": subject_to, "variables": variables}
    return Problem(content | {"parameters": parameters or {}, "data": data or {}})


def region_of(problem):
    return RegionPlan(problem).region(GivenLayout(problem).array())


def projected(region, point):
    x = np.array(point, dtype=float)
    assert project(region, x)
    return x


class RandomSet:
    """Built around a point inside it. With `tight`, many constraints pass through that very point."""

    def __init__(self, rng, size, kinds, tight=False, row_spread=0, column_spread=0):
        self.inside = rng.normal(size=size).round(1 if tight else 8)
        room = rng.exponential(size=(2, size)) * (rng.random((2, size)) > 0.3 * tight)
        room[rng.random((2, size)) < rng.choice([0, 0.5, 1])] = np.inf
        self.lower, self.upper = self.inside - room[0], self.inside + room[1]
        units = 10.0 ** rng.uniform(-column_spread, column_spread, size)
        self.limits, formulas, parameters = [], [], {}
        for at, kind in enumerate(kinds):
            scale = rng.normal(size=size) * units
            if rng.random() < 0.3:
                scale = np.sign(scale) * units
            if rng.random() < 0.4:
                scale *= rng.random(size) < 0.5
            rows = [a / np.abs(a).max() for sort, a, *_ in self.limits if sort in ("==", "<=") and a.any()]
            if kind in ("==", "<=") and rows and rng.random() < 0.3:
                scale = rng.choice([-1, 0, 1, 2], len(rows)) @ np.array(rows)
            factor = 10.0 ** rng.uniform(-row_spread, row_spread)
            shift = rng.normal(size=size) * rng.choice([0, 1]) * factor * (kind in (1, 2))
            scale = scale * factor
            slack = 0 if kind == "==" or (tight and kind != 2 and rng.random() < 0.5) else rng.exponential()
            limit = _value(kind, scale * self.inside + shift) + slack * factor
            self.limits.append((kind, scale, shift, limit))
            parameters |= {f"a{at}": scale, f"s{at}": shift, f"b{at}": limit}
            formulas.append(_FORMULAS[kind].replace("#", str(at)))
        self.problem = problem_of(formulas, size, parameters, lower=self.lower, upper=self.upper)

    def error(self, x):
        """The worst violation, relative to the size of its constraint's terms."""
        assert np.all((self.lower <= x) & (x <= self.upper))
        worst = 0.0
        for kind, scale, shift, limit in self.limits:
            excess = _value(kind, scale * x + shift) - limit
            size = np.abs(scale) @ (np.abs(x) + 1e-9) + np.abs(shift).sum() + abs(limit) + 1e-300
            worst = max(worst, (abs(excess) if kind == "==" else excess) / size)
        return worst

    def solve(self, objective):
        """The minimiser, or None if the solver finds none."""
        w = cp.Variable(len(self.inside))
        low, high = np.isfinite(self.lower), np.isfinite(self.upper)
        limits = [w[low] >= self.lower[low], w[high] <= self.upper[high]]
        for kind, scale, shift, limit in self.limits:
            length = np.linalg.norm(scale) or max(abs(limit), 1e-300)
            u = cp.multiply(scale / length, w) + shift / length
            side = cp.norm(u, kind) if kind in (1, 2) else cp.sum(u)
            limits.append(side == limit / length if kind == "==" else side <= limit / length)
        with contextlib.suppress(cp.SolverError):
            cp.Problem(cp.Minimize(objective(w)), limits).solve(cp.CLARABEL)
        return w.value

    def nearest(self, point):
        return self.solve(lambda w: cp.sum_squares(w - point))


_FORMULAS = {
    "==": "dot(a#, w) == b#",
    "<=": "dot(a#, w) <= b#",
    1: "sum(abs(a# * w + s#)) <= b#",
    2: "norm(a# * w + s#) <= b#",
}


def _value(kind, u):
    return np.linalg.norm(u, kind) if kind in (1, 2) else u.sum()
