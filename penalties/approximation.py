"""What the adaptive-precision method asks of a problem: values and gradients at some precision."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from quasigrad.problem.evaluate import Floats


class Evaluation(NamedTuple):
    """The cost and the constraints at one point. Either may be NaN outside the formulas' domain.

    `gradient(weights)` is that of `cost + weights @ excess`. It is asked for at most once, and before the
    next evaluation.
    """

    cost: float
    excess: Floats
    gradient: Callable[[Floats], Floats]


class Approximation(ABC):
    """A problem at one precision, in one basis: the least cost within the bounds with `excess <= 0`.

    Constraints marked in `equality` must be 0 instead. Tolerances are absolute, so the cost, the constraints
    and the variables should come scaled to be of order 1.
    """

    lower: Floats
    upper: Floats
    equality: NDArray[np.bool_]
    # Each constraint's weight in the penalty: a quadrature weight, for one that holds along a path.
    shares: Floats | float = 1.0
    # What the rounds report as the precision: a sample size, or the steps of a grid.
    precision: int = 1

    @abstractmethod
    def evaluate(self, x: Floats) -> Evaluation: ...

    def finer(self, x: Floats) -> "Approximation | None":
        """The same variables at the next precision, or None if this one is enough at `x`."""
        return None

    def wider(self) -> "Widening | None":
        """The problem in the next larger basis, or None if there is none."""
        return None


class Widening(NamedTuple):
    """A larger basis, with the maps that carry a point and the multipliers into it."""

    approximation: Approximation
    point: Callable[[Floats], Floats]
    multipliers: Callable[[Floats], Floats]
