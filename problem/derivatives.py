"""Reverse-mode differentiation of graphs that hold no aggregates. Derivatives are graphs too."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from quasigrad.problem import graph, linear
from quasigrad.problem.errors import ProblemError
from quasigrad.problem.functions import FUNCTIONS, TINY
from quasigrad.problem.graph import ONE, POSITION, Node, apply
from quasigrad.problem.linear import Sparse, every, filled, known, scatter, take

# The terms that one vector's Jacobian may gain on its way through matrix products and running sums.
MAX_SLOPE_TERMS = 2_000_000


class Piece(NamedTuple):
    """A term of a Jacobian, which lists only the entries that it touches. Factors of size 1 broadcast.

    `down[i] * across[j]` is added at `rows[i]` and `columns[j]`. With no `across`, `down[i]` is added at
    `rows[i]` and `columns[i]`. Columns count within `leaf`. Positions may repeat, and may depend on data.
    """

    leaf: Node
    rows: Node
    down: Node
    columns: Node
    across: Node | None

    @property
    def places(self) -> Node:
        """The columns, as positions among all leaves of that kind."""
        return take(graph.leaf(POSITION, self.leaf.index), self.columns)


class Block(NamedTuple):
    """A term of a Jacobian, in all rows and in the columns that `leaf` reads. Factors of size 1 broadcast.

    Entry (i, j) is `down[i] * across[j]`. With no `across`, the block is the diagonal `down`.
    """

    leaf: Node
    down: Node
    across: Node | None

    def piece(self, height: int) -> Piece:
        leaf, down, across = self
        if across is not None and across.op == "scatter":
            return Piece(leaf, every(height), down, across.args[1], across.args[0])
        return Piece(leaf, every(height), down, every(leaf.size), across)


def pieces(root: Node, kinds: Collection[str] = (graph.VARIABLE,)) -> list[Piece]:
    """Pieces that add up to the Jacobian of `root` with respect to the leaves of these kinds."""
    found = []
    for node, terms in _VectorSweep(root, kinds).ends().items():
        if node.size > 1:
            found += [Piece(node, rows, down, columns, None) for (rows, columns), down in terms.items()]
            continue
        for (leaf, columns), across in _gradient(node, kinds).items():
            found += [Piece(leaf, rows, down, columns, across) for (rows, _), down in terms.items()]
    return found


def jacobian(root: Node, kinds: Collection[str] = (graph.VARIABLE,)) -> list[Block]:
    """The same sum as `pieces`, for a caller that must know every position in advance."""
    return [block for piece in pieces(root, kinds) for block in _as_blocks(piece, root.size)]


def _as_blocks(piece: Piece, height: int) -> Iterator[Block]:
    leaf, rows, down, columns, across = piece
    if across is not None:
        yield Block(leaf, scatter(down, rows, height), scatter(across, columns, leaf.size))
        return
    if rows is columns is every(height) and leaf.size == height:
        yield Block(leaf, down, None)
        return
    if rows.op != POSITION or columns.op != POSITION:
        _check_count(height * leaf.size)
        down = scatter(down, rows * leaf.size + columns, height * leaf.size)
        rows, columns = map(known, np.indices((height, leaf.size)))
    # Each diagonal block takes one entry of every row, or a zero once the row has run out.
    row, place = np.array(rows.index), np.array(leaf.index)[np.array(columns.index)]
    order, counts = np.argsort(row, kind="stable"), np.bincount(row, minlength=height)
    padded, firsts = linear.stack([filled(down, rows.size), graph.ZERO]), np.cumsum(counts) - counts
    for depth in range(counts.max()):
        entries = order[np.minimum(firsts + np.minimum(depth, counts - 1), len(row) - 1)]
        values = take(padded, known(np.where(depth < counts, entries, len(row))))
        yield Block(graph.leaf(leaf.op, place[entries].tolist()), values, None)


def _gradient(root: Node, kinds: Collection[str]) -> dict[tuple[Node, Node], Node]:
    """The slopes of a scalar, by leaf and by the positions in it."""

    def is_inner(node: Node) -> bool:
        return bool(node.args) and not node.reads.isdisjoint(kinds)

    order = graph.ordered([root], is_inner)
    branches = any(node.op == "where" for node in order)
    adjoints = {root: ONE}
    indexed: dict[tuple[Node, Node], Node] = {}
    for node in reversed(order):
        if node not in adjoints or not is_inner(node):
            continue
        adjoint = adjoints.pop(node)
        if node.op in ("pick", "gather") and not node.args[0].args:
            indexed[node.args[0], linear.positions_of(node)] = adjoint
            continue
        slopes = () if node.op in graph.LINEAR else _slopes(node)
        for place, arg in enumerate(node.args):
            if arg.reads.isdisjoint(kinds):
                continue
            if node.op in graph.LINEAR:
                term = linear.adjoint(node, place, adjoint)
            elif (slope := slopes[place]) is None:
                continue
            else:
                term = _chain(adjoint, slope, branches)
                if arg.size < node.size:
                    term = apply("sum", term) if term.size > 1 else term * node.size
            adjoints[arg] = adjoints[arg] + term if arg in adjoints else term
    return {(leaf, every(leaf.size)): slope for leaf, slope in adjoints.items()} | indexed


_Terms = dict[tuple[Node, Node], Node]  # values by their rows and columns


class _VectorSweep:
    """Carries the Jacobian of the root in each node, as sparse terms, down to leaves and scalars."""

    def __init__(self, root: Node, kinds: Collection[str]) -> None:
        self._root, self._kinds = root, kinds
        self._terms: dict[Node, _Terms] = {}
        self._count = 0

    def ends(self) -> dict[Node, _Terms]:
        def is_inner(node: Node) -> bool:
            return bool(node.args) and node.size > 1 and not node.reads.isdisjoint(self._kinds)

        root, order = self._root, graph.ordered([self._root], is_inner)
        branches = any(node.op == "where" for node in order)
        if not root.reads.isdisjoint(self._kinds):
            self._add(root, Sparse(every(root.size), every(root.size), ONE))
        for node in reversed(order):
            if node in self._terms and is_inner(node):
                terms = [Sparse(*key, values) for key, values in self._terms.pop(node).items()]
                if node.op in graph.LINEAR:
                    self._pass_linear(node, _merged(terms, node.size), branches)
                else:
                    self._pass_elementwise(node, terms, branches)
        return self._terms

    def _pass_elementwise(self, node: Node, terms: list[Sparse], branches: bool) -> None:
        for arg, slope in zip(node.args, _slopes(node), strict=True):
            if slope is not None and not arg.reads.isdisjoint(self._kinds):
                for rows, columns, values in terms:
                    factor = _at(slope, columns) if isinstance(slope, Node) else slope
                    self._add(arg, Sparse(rows, columns, _chain(values, factor, branches)))

    def _pass_linear(self, node: Node, terms: list[Sparse], branches: bool) -> None:
        for place, arg in enumerate(node.args):
            if not arg.reads.isdisjoint(self._kinds):
                self._spend(linear.slope_count(node, place))
                slopes = linear.slopes(node, place)
                for term in terms:
                    if product := self._product(term, slopes, node.size, branches):
                        self._add(arg, product)

    def _product(self, left: Sparse, right: Sparse, inner: int, branches: bool) -> Sparse | None:
        """Pair each entry of `left` with those of `right` whose row is its column."""
        match = None
        if left.columns is every(inner):
            first, second = right.rows, every(right.rows.size)
        elif right.rows is every(inner):
            first, second = every(left.columns.size), left.columns
        elif left.columns.op == right.rows.op == POSITION:
            order, wanted = np.argsort(right.rows.index, kind="stable"), np.array(left.columns.index)
            by_row = np.bincount(right.rows.index, minlength=inner)
            counts = by_row[wanted]
            if not counts.any():
                return None
            self._spend(int(counts.sum()))
            shifts = (np.cumsum(by_row) - by_row)[wanted] - (np.cumsum(counts) - counts)
            first = known(np.repeat(np.arange(len(wanted)), counts))
            second = known(order[np.repeat(shifts, counts) + np.arange(counts.sum())])
        else:
            self._spend(left.columns.size * right.rows.size)
            first, second = map(known, np.indices((left.columns.size, right.rows.size)))
            match = apply("==", take(left.columns, first), take(right.rows, second))
        values = _at(left.values, first)
        if right.values is not ONE:
            values = _chain(values, _at(right.values, second), branches)
        if match is not None:
            values = apply("where", match, values, 0)
        return Sparse(take(left.rows, first), take(right.columns, second), values)

    def _add(self, node: Node, term: Sparse) -> None:
        terms, key = self._terms.setdefault(node, {}), (term.rows, term.columns if node.size > 1 else ONE)
        terms[key] = terms[key] + term.values if key in terms else term.values

    def _spend(self, count: int) -> None:
        self._count += count
        _check_count(self._count // 2)  # a product counts once as its factor, and once more when paired


def _check_count(count: int) -> None:
    if count > MAX_SLOPE_TERMS:
        raise ProblemError(
            f"the slopes of one vector of constraints or averages have over {MAX_SLOPE_TERMS:,} terms, which "
            "is the limit. Give an inner matrix product or cumsum a variable of its own, tied by ==."
        )


def _merged(terms: list[Sparse], width: int) -> list[Sparse]:
    """With the entries at each known position added up, so that a chain of products stays small."""
    fixed = [term for term in terms if term.rows.op == term.columns.op == POSITION]
    cells = [np.array(term.rows.index) * width + np.array(term.columns.index) for term in fixed]
    distinct, places = np.unique(np.concatenate([np.zeros(0, int), *cells]), return_inverse=True)
    if len(distinct) == len(places):
        return terms
    values = linear.stack([filled(term.values, term.rows.size) for term in fixed])
    sums = scatter(values, known(places), len(distinct))
    whole = Sparse(known(distinct // width), known(distinct % width), sums)
    return [whole, *(term for term in terms if term not in fixed)]


def _at(value: Node, positions: Node) -> Node:
    return value if value.size == 1 else take(value, positions)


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
    if node.op == "logsumexp":
        return (apply("exp", first - node),)
    if node.op == "largest":
        return (apply("==", every(first.size), apply("largest_at", first)),)
    if node.op == "call":
        slopes, start = [], 0
        for arg in node.args:
            slopes.append(graph.make("call_slope", (node,), arg.size, range(start, start + arg.size)))
            start += arg.size
        return tuple(slopes)
    return FUNCTIONS[node.op].slopes(node, *node.args)
