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
    foreseen: Floats | None = None
    horizon = model.horizon
    for _ in range(_MOST_STEPS if model.exact else _MOST_STEPS + 20 * model.size):
        if not here.is_sound:
            break
        search = _Search(model, merit, x, here, foreseen)
        size = min(abs(search.value), search.scale)
        enough = tolerance + accuracy * size + search.noise
        step = damped = search.local.step(here.values, radius)
        if step.gain <= enough:
            step = search.local.step(here.values, _UNDAMPED)
        gain = step.gain
        found = search.along(step) if gain > enough else None
        if found is None and foreseen is not None and search.was_misled(foreseen):
            foreseen = None
            continue
        if found is None and gain > enough:
            if step is damped and radius > 1e-6:
                radius = max(1e-3 * min(radius, float(np.linalg.norm(step.move)), 1.0), 1e-12)
                continue
            # Formulas that cancel inside have more rounding error than their slopes show.
            if damped.gain > enough + 1e-9 * size:
                break
        if found is None and (found := search.out_of_saddle(step, enough)):
            x, here, radius, foreseen = found.x, model.expand(found.x), found.length, None
            continue
        if found is None:
            last = search.last(step if gain <= enough else damped)
            final = model.expand(last)
            x, here = (last, final) if final.is_sound else (x, here)
            return Descent("minimum", x, here, min(gain, max(enough, damped.gain)))
        x, length = found.x, found.length
        # Off the floor of a curved valley the merit's own weights overstate its curvature, and steps crawl.
        foreseen = here.values + here.slopes * model.reach(here.x) @ (min(length, 1) * step.move)
        here, model.latest = model.expand(x), x
        still_falling = search.value - found.value > 1e-6 * search.scale
        if found.value < -1e100:
            return Descent("ran off", x, here, math.inf)
        if still_falling and np.any(np.abs(x) > horizon):
            # A weight that separates some records drifts outwards, though the fall comes from the others.
            nearer = model.clip(np.where(np.abs(x) > horizon, 1e-3 * np.sign(x) * horizon, x))
            if not merit(model.values(nearer)) <= found.value + 1e-7 * search.scale:
                return Descent("ran off", x, here, math.inf)
            x, here, foreseen = nearer, model.expand(nearer), None
        if length >= 1:
            radius = min(10 * length * radius, _UNDAMPED)
        elif model.exact:
            radius = max(
                0.01 * radius * (step is damped), 2 * length * float(np.linalg.norm(step.move)), 1e-12
            )
    return Descent("stuck", x, here, gain)


class _Trial(NamedTuple):
    x: Floats
    length: float
    value: float
    values: Floats


class _Search:
    """Trials of steps from one point."""

    def __init__(
        self, model: Model, merit: Merit, x: Floats, here: Expansion, foreseen: Floats | None
    ) -> None:
        self._model, self._merit, self._x, self._here = model, merit, x, here
        self.value, first = merit(here.values), merit.slopes(here.values).first
        self.weights = np.abs(first)
        self.scale = float(self.weights @ model.scales)
        self.noise = _ROUNDING * float(self.weights @ here.magnitudes)
        self._reach = reach = model.reach(x)
        self._lower, self._upper = (model.lower - x) / reach, (model.upper - x) / reach
        self._slopes = here.slopes * reach
        hessian = (
            model.hessian(here, first if foreseen is None else merit.slopes(foreseen).first)
            * reach
            * reach[:, None]
        )
        # At zero, the curvature of a root is as good as infinite, which would pin its variable there.
        pull, on_bound = first @ self._slopes, (self._lower == 0) | (self._upper == 0)
        pinned = np.diag(hessian) > np.where(on_bound, 1e8, 1e30) * self.scale
        pinned &= pull**2 < 1e-8 * self.scale * np.diag(hessian)
        hessian[pinned], hessian[:, pinned] = 0, 0
        self.local = LocalModel(merit, self._slopes, hessian, self._lower, self._upper)

    def was_misled(self, foreseen: Floats) -> bool:
        """Whether the Hessian's weights were too far from the true ones for a verdict to rest on it."""
        error = np.abs(np.abs(self._merit.slopes(foreseen).first) - self.weights) @ self._model.scales
        return bool(error > 0.01 * self.scale)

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
        turn = 0.0 * step.move
        for attempt in range(60):
            promised = trial.length * step.gain
            if self.value - trial.value >= 0.1 * promised and trial.value < self.value:
                return trial
            if not attempt:
                trial, turn = self._corrected(step, trial)
                if self.value - trial.value >= 0.1 * promised:
                    return trial
            if promised < 0.01 * self.noise or np.array_equal(trial.x, self._x):
                break
            share = promised / (trial.value - self.value + 2 * promised) if trial.value < math.inf else 0.3
            length = trial.length * min(max(share, 0.3 if turn.any() else 0.1), 0.5)
            trial = self._trial(step.move + length * turn, length)
        return None

    def _stretched(self, move: Floats, trial: _Trial) -> _Trial:
        for _ in range(12):
            farther = self._trial(move, 2 * trial.length)
            if not farther.value < trial.value:
                break
            trial = farther
        return trial

    def _corrected(self, step: Step, trial: _Trial) -> tuple[_Trial, Floats]:
        """The step again, allowing for how the values bent along it, and the turn that this gives it."""
        curved, move = self._merit.slopes(trial.values).second > 0, step.move
        for _ in range(3 if trial.value < math.inf and curved.any() else 0):
            bent = np.where(curved, trial.values - self._slopes @ move, self._here.values)
            tried = self.local.step(bent, step.radius).move
            again = self._trial(tried)
            if not again.value - self.value < 0.5 * (trial.value - self.value):
                break
            trial, move = again, tried
            if self.value - trial.value >= 0.1 * step.gain:
                break
        return trial, move - step.move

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
