"""A problem on a fixed set of records, with everything that the variables cannot change worked out."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from quasigrad.problem import graph
from quasigrad.problem.evaluate import Floats, evaluate
from quasigrad.problem.graph import Node
from quasigrad.problem.model import Problem


class Records(NamedTuple):
    """What the formulas read besides the variables. Without `weights` all records count the same."""

    rows: Floats
    weights: Floats | None
    newest: Floats
    k: float

    def sample(self, count: int) -> "Records":
        """So many of the records. Each sample holds the smaller ones."""
        if count >= len(self.rows):
            return self
        chosen = np.sort(np.random.default_rng(0).permutation(len(self.rows))[:count])
        weights = None if self.weights is None else self.weights[chosen]
        return self._replace(rows=np.asfortranarray(self.rows[chosen]), weights=weights)

    def inputs(self, constants: Floats) -> dict[str, Floats]:
        known = {graph.CONSTANT: constants, graph.NEWEST: self.newest, graph.STEP: np.array([float(self.k)])}
        return known | {graph.COLUMN: self.rows} if len(self.rows) else known


class Instance:
    """The least `roots[0]` within the bounds at which the other roots are at most 0, or equal to it.

    `chosen` says which of the problem's constraints hold. `optima` has the value of each `optimum` they read.
    """

    def __init__(
        self,
        problem: Problem,
        records: Records,
        cost: Node,
        chosen: Sequence[int],
        optima: Mapping[Node, float],
    ) -> None:
        self.problem, self.records = problem, records
        self.lower, self.upper = problem.lower, problem.upper
        self.start, self.given_start = problem.start, problem.given_start
        self.functions = list(problem.functions.values())
        constraints = [problem.constraints[at] for at in chosen]
        roots = [cost, *(constraint.excess for constraint in constraints)]
        roots = graph.substitute(roots, {node: graph.literal(value) for node, value in optima.items()})
        self.roots, self.constants = self._folded(roots)
        sizes = [root.size for root in roots]
        self.equality = np.repeat([False, *(constraint.equality for constraint in constraints)], sizes)[1:]
        # Each root with +1 if lower is better for it, and 0 for an equality.
        marks = [1, *(int(not constraint.equality) for constraint in constraints)]
        self.marked_roots = list(zip(self.roots, marks, strict=True))
        goal = "minimize" if problem.sign == 1 else "maximize"
        self.places = np.repeat([goal, *(f"subject_to[{at}]" for at in chosen)], sizes)

    def _folded(self, roots: list[Node]) -> tuple[list[Node], Floats]:
        """Numbers in place of fixed parts. Equal numbers are one node, so repeated terms merge too."""
        order = graph.ordered(roots)
        per_record: set[Node] = set()
        for node in order:
            if node.op == graph.COLUMN or (node.op not in graph.AGGREGATES and per_record & set(node.args)):
                per_record.add(node)

        def is_open(node: Node) -> bool:
            return graph.VARIABLE in node.reads or node in per_record

        fixed = [node for node in graph.ordered(roots, is_open) if not is_open(node)]
        inputs = self.records.inputs(self.problem.constants)
        constants: list[float] = []
        numbers = {}
        for node, value in zip(
            fixed, evaluate(fixed, inputs, self.records.weights, self.functions), strict=True
        ):
            if node.size == 1:
                numbers[node] = graph.literal(value.item())
            else:
                numbers[node] = graph.span(graph.CONSTANT, len(constants), node.size)
                constants += np.broadcast_to(value[0], node.size).tolist()

        def rule(node: Node, copy: Node) -> Node:
            if copy.op == "cvar" and copy.args[1] is graph.ZERO:
                return graph.apply("mean", copy.args[0])  # its threshold would have no least value
            if copy.op == "quantile" and node not in numbers and self.records.weights is None:
                # The same record is the quantile, but the count meets this level at it and nowhere else.
                count, (body, level, *marks) = len(self.records.rows), copy.args
                return graph.apply("quantile", body, (math.ceil(count * level.detail) - 0.5) / count, *marks)
            return numbers.get(node, copy)

        return graph.rewrite(roots, rule, is_open), np.array(constants)

    def lower_bounds(self) -> Floats:
        """The problem's, raised to 0 for a variable under a log or a root, so that steps stop at its edge."""
        lower = self.lower.copy()
        for node in graph.ordered(self.roots, lambda node: node.op != "where"):
            is_root = node.op == "power" and node.args[1].op == graph.LITERAL and node.args[1].detail % 1
            if (is_root or node.op in ("log", "sqrt")) and node.args[0].op == graph.VARIABLE:
                at = list(node.args[0].index)
                lower[at] = np.clip(0, lower[at], self.upper[at])
        return lower

    def evaluate(self, nodes: Sequence[Node], x: Floats, records: Records | None = None) -> list[Floats]:
        records = records or self.records
        inputs = records.inputs(self.constants) | {graph.VARIABLE: x}
        return evaluate(nodes, inputs, records.weights, self.functions)

    def values(self, x: Floats) -> Floats:
        """The cost and then each excess, exactly as the formulas give them."""
        return np.hstack([value[0] for value in self.evaluate(self.roots, x)])

    def violations(self, values: Floats) -> Floats:
        return np.where(self.equality, np.abs(values[1:]), np.maximum(values[1:], 0))
