"""Reverse-mode differentiation of graphs that hold no aggregates. Derivatives are graphs too."""

from collections.abc import Collection
from typing import NamedTuple

from quasigrad.problem import graph
from quasigrad.problem.functions import FUNCTIONS, TINY
from quasigrad.problem.graph import ONE, Node, apply


class Block(NamedTuple):
    """A term of a Jacobian, in the columns that `leaf` reads. Factors of size 1 broadcast.

    Entry (i, j) is `down[i] * across[j]`. With no `across`, the block is the diagonal `down`.
    """

    leaf: Node
    down: Node
    across: Node | None


def jacobian(root: Node, kinds: Collection[str] = (graph.VARIABLE,)) -> list[Block]:
    """Blocks that add up to the Jacobian of `root` with respect to the leaves of these kinds."""
    if root.size == 1:
        return [Block(leaf, ONE, slope) for leaf, slope in _sweep(root, kinds).items()]
    blocks = []
    for node, down in _sweep(root, kinds).items():
        if node.size > 1:
            blocks.append(Block(node, down, None))
        else:
            blocks.extend(Block(leaf, down, slope) for leaf, slope in _sweep(node, kinds).items())
    return blocks


def _sweep(root: Node, kinds: Collection[str]) -> dict[Node, Node]:
    """Adjoints of the leaves. From a vector root the sweep stays elementwise and ends at scalars."""
    elementwise = root.size > 1

    def varies(node: Node) -> bool:
        return not node.reads.isdisjoint(kinds)

    def is_inner(node: Node) -> bool:
        return bool(node.args) and varies(node) and not (elementwise and node.size == 1)

    order = graph.ordered([root], is_inner)
    branches = any(node.op == "where" for node in order)
    adjoints = {root: ONE} if varies(root) else {}
    for node in reversed(order):
        if node not in adjoints or not is_inner(node):
            continue
        adjoint = adjoints.pop(node)
        for arg, slope in zip(node.args, _slopes(node), strict=True):
            if slope is None or not varies(arg):
                continue
            term = _chain(adjoint, slope, branches)
            if arg.size < node.size and not elementwise:
                term = apply("sum", term) if term.size > 1 else term * node.size
            adjoints[arg] = adjoints[arg] + term if arg in adjoints else term
    return adjoints


def _chain(adjoint: Node, slope: "Node | float", branches: bool) -> Node:
    if isinstance(slope, Node):
        return apply("gate", adjoint, slope) if branches and adjoint is not ONE else adjoint * slope
    return -adjoint if slope == -1 else adjoint * slope


def _slopes(node: Node) -> tuple["Node | float | None", ...]:
    first = node.args[0]
    if node.op == "sum":
        return (1,)
    if node.op == "norm":
        return (first * (1 / apply("max", node, TINY)),)
    if node.op == "largest":
        return (apply("==", graph.span(graph.POSITION, 0, first.size), apply("largest_at", first)),)
    if node.op == "call":
        slopes, start = [], 0
        for arg in node.args:
            slopes.append(graph.make("call_slope", (node,), arg.size, range(start, start + arg.size)))
            start += arg.size
        return tuple(slopes)
    return FUNCTIONS[node.op].slopes(node, *node.args)
