"""The results along a run, kept in bounded memory, and the panels that a replay and a tuning share."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from quasigrad.problem.evaluate import Floats
from quasigrad.problem.model import Problem
from quasigrad.services.cli.output import entries
from quasigrad.services.report.labels import entry_labels
from quasigrad.services.report.panels import (
    MOST_PANELS,
    Axis,
    Band,
    Chart,
    Fact,
    Section,
    Series,
    floats,
    number,
)
from quasigrad.services.report.standing import common_limits, profile, sides, whole_profile, worst_excess
from quasigrad.stream.result import Interval, Result

MOST_LINES = 8  # of one vector
MOST_CONSTRAINTS_FOLLOWED = 1000


class Course:
    def __init__(self, problem: Problem, axis: Axis) -> None:
        self.problem, self.axis = problem, axis
        self.labels = entry_labels(problem)
        self.counts: list[int] = []
        self.memories: list[float | None] = []
        self.intervals: Mapping[int, Interval] = {}  # by count, and in their order
        self._realised: list[Any] = []
        self.objectives: list[float | None] = []
        self._penalties: list[float] = []
        self._violations: list[float] = []
        self._excesses: list[Any] = []
        # For each variable that gets a panel: which components are followed, and their values so far.
        self.followed = {
            name: np.unique(np.linspace(0, at.stop - at.start - 1, MOST_LINES).round().astype(int))
            for name, at in list(problem.slices.items())[:MOST_PANELS]
        }
        self._values: dict[str, list[Any]] = {name: [] for name in self.followed}

    def see(self, count: int, result: Result, realised: Sequence[Floats] = ()) -> None:
        """`realised` has each constraint's excess along the way, if that is to be drawn."""
        self.counts.append(count)
        self.memories.append(result.memory)
        limits = zip(realised[:MOST_CONSTRAINTS_FOLLOWED], self.problem.constraints, strict=False)
        self._realised.append(floats([worst_excess(-excess, limit.equality) for excess, limit in limits]))
        self.objectives.append(result.objective)
        self._penalties.append(result.penalty)
        self._violations.append(result.violation)
        for name in self.followed:
            self._values[name].append(self.picked(name, result.x))
        pairs = zip(result.constraints[:MOST_CONSTRAINTS_FOLLOWED], self.problem.constraints, strict=False)
        self._excesses.append(floats([worst_excess(row["slack"], limit.equality) for row, limit in pairs]))

    def picked(self, name: str, x: dict[str, Any]) -> list[float]:
        values: list[float] = floats(x[name]).ravel()[self.followed[name]].tolist()
        return values

    def _bands(self, name: str) -> list[Band]:
        ends = floats(
            [[self.picked(name, {name: end}) for end in each[name]] for each in self.intervals.values()]
        )
        if not np.isfinite(ends).any():
            return []
        return [Band(at, list(self.intervals), *pair) for at, pair in enumerate(ends.T)]

    def variables(self, x: dict[str, Any], beside: Callable[[str], Sequence[Series]], label: str) -> Section:
        """`beside(name)` gives more series for a scalar's panel, in which its own is then called `label`."""
        panels = [panel for name in self.followed for panel in self._variable(name, x[name], beside, label)]
        if len(self.followed) == len(self.problem.slices):
            return Section("Variables", panels)
        note = f"The first {len(self.followed)} of {len(self.problem.slices):,} variables have a panel each."
        return Section("Variables", [*panels, whole_profile(self.problem, x)], note)

    def _variable(
        self, name: str, final: Any, beside: Callable[[str], Sequence[Series]], label: str
    ) -> Iterator[Chart]:
        at, chosen = self.problem.slices[name], self.followed[name]
        limits = common_limits(self.problem.lower[at], self.problem.upper[at])
        values = np.reshape(self._values[name], (len(self.counts), len(chosen))).T
        bands = self._bands(name)
        shading = " The shading is the confidence interval." * bool(bands)
        if not isinstance(final, list):
            others = beside(name)
            series = [Series(label if others else "", self.counts, values[0]), *others]
            caption = f"It ends at {number(final)}.{shading}"
            yield Chart(name, caption, self.axis, series, limits, is_formula=True, bands=bands)
            return
        places, finals = zip(*entries("", final), strict=True)
        titles, few = self.labels.get(name) or places, len(finals) <= MOST_LINES
        series = [Series(titles[index], self.counts, row) for index, row in zip(chosen, values, strict=True)]
        caption = "Each component." if few else f"{len(chosen)} of its {len(finals):,} components."
        yield Chart(name, caption + shading, self.axis, series, limits, is_formula=True, bands=bands)
        if not few:
            yield profile(name, finals, limits)

    def constraints(self) -> Section:
        """With too many for a panel each, those that end nearest to their limits get one."""
        problem = self.problem
        if not problem.constraints or not self.counts:
            return Section("Constraints", [])
        excesses, panels = np.array(self._excesses).T, []
        ending = [
            abs(row[-1]) if problem.constraints[at].equality else row[-1] for at, row in enumerate(excesses)
        ]
        for at in sorted(np.argsort(np.negative(ending), kind="stable")[:MOST_PANELS]):
            limit = problem.constraints[at]
            form = sides(limit.excess, limit.equality, problem.constants)
            series = [Series("", self.counts, form.quantity(excesses[at]))]
            if len(self._realised[-1]) and not limit.projected:
                realised = form.quantity(np.array([row[at] for row in self._realised]))
                series = [series[0]._replace(label="iterate"), Series("realised", self.counts, realised)]
            panels.append(Chart(limit.formula, form.caption, self.axis, series, form.limits, is_formula=True))
        notes = []
        if len(panels) < len(problem.constraints):
            notes.append(
                f"{len(panels)} of {len(problem.constraints):,} constraints have a panel: the tightest."
            )
            caption = "By how much the worst of all the constraints is broken."
            panels.append(Chart("Violation", caption, self.axis, [Series("", self.counts, self._violations)]))
        if all(limit.projected for limit in problem.constraints):
            notes.append("Every constraint is kept exactly, by projection, so there is no penalty.")
        elif any(self._penalties):
            caption = "The weight on constraints that projection does not keep."
            series = [Series("", self.counts, self._penalties)]
            panels.append(Chart("Penalty", caption, self.axis, series, scale="log"))
        else:
            notes.append("No penalty was applied.")
        return Section("Constraints", panels, " ".join(notes))


def counted(label: str, result: dict[str, Any]) -> Fact:
    return Fact(label, f"{result['records']:,}", f"{result['skipped']:,} skipped")


def objective(result: dict[str, Any]) -> Fact:
    violation = f"violation {number(result['violation'], 2)}" if result["constraints"] else ""
    return Fact("Objective", number(result["objective"]), violation)
