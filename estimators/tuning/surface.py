"""One response as a local polynomial. How local it is, and how freely its baseline drifts, are learned."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from quasigrad.estimators.tuning.basis import BOWL, CROSS, SQUARE, Basis
from quasigrad.estimators.tuning.regression import Regression
from quasigrad.problem.evaluate import Floats

# A bandwidth, in typical distances of a trial from the centre, and a drift: see `Baseline`.
FIRST_HABITS = (3.0, 0.01)
_LEAST_HABITS, _MOST_HABITS = (1.0, 1e-5), (60.0, 100.0)
_CHANGES = ((1.5, 1.0), (1 / 1.5, 1.0), (1.0, 1 / 8), (1.0, 8.0))
FARTHEST = 6.0  # bandwidths


class Sample(NamedTuple):
    """Trials in order of time. `repeats` marks those at the same setting as the one before."""

    basis: Basis
    terms: Floats
    distances: Floats
    times: Floats
    recency: Floats
    repeats: NDArray[np.bool_]

    def part(self, kept: NDArray[np.bool_]) -> "Sample":
        columns: list[Any] = [*self[1:-1], self.repeats & np.roll(kept, 1)]
        return Sample(self.basis, *(column[kept] for column in columns))

    def weights(self, bandwidth: float) -> Floats:
        """Each is the inverse of a variance that grows as the square of a cubic model's remainder."""
        return self.recency / (1 + (self.distances / bandwidth) ** 8)


class Surface(NamedTuple):
    """`level` is the value at the centre, averaged over the drift. Doubts are standard errors."""

    level: float
    coefficients: Floats
    fitted: Floats  # at each trial, with the drift of its time
    noise: float  # between repeated trials
    scatter: float  # about the model: noise and lack of fit
    level_doubt: float
    curvature_doubt: float
    habits: Floats


def fit_surface(sample: Sample, values: Floats, habits: Floats, robust: bool) -> Surface | None:
    """None if too few values are numbers. `habits` come from the last fit, and move by one notch."""
    usable = np.abs(values) < 1e150
    if usable.sum() < 3:
        return None
    # After a jump of the centre, the nearest trials stand in for those that are yet to be made.
    nearest = np.sort(sample.distances[usable])[: 2 * sample.basis.size + 4][-1]
    sample = sample._replace(distances=sample.distances / max(1.0, nearest / 1.5))
    usable &= sample.distances < FARTHEST * habits[0]
    fitted = values.copy()
    sample, values = sample.part(usable), values[usable]
    near = sample.weights(1.6)
    middle = float(np.median(values[sample.distances <= 1.6]))
    values = values - middle
    if robust:
        room = 1 + sample.distances**2
        values = room * _clipped(values / room, sample.distances <= 1.6, 20.0)
    unit = float(np.sqrt(near @ values**2 / near.sum())) or float(np.abs(values).max()) or 1e-150
    values = values / unit
    fit, habits = _best_fit(sample, values, near, habits, robust)

    shares = fit.weights / fit.weights.sum()
    terms = np.append(shares @ sample.terms[:, :-1], 0)
    scatter = float(np.sqrt(fit.variance))
    fitted[usable] = middle + unit * (values - fit.residuals)
    groups = sample.basis.groups
    squares = np.eye(len(groups))[groups == SQUARE] + (groups == BOWL)
    bends = (fit.doubt_of(squares) + fit.doubts[groups == CROSS].sum() / 2) / max(len(squares), 1)
    return Surface(
        level=middle + unit * float(shares @ values - terms @ fit.coefficients),
        coefficients=unit * fit.coefficients,
        fitted=fitted,
        noise=unit * _noise(sample, values, fit, scatter),
        scatter=unit * scatter,
        level_doubt=unit * float(np.sqrt(fit.variance * (shares @ shares) + fit.doubt_of(terms))),
        curvature_doubt=unit * float(np.sqrt(bends)),
        habits=habits,
    )


def _best_fit(
    sample: Sample, values: Floats, near: Floats, habits: Floats, robust: bool
) -> tuple[Regression, Floats]:
    """Of the habits and their neighbours, those that best predict each near trial from the others."""
    gaps, trust = np.diff(sample.times), np.ones(len(values))

    def fitted(habits: Floats, start: Regression | None) -> Regression:
        weights = sample.weights(habits[0]) * trust
        return Regression(sample.terms, sample.basis.groups, values, weights, gaps, habits[1], start)

    # Beyond the farthest trial all bandwidths fit alike, and the search would be lost among them.
    most = np.minimum(_MOST_HABITS, [max(1.5 * sample.distances.max(), FIRST_HABITS[0]), np.inf])
    habits = np.minimum(habits, most)
    best = fitted(habits, None)
    for _ in range(2 * robust):
        sizes = np.abs(best.standardised) / np.sqrt(trust) + 1e-150
        kept = np.abs(_clipped(np.copysign(sizes, best.standardised), sample.distances <= habits[0], 2.5))
        if np.all(kept / sizes > 0.6 * trust):
            break
        trust = np.maximum(kept / sizes, 1e-9) ** 1.5
        best = fitted(habits, best)

    def loss(fit: Regression) -> float:
        return float((near * trust) @ fit.left_out**2)

    for pair in (_CHANGES[:2], _CHANGES[2:]):
        for change in pair:
            other = np.clip(habits * change, _LEAST_HABITS, most)
            if np.any(other != habits) and loss(rival := fitted(other, best)) < loss(best):
                best, habits = rival, other
                break
    return best, habits


def _clipped(errors: Floats, typical: NDArray[np.bool_], deviations: float) -> Floats:
    """Clip as tightly as is possible without biasing the mean.

    Glitches and symmetric heavy tails are cut off. Spikes that keep coming on one side belong to the mean.
    """
    limit = deviations * 1.4826 * float(np.median(np.abs(errors[typical]))) if typical.any() else 0.0
    if limit == 0:
        return errors
    while True:
        kept = np.clip(errors, -limit, limit)
        cut = (errors - kept)[typical]
        if abs(cut.sum()) <= 2.5 * np.sqrt(cut @ cut):
            return kept
        limit *= 2


def _noise(sample: Sample, values: Floats, fit: Regression, scatter: float) -> float:
    at = np.flatnonzero(sample.repeats)
    if not len(at):
        return scatter
    changes = (
        values[at] - values[at - 1] - fit.coefficients[-1] * (sample.terms[at, -1] - sample.terms[at - 1, -1])
    )
    squares = np.minimum(changes**2 / 2, 16 * scatter**2)
    return min(scatter, float(np.sqrt(np.average(squares, weights=fit.weights[at]) * (1 + 1 / len(at)))))
