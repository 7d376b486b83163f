"""A change of variables that takes large offsets out of the records.

In `y - slope * t - offset` with t in Unix seconds, the two columns agree to nine digits, so second
derivatives, which square that, cannot tell them apart. With `offset = z - slope * mean(t)` the same cost
reads `t - mean(t)`. In general each column of the formulas' affine parts that nearly repeats earlier ones
is replaced by its difference from them, which is worked out once and kept as a new column.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from quasigrad.penalties.frozen.affine import AffinePart, affine_parts, gathered
from quasigrad.penalties.frozen.instance import Instance, Records
from quasigrad.problem import graph
from quasigrad.problem.evaluate import Floats, average
from quasigrad.problem.graph import Node, apply

# A column has an offset if its readings, zeros apart, span less than this share of their size.
_NARROW = 0.1
# It repeats others if less than this share of it is new. Newton's method bears the square of that easily.
_NEW = 1e-4
# The rounding error of a sum, and of one whose weights were fitted, as shares of its terms.
_ROUNDING, _REPEAT_ROUNDING = 4e-15, 1e-12
# A vector formula takes a term for each shear, and its second derivatives one for each pair.
_MOST_VECTOR_SHEARS = 32
_FIRST_LOOK = 2_000  # records
_MOST_CELLS = 20_000_000  # of the columns, as a dense matrix


@dataclass(frozen=True)
class Centred:
    """`instance` is `original` in variables z, with `x = z + origin + shears @ z[sheared]`."""

    original: Instance
    instance: Instance
    origin: Floats
    sheared: NDArray[np.intp]
    shears: Floats

    def outward(self, z: Floats) -> Floats:
        z = z[: len(self.origin)]
        x = z + (self.origin + self.shears @ z[self.sheared])
        return np.clip(x, self.original.lower, self.original.upper)

    def inward(self, x: Floats) -> Floats:
        z = x - self.origin
        # A shear moves only variables that came before its own.
        for at, shear in zip(self.sheared[::-1], self.shears.T[::-1], strict=True):
            z = z - shear * z[at]
        return np.clip(z, self.instance.lower, self.instance.upper)

    def start(self, x: Floats) -> Floats:
        """As `inward`, but a variable that was given no start begins amid the records."""
        unset = np.isnan(self.original.given_start) & (x == self.original.start)
        moved = (self.origin != 0) | self.shears.any(axis=1)
        return np.clip(np.where(unset & moved, 0, self.inward(x)), self.instance.lower, self.instance.upper)


def centred(original: Instance) -> Centred | None:
    """None if the records have no offset that gets in the way."""
    if len(original.records.rows) < 2:
        return None
    original, averaged = _without_inner_means(original)
    size, roots = original.problem.size, gathered(original.roots)
    parts = affine_parts(roots)
    design = _design(original, [part for part in parts if graph.COLUMN in part.node.reads], bool(averaged))
    if design is None:
        return None
    basis = _Basis(original, design)
    if not (averaged or basis.is_needed or basis.origin.any()):
        return None
    for at in averaged:  # so that its column and that column's mean are subtracted once, and exactly
        basis.shears.setdefault(at, np.zeros(size))
    if len(basis.shears) > _MOST_VECTOR_SHEARS and any(part.node.size > 1 for part in parts):
        return None
    sheared = np.array(list(basis.shears), dtype=np.intp)
    shears = np.reshape(list(basis.shears.values()), (-1, size)).T
    change = Centred(original, copy.copy(original), basis.origin, sheared, shears)
    _restate(change, roots, parts, np.isin(sheared, basis.repeats))
    return change


def _without_inner_means(instance: Instance) -> tuple[Instance, list[int]]:
    """Write out each mean of an affine part with a large offset that another average reads, as in a variance.

    The variables whose columns have those offsets come second.
    """
    store, written, variables = _Store(instance), {}, []
    averages = [node for node in graph.ordered(instance.roots) if node.op in graph.AGGREGATES]
    inner = [node for node in graph.ordered(outer.args[0] for outer in averages) if node.op == "mean"]
    for node in inner:
        parts = affine_parts(node.args)
        if node.size > 1 or [part.node for part in parts] != [node.args[0]]:
            continue
        design = parts[0].design(instance, instance.records.sample(_FIRST_LOOK))
        if len(found := np.flatnonzero(large_offsets(design[:, :-1]))):
            at, zero = parts[0].variables, np.zeros(instance.problem.size)
            columns = parts[0].along(instance, 1.0 * (np.arange(len(zero))[:, None] == at))[0][:, 0]
            slopes = store.leaf(average(columns, instance.records.weights)[None])
            written[node] = apply("sum", slopes * graph.leaf(graph.VARIABLE, at))
            written[node] += store.leaf(instance.evaluate([node], zero)[0])
            variables += found.tolist()
    if written:
        instance = copy.copy(instance)
        instance.roots, instance.constants = graph.substitute(instance.roots, written), store.constants()
    return instance, variables


def _design(instance: Instance, parts: Sequence[AffinePart], is_wanted: bool) -> Floats | None:
    """The parts' columns, stacked, and last their own offsets. None if not wanted and none has an offset."""
    most = _MOST_CELLS // (instance.problem.size * max(sum(part.node.size for part in parts), 1))
    if not parts or most < 2:
        return None
    for count in (min(_FIRST_LOOK, most), most):
        designs = [part.design(instance, instance.records.sample(count)) for part in parts]
        if not is_wanted and not any(_has_offset(design).any() for design in designs):
            return None
    for design, part in zip(designs, parts, strict=True):
        values = design[:, -1].reshape(-1, part.node.size)
        design[:, -1] = np.tile(large_offsets(values), len(values))
    return np.nan_to_num(np.vstack(designs), copy=False, posinf=0, neginf=0)


