"""Outcomes pooled in bounded memory, for their cvar: merged into centroids, most finely near the quantile."""

import numpy as np

from quasigrad.problem.native.primitives import at, kernel
from quasigrad.problem.native.struct import Floats, Ints, Struct

CENTROIDS = 384  # up to half as many outcomes are kept exactly
# A centroid may hold this share of the outcomes between it and the quantile, plus this share of the tail.
_COARSENESS, _FINEST = 0.2, 2e-3
_SHRINK = 2.25  # of the gaps in Shell's sort


class Digests(Struct):
    """One for each component of each cvar."""

    levels: Floats
    lengths: Ints
    values: Floats
    weights: Floats

    SAVED = ("lengths", "values", "weights")

    def tail(self, index: int) -> tuple[float, float]:
        """The quantile, and the mean excess over it."""
        values, weights = (array[index, : self.lengths[index]] for array in (self.values, self.weights))
        order = np.argsort(values)
        place = np.searchsorted(np.cumsum(weights[order]), self.levels[index] * weights.sum())
        quantile = values[order[min(place, len(order) - 1)]]
        return quantile, float(np.maximum(values - quantile, 0) @ weights / weights.sum())


def new_digests(levels: Floats) -> Digests:
    values, weights = np.zeros((2, len(levels), CENTROIDS))
    return Digests(levels=levels, lengths=np.zeros(len(levels), np.int64), values=values, weights=weights)


@kernel
def add_outcome(digests: Digests, index: int, value: float) -> None:
    """There must be room, which `compress` makes."""
    place = index * CENTROIDS + digests.lengths[index]
    digests.values[place], digests.weights[place] = value, 1.0
    digests.lengths[index] += 1


@kernel
def _sort(values: Floats, weights: Floats, length: int) -> None:
    gap = length
    while gap > 1:
        gap = max(int(gap / _SHRINK), 1)
        for index in range(gap, length):
            value, weight, place = values[index], weights[index], index
            while place >= gap and values[place - gap] > value:
                values[place], weights[place] = values[place - gap], weights[place - gap]
                place -= gap
            values[place], weights[place] = value, weight


@kernel
def compress(digests: Digests, index: int, count: int) -> float:
    """Merge the centroids of `count` outcomes until half of the room is free. Returns their quantile."""
    values, weights = at(digests.values, index * CENTROIDS), at(digests.weights, index * CENTROIDS)
    length, rank, coarseness = digests.lengths[index], digests.levels[index] * count, _COARSENESS
    _sort(values, weights, length)
    while length > CENTROIDS // 2:
        last, below = 0, 0.0
        for other in range(1, length):
            joint = weights[last] + weights[other]
            distance = max(below - rank, rank - below - joint, 0.0)
            if joint <= coarseness * distance + _FINEST * (count - rank):
                values[last] += (values[other] - values[last]) * weights[other] / joint
                weights[last] = joint
            else:
                last, below = last + 1, below + weights[last]
                values[last], weights[last] = values[other], weights[other]
        length, coarseness = last + 1, 2 * coarseness
    digests.lengths[index], place, below = length, 0, weights[0]
    while below < rank and place + 1 < length:
        place, below = place + 1, below + weights[place + 1]
    return float(values[place])


@kernel
def total_excess(digests: Digests, index: int, threshold: float) -> float:
    excess = 0.0
    for place in range(index * CENTROIDS, index * CENTROIDS + digests.lengths[index]):
        excess += digests.weights[place] * max(digests.values[place] - threshold, 0.0)
    return excess
