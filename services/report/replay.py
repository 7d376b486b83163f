"""The report of a replay: what was paid along the way, against the best fixed decision in hindsight."""

import operator
from collections.abc import Callable
from typing import Any

from quasigrad.penalties.frozen.solution import Solution
from quasigrad.problem import graph
from quasigrad.problem.evaluate import Floats
from quasigrad.problem.model import Problem
from quasigrad.services.report.course import Course, counted, objective
from quasigrad.services.report.hindsight import SOLVING_SECONDS, Moment, Moments, Sample, Verdict, verdicts
from quasigrad.services.report.page import Report
from quasigrad.services.report.panels import Axis, Chart, Fact, Section, Series, Style, number
from quasigrad.services.report.standing import formulas
from quasigrad.stream.optimizer import Optimizer
from quasigrad.stream.replay import Watch, thinning_counts
from quasigrad.stream.result import Result

_OBJECTIVE = operator.attrgetter("objective")


class ReplayRecorder:
    """It only reads the optimizer, so a replay gives the same bits with and without it."""

    def __init__(self, optimizer: Optimizer) -> None:
        self._optimizer = optimizer
        self._problem = problem = optimizer.problem
        self._follows_newest = graph.NEWEST in problem.reads
        forgets = _forgets(problem)
        tracking = forgets or self._follows_newest
        self._course = Course(problem, Axis("records read", "linear" if tracking else "log"))
        self._paid: list[float | None] = []
        self._moments = Moments(logarithmic=not tracking)
        self._sample = Sample(problem) if forgets and not self._follows_newest else None
        self.watch = Watch(thinning_counts(128 if tracking else 32), self._see)

    def read(self, rows: Floats) -> None:
        if self._sample is not None:
            self._sample.add(rows)

    def _see(self, count: int, result: Result) -> None:
        self._course.see(count, result)
        self._paid.append(self._optimizer.paid())
        if result.records and self._moments.is_due(count):
            self._moments.keep(Moment(count, self._optimizer.history(), result.x))

    def report(self, result: dict[str, Any], stop: Callable[[], bool]) -> Report:
        problem, course = self._problem, self._course
        last = course.counts[-1] if course.counts else 0
        if last:
            self._moments.keep(Moment(last, self._optimizer.history(), result["x"]))
        moments, seconds = list(reversed(self._moments.kept)), SOLVING_SECONDS / (1 + bool(self._sample))
        frozen = verdicts(problem, moments, stop, seconds)
        fixed = [] if self._follows_newest else frozen
        if self._sample is not None:
            fixed = verdicts(problem, map(self._sample.up_to, moments), stop, seconds)

        def beside(name: str) -> list[Series]:
            return _reference("frozen optimum", frozen, lambda best: best.x[name], "rings")

        final = [found[-1] if found and found[-1].read == last else None for found in (frozen, fixed)]
        cost = Section("Cost", self._cost_panels(frozen, fixed), self._caveats(*final))
        return Report(
            "Replay",
            problem.origin,
            formulas(problem.spec),
            result,
            [counted("Records", result), objective(result), *self._facts(*final)],
            [cost, course.variables(result["x"], beside, "iterate"), course.constraints()],
        )

    def _cost_panels(self, frozen: list[Verdict], fixed: list[Verdict]) -> list[Chart]:
        course, verb = self._course, _verb(self._problem)
        best_fixed = _reference("best fixed decision, in hindsight", fixed, _OBJECTIVE, "reference")
        optimum = _reference("frozen optimum", frozen, _OBJECTIVE, "rings")
        scope = "recent records" if _forgets(self._problem) else "records so far"
        panels = [
            Chart(
                f"{verb} along the way",
                "The mean, with each record at the decision then in force.",
                course.axis,
                [Series(verb.lower(), course.counts, self._paid), *best_fixed],
            ),
            Chart(
                "Objective",
                f"The newest decision's, on the {scope}.",
                course.axis,
                [Series("iterate", course.counts, course.objectives), *optimum],
            ),
        ]
        return [*panels, _gap_panel(frozen, course.axis)] if frozen else panels

    def _facts(self, frozen: Verdict | None, fixed: Verdict | None) -> list[Fact]:
        best = f"best fixed: {number(fixed.best.objective)}" if fixed else ""
        facts = [Fact(f"{_verb(self._problem)} along the way", number(self._optimizer.paid()), best)]
        if frozen is not None:
            share, shown = _share(frozen), number(frozen.certificate["gap"], 2)
            if share is not None:
                shown = f"{number(share, 2)}%" if abs(share) >= 1e-3 else "< 0.001%"
            facts.append(Fact("Gap", shown, f"frozen optimum: {number(frozen.best.objective)}"))
        return facts

    def _caveats(self, frozen: Verdict | None, fixed: Verdict | None) -> str:
        notes = []
        if self._follows_newest:
            notes.append(
                "The problem follows the newest record, so there is no best fixed decision to compare."
            )
        if frozen is None:
            notes.append("The frozen solve at the last record found no optimum, or ran out of time.")
        sampled = [
            verdict.certificate for verdict in (fixed, frozen) if verdict and verdict.certificate["sample"]
        ]
        if sampled:
            notes.append(
                f"The optimum is that of a sample of {sampled[0]['records']:,} records, so it is an estimate "
                "for the stream."
            )
        if fixed is not None and self._problem.constraints:
            notes.append(
                "A decision that breaks a constraint can beat the optimum, and so have a gap below 0."
            )
        return " ".join(notes)


def _reference(
    label: str, found: list[Verdict], pick: Callable[[Solution], Any], style: Style
) -> list[Series]:
    counts, values = [verdict.read for verdict in found], [pick(verdict.best) for verdict in found]
    return [Series(label, counts, values, style)] if found else []


def _share(verdict: Verdict) -> float | None:
    """The gap as a percentage, unless the optimum is too near 0 for that to mean anything."""
    share = verdict.certificate["relative_gap"]
    return None if share is None or abs(share) > 100 else 100 * share


def _gap_panel(frozen: list[Verdict], axis: Axis) -> Chart:
    caption = "How much worse the iterate is than the frozen optimum."
    counts = [verdict.read for verdict in frozen]
    if _share(frozen[-1]) is None:
        gaps = [verdict.certificate["gap"] for verdict in frozen]
        return Chart("Gap", caption, axis, [Series("", counts, gaps, "marked")])
    # The first few records can often be fitted exactly.
    least = 1e-3 * abs(frozen[-1].certificate["optimum"])
    shares = [_share(verdict) if abs(verdict.certificate["optimum"]) >= least else None for verdict in frozen]
    return Chart("Gap", caption, axis, [Series("", counts, shares, "marked")], scale="symlog", unit="%")


def _forgets(problem: Problem) -> bool:
    stream = problem.spec.stream
    return bool(stream.window or stream.half_life or stream.drift)


def _verb(problem: Problem) -> str:
    return "Paid" if problem.sign == 1 else "Earned"
