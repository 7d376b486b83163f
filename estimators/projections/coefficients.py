"""The projected constraints of a problem as one sparse table, whose numbers are products of graph values."""

import numpy as np

from quasigrad.estimators.projections.structs import AT_MOST, EQUAL, L1_BALL, L2_BALL
from quasigrad.problem import graph
from quasigrad.problem.derivatives import jacobian
from quasigrad.problem.evaluate import evaluate
from quasigrad.problem.given import CHANGING, GivenLayout
from quasigrad.problem.graph import Node
from quasigrad.problem.model import Problem
from quasigrad.problem.native.struct import Floats, Ints

MAX_COEFFICIENTS = 2_000_000


class Table:
    """Entries sorted by constraint and then by column.

    The coefficients are each entry's scale, then each entry's shift, then each constraint's limit.
    Coefficient `target[t]` has the term `factors[left[t]] * factors[right[t]]`, and the factors are
    the values of the nodes in `places` where all variables are zero.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.places: dict[Node, int] = {}
        self._factor_count = self._scale_count = 0
        self._kinds: list[int] = []
        self._formulas: list[int] = []
        # Lists of terms: the place of each, as constraint * size + column or as constraint, and two factors.
        self._scales: list[Ints] = []
        self._shifts: list[Ints] = []
        self._limits: list[Ints] = []
        for at, constraint in enumerate(problem.constraints):
            for node in constraint.linear:
                self._add_rows(at, node, EQUAL if constraint.equality else AT_MOST)
            if constraint.ball is not None and not constraint.linear:
                self._add_ball(at, *constraint.ball)
        self.kind, self.formula = np.array(self._kinds), np.array(self._formulas)
        self._evaluate()
        self._merge_terms()

    def _factors(self, node: Node) -> Ints:
        if node not in self.places:
            self.places[node] = self._factor_count
            self._factor_count += node.size
        return self.places[node] + np.arange(node.size)

    def _new(self, formula: int, kind: int, count: int) -> Ints:
        self._kinds += [kind] * count
        self._formulas += [formula] * count
        return np.arange(len(self._kinds) - count, len(self._kinds))

    def _add_rows(self, formula: int, node: Node, kind: int) -> None:
        rows = self._new(formula, kind, node.size)
        self._add_scales(formula, node, rows)
        self._limits.append(_terms(rows, self._factors(node), self._factors(graph.literal(-1))))

    def _add_ball(self, formula: int, order: int, inside: Node, radius: Node) -> None:
        ball, one = self._new(formula, L1_BALL if order == 1 else L2_BALL, 1), self._factors(graph.ONE)
        self._add_scales(formula, inside, ball.repeat(inside.size))
        self._shifts.append(_terms(self._scales[-1][0], self._factors(inside), one))
        self._limits.append(_terms(ball, self._factors(radius), one))

    def _add_scales(self, formula: int, node: Node, rows: Ints) -> None:
        for leaf, down, across in jacobian(node):
            self._scale_count += leaf.size * (1 if across is None else node.size)
            if self._scale_count > MAX_COEFFICIENTS:
                raise self._problem.error(
                    f"subject_to[{formula}]",
                    f"the linear constraints and balls have over {MAX_COEFFICIENTS:,} coefficients in all, "
                    "which is the limit. If many rows repeat one sum, give that sum a variable of its own.",
                )
            corners, left = rows * self._problem.size, self._factors(down)
            if across is not None:
                corners, left = corners[:, None], left[:, None]
            self._scales.append(
                _terms(corners + np.array(leaf.index), left, self._factors(across or graph.ONE))
            )

    def _evaluate(self) -> None:
        layout = GivenLayout(self._problem)
        inputs = layout.inputs(layout.array()) | {graph.VARIABLE: np.zeros(self._problem.size)}
        self.factors: Floats = np.concatenate([value[0] for value in evaluate(list(self.places), inputs)])
        self.changes = np.repeat(
            [not node.reads.isdisjoint(CHANGING) for node in self.places], [node.size for node in self.places]
        )

    def _merge_terms(self) -> None:
        scales, shifts, limits = (
            np.hstack([np.zeros((3, 0), dtype=np.int64), *terms])
            for terms in (self._scales, self._shifts, self._limits)
        )
        # Judged before zeros are dropped, so that no change of parameters calls for another kernel.
        rows, columns = np.divmod(np.unique(scales[0]), self._problem.size)
        long = (np.bincount(rows)[rows] > 1) | (self.kind[rows] >= L1_BALL)
        self.may_overlap = bool(np.any(np.bincount(columns[long]) > 1))

        zero = (self.factors == 0) & ~self.changes
        scales = scales[:, ~(zero[scales[1]] | zero[scales[2]]) | np.isin(scales[0], shifts[0])]
        places = np.unique(scales[0])
        self.row, self.column = np.divmod(places, self._problem.size)
        scales[0] = np.searchsorted(places, scales[0])
        shifts[0] = np.searchsorted(places, shifts[0]) + len(places)
        limits[0] += 2 * len(places)
        self.target, self.left, self.right = np.hstack([scales, shifts, limits])

    def reorder(self, order: Ints) -> None:
        """Put the constraints in this order."""
        rank = np.argsort(order)
        entries = np.argsort(rank[self.row], kind="stable")
        moved, count = np.argsort(entries), len(entries)
        self.target = np.concatenate([moved, moved + count, rank + 2 * count])[self.target]
        self.row, self.column = rank[self.row[entries]], self.column[entries]
        self.kind, self.formula = self.kind[order], self.formula[order]

    def coefficients(self) -> Floats:
        with np.errstate(all="ignore"):
            products = self.factors[self.left] * self.factors[self.right]
        return np.bincount(self.target, products, 2 * len(self.row) + len(self.kind)).astype(float)


def _terms(place: Ints, left: Ints, right: Ints) -> Ints:
    return np.stack(np.broadcast_arrays(place, left, right)).reshape(3, -1)
