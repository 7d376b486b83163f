"""Hands-off tuning cuts the sensor stream into a settling period and a measuring period for each trial."""

import numpy as np

from quasigrad.problem.evaluate import Floats
from quasigrad.problem.model import Problem

_BLOCK = 4096


class Period:
    """The progress of the current trial."""

    SAVED = ("seen", "total")

    def __init__(self, problem: Problem) -> None:
        tuning = problem.spec.tuning
        self._settle, self._average = tuning.settle, tuning.average or 1
        self._echo = None if tuning.echo is None else problem.names[tuning.echo].index[0]
        self.seen, self.total = 0, np.zeros(len(problem.columns))

    def restart(self) -> None:
        self.seen, self.total = 0, np.zeros(len(self.total))

    def take(self, rows: Floats, trial: int) -> tuple[int, Floats | None]:
        """How many of the leading rows were taken, and the trial's mean readings if they complete it."""
        wanted = self._settle + self._average - self.seen
        if self._echo is None:
            own = rows[:wanted]
            taken = len(own)
        else:
            block = rows[:_BLOCK]
            places = np.flatnonzero(block[:, self._echo] == trial)[:wanted]
            own = block[places]
            taken = int(places[-1]) + 1 if len(own) == wanted else len(block)
        settled = own[max(self._settle - self.seen, 0) :]
        # A running sum adds in the same order however the stream is cut into batches.
        self.total = np.cumsum(np.vstack([self.total, settled]), axis=0)[-1].copy()
        self.seen += len(own)
        return taken, self.total / self._average if len(own) == wanted else None
