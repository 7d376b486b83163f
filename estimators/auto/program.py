"""What `auto` compiles from a problem."""

import numpy as np

from quasigrad.estimators.auto.kinks import blunted, lifted, rounded
from quasigrad.estimators.program import Goal, Program
from quasigrad.estimators.projections.region import RegionPlan
from quasigrad.problem import graph
from quasigrad.problem.analysis import is_affine
from quasigrad.problem.given import CHANGING, GivenLayout
from quasigrad.problem.model import Problem

MOST_VARIABLES = 3000


class AutoProgram(Program):
    """`terms` gives the rounded averages, the exact ones, the kinks' distances and the first's Jacobian."""

    def __init__(self, problem: Problem, goal: Goal, region: RegionPlan) -> None:
        super().__init__(problem, goal, region)
        lowered = self.lowered
        equalities = [limit.equality for limit in self.constraints] + [True] * len(lowered.ties)
        terms, distances = rounded(lowered.terms)
        self.kinks = sum(distance.size for distance in distances)
        cost, self.cones = blunted(lowered.outer[0], 2 * self.kinks, problem.constants)
        outer = [cost, *lowered.outer[1:], *(tie.variable - tie.value for tie in lowered.ties)]
        pushes = [1, *(int(not equality) for equality in equalities)]
        roots, inequalities, self.size = lifted(
            list(zip(outer, pushes, strict=True)), self.size, problem.constants
        )
        if self.size > MOST_VARIABLES:
            raise problem.error(
                "variables",
                f"auto takes {MOST_VARIABLES:,} variables at most, and this problem has {self.size:,}, "
                "counting one for each abs, max or min outside an average. "
                'Set name = "quasi-gradient" under [method].',
            )
        self.exact_at = self.averages
        self.sums_length = self.averages * (2 + self.size) + self.kinks
        self.terms_change = any(not term.reads.isdisjoint(CHANGING) for term in terms)
        self.layout = GivenLayout(problem, 2 * self.kinks + self.cones)
        module = self.layout.module()
        module.add_sums("terms", terms, [*lowered.terms, *distances], {graph.VARIABLE: self.size})
        stream = problem.spec.stream
        if problem.columns and not (stream.window or stream.half_life):
            module.add_values("signs", [*terms, *distances])
        module.add_sums(
            "outer", roots + inequalities, (), {graph.VARIABLE: self.size, graph.AVERAGE: self.averages}
        )
        rows = list(zip(roots[1:], equalities, strict=True)) + [(row, False) for row in inequalities]
        self.finish(module, rows)
        linear = np.array([is_affine(row) for row, _ in rows], dtype=np.int64)
        projected = [limit.projected for limit in self.constraints]
        certain = linear * [*projected, *[0] * len(lowered.ties), *[1] * len(inequalities)]
        sizes = [row.size for row, _ in rows]
        self.linear, self.certain = np.repeat(linear, sizes), np.repeat(certain.astype(np.int64), sizes)
        self.fallbacks = np.zeros((2, self.size))
        self.fallbacks[:, : problem.size] = problem.start, self.inner_point
