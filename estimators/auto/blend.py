"""Weighs the experts of tracking by what each has lately paid: exponential weights on a bounded regret."""

import math

import numpy as np

from quasigrad.problem.native.primitives import finite, kernel, total
from quasigrad.problem.native.struct import Floats, Struct

# A record moves a regret by this share of the expert's loss over the blend's, in units of the scatter. So an
# expert that is usually better takes the lead within tens of records, and luck alone hardly moves it.
_LEARNING_RATE = 0.1
_SCATTER_RECORDS, _REGRET_RECORDS = 100, 1000  # over which each fades
_MOST_REGRET = 12.0  # an expert this far behind has no weight, and falls no further, so it can soon come back
_EVEN_SHARE = 0.1  # of the scatter that counts all experts alike, so that it does not vanish under one leader


class Blend(Struct):
    count: int
    losses: Floats  # on the newest record; NaN for an expert whose decision gave it no value
    regrets: Floats  # each expert's faded loss over the best one's
    weights: Floats
    scatter: float  # how much the experts' losses usually differ on a record
    records: int
    leader: int

    SAVED = ("regrets", "weights", "scatter", "records", "leader")


def new_blend(count: int) -> Blend:
    losses, regrets, weights = np.zeros((3, count))
    weights[0] = 1
    return Blend(count=count, losses=losses, regrets=regrets, weights=weights)


@kernel
def _mixed_loss(blend: Blend) -> float:
    """The weighted loss of the experts that have one, after which the scatter is brought up to date."""
    losses, mixed, mass, scatter = blend.losses, 0.0, 0.0, 0.0
    for expert in range(blend.count):
        if finite(losses[expert]):
            mixed, mass = mixed + blend.weights[expert] * losses[expert], mass + blend.weights[expert]
    if not mass > 0:
        return math.nan
    for expert in range(blend.count):
        if finite(losses[expert]):
            share = blend.weights[expert] / mass + _EVEN_SHARE / blend.count
            scatter += share * abs(losses[expert] - mixed / mass)
    blend.records += 1
    blend.scatter += (scatter - blend.scatter) / min(blend.records, _SCATTER_RECORDS)
    return mixed / mass


@kernel
def reweigh(blend: Blend) -> None:
    regrets, weights, mixed, best = blend.regrets, blend.weights, _mixed_loss(blend), math.inf
    for expert in range(blend.count):
        step = _LEARNING_RATE * (blend.losses[expert] - mixed) / blend.scatter
        if not finite(step):
            step = 0.0 if finite(blend.losses[expert]) else 2 * _MOST_REGRET
        regrets[expert] += step - regrets[expert] / _REGRET_RECORDS
        if regrets[expert] < best:
            best, blend.leader = regrets[expert], expert
    for expert in range(blend.count):
        regrets[expert] = min(regrets[expert] - best, _MOST_REGRET)
        weights[expert] = math.exp(-regrets[expert]) - math.exp(-_MOST_REGRET)
    mass = total(weights, blend.count)
    for expert in range(blend.count):
        weights[expert] /= mass
