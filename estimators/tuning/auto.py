"""The default tuning method. Each round fits local models, moves the centre and reshapes the trials."""

import numpy as np
from numpy.typing import NDArray

from quasigrad.estimators.core import STATUSES
from quasigrad.estimators.tuning import ellipsoid
from quasigrad.estimators.tuning.archive import Archive
from quasigrad.estimators.tuning.limits import Limits
from quasigrad.estimators.tuning.local_model import LocalModel
from quasigrad.estimators.tuning.method import ON_THE_WAY, Method
from quasigrad.estimators.tuning.selection import FIRST_HABITS, most_kinks
from quasigrad.estimators.tuning.step import Step, best_step
from quasigrad.estimators.tuning.survey import Survey
from quasigrad.problem.evaluate import Floats

MOST_VARIABLES = 200
_LONGEST_ROUND = 100
_BOLD_EVERY = 3  # rounds
_RADIUS = 1.5  # of a step, in typical distances of a trial from the centre
# Plants often turn bad at a bound, so a move covers only this share of the way to one, until it is close.
_APPROACH, _CLOSE = 0.7, 0.3


class AutoTuner(Method):
    """Trials come in frames: the centre twice, then both ends of each arm of a randomly turned cross.

    The repeat measures pure noise, and opposite neighbours cancel drift and even terms in the slope.
    """

    SAVED = (*Method.SAVED, "axes", "cross", "habits", "kinks", "rounds", "due", "since", "fresh", "current")

    def __init__(self, limits: Limits, archive: Archive, seed: int) -> None:
        super().__init__(limits, archive, seed)
        self.axes = ellipsoid.first_axes(limits)
        self._size = self.axes.shape[1]
        self._frame = 2 * self._size + 2
        self._shortest_round = max(min(self._frame, 24), 4)
        self.cross = np.eye(self._size)
        self.habits = np.tile(FIRST_HABITS, (len(self.averages), 1))
        self.kinks = np.zeros((len(self.averages), most_kinks(self._size), len(self.centre) + 2))
        self.rounds, self.due = 0, self._shortest_round
        # The first tag of this round, the trials told during it, and how many of those it proposed itself.
        self.since = self.fresh = self.current = 0

    def propose(self) -> Floats:
        self._end_round_if_due()
        frame, place = divmod(self.proposed, self._frame)
        self.proposed += 1
        if place == 0:
            generator = self.generator(frame)
            turned, triangle = np.linalg.qr(generator.standard_normal((self._size, self._size)))
            # Unequal arms tell a slope from a cubic term.
            arms = np.sqrt(self._size * generator.uniform(0.5, 1.5, self._size)) * np.sign(np.diag(triangle))
            self.cross = np.ascontiguousarray((turned * arms).T)
        if place < 2:
            return self.limits.inside(self.centre) if frame else self.centre
        offset = (self.axes * self.cross[place // 2 - 1]).sum(axis=1)
        below, above = _APPROACH * self._room().reshape(2, -1)
        return self.limits.inside(self.centre + np.clip(-offset if place % 2 else offset, -below, above))

    def _room(self) -> Floats:
        """The distances down to the lower bounds, and then up to the upper ones."""
        return np.append(self.centre - self.limits.problem.lower, self.limits.problem.upper - self.centre)

    def learn(self, tag: int) -> None:
        self.fresh += 1
        self.current += tag >= self.since or tag == ON_THE_WAY
        if self.archive.count <= 2:
            self.restate()
        elif self.fresh >= 0.9 * (self.proposed - self.since):  # or else wait for the rest of a batch
            self._end_round_if_due()

    def _end_round_if_due(self) -> None:
        """Late readings alone never end a round, or the centre would run ahead of all that is known."""
        if self.fresh >= self.due and self.current >= self._shortest_round // 2:
            self.rounds, self.due = self.rounds + 1, self._shortest_round
            if not self._retreat():
                self._advance()
            self.since, self.fresh, self.current = self.proposed, 0, 0

    def restate(self) -> None:
        surfaces = self._survey().surfaces(self.landscape, self.habits, self.kinks, bold=False)
        if surfaces is None:
            self.recent_responses([])
        else:
            self.averages = np.array([surface.level for surface in surfaces])

    def inherit(self, other: Method, source: NDArray[np.int64]) -> None:
        assert isinstance(other, AutoTuner)
        axes = ellipsoid.carried_axes(self.limits, other.axes, source, self.centre)
        for name, kept in (("axes", axes), *((n, getattr(other, n)) for n in ("cross", "habits", "kinks"))):
            if kept.shape == getattr(self, name).shape:
                setattr(self, name, kept.copy())
        self.rounds, self.since, self.fresh, self.current = (
            other.rounds,
            other.since,
            other.fresh,
            other.current,
        )
        super().inherit(other, source)

    def _survey(self) -> Survey:
        return Survey(self.archive, self.centre, self.axes, self.limits.units)

    def _reshape(self, axes: Floats) -> None:
        self.axes = ellipsoid.bounded(self.limits, axes, self.centre)

    def _retreat(self) -> bool:
        """If a whole round failed, go back to the last setting that worked, or look farther for one."""
        _, settings, readings = self.archive.in_order()
        worked = np.flatnonzero(~np.isnan(readings[:, 0]))
        if len(worked) and worked[-1] >= len(settings) - self.fresh:
            return False
        if not len(worked):
            self._reshape(self.axes * ellipsoid.MOST_GROWTH)
        elif not np.array_equal(safe := self.limits.project(settings[worked[-1]]), self.centre):
            self._reshape(self.axes * ellipsoid.MOST_SHRINKING)
            self.adopt(safe)
        return True

    def _advance(self) -> None:
        survey = self._survey()
        surfaces = survey.surfaces(self.landscape, self.habits, self.kinks, self.rounds % _BOLD_EVERY == 0)
        if surfaces is None:
            return
        for at, surface in enumerate(surfaces):
            self.habits[at], self.kinks[at] = surface.habits, 0
            self.kinks[at, : len(surface.kinks)] = survey.lasting(surface.kinks)
        radius = _RADIUS * np.sqrt(self._size)
        model = LocalModel(self.landscape, surfaces, self.centre, self.axes, *self._walls(survey, radius))
        # Damping keeps a slope that is mostly noise from throwing the centre across a flat model.
        damping = 0.5 * model.spread(np.ones(1), "curvature_doubt")
        step = best_step(model, self._size, radius, model.equal, damping)
        travelling = bool(np.linalg.norm(step.z) > 0.9 * radius)

        self.averages, rows = model.responses(step.z)[0], len(self.prices)
        self.prices = np.full(rows, np.nan) if step.restoring else step.merit[1 : rows + 1]
        self.centre = self.limits.inside(self.centre + self.axes @ step.z)
        self.status = STATUSES.index(self._status(model, step, travelling))
        if self._size:
            self._reshape(self.axes @ ellipsoid.stretch(model, step, self.fresh / self._frame))
        if not travelling:
            self.due = int(np.clip(survey.near.sum() // 10, self._shortest_round, _LONGEST_ROUND))

    def _walls(self, survey: Survey, radius: float) -> tuple[Floats, Floats]:
        """The bounds that a step could reach, and the edge of any failures, as `normals @ z <= room`."""
        normals, room = np.vstack([-self.axes, self.axes]), self._room()
        widths = np.linalg.norm(normals, axis=1)
        room = np.where(room > _CLOSE * widths, _APPROACH * room, room)
        reached = room < radius * widths
        edge, margin = survey.failure_wall()
        return np.vstack([normals[reached], edge]), np.append(room[reached], margin)

    def _status(self, model: LocalModel, step: Step, travelling: bool) -> str:
        if travelling:
            far = np.abs(self.centre - self.limits.problem.start) > 1e6 * self.limits.units
            return "unbounded" if np.isinf(self.limits.span[far]).any() and not step.restoring else "running"
        values = model(step.z)[0][1 : len(model.doubts)]
        broken = np.where(self.landscape.equal, np.abs(values), values) > 5 * model.doubts[1:]
        settled = self.archive.count >= 5 * self._frame
        return "infeasible" if step.restoring and settled and broken.any() else "running"
