"""The choice of a response's model: how local it is, how freely it drifts, its outliers and its kinks."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from quasigrad.estimators.tuning.basis import KINK, MOST_FOR_CROSS_TERMS, Basis
from quasigrad.estimators.tuning.kinks import candidates, kink_terms, movable_terms, moved
from quasigrad.estimators.tuning.outliers import clipped
from quasigrad.estimators.tuning.regression import Regression
from quasigrad.problem.evaluate import Floats

# A bandwidth, in typical distances of a trial from the centre, and a drift: see `Baseline`.
FIRST_HABITS = (3.0, 0.01)
_LEAST_HABITS, _MOST_HABITS = (1.0, 1e-5), (60.0, 100.0)
_NOTCHES = (((1.5, 1.0), (1 / 1.5, 1.0)), ((1.0, 1 / 8), (1.0, 8.0)))
NEAR = 1.6
# The standard errors by which a kink must stand out to be added, and to be kept.
_TO_ADD, _TO_KEEP = 4.0, 3.0
_TRIALS_PER_TERM = 1.5
_WIDER = 4.0


def most_kinks(size: int) -> int:
    return min(size + 1, 10) if size <= MOST_FOR_CROSS_TERMS else 0


class Sample(NamedTuple):
    """Trials in order of time. `repeats` marks those at the same setting as the one before."""

    basis: Basis
    axes: Floats
    z: Floats
    terms: Floats
    distances: Floats
    times: Floats
    recency: Floats
    repeats: NDArray[np.bool_]

    def part(self, kept: NDArray[np.bool_]) -> "Sample":
        columns: list[Any] = [*self[2:-1], self.repeats & np.roll(kept, 1)]
        return Sample(self.basis, self.axes, *(column[kept] for column in columns))

    def weights(self, bandwidth: float) -> Floats:
        """Inverse variances. They grow as the square of a cubic's remainder, and far off, faster still."""
        remainder = (self.distances / bandwidth) ** 8
        return self.recency / (1 + remainder + (remainder / 16) ** 2)


def select(
    sample: Sample, values: Floats, habits: Floats, kinks: Floats, robust: bool, bold: bool
) -> "Selection":
    """A narrow bandwidth hides the kinks that made it narrow, so a bold round also tries a wide one."""
    chosen, room = Selection(sample, values, habits, kinks, robust, False), most_kinks(sample.basis.size)
    if bold and room and chosen.habits[0] < FIRST_HABITS[0]:
        wide = Selection(sample, values, chosen.habits * [_WIDER, 1], chosen.kinks, robust, True)
        if len(wide.kinks) and wide.beats(chosen):
            return wide
    return chosen


class Selection:
    """Starts from the habits and kinks of the last round, and changes each a little if the readings ask."""

    def __init__(
        self, sample: Sample, values: Floats, habits: Floats, kinks: Floats, robust: bool, bold: bool
    ) -> None:
        self._sample, self._values = sample, values
        self._gaps, self._trust = np.diff(sample.times), np.ones(len(values))
        # Beyond the farthest trial all bandwidths fit alike, and the search would be lost among them.
        self._most = np.minimum(_MOST_HABITS, [max(1.5 * sample.distances.max(), FIRST_HABITS[0]), np.inf])
        self.habits: Floats = np.minimum(habits, self._most)
        self._use(kinks)
        self.fit = self._fitted(self.habits, None)
        while bold and self._add_kink():
            self._move_kinks()
        if robust:
            self._distrust_outliers()
        self._move_kinks()
        self._adapt_habits()
        self._add_kink()
        self._left_out = self.fit.left_out  # while it still counts the freedom of the kinks to move
        self._settle_kinks()

    def beats(self, other: "Selection") -> bool:
        near = self._sample.weights(NEAR) * np.minimum(self._trust, other._trust)
        return bool(near @ self._left_out**2 < near @ other._left_out**2)

    def _use(self, kinks: Floats, movable: bool = True) -> None:
        sample = self._sample
        self.kinks, self.terms, self.groups = kinks, sample.terms, sample.basis.groups
        if len(kinks):
            fixed = kink_terms(kinks, sample.z), np.full(len(kinks), KINK)
            terms, groups = movable_terms(kinks, sample.z) if movable else fixed
            self.terms, self.groups = np.hstack([self.terms, terms]), np.append(self.groups, groups)

    def _fitted(self, habits: Floats, start: Regression | None) -> Regression:
        weights = self._sample.weights(habits[0]) * self._trust
        return Regression(self.terms, self.groups, self._values, weights, self._gaps, habits[1], start)

    def _distrust_outliers(self) -> None:
        typical = self._sample.distances <= max(self.habits[0], NEAR)
        for _ in range(2):
            errors = self.fit.standardised / np.sqrt(self._trust)
            shares = (np.abs(clipped(errors, typical, 2.5)) + 1e-150) / (np.abs(errors) + 1e-150)
            if np.all(shares > 0.6 * self._trust):
                return
            self._trust = np.maximum(shares, 1e-6) ** np.where(typical, 1.5, 2)
            self.fit = self._fitted(self.habits, self.fit)

    def _adapt_habits(self) -> None:
        """Take the neighbours that better predict each near trial from all the others."""
        near = self._sample.weights(NEAR) * self._trust
        for notches in _NOTCHES:
            for notch in notches:
                habits = np.clip(self.habits * notch, _LEAST_HABITS, self._most)
                if np.any(habits != self.habits):
                    rival = self._fitted(habits, self.fit)
                    if near @ rival.left_out**2 < near @ self.fit.left_out**2:
                        self.fit, self.habits = rival, habits
                        break

    def _move_kinks(self, movable: bool = True) -> None:
        if len(self.kinks):
            self._use(moved(self.kinks, self.fit.coefficients[len(self._sample.basis.groups) :]), movable)
            self.fit = self._fitted(self.habits, self.fit)

    def _add_kink(self) -> bool:
        """Look across each variable, and across the directions in which the polynomial bends."""
        sample, size = self._sample, self._sample.basis.size
        needed = _TRIALS_PER_TERM * (self.fit.complexity + size + 3)
        if not size or len(self.kinks) >= most_kinks(size) or self.fit.weights.sum() < needed:
            return False
        bends = np.linalg.eigh(sample.basis.curvature(self.fit.coefficients))[1].T
        tried = candidates(np.vstack([sample.axes, bends]))
        scores = self.fit.scores(kink_terms(tried, sample.z))
        if scores.max() > _TO_ADD:
            self._use(np.vstack([self.kinks, tried[scores.argmax()]]))
            self.fit = self._fitted(self.habits, None)
            self._move_kinks()
        return bool(scores.max() > _TO_ADD)

    def _settle_kinks(self) -> None:
        """Fix the kinks in place, and drop the weakest until all stand out."""
        self._move_kinks(movable=False)
        while len(self.kinks):
            own = self.groups == KINK
            evidence = np.abs(self.fit.coefficients[own]) / np.sqrt(self.fit.doubts[own])
            if evidence.min() > _TO_KEEP:
                return
            self._use(np.delete(self.kinks, evidence.argmin(), axis=0), movable=False)
            self.fit = self._fitted(self.habits, self.fit)
