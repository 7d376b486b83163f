"""Settings at which the plant fails to give readings, told apart from failures that strike at random."""

import numpy as np
from numpy.typing import NDArray

from quasigrad.problem.evaluate import Floats

# The share of trials that may be lost at the edge of a region where the plant fails.
_ALLOWED = 0.15


def failure_wall(z: Floats, failed: NDArray[np.bool_]) -> tuple[Floats, Floats]:
    """`normal @ z <= room`, as one row or none, from a linear model of the chance of failing."""
    count, size = z.shape
    none = np.zeros((0, size)), np.zeros(0)
    if not size or not 2 <= failed.sum() <= count - 2:
        return none
    middle, rate = z.mean(axis=0), failed.mean()
    offsets = z - middle
    normal = np.linalg.solve(offsets.T @ offsets + np.eye(size), offsets.T @ failed)
    lean = offsets @ normal
    # If failures ignored the setting, this would be chi-squared with `size` degrees of freedom.
    if lean @ failed / (rate * (1 - rate)) < size + 3 * np.sqrt(2 * size):
        return none
    at_random = failed[lean <= np.quantile(lean, 0.3)].mean()
    return normal[None], np.array([at_random + _ALLOWED - rate + normal @ middle])
