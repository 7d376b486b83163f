"""How a point stands against a problem, as every method reports it."""

from collections.abc import Sequence
from typing import NamedTuple

from quasigrad.problem.evaluate import Floats


class Standing(NamedTuple):
    """`cost` is what is minimised. Each constraint has an array in `excesses` and in `prices`.

    A price is the multiplier in cost + price * excess. NaN marks a value that is not known yet.
    """

    x: Floats
    cost: float
    excesses: list[Floats]
    prices: list[Floats]
    status: str
    penalty: float = 0.0
    memory: float | None = None  # these three only when tracking
    realised: Sequence[Floats] = ()
    warnings: Sequence[str] = ()
