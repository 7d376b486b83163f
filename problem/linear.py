"""Operations that move or mix the entries of vectors: their nodes, NumPy forms and transposes.

Each is linear in every argument but its positions. Positions are nodes too: a POSITION leaf if they are
known in advance, and otherwise a formula whose values are whole numbers in range.
"""

from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from quasigrad.problem import graph
from quasigrad.problem.graph import ONE, POSITION, Node, apply

_Floats = NDArray[np.float64]


def every(size: int) -> Node:
    return graph.span(POSITION, 0, size)


def known(positions: ArrayLike) -> Node:
    return graph.leaf(POSITION, np.ravel(positions).tolist())


def filled(value: Node, size: int) -> Node:
    """A scalar repeated, or a vector of this size as it is."""
    return value if value.size == size else graph.select(value, (0,) * size)


def take(vector: Node, positions: Node) -> Node:
    """vector[positions]. Only the entries that are taken get computed, as far as the operations allow."""
    if positions.op == POSITION:
        return graph.select(vector, positions.index)
    if vector.size == 1:
        return filled(vector, positions.size)

    def passes(node: Node) -> bool:
        # Inside an average, the positions would be those of each record averaged.
        elementwise = graph.is_elementwise(node) and node.op not in graph.AGGREGATES
        return elementwise and positions.size <= vector.size

    def rule(node: Node, copy: Node) -> Node:
        if node.size == 1 or passes(node):
            return copy
        if node.op == POSITION and isinstance(node.index, range) and node.index.step == 1:
            return positions + node.index.start if node.index.start else positions
        return graph.make("gather", (node, positions), positions.size)

    return graph.rewrite([vector], rule, passes)[0]


def scatter(values: Node, positions: Node, size: int) -> Node:
    """A vector of zeros, to which each value is added at its position."""
    if positions is every(size):
        return values
    values = filled(values, positions.size)
    return apply("sum", values) if size == 1 else graph.make("scatter", (values, positions), size)


def stack(parts: Sequence[Node]) -> Node:
    """The parts end to end."""
    if len(parts) == 1:
        return parts[0]
    index = [at for part in parts if not part.args for at in part.index]
    size = sum(part.size for part in parts)
    if len({part.op for part in parts}) == 1 and len(set(index)) == size:
        return graph.leaf(parts[0].op, index)
    return graph.make("stack", tuple(parts), size)


def cumsum(vector: Node) -> Node:
    return vector if vector.size == 1 else graph.make("cumsum", (vector,), vector.size)


class Product(NamedTuple):
    """The sizes in a matrix product. A factor is stored by rows, or by columns if it is flipped."""

    rows: int
    inner: int
    columns: int
    left_flipped: int = 0
    right_flipped: int = 0

    @property
    def strides(self) -> tuple[tuple[int, int], tuple[int, int]]:
        """Of the left factor and of the right: the steps to the next row and to the next column."""
        return (
            (1, self.rows) if self.left_flipped else (self.inner, 1),
            (1, self.inner) if self.right_flipped else (self.columns, 1),
        )


def matmul(left: Node, right: Node, form: Product) -> Node:
    if form.rows == form.columns == 1:
        return apply("sum", left * right)
    if 1 in (left.size, right.size):
        return left * right
    if form.columns == 1 and form.left_flipped:  # the same numbers, read in the order that they are stored
        left, right, form = right, left, Product(1, form.inner, form.rows)
    return graph.make("matmul", (left, right), form.rows * form.columns, tuple(form))


def adjoint(node: Node, place: int, weights: Node) -> Node:
    """The gradient of `dot(weights, node)` in the argument at this place."""
    weights, arg = filled(weights, node.size), node.args[place]
    if node.op in ("pick", "gather"):
        return scatter(weights, positions_of(node), arg.size)
    if node.op == "scatter":
        return take(weights, node.args[1])
    if node.op == "stack":
        start = _starts(node)[place]
        return graph.select(weights, slice(start, start + arg.size))
    if node.op == "cumsum":
        backwards = slice(None, None, -1)
        return graph.select(cumsum(graph.select(weights, backwards)), backwards)
    (left, right), (rows, inner, columns, left_flipped, right_flipped) = node.args, node.index
    if place == 0 and left_flipped:
        return matmul(right, weights, Product(inner, columns, rows, right_flipped, 1))
    if place == 0:
        return matmul(weights, right, Product(rows, columns, inner, 0, 1 - right_flipped))
    if right_flipped:
        return matmul(weights, left, Product(columns, rows, inner, 1, left_flipped))
    return matmul(left, weights, Product(inner, rows, columns, 1 - left_flipped, 0))


