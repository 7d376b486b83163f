"""Graphs evaluated with NumPy, over all records at once and with no compiler.

Every value is a 2-D array: a row for each record (or one row) and a column for each component.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from quasigrad.problem import graph
from quasigrad.problem.derivatives import jacobian
from quasigrad.problem.functions import FUNCTIONS
from quasigrad.problem.graph import Node

Floats: TypeAlias = NDArray[np.float64]
UserFunction: TypeAlias = Callable[[Floats, Floats], float]
# The array behind each leaf kind: 1-D, or 2-D with a row for each record.
Inputs: TypeAlias = Mapping[str, Floats]


def evaluate(
    roots: Sequence[Node],
    inputs: Inputs,
    weights: Floats | None = None,
    functions: Sequence[UserFunction] = (),
) -> list[Floats]:
    """The value of each root. `weights` weigh the records in `mean` and `cvar`."""
    values: dict[Node, Floats] = {}
    call_slopes: dict[Node, Floats] = {}
    with np.errstate(all="ignore"):
        for node in graph.ordered(roots):
            args = [values[arg] for arg in node.args]
            if node.op in FUNCTIONS:
                values[node] = FUNCTIONS[node.op].numpy(*args)
            elif node.op == "call":
                values[node], call_slopes[node] = _call(functions[int(node.detail)], args)
            elif node.op == "call_slope":
                values[node] = call_slopes[node.args[0]][:, _as_slice(node.index)]
            elif node.op == "mean":
                values[node] = average(args[0], weights)[None]
            elif node.op == "cvar":
                values[node] = tail(args[0], args[1].item(), weights)[1][None]
            elif args:
                values[node] = _REDUCTIONS[node.op](args[0])[:, None]
            else:
                values[node] = _read(node, inputs)
    return [values[root] for root in roots]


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

    `widths` gives the leaf kinds to differentiate by, in column order, with the length of each.
    """

    def __init__(self, roots: Sequence[Node], widths: Mapping[str, int]) -> None:
        self._roots = list(roots)
        self._starts = np.cumsum([0, *(root.size for root in roots)])
        self._first_column = dict(zip(widths, np.cumsum([0, *widths.values()]), strict=False))
        self._width = sum(widths.values())
        self._blocks = [(at, block) for at, root in enumerate(roots) for block in jacobian(root, widths)]
        factors = [factor for _, block in self._blocks for factor in block[1:] if factor is not None]
        self._wanted = [*roots, *factors]

    def __call__(
        self, inputs: Inputs, weights: Floats | None = None, functions: Sequence[UserFunction] = ()
    ) -> tuple[Floats, Floats]:
        found = dict(zip(self._wanted, evaluate(self._wanted, inputs, None, functions), strict=True))
        matrix = np.zeros((self._starts[-1], self._width))
        with np.errstate(all="ignore"):
            values = np.concatenate([np.zeros(0), *(average(found[root], weights) for root in self._roots)])
            for at, (leaf, down, across) in self._blocks:
                rows = np.arange(self._starts[at], self._starts[at + 1])
                columns = self._first_column[leaf.op] + np.asarray(leaf.index)
                if across is None:
                    matrix[rows, columns] += average(found[down], weights)
                else:
                    matrix[np.ix_(rows, columns)] += _average_outer(found[down], found[across], weights)
        return values, matrix


def _average_outer(down: Floats, across: Floats, weights: Floats | None) -> Floats:
    if len(down) == 1 or len(across) == 1:
        return np.outer(average(down, weights), average(across, weights))
    shares = np.full(len(down), 1 / len(down)) if weights is None else weights / weights.sum()
    return np.asarray((down * shares[:, None]).T @ across)


_REDUCTIONS: dict[str, Callable[[Floats], Floats]] = {
    "sum": lambda a: a.sum(axis=1),
    "norm": lambda a: np.sqrt((a * a).sum(axis=1)),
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
