"""A floor under the cost, by interval arithmetic on the graph, the bounds and the records."""

import math
from typing import NamedTuple

import numpy as np

from quasigrad.penalties.frozen.instance import Instance
from quasigrad.problem import graph
from quasigrad.problem.analysis import sign_of
from quasigrad.problem.functions import FUNCTIONS
from quasigrad.problem.graph import Node


class Range(NamedTuple):
    """It holds every component of a node, on every record, wherever the node is defined."""

    low: float
    high: float


_ANYTHING = Range(-math.inf, math.inf)


def cost_floor(instance: Instance) -> float:
    """No point within the bounds costs less. It is minus infinity if the formula does not show that."""
    order = graph.ordered(instance.roots[:1], lambda node: graph.VARIABLE in node.reads)
    fixed = [node for node in order if graph.VARIABLE not in node.reads]
    values = instance.evaluate(fixed, instance.start)
    ranges = {node: Range(value.min(), value.max()) for node, value in zip(fixed, values, strict=True)}
    for node in order:
        if node.op == graph.VARIABLE:
            at = list(node.index)
            ranges[node] = Range(instance.lower[at].min(), instance.upper[at].max())
        elif node not in ranges:
            ranges[node] = _range_of(node, [ranges[arg] for arg in node.args])
        if np.isnan(ranges[node]).any():
            ranges[node] = _ANYTHING
    return float(ranges[instance.roots[0]].low)


def _range_of(node: Node, args: list[Range]) -> Range:
    op, first = node.op, args[0]
    if op in ("mean", "cvar", "quantile", "count", "largest", "pick", "gather"):
        return first
    if op == "logsumexp":
        return Range(first.low, first.high + math.log(node.args[0].size))
    if op == "sum":
        return Range(node.args[0].size * first.low, node.args[0].size * first.high)
    if op == "norm":
        return Range(_size(first).low, math.sqrt(node.args[0].size) * _size(first).high)
    if op == "abs":
        return _size(first)
    if op == "square" or (op == "multiply" and node.args[0] is node.args[1]):
        return _product(_size(first), _size(first))
    if op == "multiply":
        return _product(*args)
    if op == "divide":
        return _product(first, _reciprocal(args[1]))
    if op == "power":
        return _power(*args)
    if op in ("where", "stack"):
        choices = args[1:] if op == "where" else args
        return Range(min(each.low for each in choices), max(each.high for each in choices))
    if op in graph.CONDITIONS:
        return Range(0.0, 1.0)
    if op in ("sin", "cos"):
        return Range(-1.0, 1.0)
    function = FUNCTIONS.get(op)
    if function is None or not all(function.trends):
        sign = sign_of(node, [1 if each.low >= 0 else -1 if each.high <= 0 else 0 for each in args])
        return Range(0.0 if sign == 1 else -math.inf, 0.0 if sign == -1 else math.inf)
    if op in ("log", "sqrt"):
        args = [Range(max(first.low, 0.0), first.high)]
    ends = zip(*(arg[::trend] for arg, trend in zip(args, function.trends, strict=True)), strict=True)
    return Range(*(float(function.numpy(*end)) for end in ends))


def _size(of: Range) -> Range:
    return Range(max(of.low, -of.high, 0.0), max(-of.low, of.high))


def _product(first: Range, second: Range) -> Range:
    corners = [a * b if a and b else 0.0 for a in first for b in second]
    return Range(min(corners), max(corners))


def _reciprocal(of: Range) -> Range:
    if of.low < 0 < of.high:
        return _ANYTHING
    return Range(1 / of.high if of.high else -math.inf, 1 / of.low if of.low else math.inf)


def _power(base: Range, exponent: Range) -> Range:
    if exponent.low == exponent.high and exponent.low % 2 != 1:
        base = _size(base)  # an even power ignores the sign, and a fractional one needs none
    if base.low < 0:
        return _ANYTHING
    corners = np.power.outer(np.abs(base), exponent)
    return Range(corners.min(), corners.max())
