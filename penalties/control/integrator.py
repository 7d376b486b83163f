"""A problem's compiled formulas, integrated on a grid."""

import functools
import operator
from collections.abc import Sequence

import numpy as np

from quasigrad.penalties.control.model import ControlProblem
from quasigrad.penalties.control.scope import CONTROL, STATE, TIME
from quasigrad.penalties.control.sweep import STAGES, Formulas, Sweep
from quasigrad.problem import graph
from quasigrad.problem.codegen import Module
from quasigrad.problem.evaluate import Floats
from quasigrad.problem.graph import Node
from quasigrad.problem.native.library import Entry, load

_FORWARD = Entry("quasigrad.penalties.control.kernels", "forward")
_BACKWARD = Entry("quasigrad.penalties.control.kernels", "backward")
_LONGEST_UNROLLED = 8


class Dynamics:
    """The machine code of one problem. `steps` counts the Runge-Kutta steps taken with it, either way."""

    def __init__(self, problem: ControlProblem) -> None:
        self.problem = problem
        self.steps = 0
        groups = {
            "rates": problem.rates,
            "path": [limit.excess for limit in problem.limits if limit.along_path],
            "final": [problem.cost, *(limit.excess for limit in problem.limits if not limit.along_path)],
        }
        places = {TIME: ("x", 0), CONTROL: ("x", 1), STATE: ("x", 1 + problem.control_count)}
        module = Module(places | {graph.CONSTANT: ("given", 0)}, row_length=0)
        widths = {CONTROL: problem.control_count, STATE: problem.state_count}
        for name, vectors in groups.items():
            roots = _unrolled(vectors)
            module.add_sums(name, roots)
            module.add_sums(f"{name}_pullback", [_weighted_sum(roots)], widths=widths)
        self._library = load(module.source(), module.names)
        self.work = np.zeros(module.work)
        addresses = self._library.addresses
        self.formulas = {
            name: Formulas(
                size=sum(root.size for root in roots),
                values=addresses[name],
                pullback=addresses[f"{name}_pullback"],
            )
            for name, roots in groups.items()
        }


def _unrolled(roots: Sequence[Node]) -> list[Node]:
    """Short vectors as scalars, which are computed once. A vector is computed anew in each loop it enters."""

    def parts(node: Node) -> list[Node]:
        short = node.size <= _LONGEST_UNROLLED
        return [graph.select(node, slice(i, i + 1)) for i in range(node.size)] if short else [node]

    def rule(node: Node, copy: Node) -> Node:
        unroll = copy.op == "sum" and copy.args[0].size <= _LONGEST_UNROLLED
        return functools.reduce(operator.add, parts(copy.args[0])) if unroll else copy

    return [part for root in graph.rewrite(roots, rule) for part in parts(root)]


def _weighted_sum(roots: Sequence[Node]) -> Node:
    """The weights arrive as the generated function's record. For the rates, this is the Hamiltonian."""
    total, start = graph.ZERO, 0
    for root in roots:
        total += graph.apply("sum", graph.span(graph.COLUMN, start, root.size) * root)
        start += root.size
    return total


class Integrator:
    """Values are the cost, the constraints at the horizon, and those along the path at each knot."""

    def __init__(self, dynamics: Dynamics, pieces: int, substeps: int) -> None:
        self.dynamics, self.pieces, self.substeps = dynamics, pieces, substeps
        self.steps = pieces * substeps
        problem = dynamics.problem
        width = 1 + problem.control_count + problem.state_count
        self.value_count = 1 + problem.final_rows + (pieces + 1) * problem.path_rows
        self._sweep = Sweep(
            **dynamics.formulas,
            constants=problem.constants,
            work=dynamics.work,
            one=np.ones(1),
            control_count=problem.control_count,
            pieces=pieces,
            substeps=substeps,
            step=problem.horizon / self.steps,
            initial=problem.initial,
            points=np.empty((self.steps * STAGES + 1, width)),
            pulled=np.empty(width),
            **{name: np.empty((pieces + 1, problem.control_count)) for name in ("controls", "gradient")},
            **{name: np.empty(self.value_count) for name in ("values", "weights")},
            **{name: np.empty(problem.state_count) for name in ("state", "slope", "change")},
        )

    def values(self, controls: Floats) -> Floats:
        self._sweep.controls[:] = controls
        _FORWARD(self._sweep)
        self.dynamics.steps += self.steps
        return self._sweep.values.copy()

    def gradient(self, weights: Floats) -> Floats:
        """The gradient of `weights @ values` in the controls last given, by knot."""
        self._sweep.weights[:] = weights
        _BACKWARD(self._sweep)
        self.dynamics.steps += self.steps
        return self._sweep.gradient.copy()

    def points(self, knots_only: bool) -> dict[str, Floats]:
        """Time, controls and states in the last sweep: a row for each knot, or for each stage."""
        rows = self._sweep.points[:: STAGES * self.substeps if knots_only else 1]
        columns = np.split(rows, [1, 1 + self._sweep.control_count], axis=1)
        return dict(zip((TIME, CONTROL, STATE), columns, strict=True))
