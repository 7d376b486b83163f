"""Weighs the experts of tracking by what each has lately paid: exponential weights on a bounded regret."""

import math

import numpy as np

from quasigrad.problem.native.primitives import finite, kernel, total
from quasigrad.problem.native.struct import Floats, Struct

# A record moves a regret by this share of the expert's loss over the blend's, in units of the scatter. So an
# expert that is usually better takes the lead within tens of records, and luck alone hardly moves it.
_LEARNING_RATE = 0.15
_FADING_RECORDS = (
    1000  # for regrets and the scatter: enough to remember the rare records that a tail is about
)
_MOST_REGRET = 10.0  # an expert this far behind has no weight, and falls no further, so it can soon come back
# Without evidence, each shorter memory is this far behind the one before, so steady streams keep a long one.
_HANDICAP = 1.0
# A gap counts toward the scatter up to these sizes, so that a glitch neither blinds the blend nor overflows.
_MOST_SCATTERS, _LARGEST_GAP = 20.0, 1e150
_EARLY_FADING_PARTS = 8  # until then, the scatter is that of one part in so many of the records
_EVEN_SHARE = 0.1  # of the scatter that counts all experts alike, so that it does not vanish under one leader


class Blend(Struct):
    count: int
    losses: Floats  # on the newest record; NaN for an expert whose decision gave it no value
    regrets: Floats  # each expert's faded loss over the best one's
    weights: Floats
    variance: float  # of the experts' losses on a record; its root is the scatter
    records: int
    leader: int

    SAVED = ("regrets", "weights", "variance", "records", "leader")


def new_blend(count: int) -> Blend:
    losses, weights = np.zeros((2, count))
    regrets = _HANDICAP * np.maximum(np.arange(count) - 1.0, 0)
    weights[0] = 1
    return Blend(count=count, losses=losses, regrets=regrets, weights=weights)


@kernel
def _mixed_loss(blend: Blend) -> float:
    """The weighted loss of the experts that have one, after which the variance is brought up to date."""
    losses, mixed, mass, variance = blend.losses, 0.0, 0.0, 0.0
    for expert in range(blend.count):
        if finite(losses[expert]):
            mixed, mass = mixed + blend.weights[expert] * losses[expert], mass + blend.weights[expert]
    if not mass > 0:
        return math.nan
    largest = _MOST_SCATTERS * math.sqrt(blend.variance) if blend.variance > 0 else _LARGEST_GAP
    for expert in range(blend.count):
        if finite(losses[expert]):
            share = blend.weights[expert] / mass + _EVEN_SHARE / blend.count
            variance += share * min(abs(losses[expert] - mixed / mass), largest) ** 2
    blend.records += 1
    blend.variance += (variance - blend.variance) / min(
        1 + blend.records // _EARLY_FADING_PARTS, _FADING_RECORDS
    )
    return mixed / mass


@kernel
def reweigh(blend: Blend) -> None:
    regrets, weights, mixed, best = blend.regrets, blend.weights, _mixed_loss(blend), math.inf
    for expert in range(blend.count):
        step = _LEARNING_RATE * (blend.losses[expert] - mixed) / math.sqrt(blend.variance)
        if not finite(step):
            step = 0.0 if finite(blend.losses[expert]) else 2 * _MOST_REGRET
        regrets[expert] += step - (regrets[expert] - _HANDICAP * max(expert - 1, 0)) / _FADING_RECORDS
        if regrets[expert] < best:
            best, blend.leader = regrets[expert], expert
    for expert in range(blend.count):
        regrets[expert] = min(regrets[expert] - best, _MOST_REGRET)
        weights[expert] = math.exp(-regrets[expert]) - math.exp(-_MOST_REGRET)
    mass = total(weights, blend.count)
    for expert in range(blend.count):
        weights[expert] /= mass
