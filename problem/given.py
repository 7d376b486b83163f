"""The `given` array of generated code: everything it reads besides variables, averages and records."""

import numpy as np

from quasigrad.problem import graph
from quasigrad.problem.codegen import FUNCTION_ADDRESSES, Module
from quasigrad.problem.evaluate import Floats
from quasigrad.problem.lowering import optima
from quasigrad.problem.model import Problem

# Leaves whose values change from one step to the next.
CHANGING = frozenset({graph.STEP, graph.NEWEST, graph.OPTIMUM_VALUE})
# Kernels rely on the order of the first three parts: k, the newest record, the values of each optimum.
STEP_AT, NEWEST_AT = 0, 1


class GivenLayout:
    """Smoothing widths come last, so that layouts with and without them agree on the rest."""

    def __init__(self, problem: Problem, widths: int = 0) -> None:
        self._problem = problem
        roots = [problem.cost, *(constraint.excess for constraint in problem.constraints)]
        sizes = {
            graph.STEP: 1,
            graph.NEWEST: len(problem.columns),
            graph.OPTIMUM_VALUE: len(optima(roots)),
            FUNCTION_ADDRESSES: len(problem.functions),
            graph.CONSTANT: len(problem.constants),
            graph.WIDTH: widths,
        }
        self.parts: dict[str, slice] = {}
        self.size = 0
        for kind, size in sizes.items():
            self.parts[kind] = slice(self.size, self.size + size)
            self.size += size

    def array(self) -> Floats:
        given = np.zeros(self.size)
        given[STEP_AT] = 1
        given[self.parts[graph.CONSTANT]] = self._problem.constants
        if self._problem.functions:
            from quasigrad.problem.native.user_functions import address_of

            given[self.parts[FUNCTION_ADDRESSES]] = list(map(address_of, self._problem.functions.values()))
        return given

    def inputs(self, given: Floats) -> dict[str, Floats]:
        """The same values, as `evaluate` takes them."""
        return {kind: given[part] for kind, part in self.parts.items()}

    def module(self) -> Module:
        places = {kind: ("given", part.start) for kind, part in self.parts.items()}
        return Module(
            places | {graph.VARIABLE: ("x", 0), graph.AVERAGE: ("averages", 0)}, len(self._problem.columns)
        )