def _has_offset(columns: Floats) -> NDArray[np.bool_]:
    sizes = np.abs(columns)
    high, low = sizes.max(axis=0), np.where(sizes > 0, sizes, np.inf).min(axis=0)
    return np.asarray((low < high) & (high - low < _NARROW * high))


def large_offsets(values: Floats) -> Floats:
    """Each column's median if it varies and that dwarfs its spread, and else 0."""
    middles = np.median(values, axis=0)
    large = np.median(np.abs(values - middles), axis=0) < _NEW * np.abs(middles)
    return np.where(large & (np.ptp(values, axis=0) > 0), middles, 0.0)


class _Basis:
    """Gram-Schmidt on the columns. Those that never vary come first, to serve as intercepts.

    `shears` has, for each variable whose column is not new, the move in earlier ones that cancels the most
    of it. Nothing is left of those in `repeats`. `origin` cancels the parts' own offsets, if a point does.
    """

    def __init__(self, instance: Instance, design: Floats) -> None:
        size, sizes, offset = instance.problem.size, np.abs(design[:, :-1]), _has_offset(design)
        varies = ((sizes > 0) & (sizes < sizes.max(axis=0))).any(axis=0)
        bounded = np.isfinite(instance.lower) | np.isfinite(instance.upper)
        design = np.asarray(np.linalg.qr(design, mode="r"))  # the same lengths and angles, in few rows
        lengths = np.linalg.norm(design, axis=0)
        order = np.lexsort((bounded, varies))
        order = order[((lengths[:-1] > 0) & (instance.lower < instance.upper))[order]]
        self.shears: dict[int, Floats] = {}
        self.repeats: list[int] = []
        # For each column kept: its orthonormal axis, its move in the variables, and its length.
        self._axes, self._moves = np.zeros((len(order), len(design))), np.zeros((len(order), size))
        self._lengths, self._inverse, self._count = np.zeros(len(order)), np.zeros((len(order),) * 2), 0
        for at in order.tolist():
            move, column = np.eye(1, size, at)[0], design[:, at]
            weights, rest = self._fit(column)
            if np.linalg.norm(rest) < _NEW * lengths[at]:
                shear = -self._move(weights, rest, lengths[at])
                if np.linalg.norm(rest) <= _ROUNDING * (lengths[:-1] @ np.abs(move + shear)):
                    if offset[at]:  # any other exact repeat does no harm
                        self.shears[at], self.repeats = shear, [*self.repeats, at]
                    continue
                self.shears[at], move = shear, move + shear
                weights, rest = self._fit(column := design[:, :-1] @ move)
            self._keep(move, weights, rest, float(np.linalg.norm(column)))
        self.is_needed = len(self.shears) > len(self.repeats)
        weights, rest = self._fit(design[:, -1])
        self.origin = -self._move(weights * (np.linalg.norm(rest) < _NEW * lengths[-1]), rest, lengths[-1])

    def _fit(self, column: Floats) -> tuple[Floats, Floats]:
        """The least-squares weights of the columns kept, and what is left. A second pass mends rounding."""
        axes, along = self._axes[: self._count], np.zeros(self._count)
        for _ in range(2):
            more = axes @ column
            along, column = along + more, column - more @ axes
        return self._inverse[: self._count, : self._count] @ along, column

    def _keep(self, move: Floats, weights: Floats, rest: Floats, length: float) -> None:
        at, new = self._count, np.linalg.norm(rest)
        self._axes[at], self._moves[at] = rest / new, move
        self._inverse[: at + 1, at] = np.append(-weights, 1) / new
        self._lengths[at], self._count = length, at + 1

    def _move(self, weights: Floats, rest: Floats, length: float) -> Floats:
        """The move that these weights make, without those that explain less than is left anyway."""
        count = self._count
        matters = np.abs(weights) * self._lengths[:count] > np.maximum(
            np.linalg.norm(rest), _ROUNDING * length
        )
        return np.asarray(weights * matters @ self._moves[:count])


