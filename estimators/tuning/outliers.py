"""Wild readings."""

import numpy as np
from numpy.typing import NDArray

from quasigrad.problem.evaluate import Floats


def clipped(errors: Floats, typical: NDArray[np.bool_], deviations: float) -> Floats:
    """Clip as tightly as is possible without biasing the mean of the typical errors.

    Glitches and symmetric heavy tails are cut off. Spikes that keep coming on one side belong to the mean.
    """
    limit = deviations * 1.4826 * float(np.median(np.abs(errors[typical]))) if typical.any() else 0.0
    if not limit > 0:
        return errors
    while True:
        kept = np.clip(errors, -limit, limit)
        cut = (errors - kept)[typical]
        if not abs(cut.sum()) > 2.5 * np.sqrt(cut @ cut):
            return kept
        limit *= 2
