"""The penalised cost that one round of the adaptive-precision method minimises."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from quasigrad.penalties.approximation import Approximation
from quasigrad.problem.evaluate import Floats


class Probe(NamedTuple):
    """A point, and all that is known there. Outside the formulas' domain `value` is infinite."""

    x: Floats
    value: float
    gradient: Floats
    # Minus the gradient, without the components that push against a bound.
    downhill: Floats
    cost: float
    violation: float
    multipliers: Floats
    # How far the constraints are from holding with no multiplier on a slack one.
    mismatch: float

    @property
    def stationarity(self) -> float:
        return float(np.linalg.norm(self.downhill))


class OutOfBudget(Exception):
    pass


@dataclass
class Budget:
    limit: int
    spent: int = 0

    def spend(self) -> None:
        if self.spent >= self.limit:
            raise OutOfBudget
        self.spent += 1


@dataclass(frozen=True)
class Merit:
    """The cost plus `penalty / 2` times the squared violations, each shifted by `shifts / penalty`."""

    approximation: Approximation
    penalty: float
    shifts: Floats
    budget: Budget

    def clip(self, x: Floats) -> Floats:
        return np.minimum(np.maximum(x, self.approximation.lower), self.approximation.upper)

    def unblocked(self, x: Floats, direction: Floats) -> Floats:
        """The direction, without the components that would leave the bounds at once."""
        blocked = np.where(direction < 0, x <= self.approximation.lower, x >= self.approximation.upper)
        return np.where(blocked, 0.0, direction)

    def at(self, x: Floats) -> Probe:
        self.budget.spend()
        equality, shares = self.approximation.equality, self.approximation.shares
        cost, excess, gradient_of = self.approximation.evaluate(x)
        felt = np.where(equality, excess, np.maximum(excess, -self.shifts / self.penalty))
        value = cost + float((shares * felt) @ (self.shifts + 0.5 * self.penalty * felt))
        if math.isfinite(value):
            multipliers = self.shifts + self.penalty * excess
            multipliers = np.where(equality, multipliers, np.maximum(multipliers, 0))
            gradient = gradient_of(shares * multipliers)
            if math.isfinite(gradient @ gradient):
                violation = float(np.where(equality, np.abs(excess), excess).max(initial=0))
                downhill, mismatch = self.unblocked(x, -gradient), float(np.abs(felt).max(initial=0))
                return Probe(x, value, gradient, downhill, cost, violation, multipliers, mismatch)
        unknown = np.full(len(x), math.nan)
        return Probe(x, math.inf, unknown, unknown, cost, math.inf, self.shifts, math.inf)
