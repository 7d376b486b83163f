"""Watches a stream for a change of regime with River's ADWIN.

The signal is each block's mean cost and gradient at one fixed reference point. It holds still for as long
as the data's distribution does, whatever the iterate is doing, and it moves when the optimum moves.
"""

from typing import Any

import numpy as np

from quasigrad.estimators.team import Team
from quasigrad.problem.errors import StateError
from quasigrad.problem.native.struct import Arrays, Floats

BLOCK = 32
KEPT_BLOCKS = 2  # of the new regime, when the old one is dropped
_CALIBRATION_BLOCKS = 8
_MOST_CHANNELS = 16
_MOST_SIGNALS = 1024
_LARGEST_SCORE = 6.0
_CONFIDENCE = 1e-6  # each of many channels is tested after every block, for months


class DriftWatch:
    def __init__(self, width: int) -> None:
        self._recent = np.empty((0, width))  # the last whole blocks, then the one being filled
        self._filled = 0
        self.reset()

    def reset(self) -> None:
        self._reference = np.empty(0)
        self._signals: list[Floats] = []
        self._scaling = np.empty((2, 0))
        self._detectors: list[Any] = []

    def feed(self, team: Team, rows: Floats) -> int:
        """Pass the rows on to the team, and return how many drifts they showed."""
        drifts = 0
        while len(rows):
            part, rows = rows[: BLOCK - self._filled], rows[BLOCK - self._filled :]
            team.advance(part.ctypes.data, len(part))
            self._recent = np.concatenate([self._recent, part])[-KEPT_BLOCKS * BLOCK :]
            self._filled = (self._filled + len(part)) % BLOCK
            if self._filled == 0 and self._has_drifted(team):
                team.forget(self._recent)
                self.reset()
                drifts += 1
        return drifts

    def _has_drifted(self, team: Team) -> bool:
        if not len(self._reference):
            self._reference = team.main.core.x.copy()
            return False
        sums = team.main.sums_over(self._reference, self._recent[-BLOCK:], np.ones(BLOCK))
        if not np.isfinite(sums).all():
            self.reset()
            return False
        self._signals.append(np.bincount(np.arange(len(sums)) % _MOST_CHANNELS, sums).astype(float))
        if len(self._signals) == _CALIBRATION_BLOCKS or len(self._signals) == _MOST_SIGNALS:
            self._signals = self._signals[-_MOST_SIGNALS // 2 :]
            centre = np.mean(self._signals, axis=0)
            self._scaling = np.array([centre, np.std(self._signals, axis=0) + 1e-9 * np.abs(centre) + 1e-300])
            self._rebuild()
            return False
        return self._update(self._signals[-1]) if self._detectors else False

    def _update(self, signal: Floats) -> bool:
        # ADWIN's bound has an absolute term, so it needs scores that are free of units.
        with np.errstate(over="ignore"):
            scores = np.clip((signal - self._scaling[0]) / self._scaling[1], -_LARGEST_SCORE, _LARGEST_SCORE)
        for detector, score in zip(self._detectors, scores.tolist(), strict=True):
            detector.update(score)
        return any(detector.drift_detected for detector in self._detectors)

    def _rebuild(self) -> None:
        """ADWIN's state is a function of its inputs, so those are what is saved."""
        from river.drift import ADWIN

        self._detectors = [ADWIN(delta=_CONFIDENCE, clock=1, min_window_length=4) for _ in self._scaling[0]]
        for signal in self._signals:
            self._update(signal)

    def saved(self) -> Arrays:
        return {
            "recent": self._recent,
            "filled": np.array(self._filled),
            "reference": self._reference,
            "signals": np.array(self._signals),
            "scaling": self._scaling,
        }

    def restore(self, saved: Arrays, team: Team) -> None:
        if saved["recent"].shape[1:] != self._recent.shape[1:] or len(saved["reference"]) not in (
            0,
            team.main.core.size,
        ):
            raise StateError("its drift watch does not fit the problem")
        self._recent, self._reference, self._scaling = saved["recent"], saved["reference"], saved["scaling"]
        self._filled, self._signals = int(saved["filled"]), list(saved["signals"])
        if self._scaling.size:
            self._rebuild()
