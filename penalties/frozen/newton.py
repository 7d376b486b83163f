"""The inner solve of every round: Newton's method on a merit, within the bounds."""

import math
from typing import Literal, NamedTuple

import numpy as np

from quasigrad.penalties.frozen.expansion import Expansion
from quasigrad.penalties.frozen.merits import Merit
from quasigrad.penalties.frozen.model import Model
from quasigrad.penalties.frozen.step import LocalModel, Step
from quasigrad.problem.evaluate import Floats

_MOST_STEPS = 200
_UNDAMPED = 1e12
_FAR = 1e13
_ROUNDING = 1e-15


class Descent(NamedTuple):
    """`remainder` is the gain that Newton's model still promised at the end."""

    end: Literal["minimum", "ran off", "stuck"]
    x: Floats
    here: Expansion
    remainder: float


def descend(model: Model, merit: Merit, x: Floats, tolerance: float, accuracy: float = 1e-12) -> Descent:
    """Step until less can be gained than `tolerance`, or than `accuracy` times the merit."""
    here, radius, gain = model.expand(x), 1.0, math.inf
    horizon = _FAR * model.reach(model.origin)
    for _ in range(_MOST_STEPS if model.exact else _MOST_STEPS + 20 * model.size):
        if not here.is_sound:
            break
        search = _Search(model, merit, x, here)
        size = min(abs(search.value), float(search.weights @ model.scales))
        enough = tolerance + accuracy * size + search.noise
        step = damped = search.local.step(here.values, radius)
        if step.gain <= enough:
            step = search.local.step(here.values, _UNDAMPED)
        gain = step.gain
        found = search.along(step) if gain > enough else None
        if found is None and gain > enough:
            if step is damped and radius > 1e-6:
                radius = 1e-3 * min(radius, float(np.linalg.norm(step.move)), 1.0)
                continue
            # Formulas that cancel inside have more rounding error than their slopes show.
            if damped.gain > enough + 1e-9 * size:
                break
        found = found or search.out_of_saddle(step, enough)
        if found is None:
            x = search.last(step if gain <= enough else damped)
            return Descent(
                "minimum", x, final if (final := model.expand(x)).is_sound else here, min(gain, enough)
            )
        x, length = found.x, found.length
        if found.value == -math.inf:
            return Descent("ran off", x, here, math.inf)
        here, model.latest = model.expand(x), x
        if ((np.abs(x) > horizon).any() and search.value - found.value > 1e-6 * size) or found.value < -1e100:
            return Descent("ran off", x, here, math.inf)
        if length >= 1:
            radius = min(10 * length * radius, _UNDAMPED)
        elif model.exact:
            radius = max(
                0.01 * radius if step is damped else 0, 2 * length * float(np.linalg.norm(step.move))
            )
    return Descent("stuck", x, here, gain)


class _Trial(NamedTuple):
    x: Floats
    length: float
    value: float
    values: Floats


class _Search:
    """Trials of steps from one point."""

    def __init__(self, model: Model, merit: Merit, x: Floats, here: Expansion) -> None:
        self._model, self._merit, self._x, self._here = model, merit, x, here
        self.value, first = merit(here.values), merit.slopes(here.values).first
        self.weights = np.abs(first)
        self.noise = _ROUNDING * float(self.weights @ here.magnitudes)
        self._reach = reach = model.reach(x)
        self._lower, self._upper = (model.lower - x) / reach, (model.upper - x) / reach
        self._slopes = here.slopes * reach
        hessian = model.hessian(here, first) * reach * reach[:, None]
        self.local = LocalModel(merit, self._slopes, hessian, self._lower, self._upper)

    def _trial(self, move: Floats, length: float = 1.0) -> _Trial:
        model, move = self._model, length * move
        x = model.clip(self._x + move * self._reach)
        x = np.where(move <= self._lower, model.lower, np.where(move >= self._upper, model.upper, x))
        values = model.values(x)
        value = self._merit(values) if np.isfinite(values[1:]).all() and np.isfinite(x).all() else math.inf
        return _Trial(x, length, math.inf if math.isnan(value) else value, values)

    def along(self, step: Step) -> _Trial | None:
        """A point that gains a fair share of what the step promises."""
        trial = self._trial(step.move)
        if self.value - trial.value > 1.15 * step.gain:
            return self._stretched(step.move, trial)
        for attempt in range(60):
            promised = trial.length * step.gain
            if self.value - trial.value >= 0.1 * promised and trial.value < self.value:
                return trial
            if not attempt and (bent := self._corrected(step, trial)):
                return bent
            if promised < 0.01 * self.noise or np.array_equal(trial.x, self._x):
                break
            share = promised / (trial.value - self.value + 2 * promised) if trial.value < math.inf else 0.3
            trial = self._trial(step.move, trial.length * min(max(share, 0.1), 0.5))
        return None

    def _stretched(self, move: Floats, trial: _Trial) -> _Trial:
        for _ in range(12):
            farther = self._trial(move, 2 * trial.length)
            if not farther.value < trial.value:
                break
            trial = farther
        return trial

    def _corrected(self, step: Step, trial: _Trial) -> _Trial | None:
        """The step again, allowing for how the values bent along it, as they do in a curved valley."""
        curved = self._merit.slopes(trial.values).second > 0
        if trial.value == math.inf or not curved.any():
            return None
        move = step.move
        for _ in range(3):
            bent = np.where(curved, trial.values - self._slopes @ move, self._here.values)
            move, before = self.local.step(bent, max(float(np.linalg.norm(step.move)), 1e-12)).move, trial
            trial = self._trial(move)
            if self.value - trial.value >= 0.1 * step.gain:
                return trial
            if not trial.value - self.value < 0.5 * (before.value - self.value):
                break
        return None

    def out_of_saddle(self, step: Step, enough: float) -> _Trial | None:
        if step.trough is not None:
            for length in (1.0, 0.1, 0.01, 1e-3):
                for move in (step.trough, -step.trough):
                    trial = self._trial(move, length)
                    if trial.value < self.value - 10 * enough:
                        return trial
        return None

    def last(self, step: Step) -> Floats:
        """A step too small for the merit to show still corrects the constraints, so it is taken on trust."""
        trial = self._trial(step.move)
        return trial.x if trial.value <= self.value + 100 * self.noise + step.gain else self._x
