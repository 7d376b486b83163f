"""Graphs evaluated with NumPy, over all records at once and with no compiler.

Every value is a 2-D array: a row for each record (or one row) and a column for each component.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from quasigrad.problem import graph
from quasigrad.problem.derivatives import Piece, pieces
from quasigrad.problem.functions import FUNCTIONS
from quasigrad.problem.graph import Node
from quasigrad.problem.linear import NUMPY_FORMS, every

Floats: TypeAlias = NDArray[np.float64]
UserFunction: TypeAlias = Callable[[Floats, Floats], float]
# The array behind each leaf kind: 1-D, or 2-D with a row for each record.
Inputs: TypeAlias = Mapping[str, Floats]
_MOST_IN_SLAB = 2**22  # numbers of one node, however wide it is


def evaluate(
    roots: Sequence[Node],
    inputs: Inputs,
    weights: Floats | None = None,
    functions: Sequence[UserFunction] = (),
) -> list[Floats]:
    """The value of each root. `weights` weigh the records in averages."""
    values: dict[Node, Floats] = {}
    with np.errstate(all="ignore"):
        _compute(graph.ordered(roots), values, inputs, weights, functions)
    return [values[root] for root in roots]


def _compute(
    nodes: Iterable[Node],
    values: dict[Node, Floats],
    inputs: Inputs,
    weights: Floats | None,
    functions: Sequence[UserFunction],
) -> None:
    call_slopes: dict[Node, Floats] = {}
    for node in nodes:
        args = [values[arg] for arg in node.args]
        if node.op in FUNCTIONS:
            values[node] = FUNCTIONS[node.op].numpy(*args)
        elif node.op in NUMPY_FORMS:
            values[node] = NUMPY_FORMS[node.op](node, *args)
        elif node.op == "call":
            values[node], call_slopes[node] = _call(functions[int(node.detail)], args)
        elif node.op == "call_slope":
            values[node] = call_slopes[node.args[0]][:, _as_slice(node.index)]
        elif node.op == "mean":
            values[node] = average(args[0], weights)[None]
        elif node.op == "cvar":
            values[node] = tail(args[0], args[1].item(), weights)[1][None]
        elif node.op == "quantile":
            values[node] = tail(args[0], args[1].item(), weights)[0][None]
        elif args:
            values[node] = _REDUCTIONS[node.op](*args)[:, None]
        else:
            values[node] = _read(node, inputs)


def average(values: Floats, weights: Floats | None) -> Floats:
    if weights is None or len(values) == 1:
        return np.asarray(values.mean(axis=0))
    return np.asarray((weights[:, None] * values).sum(axis=0) / weights.sum())


def tail(values: Floats, level: float, weights: Floats | None) -> tuple[Floats, Floats]:
    """For each component, the quantile at `level` and the mean of the share above it."""
    mass = None if weights is None or len(values) == 1 or np.ptp(weights) == 0 else weights
    quantile = np.quantile(values, level, axis=0, method="inverted_cdf", weights=mass)
    return quantile, quantile + average(np.maximum(values - quantile, 0), weights) / (1 - level)


class Linearization:
    """Stacked values and the dense Jacobian of roots without aggregates, averaged over the records.

    `widths` gives the leaf kinds to differentiate by, in column order, with the length of each. It is made
    to be called many times: the first call plans the work.
    """

    def __init__(self, roots: Sequence[Node], widths: Mapping[str, int]) -> None:
        first_column = dict(zip(widths, np.cumsum([0, *widths.values()]), strict=False))
        width, height = sum(widths.values()), 0
        self._blocks: list[_Block] = []
        for root in roots:
            values, rows = root.args if root.op == "scatter" else (root, every(root.size))
            in_last_column = Piece(every(1), rows, values, every(1), graph.ONE)
            self._blocks.append(_Block.of(in_last_column, height, width))
            for piece in pieces(root, widths):
                self._blocks.append(_Block.of(piece, height, first_column[piece.leaf.op]))
            height += root.size
        self._shape = height, width + 1
        self._plans: dict[frozenset[str], _Plan] = {}

    def __call__(
        self, inputs: Inputs, weights: Floats | None = None, functions: Sequence[UserFunction] = ()
    ) -> tuple[Floats, Floats]:
        per_record = frozenset(kind for kind, array in inputs.items() if array.ndim == 2)
        if per_record not in self._plans:
            self._plans[per_record] = _Plan(self._blocks, self._shape, per_record)
        with np.errstate(all="ignore"):
            matrix = self._plans[per_record].run(inputs, weights, functions)
        return matrix[:, -1].copy(), matrix[:, :-1]


class _Block(NamedTuple):
    """`scale * outer(down, across)`, or with no `across` the diagonal `scale * down`, and where it goes.

    The shifts are added to the rows and columns, for positions that depend on data.
    """

    rows: NDArray[np.intp]
    columns: NDArray[np.intp]
    down: Node
    across: Node | None
    scale: Node = graph.ONE
    row_shift: Node = graph.ZERO
    column_shift: Node = graph.ZERO

    @property
    def factors(self) -> list[Node]:
        return [self.down, self.across or graph.ONE, self.scale]

    @property
    def moves(self) -> bool:
        return self.row_shift is not graph.ZERO or self.column_shift is not graph.ZERO

    @staticmethod
    def of(piece: Piece, first_row: int, first_column: int) -> "_Block":
        def split(positions: Node, first: int) -> tuple[NDArray[np.intp], Node]:
            if positions.op == graph.POSITION:
                return first + np.asarray(positions.index), graph.ZERO
            return np.full(positions.size, first), positions

        (rows, row_shift), (columns, shift) = split(piece.rows, first_row), split(piece.places, first_column)
        return _Block(rows, columns, piece.down, piece.across, graph.ONE, row_shift, shift)

    def peeled(self) -> "_Block":
        """With scalar factors moved into `scale`, so that no record times a vector is ever stored."""
        scale, cores = self.scale, []
        for core in self.factors[:2]:
            while core.size > 1 and core.op == "multiply" and min(arg.size for arg in core.args) == 1:
                factor, core = sorted(core.args, key=lambda arg: arg.size)
                scale = scale * factor
            if core.size == 1:
                scale, core = scale * core, graph.ONE
            cores.append(core)
        return self._replace(down=cores[0], across=self.across and cores[1], scale=scale)


class _Plan:
    """What is the same for every record is worked out once. The rest goes in slabs that fit the cache."""

    def __init__(self, blocks: list[_Block], shape: tuple[int, int], per_record: frozenset[str]) -> None:
        def varies(node: Node) -> bool:
            return "call" in node.reads or not node.reads.isdisjoint(per_record)

        def fused(node: Node, copy: Node) -> Node:
            product = copy.args[0].args if copy.op == "sum" and copy.args[0].op == "multiply" else ()
            is_dot = varies(node) and product and product[0].size == product[1].size
            return graph.make("dot", product, 1) if is_dot else copy

        small, large = [], []
        for block in blocks:
            is_wide = block.across and len(block.rows) * len(block.columns) > 4096
            if is_wide or block.moves or any(map(varies, block.factors)):
                large.append(block.peeled())
            else:
                small.append(block)
        nodes = (node for block in large for node in (*block.factors, block.row_shift, block.column_shift))
        factors = graph.rewrite(nodes, fused, varies)
        self._large = [(block, factors[5 * at : 5 * at + 5]) for at, block in enumerate(large)]
        order = graph.ordered(factors, varies)
        self._varying, self._given = [*filter(varies, order)], [node for node in order if not varies(node)]
        moving = (len(b.rows) * (len(b.columns) if b.across else 1) for b in large if b.moves)
        widest = max([1, *moving, *(node.size for node in self._varying)])
        self._slab = max(1, min(max(2048, 2**20 // widest), 8192, _MOST_IN_SLAB // widest))
        self._overlapping = {at for at, block in enumerate(large) if _overlaps(block)}
        self._per_record, self._shape = per_record, shape
        self._fixed = _Registers([*self._given, *(node for block in small for node in block.factors)])
        entries = [np.zeros((3, 0), dtype=np.intp)]
        for rows, columns, down, across, *_ in small:
            cells = (rows[:, None] if across else rows) * shape[1] + columns
            downs = self._fixed.slots(down)[:, None] if across else self._fixed.slots(down)
            parts = np.broadcast_arrays(cells, downs, self._fixed.slots(across or graph.ONE))
            entries.append(np.reshape(parts, (3, -1)))
        self._cells, self._downs, self._acrosses = np.hstack(entries)

    def run(self, inputs: Inputs, weights: Floats | None, functions: Sequence[UserFunction]) -> Floats:
        fixed = self._fixed.run(inputs)
        products = fixed[self._downs] * fixed[self._acrosses]
        matrix = np.bincount(self._cells, products, self._shape[0] * self._shape[1]).astype(float, copy=False)
        matrix = matrix.reshape(self._shape)
        if not self._large:
            return matrix
        count = max((len(inputs[kind]) for kind in self._per_record), default=1)
        shares = np.full(count, 1 / count) if weights is None or count == 1 else weights / weights.sum()
        values = {node: fixed[None, self._fixed.span(node)] for node in self._given}
        totals: list[Floats | float] = [0.0] * len(self._large)
        slab = self._slab if self._varying else count
        for first in range(0, count, slab):
            part = slice(first, first + slab)
            cut = {kind: inputs[kind][part] for kind in self._per_record if len(inputs[kind]) > 1}
            _compute(self._varying, values, {**inputs, **cut}, None, functions)
            for at, (block, nodes) in enumerate(self._large):
                down, across, scale, *shifts = (values[node] for node in nodes)
                if block.moves:
                    _add_moving(matrix, block, shares[part, None] * scale * down, across, *shifts)
                else:
                    totals[at] += _summed_outer(shares[part] * scale[:, 0], down, across)
        for at, ((block, _), total) in enumerate(zip(self._large, totals, strict=True)):
            cells = (block.rows[:, None] if block.across else block.rows), block.columns
            if at in self._overlapping:
                np.add.at(matrix, cells, total if block.across else np.ravel(total))
            else:
                matrix[cells] += total if block.across else np.ravel(total)
        return matrix


def _overlaps(block: _Block) -> bool:
    """Whether two of the block's entries may go to one cell."""
    return any(len(np.unique(positions)) < len(positions) for positions in (block.rows, block.columns))


