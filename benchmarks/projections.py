"""Projections beside the Clarabel solver, whose time leaves out CVXPY's set-up."""

import time

import cvxpy as cp
import numpy as np

from quasigrad import Problem
from quasigrad.estimators.projections.region import RegionPlan, project
from quasigrad.problem.given import GivenLayout

SETS = {
    "simplex": (["sum(w) == 1"], lambda w: [cp.sum(w) == 1]),
    "ball": (["norm(w) <= 0.01"], lambda w: [cp.norm(w) <= 0.01]),
    "rising simplex": (["sum(w) == 1", "w[1:] >= w[:-1]"], lambda w: [cp.sum(w) == 1, w[1:] >= w[:-1]]),
}


def region_for(formulas, size):
    variables = {"w": {"size": size, "lower": 0}}
    problem = Problem({"minimize": "sum(w)", "subject_to": formulas, "variables": variables})
    return RegionPlan(problem).region(GivenLayout(problem).array())


def seconds(work):
    times = []
    while sum(times) < 0.3 or len(times) < 3:
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)


def compare(name, size, rng):
    formulas, limits = SETS[name]
    point, region, w = (1 + rng.normal(size=size)) / size, region_for(formulas, size), cp.Variable(size)
    peer = cp.Problem(cp.Minimize(cp.sum_squares(w - point)), [w >= 0, *limits(w)])
    ours = seconds(lambda: project(region, point.copy()))
    theirs = np.inf
    for _ in range(3):
        peer.solve(cp.CLARABEL)
        theirs = min(theirs, peer.solver_stats.solve_time)
    print(f"{name:15} {size:6,} variables {1e6 * ours:9.1f} us, {theirs / ours:5.0f} times Clarabel's speed")


def main():
    rng = np.random.default_rng(0)
    for name in SETS:
        for size in (10, 1000):
            compare(name, size, rng)
    # Many at once, so that the call from Python does not count.
    region = region_for([f"sum(w[{at}:{at + 10}]) == 1" for at in range(0, 5000, 10)], 5000)
    for label, spread in (("a small step", 0.01), ("a long step", 0.1)):
        point = 0.1 + spread * rng.normal(size=5000)
        each = seconds(lambda point=point: project(region, point.copy())) / 500
        print(f"a simplex of 10 variables inside a kernel, after {label}: {1e9 * each:.0f} ns")


if __name__ == "__main__":
    main()