def _restate(
    change: Centred, roots: Sequence[Node], parts: Sequence[AffinePart], repeats: NDArray[np.bool_]
) -> None:
    """Fill in the new instance. The bounds of a variable that others now move become constraints."""
    original, instance, size = change.original, change.instance, len(change.origin)
    carried = change.shears.any(axis=1)
    limits = [
        sign * (graph.span(graph.VARIABLE, at, 1) - bounds[at])
        for sign, bounds in ((-1.0, original.lower), (1.0, original.upper))
        for at in np.flatnonzero(carried & np.isfinite(bounds)).tolist()
    ]
    stays = np.ones(size)
    stays[change.sheared] = 0
    moved = carried | (change.origin != 0) | (stays == 0)
    moves = change.shears + (np.arange(size)[:, None] == change.sheared)
    store, restated = _Store(original), {}
    for part in [*parts, *affine_parts(limits)]:
        if not moved[part.variables].any():
            continue
        node = part.linear(stays, store.leaf) + store.leaf(original.evaluate([part.node], change.origin)[0])
        columns, terms = part.along(original, moves)
        # Were the rounding that is left of a repeat taken for a column, its variable would grow to fit it.
        noise = np.where(repeats, _REPEAT_ROUNDING, _ROUNDING) * terms.max(axis=(0, 1))
        felt = np.flatnonzero(~(np.abs(columns).max(axis=(0, 1)) <= noise))
        if part.node.size == 1 and len(felt):
            variables = graph.leaf(graph.VARIABLE, change.sheared[felt].tolist())
            node += apply("sum", store.leaf(columns[:, 0, felt]) * variables)
        for at in felt if part.node.size > 1 else ():
            node += store.leaf(columns[:, :, at]) * graph.span(graph.VARIABLE, int(change.sheared[at]), 1)
        restated[part.node] = node
    instance.roots = graph.substitute([*roots, *limits], restated)
    instance.constants, instance.records = store.constants(), store.records()
    marks = [mark for _, mark in original.marked_roots] + [1] * len(limits)
    instance.marked_roots = list(zip(instance.roots, marks, strict=True))
    instance.equality = np.pad(original.equality, (0, len(limits)))
    instance.places = np.append(original.places, ["variables"] * len(limits))
    instance.lower = np.where(carried, -np.inf, original.lower - change.origin)
    instance.upper = np.where(carried, np.inf, original.upper - change.origin)
    instance.start = change.start(original.start)
    instance.given_start = np.where(moved, np.nan, original.given_start)


class _Store:
    """An instance's constants and records, with room for more."""

    def __init__(self, instance: Instance) -> None:
        self._records = instance.records
        self._arrays = {graph.CONSTANT: [instance.constants[None]], graph.COLUMN: [instance.records.rows]}

    def leaf(self, values: Floats) -> Node:
        kind = graph.COLUMN if len(values) > 1 else graph.CONSTANT
        first = sum(array.shape[1] for array in self._arrays[kind])
        self._arrays[kind].append(values)
        return graph.span(kind, first, values.shape[1])

    def constants(self) -> Floats:
        return np.asarray(np.hstack(self._arrays[graph.CONSTANT])[0])

    def records(self) -> Records:
        return self._records._replace(rows=np.asfortranarray(np.hstack(self._arrays[graph.COLUMN])))
