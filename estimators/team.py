"""The problem's own descent, and one beside it for each `optimum(...)` in its formulas."""

import copy
from typing import Any

import numpy as np

from quasigrad.estimators.auto.descent import AutoDescent
from quasigrad.estimators.auto.program import AutoProgram
from quasigrad.estimators.descent import Descent, prefixed, under
from quasigrad.estimators.memory import new_memory
from quasigrad.estimators.plain.descent import PlainDescent
from quasigrad.estimators.plain.program import PlainProgram
from quasigrad.estimators.program import Goal, Program
from quasigrad.estimators.projections.region import RegionPlan
from quasigrad.problem import graph
from quasigrad.problem.lowering import optima
from quasigrad.problem.model import Problem
from quasigrad.problem.native.struct import Arrays, Floats

MOST_OPTIMA = 32
_COUNTS = ("steps", "set_aside", "paid", "paid_records")


def programs_for(problem: Problem) -> list[Program]:
    """The compiled programs, kept with the problem. Each comes after those whose optimum it reads."""
    if "programs" not in problem.compiled:
        build = AutoProgram if problem.spec.method.name == "auto" else PlainProgram
        # Programs hold a twin. In a cycle with the problem, their code would wait for the garbage collector.
        twin = copy.copy(problem)
        twin.compiled = {}
        region = RegionPlan(twin)
        problem.compiled["programs"] = [build(twin, goal, region) for goal in _goals(twin)]
    return list(problem.compiled["programs"])


def _goals(problem: Problem) -> list[Goal]:
    excesses = [constraint.excess for constraint in problem.constraints]
    inner = optima([problem.cost, *excesses])
    if len(inner) > MOST_OPTIMA:
        raise problem.error("optimum", f"there are {len(inner)} of these, and the limit is {MOST_OPTIMA}.")
    leaves = {node: graph.span(graph.OPTIMUM_VALUE, index, 1) for index, node in enumerate(inner)}
    # A constraint that refers to an optimum cannot also define the set it is taken over.
    free = tuple(index for index, excess in enumerate(excesses) if "optimum" not in excess.reads)
    goals = []
    for index, node in enumerate(inner):
        (cost,) = graph.substitute([node.args[0]], leaves)
        goals.append(Goal(cost, tuple(excesses[at] for at in free), free, index))
    cost, *own = graph.substitute([problem.cost, *excesses], leaves)
    return [*goals, Goal(cost, tuple(own), tuple(range(len(own))), -1)]


class Team:
    def __init__(self, problem: Problem, seed: int) -> None:
        self._seed = seed
        self._descents: list[Descent[Any]] = []
        for program in programs_for(problem):
            method = AutoDescent if isinstance(program, AutoProgram) else PlainDescent
            descent: Descent[Any] = method(program, new_memory(problem, seed))  # type: ignore[arg-type]
            descent.move_to(problem.start)
            descent.start_over()
            self._descents.append(descent)
        self.main = self._descents[-1]
        self.is_lone = len(self._descents) == 1

    def advance(self, address: int, count: int) -> None:
        """Take `count` screened records, which lie one after another at this address."""
        helpers = len(self._descents) - 1
        values = np.zeros((count, helpers)) if helpers else None
        for descent in self._descents:
            core = descent.core
            core.memory.reserve(count)
            core.batch, core.count = address, count
            if values is not None:
                core.optima, core.optimum_count = values, helpers
            descent.advance()

    def forget(self, recent: Floats) -> None:
        """Drop all history but these records, which were the last to be taken and are not counted again."""
        counts = [descent.core.dump(_COUNTS) for descent in self._descents]
        for descent in self._descents:
            descent.core.memory.forget()
            descent.core.steps = max(0, descent.core.steps - len(recent))
            descent.start_over()
        self.advance(recent.ctypes.data, len(recent))
        for descent, before in zip(self._descents, counts, strict=True):
            descent.core.fill(_COUNTS, before)

    def carried_to(self, problem: Problem) -> "Team":
        """A team for the updated problem that goes on from here. This one is left as it is."""
        team = Team(problem, self._seed)
        old_problem, start = self.main.program.problem, problem.start.copy()
        alike = len(team._descents) == len(self._descents)
        values = np.zeros(len(team._descents) - 1)
        for index, descent in enumerate(team._descents):
            old = self._descents[index] if alike else self.main
            for name, at in problem.slices.items():
                before = old.core.x[old_problem.slices.get(name, slice(0))]
                if len(before) == at.stop - at.start:
                    start[at] = before
            descent.follow(old, start, values)
            if descent is not team.main:
                values[index] = descent.standing().cost
        return team

    def saved(self) -> Arrays:
        parts = (prefixed(str(index), descent.saved()) for index, descent in enumerate(self._descents))
        return {name: array for part in parts for name, array in part.items()}

    def restore(self, saved: Arrays) -> None:
        for index, descent in enumerate(self._descents):
            descent.restore(under(str(index), saved))