def _add_moving(
    matrix: Floats, block: _Block, down: Floats, across: Floats, row_shift: Floats, column_shift: Floats
) -> None:
    corners = (block.rows + row_shift.astype(np.intp)) * matrix.shape[1]
    columns = block.columns + column_shift.astype(np.intp)
    if block.across:
        corners, columns, down = corners[:, :, None], columns[:, None], down[:, :, None] * across[:, None]
    cells, terms = np.broadcast_arrays(corners + columns, down)
    np.add.at(matrix.reshape(-1), cells.ravel(), terms.ravel())


def _summed_outer(shares: Floats, down: Floats, across: Floats) -> Floats:
    if len(down) == 1:
        return down.T * (shares.sum() * across if len(across) == 1 else shares @ across)
    if len(across) == 1:
        return (shares @ down)[:, None] * across
    if down is across and shares.min() >= 0:  # a symmetric product takes half the work
        rooted = down * np.sqrt(shares)[:, None]
        return rooted.T @ rooted
    return (down * shares[:, None]).T @ across


class _Registers:
    """Nodes that read no record, in one flat array. Like operations at one depth share a NumPy call."""

    def __init__(self, roots: list[Node]) -> None:
        depths: dict[Node, int] = {}
        groups: dict[tuple[int, str], list[Node]] = {}
        for node in graph.ordered(roots):
            depths[node] = 1 + max((depths[arg] for arg in node.args), default=0)
            groups.setdefault((depths[node], node.op), []).append(node)
        self._first: dict[Node, int] = {}
        self._blank = np.zeros(sum(node.size for node in depths))
        self._reads: list[tuple[slice, str, NDArray[np.intp]]] = []
        self._steps: list[tuple[slice, Callable[..., Floats], list[NDArray[np.intp]]]] = []
        end = 0
        for (depth, op), nodes in sorted(groups.items()):
            for node in nodes:
                self._first[node], end = end, end + node.size
            out = slice(self._first[nodes[0]], end)
            if op in (graph.LITERAL, graph.POSITION):
                self._blank[out] = np.hstack([_read(node, {})[0] for node in nodes])
            elif depth == 1:
                self._reads.append((out, op, np.array([at for node in nodes for at in node.index])))
            elif op in FUNCTIONS:
                args = [self._gather(nodes, place) for place in range(len(nodes[0].args))]
                self._steps.append((out, FUNCTIONS[op].numpy, args))
            else:
                for node in nodes:
                    form = _REDUCTIONS.get(op) or partial(NUMPY_FORMS[op], node)
                    self._steps.append((self.span(node), form, [self.slots(arg)[None] for arg in node.args]))

    def span(self, node: Node) -> slice:
        return slice(self._first[node], self._first[node] + node.size)

    def slots(self, node: Node) -> NDArray[np.intp]:
        return np.arange(self._first[node], self._first[node] + node.size)

    def _gather(self, nodes: list[Node], place: int) -> NDArray[np.intp]:
        slots: list[int] = []
        for node in nodes:
            first, size = self._first[node.args[place]], node.args[place].size
            slots += range(first, first + size) if size > 1 else [first] * node.size
        return np.array(slots)

    def run(self, inputs: Inputs) -> Floats:
        registers = self._blank.copy()
        for out, kind, index in self._reads:
            registers[out] = inputs[kind][index]
        for out, function, args in self._steps:
            registers[out] = function(*[registers[arg] for arg in args])
        return registers


