"""Scalars, vectors and matrices as formulas see them, with NumPy's rules for combining and indexing.

The graph knows only flat vectors. A matrix is one, stored by rows, and its shape goes no further than here.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from quasigrad.problem import graph, linear
from quasigrad.problem.errors import Misuse
from quasigrad.problem.graph import Node, apply
from quasigrad.problem.schema import MAX_VECTOR_SIZE

MAX_MULTIPLICATIONS = 10_000_000  # in one matrix product
Shape: TypeAlias = tuple[int, ...]


class Shaped(NamedTuple):
    node: Node
    shape: Shape


def shaped(node: Node, shape: Shape = ()) -> Shaped:
    """The node in this shape if it has that many entries, and otherwise as a plain scalar or vector."""
    return Shaped(node, shape if math.prod(shape) == node.size else (node.size,) * (node.size > 1))


def described(shape: Shape) -> str:
    if len(shape) == 2:
        return f"a {shape[0]} by {shape[1]} matrix"
    return f"a vector of size {shape[0]}" if shape else "a single number"


def broadcast(values: Sequence[Shaped]) -> tuple[list[Node], Shape]:
    """Nodes whose sizes are equal or 1, and the shape that they make together."""
    shape: Shape = ()
    for value in values:
        if not value.shape or value.shape == shape:
            continue
        try:
            shape = _checked(np.broadcast_shapes(shape, value.shape))
        except ValueError:
            if len(shape) == len(value.shape) == 1:
                sizes = "{} and {}".format(*sorted(shape + value.shape))
                raise Misuse(f"vectors of sizes {sizes} cannot be combined. Sizes must be equal.") from None
            raise Misuse(
                f"{described(shape)} and {described(value.shape)} cannot be combined. "
                "A vector goes with each row of a matrix, and @ gives the matrix product."
            ) from None
    nodes = [
        node if node.size in (1, math.prod(shape)) else _selected(node, np.broadcast_to(_grid(own), shape))
        for node, own in values
    ]
    return nodes, shape


def combine(op: str, *values: Shaped) -> Shaped:
    """An elementwise operation."""
    nodes, shape = broadcast(values)
    return Shaped(apply(op, *nodes), shape)


def listed(items: Sequence[Shaped]) -> Shaped:
    """`[a, b, ...]`: a vector of scalars, or a matrix of rows."""
    first = items[0]
    for item in items:
        if item.shape != first.shape and (item.node.size, first.node.size) != (1, 1):
            raise Misuse(
                f"a list cannot hold both {described(first.shape)} and {described(item.shape)}. "
                "Its items are all numbers, or all rows of one length."
            )
    shape = _checked((len(items), *min((item.shape for item in items), key=len)))
    return Shaped(linear.stack([item.node for item in items]), shape)


def matmul(left: Shaped, right: Shaped) -> Shaped:
    (*rows, inner), (height, *columns) = left.shape or (1,), right.shape or (1,)
    if inner != height:
        mend = "The sizes that meet must be equal." if left.shape and right.shape else "Write * to scale."
        raise Misuse(f"@ cannot multiply {described(left.shape)} by {described(right.shape)}. {mend}")
    shape, form = _checked((*rows, *columns)), linear.Product(math.prod(rows), inner, math.prod(columns))
    if (count := math.prod(shape) * inner) > MAX_MULTIPLICATIONS:
        raise Misuse(f"this takes {count:,} multiplications, and the limit is {MAX_MULTIPLICATIONS:,}.")
    return Shaped(linear.matmul(left.node, right.node, form), shape)


def indexed(value: Shaped, subscripts: Sequence[slice | Shaped]) -> Shaped:
    """`value[subscripts]`. One that is not a slice is a POSITION leaf, or a formula that `guarded` checks."""
    sizes = value.shape or (1,)
    whole = [*subscripts, slice(None)][: len(sizes)]
    first, *rest = (_positions(subscript, size) for subscript, size in zip(whole, sizes, strict=True))
    if rest:
        second = rest[0]
        if any(isinstance(subscript, slice) for subscript in whole):  # each row goes with each column
            first = Shaped(first.node, first.shape + (1,) * len(second.shape))
        (row, column), shape = broadcast([first, second])
        if row.op == column.op == graph.POSITION:
            first = Shaped(linear.known(np.array(row.index) * sizes[1] + np.array(column.index)), shape)
        else:
            first = Shaped(row * sizes[1] + column, shape)
    return Shaped(linear.take(value.node, first.node), first.shape)


def guarded(value: Node) -> Node:
    """The value, but NaN wherever one of its indices is out of range.

    Such an index reads the first entry, so that generated code stays in bounds. A NaN at that point would
    be lost in a comparison, so the check is made here, around everything that is computed for one record.
    """
    for node in graph.ordered([value], lambda under: under.op not in graph.AGGREGATES):
        if node.op == "safe_index":
            value = value + apply("sum", apply("range_check", node.args[0], node))
    return value


def _positions(subscript: slice | Shaped, size: int) -> Shaped:
    if isinstance(subscript, slice):
        if subscript.step == 0 or not (positions := range(size)[subscript]):
            raise Misuse("this slice is empty.")
        return Shaped(graph.leaf(graph.POSITION, positions), (len(positions),))
    if subscript.node.op == graph.POSITION:
        return subscript
    return Shaped(apply("safe_index", subscript.node, size), subscript.shape)


def _grid(shape: Shape) -> np.typing.NDArray[np.intp]:
    return np.arange(math.prod(shape)).reshape(shape)


def _selected(node: Node, positions: np.typing.NDArray[np.intp]) -> Node:
    return linear.take(node, linear.known(positions))


def _checked(shape: Shape) -> Shape:
    if len(shape) > 2:
        raise Misuse("this would have three dimensions, and a matrix with two is the most.")
    if math.prod(shape) > MAX_VECTOR_SIZE:
        raise Misuse(f"this is {described(shape)}, and the limit is {MAX_VECTOR_SIZE:,} entries.")
    return shape
