"""Counts of records, as in `share` and `quantile`, and the smooth functions that stand in for them.

A count is a step function of the variables, with no slope to follow. `marked` wraps each condition that is
counted in a `count` node, which evaluates exactly. A stream steps on a sequence of smooth functions instead:
each comparison becomes a logistic curve, whose width shrinks as records come. The width is a share of the
mean distance between the two sides, so it is free of units. Means that serve as units become hidden
variables once lowered.
"""

import math
from collections.abc import Callable, Sequence

from quasigrad.problem import graph
from quasigrad.problem.analysis import keeps_affine, pushes
from quasigrad.problem.evaluate import Floats
from quasigrad.problem.functions import TINY
from quasigrad.problem.graph import ZERO, Node, apply
from quasigrad.problem.schema import StreamSettings

# Over the cube root of the records, the curve's bias stays below the sampling error of the count.
_FIRST_WIDTH, _NARROWING = 0.15, -1 / 3
# While the records are all alike they have no spread, so the width starts from a share of their size.
_WIDTH_WITHOUT_SPREAD = 0.05
# Far from the records the curve is flat. A slope worth this many records leads back to them.
_LEAK = 2.0
# Records are counted for each variable, to this power. At 1, a limit on 24 variables often never settled.
_CROWDING = 1.5
_NEGLIGIBLE = 1e-6  # as a share of a comparison's gap
_LEAST_SIZE = 1e-15  # for readings that are all zero so far, at which the curve would be a cliff
# The default history's size, and a guess for a memory that is not set in records.
_MOST_RECORDS, _RECORDS_IN_UNKNOWN_MEMORY = 65_536, 1_000
_K = graph.span(graph.STEP, 0, 1)


def has_counts(roots: Sequence[Node]) -> bool:
    return any(node.op == "quantile" or _is_condition(node) for node in graph.ordered(roots))


def most_records(stream: StreamSettings) -> float:
    """The number of records after which counts are smoothed no more finely."""
    if stream.window_seconds or stream.half_life_seconds or stream.track:
        return _RECORDS_IN_UNKNOWN_MEMORY
    # Under a half-life h, an average is as steady as a plain one of 1 + 2 h / ln 2 records.
    fading = stream.half_life and 1 + 2 * stream.half_life / math.log(2)
    return min(stream.window or fading or stream.history or math.inf, _MOST_RECORDS)


def marked(roots: Sequence[tuple[Node, int]], constants: Floats, most: Node) -> list[Node]:
    """The roots, each given with its push, with `count` nodes in them.

    A count and a quantile get two further arguments: the number of records averaged, and their own push.
    """
    records = apply("min", _K, most)

    def as_product(node: Node, copy: Node) -> Node:
        if node.op != "where" or not _is_condition(node.args[0]):
            return copy
        condition, first, second = node.args
        is_count = (first.reads | second.reads) <= {graph.CONSTANT}
        return second + (first - second) * condition if is_count else copy

    def count(node: Node, copy: Node) -> Node:
        return apply("count", node, records, 0) if _is_condition(node) else copy

    def find(node: Node, copy: Node) -> Node:
        if node.op == "quantile":
            return apply("quantile", *copy.args, records, 0)
        if node.op != "mean":
            return copy
        # A `where` in a product with the variables, as in where(r > 0, 9, -1) * r, is usually a mere kink.
        body = graph.rewrite(copy.args, as_product, _passes_on_a_sum)
        return apply("mean", *graph.rewrite(body, count, lambda n: n.op == "multiply" or _passes_on_a_sum(n)))

    found = graph.rewrite((root for root, _ in roots), find)
    push = pushes(zip(found, (mark for _, mark in roots), strict=True), constants)

    def pushed(node: Node, copy: Node) -> Node:
        return apply(node.op, *copy.args[:-1], push[node]) if node.op in ("count", "quantile") else copy

    return graph.rewrite(found, pushed)


def _is_condition(node: Node) -> bool:
    """Whether it holds or not by the record, and the variables can tip it."""
    return node.op in graph.CONDITIONS and {graph.VARIABLE, graph.COLUMN} <= node.reads


def _passes_on_a_sum(node: Node) -> bool:
    return node.op not in graph.AGGREGATES and keeps_affine(node)


