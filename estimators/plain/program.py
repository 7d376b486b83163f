"""What the scheduled methods compile from a problem."""

import numpy as np

from quasigrad.estimators.plain.lean import AGE_LEAF, add_lean_loop
from quasigrad.estimators.plain.state import AGE
from quasigrad.estimators.program import Goal, Program
from quasigrad.estimators.projections.region import RegionPlan
from quasigrad.problem import graph
from quasigrad.problem.analysis import is_affine
from quasigrad.problem.model import Problem


class PlainProgram(Program):
    """`terms` and `outer` give values, and then Jacobians unless the method is random search."""

    def __init__(self, problem: Problem, goal: Goal, region: RegionPlan) -> None:
        super().__init__(problem, goal, region)
        method, lowered = problem.spec.method, self.lowered
        cost, *excesses = lowered.outer
        rows = [
            (excess, limit.equality)
            for excess, limit in zip(excesses, self.constraints, strict=True)
            if not limit.projected
        ]
        self.first_tie = sum(row.size for row, _ in rows)
        rows += [(tie.variable - tie.value, True) for tie in lowered.ties]
        self.tied = np.array([index for tie in lowered.ties for index in tie.variable.index], dtype=float)

        searching = method.name == "random-search"
        self.slope_count = 0 if searching else self.size + self.averages
        self.sums_length = self.averages * (1 if searching else 1 + self.size)
        by_variable = {} if searching else {graph.VARIABLE: self.size}
        by_both = by_variable and by_variable | {graph.AVERAGE: self.averages}
        module = self.layout.module()
        module.places[AGE_LEAF.op] = ("weights", AGE)
        module.add_sums("terms", lowered.terms, (), by_variable)
        module.add_sums("outer", [cost, *(row for row, _ in rows)], (), by_both)

        written = [problem.schedules.get(name, graph.ZERO) for name in ("step", "penalty", "smoothing")]
        schedules = graph.substitute(written, {graph.span(graph.STEP, 0, 1): AGE_LEAF})
        body = module.function("schedule")
        for index, node in enumerate(schedules):
            body.write(f"out[{index}] = {body.scalar(node)}")
        body.write("return 0")

        simple = not (self.constraints or self.changing or lowered.ties) and goal.supplies < 0
        arriving = method.name == "quasi-gradient" and method.draw == "arriving"
        if simple and arriving and is_affine(cost, graph.AVERAGE):
            add_lean_loop(module, lowered, schedules[0] if "step" in problem.schedules else None)
        self.finish(module, rows)
