"""Convexity, where the composition rules establish it from the graph, the bounds and the records' signs."""

from typing import NamedTuple

from quasigrad.penalties.frozen.instance import Instance
from quasigrad.problem import graph
from quasigrad.problem.analysis import sign_of
from quasigrad.problem.functions import FUNCTIONS
from quasigrad.problem.graph import Node


class Shape(NamedTuple):
    convex: bool
    concave: bool


AFFINE, UNKNOWN = Shape(True, True), Shape(False, False)
CONVEX, CONCAVE = Shape(True, False), Shape(False, True)

# An operation that is not listed has no known shape, which costs restarts but never a wrong claim.
_OWN_SHAPES = {
    **dict.fromkeys(("add", "subtract", "negate", "sum", "mean", *graph.LINEAR - {"matmul"}), AFFINE),
    **dict.fromkeys(("exp", "softplus", "max", "largest", "logsumexp", "cvar"), CONVEX),
    **dict.fromkeys(("log", "sqrt", "min"), CONCAVE),
}


def is_convex(instance: Instance, shape: dict[Node, Shape]) -> bool:
    return all(shape[root].convex if mark else shape[root] == AFFINE for root, mark in instance.marked_roots)


def shapes(instance: Instance) -> dict[Node, Shape]:
    """The shape of each node as a function of the variables."""
    order = graph.ordered(instance.roots, _varies)
    fixed = [node for node in order if not _varies(node)]
    values = instance.evaluate(fixed, instance.start)
    ranges = {node: (value, value) for node, value in zip(fixed, values, strict=True)}
    for node in order:
        if node.op == graph.VARIABLE:
            ranges[node] = instance.lower[list(node.index)], instance.upper[list(node.index)]
    sign = {
        node: 1 if low.min() >= 0 else -1 if high.max() <= 0 else 0 for node, (low, high) in ranges.items()
    }
    shape = dict.fromkeys(ranges, AFFINE)
    for node in order:
        if node not in ranges:
            signs = [sign[arg] for arg in node.args]
            sign[node] = sign_of(node, signs)
            shape[node] = _special(node, shape) or _composed(node, signs, shape)
    return shape


def _varies(node: Node) -> bool:
    return graph.VARIABLE in node.reads


def _special(node: Node, shape: dict[Node, Shape]) -> Shape | None:
    """Convex forms that the composition rules miss: a root of summed squares, and a * log(a)."""
    if node.op == "sqrt":
        summed = graph.ordered(node.args, lambda under: under.op in ("add", "sum", "mean") and _varies(under))
        parts = [part for part in summed if part.op not in ("add", "sum", "mean") or not _varies(part)]
        if all(
            (part.op == "square" and shape.get(part.args[0], AFFINE) == AFFINE)
            or part.op == "range_check"
            or (part.op == graph.LITERAL and part.detail >= 0)
            for part in parts
        ):
            return CONVEX
    if node.op == "multiply":
        for first, second in (node.args, node.args[::-1]):
            if second.op == "log" and second.args[0] is first and shape[first] == AFFINE:
                return CONVEX
    return None


def _composed(node: Node, signs: list[int], shape: dict[Node, Shape]) -> Shape:
    (convex, concave), trends = _own(node, signs)
    for arg, trend in zip(node.args, trends, strict=False):
        if shape[arg] != AFFINE:
            seen = shape[arg] if trend == 1 else shape[arg][::-1] if trend == -1 else UNKNOWN
            convex, concave = convex and seen[0], concave and seen[1]
    return Shape(convex, concave)


def _own(node: Node, signs: list[int]) -> tuple[Shape, tuple[int, ...]]:
    """The operation's shape in its varying arguments, and whether it rises or falls with each."""
    op, varying = node.op, [_varies(arg) for arg in node.args]
    if op in _OWN_SHAPES:
        return _OWN_SHAPES[op], FUNCTIONS[op].trends if op in FUNCTIONS else (1,) * len(signs)
    is_square = op == "square" or (op == "multiply" and node.args[0] is node.args[1])
    if is_square or op in ("abs", "norm") or (op == "huber" and not varying[1] and signs[1] == 1):
        return CONVEX, (signs[0],)
    if (op in ("multiply", "matmul") and not all(varying)) or (op == "divide" and not varying[1]):
        return AFFINE, (signs[1], signs[0])
    if op == "divide" and not varying[0] and signs[0] and signs[1] == 1:
        return CONVEX if signs[0] == 1 else CONCAVE, (0, -signs[0])
    if op == "where" and not varying[0]:
        return AFFINE, (0, 1, 1)
    if op == "power" and node.args[1].op == graph.LITERAL:
        exponent = node.args[1].detail
        if exponent > 0 and exponent % 2 == 0:
            return CONVEX, (signs[0],)
        if 0 < exponent <= 1:
            return AFFINE if exponent == 1 else CONCAVE, (1,)
        if signs[0] == 1:
            return CONVEX, (1 if exponent > 1 else -1,)
    if op == "power" and not varying[0] and signs[0] == 1:
        return CONVEX, (0, 0)
    return UNKNOWN, ()
