"""What can be told from a graph's form: which parts are affine, and which way each part pushes."""

from collections.abc import Iterable

import numpy as np

from quasigrad.problem import graph
from quasigrad.problem.evaluate import Floats, evaluate
from quasigrad.problem.functions import FUNCTIONS
from quasigrad.problem.graph import Node


def is_fixed(node: Node) -> bool:
    """Whether the value is known before the variables are chosen and with no average taken."""
    return graph.VARIABLE not in node.reads and node.reads.isdisjoint(graph.AGGREGATES)


def is_affine(root: Node, kind: str = graph.VARIABLE) -> bool:
    return all(keeps_affine(node, kind) for node in graph.ordered([root]))


def keeps_affine(node: Node, kind: str = graph.VARIABLE) -> bool:
    """Whether the operation is affine in those of its arguments that read this kind of leaf."""
    varying = [kind in arg.reads for arg in node.args]
    if node.op in ("multiply", "matmul"):
        return not all(varying)
    return (
        not any(varying)
        or node.op in ("add", "subtract", "negate", "sum", "mean")
        or node.op in graph.LINEAR
        or (node.op == "divide" and not varying[1])
        or (node.op == "where" and not varying[0])
    )


def signs(roots: Iterable[Node], constants: Floats) -> dict[Node, int]:
    """+1 for a node that is never negative, -1 for one never positive, and 0 if neither is known."""
    order = graph.ordered(roots)
    numbers = [node for node in order if node.reads <= {graph.CONSTANT}]
    known = {}
    for node, value in zip(numbers, evaluate(numbers, {graph.CONSTANT: constants}), strict=True):
        known[node] = 1 if np.all(value >= 0) else -1 if np.all(value <= 0) else 0
    for node in order:
        if node not in known:
            known[node] = sign_of(node, [known[arg] for arg in node.args])
    return known


def sign_of(node: Node, args: list[int]) -> int:
    if node.op in ("norm", graph.STEP) or (node.op in FUNCTIONS and FUNCTIONS[node.op].nonnegative):
        return 1
    if node.op in ("multiply", "divide", "matmul"):
        return args[0] * args[1]
    if node.op in ("sum", "mean", "cvar", "quantile", "largest", "negate", "pick", "gather", "cumsum"):
        return -args[0] if node.op == "negate" else args[0]
    if (node.op == "max" and 1 in args) or (node.op == "power" and args[0] == 1):
        return 1
    return args[0] if node.op in ("add", "max", "min", "stack") and len(set(args)) == 1 else 0


def pushes(roots: Iterable[tuple[Node, int]], constants: Floats) -> dict[Node, int]:
    """+1 for a node that is better lower, -1 for one better higher, and 0 if that varies or is unknown.

    Each root comes with its own such mark.
    """
    found: dict[Node, int] = {}

    def mark(node: Node, push: int) -> None:
        found[node] = push if found.get(node, push) == push else 0

    for root, push in roots:
        mark(root, push)
    tops = list(found)
    sign = signs(tops, constants)
    for node in reversed(graph.ordered(tops)):
        for arg, trend in zip(node.args, trends(node, [sign[arg] for arg in node.args]), strict=True):
            mark(arg, trend if node.op == "optimum" else found[node] * trend)
    return found


def trends(node: Node, sign: list[int]) -> tuple[int, ...]:
    """Given the arguments' signs: +1 for each that the node rises with, -1 if it falls, and 0 if unknown."""
    if node.op in ("multiply", "matmul"):
        return sign[1], sign[0]
    if node.op == "quantile":
        return (1, 0, 0, 0)[: len(sign)]
    if node.op == "stack":
        return (1,) * len(sign)
    if node.op == "divide":
        return sign[1], -sign[0] * abs(sign[1])
    if node.op in ("square", "abs", "norm"):
        return (sign[0],)
    if node.op == "power":
        return sign[1] * (sign[0] == 1), 0
    if node.op in ("sum", "largest", "logsumexp", "mean", "optimum", "cvar") or node.op in graph.LINEAR:
        return (1, 0)[: len(sign)]
    return FUNCTIONS[node.op].trends if node.op in FUNCTIONS else (0,) * len(sign)
