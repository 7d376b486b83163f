"""Formulas split into responses, which must be learned from readings, and the part that is known."""

from collections.abc import Sequence
from typing import NamedTuple

from quasigrad.problem import graph
from quasigrad.problem.graph import Node, apply

# Each response costs a regression, so a formula that would split into more is fitted whole.
_MOST_PARTS = 32


class Response(NamedTuple):
    """A value for each trial, whose mean `average` stands for. It may read earlier responses.

    With a `level`, `average` stands for the cvar instead.
    """

    body: Node
    average: Node
    level: Node | None = None


class Split:
    """`outer` holds the roots, reading responses through AVERAGE leaves where they had means.

    Means are pushed as far in as is exact, since `mean(price * x * flow)` is only as unknown as `flow`.
    """

    def __init__(self, roots: Sequence[Node]) -> None:
        self._responses: dict[tuple[Node, Node | None], Response] = {}
        self.size = 0
        self.outer = graph.rewrite(roots, self._without_aggregate)
        self.responses = list(self._responses.values())

    def _without_aggregate(self, node: Node, copy: Node) -> Node:
        if copy.op == "mean":
            return self._mean(copy.args[0])
        if copy.op == "cvar":
            # The mean is measured far better than the tail, whose distance from it seldom varies as much.
            middle = self._mean(copy.args[0])
            return middle + self._response(copy.args[0] - middle, copy.args[1])
        return copy

    def _mean(self, body: Node) -> Node:
        squares = {node for node in graph.ordered([body]) if node.op == "square"}
        with_square: set[Node] = set()
        for node in graph.ordered([body]):
            if (node in squares and _is_read(node)) or not with_square.isdisjoint(node.args):
                with_square.add(node)

        def splits(node: Node) -> bool:
            mixed = not node.reads <= {graph.COLUMN, graph.CONSTANT}
            return _is_read(node) and (mixed or node in with_square) and _passes_means(node)

        def rule(node: Node, copy: Node) -> Node:
            if not splits(node):
                return self._response(node) if _is_read(node) else node
            if node.op == "square":
                return copy + self._response(apply("square", node.args[0] - copy.args[0]))
            return copy

        parts = [n for n in graph.ordered([body], splits) if _is_read(n) and (n in squares or not splits(n))]
        if sum(part.size for part in parts) > max(_MOST_PARTS, body.size):
            return self._response(body)
        return graph.rewrite([body], rule, splits)[0]

    def _response(self, body: Node, level: Node | None = None) -> Node:
        if (body, level) not in self._responses:
            self._responses[body, level] = Response(
                body, graph.span(graph.AVERAGE, self.size, body.size), level
            )
            self.size += body.size
        return self._responses[body, level].average


def _is_read(node: Node) -> bool:
    return graph.COLUMN in node.reads


def _passes_means(node: Node) -> bool:
    """Whether the node's mean follows from those of its arguments, and for a square their variance."""
    read = [_is_read(arg) for arg in node.args]
    return (
        node.op in ("add", "subtract", "negate", "sum", "square")
        or (node.op == "multiply" and not all(read))
        or (node.op == "divide" and not read[1])
    )