def _dot(a: Floats, b: Floats) -> Floats:
    return np.asarray(b @ a[0] if len(a) == 1 else a @ b[0] if len(b) == 1 else np.einsum("ij,ij->i", a, b))


def _logsumexp(a: Floats) -> Floats:
    largest = a.max(axis=1)
    return np.asarray(largest + np.log(np.exp(a - largest[:, None]).sum(axis=1)))


_REDUCTIONS: dict[str, Callable[..., Floats]] = {
    "sum": lambda a: a.sum(axis=1),
    "dot": _dot,
    "norm": lambda a: np.sqrt((a * a).sum(axis=1)),
    "logsumexp": _logsumexp,
    "largest": lambda a: a.max(axis=1),
    "largest_at": lambda a: a.argmax(axis=1) * 1.0,
}


def _as_slice(index: graph.Index) -> slice | list[int]:
    return slice(index.start, index.stop) if isinstance(index, range) and index.step == 1 else list(index)


def _read(leaf: Node, inputs: Inputs) -> Floats:
    if leaf.op == graph.LITERAL:
        return np.array([[leaf.detail]])
    if leaf.op == graph.POSITION:
        return np.array([leaf.index], dtype=float)
    return np.atleast_2d(inputs[leaf.op])[:, _as_slice(leaf.index)]


def _call(function: UserFunction, args: list[Floats]) -> tuple[Floats, Floats]:
    count = max(len(arg) for arg in args)
    packed = np.hstack([np.broadcast_to(arg, (count, arg.shape[1])) for arg in args])
    slopes = np.zeros(packed.shape)
    if count == 1:
        return np.array([[function(packed[0], slopes[0])]]), slopes
    from quasigrad.problem.native.user_functions import call_on_rows

    return call_on_rows(function, np.ascontiguousarray(packed), slopes)[:, None], slopes
