"""A problem split into terms, which are averaged over records, and an outer part that combines them."""

from collections.abc import Sequence
from dataclasses import dataclass

from quasigrad.problem import graph
from quasigrad.problem.chance import quantile_residual, smooth_count
from quasigrad.problem.graph import Node, apply


@dataclass(frozen=True)
class Tail:
    """A cvar, as `threshold + mean(max(0, body - threshold)) / (1 - level)`, least over the threshold."""

    threshold: Node
    body: Node
    level: Node
    average: Node


@dataclass(frozen=True)
class Tie:
    """A hidden variable that must equal `value`. It stands for an average used inside another one."""

    variable: Node
    value: Node
    quantile: Node | None = None  # what it stands for instead, if `value` only says which way it must move


@dataclass(frozen=True)
class Lowered:
    """`outer` reads the mean of the stacked `terms` through AVERAGE leaves.

    Hidden variables follow the user's, and `size` counts both.
    """

    size: int
    outer: tuple[Node, ...]
    terms: tuple[Node, ...]
    tails: tuple[Tail, ...]
    ties: tuple[Tie, ...]

    @property
    def averages(self) -> int:
        return sum(term.size for term in self.terms)


def lower(roots: Sequence[Node], size: int, smooth_counts: bool = True) -> Lowered:
    """Lower formulas in `size` variables. Any `optimum` must have been replaced already.

    A caller that smooths `count` nodes in its own way can have them left in the terms.
    """
    terms: list[Node] = []
    tails: list[Tail] = []
    ties: dict[Node, Tie] = {}
    aggregates: set[Node] = set()

    def hidden(count: int) -> Node:
        nonlocal size
        size += count
        return graph.span(graph.VARIABLE, size - count, count)

    def averaged(term: Node) -> Node:
        terms.append(term)
        return graph.span(graph.AVERAGE, sum(other.size for other in terms[:-1]), term.size)

    def untied(body: Node) -> Node:
        inner = [node for node in graph.ordered([body], lambda n: n not in aggregates) if node in aggregates]
        for node in inner:
            if node not in ties:
                ties[node] = Tie(hidden(node.size), node)
        return graph.substitute([body], {node: ties[node].variable for node in inner})[0]

    def threshold_of(quantile: Node) -> Node:
        threshold, (body, level, *marks) = hidden(quantile.size), quantile.args
        if smooth_counts:
            residual = quantile_residual(quantile, threshold)
        else:
            residual = apply("mean", apply("count", apply("<", threshold, body), *marks)) - (1 - level)
        ties[quantile] = Tie(threshold, threshold + graph.rewrite([residual], rule)[0], quantile)
        return threshold

    def rule(node: Node, copy: Node) -> Node:
        if copy.op == "quantile":
            return threshold_of(graph.with_args(copy, (untied(copy.args[0]), *copy.args[1:])))
        if copy.op == "mean":
            copy = averaged(untied(copy.args[0]))
        elif copy.op == "cvar":
            body, level, threshold = untied(copy.args[0]), copy.args[1], hidden(copy.size)
            tails.append(Tail(threshold, body, level, averaged(apply("max", 0, body - threshold))))
            copy = threshold + tails[-1].average / (1 - level)
        else:
            return copy
        aggregates.add(copy)
        return copy

    if smooth_counts:
        roots = graph.rewrite(roots, lambda node, copy: smooth_count(copy) if node.op == "count" else copy)
    outer = graph.rewrite(roots, rule)
    return Lowered(size, tuple(outer), tuple(terms), tuple(tails), tuple(ties.values()))


def optima(roots: Sequence[Node]) -> list[Node]:
    """The `optimum` nodes, each after those that it reads."""
    return [node for node in graph.ordered(roots) if node.op == "optimum"]
