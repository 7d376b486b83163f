"""The parts of the formulas that are affine in the variables, and their coefficients on the records."""

from collections.abc import Callable, Sequence

import numpy as np

from quasigrad.penalties.frozen.instance import Instance, Records
from quasigrad.problem import graph
from quasigrad.problem.analysis import keeps_affine
from quasigrad.problem.derivatives import jacobian
from quasigrad.problem.evaluate import Floats
from quasigrad.problem.graph import Node, apply

_SUMS = ("add", "subtract", "negate")


class AffinePart:
    def __init__(self, node: Node) -> None:
        self.node, self._blocks = node, jacobian(node)
        self.variables = sorted({at for block in self._blocks for at in block.leaf.index})

    def design(self, instance: Instance, records: Records) -> Floats:
        """A row for each record and component: each variable's coefficient, and then the value at zero."""
        size, components = instance.problem.size, self.node.size
        design = np.zeros((len(records.rows), components, size + 1))
        design[:, :, -1] = instance.evaluate([self.node], np.zeros(size), records)[0]
        for index, down, across in self._factors(instance, records):
            if across is None:
                design[:, np.arange(components), index] += down
            else:
                design[:, :, index] += down[:, :, None] * across[:, None, :]
        return design.reshape(-1, size + 1)

    def along(self, instance: Instance, moves: Floats) -> tuple[Floats, Floats]:
        """The change by record, component and column of `moves`, and the size of the terms that make it."""
        change = terms = np.zeros((1, self.node.size, moves.shape[1]))
        for index, down, across in self._factors(instance, instance.records):
            whole, sizes = moves[None, index], np.abs(moves[None, index])
            if across is not None:
                across = np.broadcast_to(across, (len(across), len(index)))
                whole, sizes = (across @ whole[0])[:, None], (np.abs(across) @ sizes[0])[:, None]
            change, terms = change + down[:, :, None] * whole, terms + np.abs(down[:, :, None]) * sizes
        return change, terms

    def linear(self, mask: Floats, constant: Callable[[Floats], Node]) -> Node:
        """The part less its value at zero, in only the variables at which `mask` is 1."""
        total = graph.ZERO
        for leaf, down, across in self._blocks:
            kept = mask[None, list(leaf.index)]
            if kept.any():
                read = graph.select(graph.span(graph.VARIABLE, 0, len(mask)), leaf.index)
                masked = read if kept.all() else read * constant(kept)
                total += down * (masked if across is None else apply("sum", across * masked))
        return total

    def _factors(self, instance: Instance, records: Records) -> list[tuple[list[int], Floats, Floats | None]]:
        nodes = [node for _, down, across in self._blocks for node in (down, across or graph.ONE)]
        values = instance.evaluate(nodes, np.zeros(instance.problem.size), records)
        return [
            (list(block.leaf.index), down, None if block.across is None else across)
            for block, down, across in zip(self._blocks, values[::2], values[1::2], strict=True)
        ]


def affine_parts(roots: Sequence[Node]) -> list[AffinePart]:
    """The largest affine nodes that read a variable."""
    affine = _affine_nodes(roots)
    order = graph.ordered(roots, lambda node: node not in affine)
    return [AffinePart(node) for node in order if node in affine and graph.VARIABLE in node.reads]


def gathered(roots: Sequence[Node]) -> list[Node]:
    """The same formulas, with the affine terms of each sum brought together into one node."""
    affine = _affine_nodes(roots)
    halves: dict[Node, tuple[Node | None, Node | None]] = {}  # a node's affine terms, and its others

    def rule(node: Node, copy: Node) -> Node:
        if node in affine or node.op not in _SUMS:
            halves[node] = (copy, None) if node in affine else (None, copy)
            return copy
        straight, curved = (
            _joined(node.op, *side) for side in zip(*map(halves.__getitem__, node.args), strict=True)
        )
        halves[node] = straight, curved
        return copy if straight is None or curved is None else straight + curved

    return graph.rewrite(roots, rule, lambda node: node not in affine)


def _joined(op: str, *terms: Node | None) -> Node | None:
    if terms[-1] is None:
        return terms[0]
    if terms[0] is None or op == "negate":
        return terms[-1] if op == "add" else -terms[-1]
    return apply(op, terms[0], terms[-1])


def _affine_nodes(roots: Sequence[Node]) -> set[Node]:
    found: set[Node] = set()
    for node in graph.ordered(roots):
        if keeps_affine(node) and node.op not in graph.AGGREGATES and found.issuperset(node.args):
            found.add(node)
    return found
