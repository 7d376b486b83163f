"""A problem whose cost is known as a formula, as the optimizer runs it."""

import ctypes
import importlib
from typing import Self

import numpy as np

from quasigrad.estimators.descent import prefixed, under
from quasigrad.estimators.standing import Standing
from quasigrad.estimators.team import Team
from quasigrad.problem.model import Problem
from quasigrad.problem.native.struct import Arrays, Floats
from quasigrad.stream.drift import DriftWatch


def rows_at(address: int, count: int, width: int) -> Floats:
    memory = ctypes.cast(address, ctypes.POINTER(ctypes.c_double))
    return np.ctypeslib.as_array(memory, (count, width))


class FormulaSession:
    def __init__(self, problem: Problem, seed: int, team: Team | None = None) -> None:
        self._problem, self._seed = problem, seed
        self.team = team or Team(problem, seed)
        self.drifts = 0
        self._watch = None
        if problem.spec.stream.drift and problem.columns:
            importlib.import_module("river.drift")  # slow, so not in the middle of the stream
            self._watch = DriftWatch(len(problem.columns))

    @property
    def records(self) -> int:
        return self.team.main.core.steps

    @property
    def skipped(self) -> int:
        return self.team.main.core.set_aside

    @property
    def takes_rows_directly(self) -> bool:
        """Whether `take` only passes them to the main descent."""
        return self._watch is None and self.team.is_lone and self.team.tracking is None

    def take(self, address: int, count: int) -> None:
        if self._watch is None or not self.team.main.core.averages:
            self.team.advance(address, count)
        else:
            self.drifts += self._watch.feed(self.team, rows_at(address, count, len(self._problem.columns)))

    def standing(self) -> Standing:
        return self.team.standing()

    def adopt(self, x: Floats) -> None:
        self.team.adopt(x)

    def carried_to(self, problem: Problem) -> Self:
        session = type(self)(problem, self._seed, self.team.carried_to(problem))
        session.drifts = self.drifts
        if self._watch is not None and session.team.main.averages_same_terms(self.team.main):
            session._watch = self._watch
        return session

    def dump(self) -> Arrays:
        watch = {} if self._watch is None else prefixed("watch", self._watch.saved())
        return prefixed("descents", self.team.saved()) | watch | {"drifts": np.array(self.drifts)}

    def load(self, saved: Arrays) -> None:
        self.team.restore(under("descents", saved))
        self.drifts = int(saved["drifts"])
        if self._watch is not None:
            self._watch.restore(under("watch", saved), self.team)