def positions_of(node: Node) -> Node:
    """Where a pick or a gather reads."""
    return node.args[1] if node.op == "gather" else graph.leaf(POSITION, node.index)


class Sparse(NamedTuple):
    """A matrix with `values` at these positions. Values at one position add up, and a scalar broadcasts."""

    rows: Node
    columns: Node
    values: Node


def slope_count(node: Node, place: int) -> int:
    """The number of entries in `slopes`, which may be too many to list."""
    if node.op == "matmul":
        return node.size * Product(*node.index).inner
    if node.op == "cumsum":
        return node.size * (node.size + 1) // 2
    return node.size if node.op in ("pick", "gather") else node.args[place].size


def slopes(node: Node, place: int) -> Sparse:
    """The Jacobian of the node in the argument at this place."""
    size = node.args[place].size
    if node.op in ("pick", "gather"):
        return Sparse(every(node.size), positions_of(node), ONE)
    if node.op == "scatter":
        return Sparse(node.args[1], every(size), ONE)
    if node.op == "stack":
        return Sparse(graph.span(POSITION, _starts(node)[place], size), every(size), ONE)
    if node.op == "cumsum":
        later, earlier = np.tril_indices(size)
        return Sparse(known(later), known(earlier), ONE)
    form = Product(*node.index)
    row, column, inner = np.indices((form.rows, form.columns, form.inner))
    left, right = form.strides
    reads = known(row * left[0] + inner * left[1]), known(inner * right[0] + column * right[1])
    other = take(node.args[1 - place], reads[1 - place])
    return Sparse(known(row * form.columns + column), reads[place], other)


def _starts(stacked: Node) -> list[int]:
    return [0, *accumulate(part.size for part in stacked.args)]


def _gather(node: Node, vector: _Floats, positions: _Floats) -> _Floats:
    index = positions.astype(np.intp)
    return vector[0][index] if len(vector) == 1 else np.take_along_axis(vector, index, axis=1)


def _scatter(node: Node, values: _Floats, positions: _Floats) -> _Floats:
    count = max(len(values), len(positions))
    cells = positions.astype(np.intp) + node.size * np.arange(count)[:, None]
    sums = np.bincount(cells.ravel(), np.broadcast_to(values, cells.shape).ravel(), count * node.size)
    return np.asarray(sums, float).reshape(count, node.size)


def _stack(node: Node, *parts: _Floats) -> _Floats:
    count = max(map(len, parts))
    return np.hstack([np.broadcast_to(part, (count, part.shape[1])) for part in parts])


def _matmul(node: Node, left: _Floats, right: _Floats) -> _Floats:
    def matrices(flat: _Floats, rows: int, columns: int, flipped: int) -> _Floats:
        return flat.reshape(-1, columns, rows).swapaxes(1, 2) if flipped else flat.reshape(-1, rows, columns)

    rows, inner, columns, left_flipped, right_flipped = node.index
    first, second = matrices(left, rows, inner, left_flipped), matrices(right, inner, columns, right_flipped)
    # One product for all records is much quicker than one for each.
    if len(first) == 1 and columns == 1:
        return np.asarray(right @ first[0].T)
    if len(second) == 1 and rows == 1:
        return np.asarray(left @ second[0])
    return (first * second if inner == 1 else first @ second).reshape(-1, node.size)


# Each takes the node, and then its arguments with a row for each record, or with one row.
NUMPY_FORMS: dict[str, Callable[..., _Floats]] = {
    "pick": lambda node, vector: vector[:, list(node.index)],
    "gather": _gather,
    "scatter": _scatter,
    "stack": _stack,
    "cumsum": lambda node, vector: np.cumsum(vector, axis=1),
    "matmul": _matmul,
}