def softened(count: Node, step: Callable[[Node, float], Node]) -> Node:
    """The count's condition as a number from 0 to 1, given one for each comparison that the variables tip.

    `step` gets the comparison and its push: +1 if it is better false, -1 if better true, and 0 if unknown.
    """
    condition, _, push = count.args

    def is_logic(node: Node) -> bool:
        return node.op in ("and", "or", "not") and graph.VARIABLE in node.reads

    # `not` turns the push over, so a part that is used twice may be needed under both.
    marks = {condition: {push.detail}}
    order = graph.ordered([condition], is_logic)
    for node in filter(is_logic, reversed(order)):
        for arg in node.args:
            marks.setdefault(arg, set()).update(-mark if node.op == "not" else mark for mark in marks[node])
    soft: dict[tuple[Node, float], Node] = {}
    for node in order:
        for mark in sorted(marks[node]):
            if not is_logic(node):
                tips = node.op in ("<", "<=") and graph.VARIABLE in node.reads
                soft[node, mark] = step(node, mark) if tips else node
            elif node.op == "not":
                soft[node, mark] = 1 - soft[node.args[0], -mark]
            else:
                first, second = (soft[arg, mark] for arg in node.args)
                soft[node, mark] = first * second if node.op == "and" else first + second - first * second
    return soft[condition, push.detail]


def smooth_count(count: Node) -> Node:
    """What a stream averages in place of a `count` node. It holds means of its own."""
    records, push, leaks = _for_each_variable(count.args[1], count), count.args[2].detail, list[Node]()

    def step(comparison: Node, mark: float) -> Node:
        gap = comparison.args[1] - comparison.args[0]
        width = _width(gap, records)
        if mark:
            excess = width * apply("softplus", mark * gap / width)
            leaks.append(excess / _leak_unit(gap))
        return apply("sigmoid", gap / width)

    share = softened(count, step)
    if not leaks:
        return share
    # Only records on the wrong side of the whole condition leak, each by its distance from the right side.
    wrong = share if push > 0 else share - 1
    return share + _LEAK / records * wrong * sum(leaks[1:], leaks[0])


def quantile_residual(quantile: Node, threshold: Node) -> Node:
    """Zero where the threshold is the smoothed quantile of the body. It falls as the threshold rises."""
    body, level, records, _ = quantile.args
    gap, records = body - threshold, _for_each_variable(records, body)
    above = apply("sigmoid", gap / _width(gap, records))
    # The leak is the slope of an expectile's loss, which leads back from either side.
    leak = gap * (above * level + (1 - above) * (1 - level)) / _leak_unit(gap)
    return apply("mean", above + _LEAK / records * leak) - (1 - level)


def _for_each_variable(records: Node, counted: Node) -> Node:
    """With too few records inside the curve for each variable, steps jump between its two flat sides."""
    leaves = (node for node in graph.ordered([counted]) if node.op == graph.VARIABLE)
    variables = len({at for leaf in leaves for at in leaf.index}) / counted.size
    return apply("max", records / variables**_CROWDING, 1) if variables > 1 else records


def _width(gap: Node, records: Node) -> Node:
    width = _FIRST_WIDTH * apply("power", records, _NARROWING) * _gauge(apply("abs", gap))
    return _hypot(
        width, _WIDTH_WITHOUT_SPREAD * _size_at_zero(gap) / apply("square", _for_each_variable(_K, gap))
    )


def _leak_unit(gap: Node) -> Node:
    """The records' own size. One that grew with the gap would bound the leak, and a cost could run away."""
    own, distance = _size_at_zero(gap), _gauge(apply("abs", gap))
    typical = _gauge(own)
    # In `returns @ w < 0` the records have no size but that which the variables give them.
    has_none = apply("<=", own, 0) * apply("<=", apply("abs", typical), _NEGLIGIBLE * distance)
    return _hypot(_hypot(typical, own), has_none * _hypot(distance, _NEGLIGIBLE * gap))


def _gauge(size: Node) -> Node:
    """The mean as a unit of measure. It has no slope, so no step tries to meet a limit by changing it."""
    return apply("slopeless", apply("mean", size))


def _size_at_zero(gap: Node) -> Node:
    """The size of the record's own part in the gap: that with all variables and averages at zero."""

    def zeroed(node: Node, copy: Node) -> Node:
        is_unknown = node.op == graph.VARIABLE or node.op in graph.AGGREGATES
        return graph.select(ZERO, (0,) * node.size) if is_unknown else copy

    size = apply("abs", *graph.rewrite([gap], zeroed, lambda node: node.op not in graph.AGGREGATES))
    return apply("where", apply("<", size, 1 / TINY), size, 0)


def _hypot(first: Node, second: Node) -> Node:
    return apply("sqrt", apply("square", first) + apply("square", second) + _LEAST_SIZE**2)
