"""The default tuning method: local models, and an ellipsoid of trials that takes their shape."""

import numpy as np
from numpy.typing import NDArray

from quasigrad.estimators.tuning.archive import Archive
from quasigrad.estimators.tuning.basis import basis_of
from quasigrad.estimators.tuning.failures import failure_wall
from quasigrad.estimators.tuning.limits import Limits
from quasigrad.estimators.tuning.local_model import LocalModel
from quasigrad.estimators.tuning.method import STATUSES, Method
from quasigrad.estimators.tuning.step import Step, best_step
from quasigrad.estimators.tuning.surface import FIRST_HABITS, Sample, Surface, fit_surface
from quasigrad.problem.evaluate import Floats

MOST_VARIABLES = 200
_LONGEST_ROUND = 100
_DOUBT = 0.5
_PRICE = 1.5
_COOLING = 1 / 3
_GAIN_SHARE = 0.3
_MOST_SHRINKING = 0.7
_MOST_GROWTH = 1.6
_RADIUS = 1.5
_DAMPING = 0.5
_WALL = 3.0
_MISFIT = 1.0
_FIRST_WIDTH = 0.1
_RATE = 0.5
_SIZE_POWER = 0.0


class AutoTuner(Method):
    """Trials come in frames: the centre twice, then both ends of each axis of a randomly turned cross.

    The repeat measures pure noise, and opposite neighbours cancel drift and even terms in the slope.
    """

    SAVED = (*Method.SAVED, "axes", "habits", "fresh", "due", "cross")

    def __init__(self, limits: Limits, archive: Archive, seed: int) -> None:
        super().__init__(limits, archive, seed)
        scale = limits.scale
        self._units = np.where(scale > 0, scale, 1.0)
        self._widest = np.minimum(np.where(limits.bounded, 0.25, 1e4) * self._units, limits.problem.max_move)
        self.axes = self._bounded(limits.free_axes(_FIRST_WIDTH * scale))
        self._size = self.axes.shape[1]
        self._basis = basis_of(self._size)
        self._frame = 2 * self._size + 2
        self._shortest_round = max(min(self._frame, 24), 4)
        self.habits = np.tile(FIRST_HABITS, (len(self.averages), 1))
        self.fresh, self.due = 0, self._shortest_round
        self.cross = np.eye(self._size)

    def propose(self) -> Floats:
        frame, place = divmod(self.proposed, self._frame)
        self.proposed += 1
        if place == 0:
            generator = self.generator(frame)
            turned, triangle = np.linalg.qr(generator.standard_normal((self._size, self._size)))
            # Unequal arms tell a slope from a cubic term.
            arms = np.sqrt(self._size * generator.uniform(0.5, 1.5, self._size)) * np.sign(np.diag(triangle))
            self.cross = np.ascontiguousarray((turned * arms).T)
        if place < 2:
            return self.limits.project(self.centre)
        offset = (self.axes * self.cross[place // 2 - 1]).sum(axis=1)
        return self.limits.project(self.centre + (-offset if place % 2 else offset))

    def learn(self, tag: int) -> None:
        self.fresh += 1
        if self.fresh >= self.due:
            if not self._retreat():
                self._advance()
            self.fresh = 0

    def restate(self) -> None:
        model = self._model(0.0, self.habits.copy())[0] if self.archive.count else None
        self.averages = np.full(len(self.averages), np.nan) if model is None else model.levels

    def inherit(self, other: Method, source: NDArray[np.int64]) -> None:
        assert isinstance(other, AutoTuner)
        widths = np.linalg.norm(other.axes, axis=1)[source]
        known = (source >= 0) & (widths > 0)
        axes = self.limits.free_axes(np.where(known, widths, _FIRST_WIDTH * self.limits.scale))
        if np.array_equal(source, np.arange(len(other.axes))) and axes.shape == other.axes.shape:
            units = self._units[:, None]
            within = np.linalg.lstsq(axes / units, other.axes / units)[0]
            if np.allclose(axes @ within / units, other.axes / units, rtol=0, atol=1e-12):
                axes, self.cross = other.axes, other.cross.copy()
        self.axes = self._bounded(axes) if axes.shape == self.axes.shape else self.axes
        if self.habits.shape == other.habits.shape:
            self.habits = other.habits.copy()
        self.fresh = other.fresh
        super().inherit(other, source)

    def _retreat(self) -> bool:
        """If a whole round failed, go back to the last setting that worked, or look farther for one."""
        _, settings, readings = self.archive.in_order()
        worked = np.flatnonzero(~np.isnan(readings).any(axis=1))
        if len(worked) and worked[-1] >= len(settings) - self.fresh:
            return False
        if not len(worked):
            self.axes = self._bounded(self.axes * _MOST_GROWTH)
        elif not np.array_equal(safe := self.limits.project(settings[worked[-1]]), self.centre):
            self.axes = self._bounded(self.axes * _MOST_SHRINKING)
            self.adopt(safe)
        self.due = self._shortest_round
        return True

    def _advance(self) -> None:
        radius = _RADIUS * np.sqrt(self._size)
        model, near = self._model(radius, self.habits)
        if model is None:
            return
        damping = _DAMPING * model.spread(np.ones(1), "curvature_doubt")
        step = best_step(model, self._size, radius, model.equal, damping)
        travelling = bool(np.linalg.norm(step.z) > 0.9 * radius)
        self.averages = model.averages(step.z)
        rows = len(self.prices)
        self.prices = np.full(rows, np.nan) if step.restoring else step.merit[1 : rows + 1]
        self.centre = self.limits.project(self.centre + self.axes @ step.z)
        self.status = STATUSES.index(self._status(model, step, travelling))
        if self._size:
            self.axes = self._bounded(self.axes @ self._stretch(model, step))
        self.due = int(np.clip(0 if travelling else near // 10, self._shortest_round, _LONGEST_ROUND))

    def _model(self, radius: float, habits: Floats) -> tuple[LocalModel | None, int]:
        """The model about the centre, if there is enough to fit, and how many trials are near."""
        ids, settings, readings = self.archive.in_order()
        measured = ~np.isnan(readings).any(axis=1)
        units = self._units
        z = (settings - self.centre) / units @ np.linalg.pinv(self.axes / units[:, None]).T
        # Trials made before an equality or a fixed value changed lie off the ellipsoid's plane.
        aside = (settings - self.centre - z @ self.axes.T) / (_FIRST_WIDTH * units)
        distances = np.sqrt(((z * z).sum(axis=1) + (aside * aside).sum(axis=1)) / max(self._size, 1))
        ids, settings, readings = ids[measured], settings[measured], readings[measured]
        if len(ids) < 3:
            return None, 0
        sample = Sample(
            self._basis,
            self._basis.at(z[measured], (ids - ids[-1]) / (ids[-1] - ids[0])),
            distances[measured],
            ids,
            self.archive.recency(ids),
            np.append(False, (settings[1:] == settings[:-1]).all(axis=1)),
        )
        surfaces: list[Surface] = []

        def fit(index: int, values: Floats, is_tail: bool) -> Floats:
            surface = fit_surface(sample, values, habits[index], robust=not is_tail)
            if surface is None:
                return values
            surfaces.append(surface)
            habits[index] = surface.habits
            return surface.fitted

        self.landscape.fit_each(settings, readings, sample.weights(2.0) + 1e-300, fit)
        if len(surfaces) < len(habits):
            return None, 0
        problem = self.limits.problem
        walls = np.vstack([self.axes, -self.axes])
        room = np.append(problem.upper - self.centre, self.centre - problem.lower)
        reached = room < radius * np.linalg.norm(walls, axis=1)
        near = distances < 2
        edge, margin = failure_wall(z[near], ~measured[near]) if radius else (walls[:0], room[:0])
        walls, room = np.vstack([walls[reached], edge]), np.append(room[reached], margin)
        model = LocalModel(self.landscape, self._basis, surfaces, self.centre, self.axes, walls, room)
        return model, int(near.sum())

    def _stretch(self, model: LocalModel, step: Step) -> Floats:
        """Rescale the axes so that a typical trial costs the same along each: no more than learning needs."""
        merit, size = step.merit, self._size
        used = merit != 0
        before, (after, slopes) = model(0 * step.z)[0], model(step.z)
        gain = abs(merit[used] @ (before - after)[used])
        noise, scatter = model.spread(merit, "noise"), model.spread(merit, "scatter")
        count = min(self.archive.count, self.archive.capacity)
        price = max(
            _PRICE
            * noise
            * count**-_COOLING
            * size**_SIZE_POWER
            * (noise / scatter if noise else 0) ** _MISFIT,
            _GAIN_SHARE * gain / size,
        )
        bends, turns = np.linalg.eigh(model.curvature(merit, step.z))
        bends = np.maximum(np.abs(bends) - _DOUBT * model.spread(merit, "curvature_doubt"), 0)
        if not np.isfinite(price) or not np.isfinite(slopes[used]).all():
            return np.eye(size)
        if bends.max() == 0 and price == 0:
            return np.eye(size) * _MOST_GROWTH
        price = max(price, 1e-3 * bends.max())
        # Against a binding constraint the cost rises in proportion to the distance, not its square.
        pushes = (merit[used, None] * slopes[used])[0 if step.restoring else 1 :] / (_WALL * price)
        crowding, turns = np.linalg.eigh((turns * (bends / price)) @ turns.T + pushes.T @ pushes)
        factors = np.clip(np.maximum(crowding, 1e-9) ** (-_RATE / 2), _MOST_SHRINKING, _MOST_GROWTH)
        return np.asarray((turns * factors ** min(1, np.sqrt(self.fresh / self._frame))) @ turns.T)

    def _bounded(self, axes: Floats) -> Floats:
        """The ellipsoid, no wider than is polite and no thinner than rounding allows."""
        thinnest = np.minimum(1e-7 * self._units + 1e-11 * np.abs(self.centre), 0.01 * self._widest)
        for units, lowest, highest in ((self._widest, 0, 1), (thinnest, 1, np.inf)):
            left, sizes, right = np.linalg.svd(axes / units[:, None], full_matrices=False)
            if np.any((sizes < lowest) | (sizes > highest)):
                axes = units[:, None] * (left * np.clip(sizes, lowest, highest)) @ right
                axes[self.limits.scale == 0] = 0
        return np.ascontiguousarray(axes)

    def _status(self, model: LocalModel, step: Step, travelling: bool) -> str:
        if travelling:
            far = np.abs(self.centre - self.limits.problem.start) > 1e6 * self._units
            return "unbounded" if far.any() and not step.restoring else "running"
        values = model(step.z)[0][1 : len(model.doubts)]
        broken = np.where(self.landscape.equal, np.abs(values), values) > 5 * model.doubts[1:]
        settled = self.archive.count >= 5 * self._frame
        return "infeasible" if step.restoring and settled and broken.any() else "running"
