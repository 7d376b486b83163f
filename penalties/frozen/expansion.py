"""The chain rule through the averages: terms are averaged over records, then the outer part reads them."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from quasigrad.penalties.frozen.curvature import Hessian
from quasigrad.problem import graph
from quasigrad.problem.evaluate import Floats, Inputs, Linearization, UserFunction
from quasigrad.problem.graph import Node

_STEEPEST = 1e30


class Formulas:
    def __init__(
        self, terms: Sequence[Node], outer: Sequence[Node], size: int, functions: Sequence[UserFunction]
    ) -> None:
        inner_kinds = {graph.VARIABLE: size}
        outer_kinds = inner_kinds | {graph.AVERAGE: sum(term.size for term in terms)}
        self.functions, self.has_terms = functions, bool(terms)
        self._term_values, self._outer_values = Linearization(terms, {}), Linearization(outer, {})
        self.term_slopes, self.outer_slopes = (
            Linearization(terms, inner_kinds),
            Linearization(outer, outer_kinds),
        )
        self.term_hessian, self.outer_hessian = Hessian(terms, inner_kinds), Hessian(outer, outer_kinds)
        self.has_hessians = self.term_hessian.available and self.outer_hessian.available

    def values(self, inputs: Inputs, weights: Floats | None) -> Floats:
        if self.has_terms:
            inputs = _averaged(inputs, self._term_values(inputs, weights, self.functions)[0])
        return self._outer_values(inputs, None, self.functions)[0]


def _averaged(inputs: Inputs, averages: Floats) -> Inputs:
    return {kind: array for kind, array in inputs.items() if kind != graph.COLUMN} | {graph.AVERAGE: averages}


class Expansion:
    """Values and slopes at one point, from which second derivatives can be had."""

    def __init__(self, formulas: Formulas, inputs: Inputs, weights: Floats | None) -> None:
        self._formulas, self._inputs, self._weights = formulas, inputs, weights
        self.x = inputs[graph.VARIABLE]
        size = len(self.x)
        averages, self._term_slopes = np.zeros(0), np.zeros((0, size))
        if formulas.has_terms:
            averages, self._term_slopes = formulas.term_slopes(inputs, weights, formulas.functions)
        self._outer_inputs = _averaged(inputs, averages)
        self.values, slopes = formulas.outer_slopes(self._outer_inputs, None, formulas.functions)
        self._by_average = slopes[:, size:]
        self.slopes = slopes[:, :size] + self._by_average @ self._term_slopes

    @property
    def sound(self) -> NDArray[np.bool_]:
        """For each value, whether it and its slopes are defined."""
        return np.asarray(
            np.isfinite(self.values)
            & (np.abs(self.slopes).max(axis=1) < _STEEPEST * (1 + np.abs(self.values)))
        )

    @property
    def is_sound(self) -> bool:
        return bool(self.sound.all())

    @property
    def magnitudes(self) -> Floats:
        """The size of the parts that make up each value, which sets its rounding error."""
        return np.asarray(np.abs(self.values) + np.abs(self.slopes) @ np.abs(self.x))

    def hessian(self, weights: Floats) -> Floats:
        size, inner = len(self.x), self._term_slopes
        whole = self._formulas.outer_hessian(self._outer_inputs, None, weights)
        matrix = whole[:size, :size]
        if len(inner):
            matrix = matrix + self._formulas.term_hessian(
                self._inputs, self._weights, weights @ self._by_average
            )
            if whole[size:].any():
                cross = (whole[:size, size:] + 0.5 * inner.T @ whole[size:, size:]) @ inner
                matrix += cross + cross.T
        matrix[~np.isfinite(matrix)] = 0
        return np.asarray(0.5 * (matrix + matrix.T))
