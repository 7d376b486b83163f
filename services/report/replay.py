"""The report of a replay: what was paid along the way, against the best fixed decision in hindsight."""

from collections.abc import Callable
from typing import Any

from quasigrad.problem import graph
from quasigrad.problem.evaluate import Floats
from quasigrad.problem.model import Problem
from quasigrad.services.report.course import Course, counted, objective
from quasigrad.services.report.hindsight import SOLVING_SECONDS, Moment, Moments, Sample, Verdict, verdicts
from quasigrad.services.report.panels import Axis, Chart, Fact, Report, Scale, Section, Series, number
from quasigrad.services.report.standing import formulas
from quasigrad.stream.optimizer import Optimizer
from quasigrad.stream.replay import Watch, thinning_counts
from quasigrad.stream.result import Result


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
        self._moments = Moments(growth=1.2 if tracking else 1.7)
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
        self._moments.keep(Moment(last, self._optimizer.history(), result["x"]))
        moments, seconds = list(reversed(self._moments.kept)), SOLVING_SECONDS / (1 + bool(self._sample))
        frozen = verdicts(problem, iter(moments), stop, seconds)
        fixed = [] if self._follows_newest else frozen
        if self._sample is not None and last:
            fixed = verdicts(problem, map(self._sample.up_to, moments), stop, seconds)

        def beside(name: str) -> list[Series]:
            best = [verdict.best.x[name] for verdict in frozen]
            return [
                Series("frozen optimum", [verdict.count for verdict in frozen], best, "reference")
            ] * bool(best)

        final = [found[-1] if found and found[-1].count == last else None for found in (frozen, fixed)]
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

        def optimum(label: str, found: list[Verdict]) -> list[Series]:
            best = [verdict.best.objective for verdict in found]
            return [Series(label, [verdict.count for verdict in found], best, "reference")] * bool(found)

        panels = [
            Chart(
                f"{verb} along the way",
                "The mean so far, with each record at the decision then in force.",
                course.axis,
                [
                    Series(verb.lower(), course.counts, self._paid),
                    *optimum("best fixed decision, in hindsight", fixed),
                ],
            ),
            Chart(
                "Objective",
                f"That of the newest decision, on the {'recent ' * _forgets(self._problem)}records so far.",
                course.axis,
                [Series("iterate", course.counts, course.objectives), *optimum("frozen optimum", frozen)],
            ),
        ]
        if frozen:
            relative = all(abs(verdict.certificate["relative_gap"] or 0) < 1e3 for verdict in frozen) and all(
                verdict.certificate["optimum"] for verdict in frozen
            )
            key, factor = ("relative_gap", 100) if relative else ("gap", 1)
            known = [verdict for verdict in frozen if verdict.certificate[key] is not None]
            gaps = [factor * verdict.certificate[key] for verdict in known]
            series = [Series("", [verdict.count for verdict in known], gaps, "marked")]
            caption = (
                "How much worse the iterate is than the frozen optimum. Below 0, it breaks a constraint."
            )
            scale: Scale = "symlog" if relative else "linear"
            panels.append(Chart("Gap", caption, course.axis, series, scale=scale, unit="%" * relative))
        return panels

    def _facts(self, frozen: Verdict | None, fixed: Verdict | None) -> list[Fact]:
        best = f"best fixed: {number(fixed.best.objective)}" if fixed else ""
        facts = [Fact(f"{_verb(self._problem)} along the way", number(self._optimizer.paid()), best)]
        if frozen is not None:
            share, gap = frozen.certificate["relative_gap"], frozen.certificate["gap"]
            shown = number(gap, 2) if share is None or abs(share) > 1e3 else f"{number(100 * share, 2)}%"
            facts.append(Fact("Gap", shown, f"frozen optimum: {number(frozen.best.objective)}"))
        return facts

    def _caveats(self, frozen: Verdict | None, fixed: Verdict | None) -> str:
        notes = []
        if self._follows_newest:
            notes.append(
                "The problem follows the newest record, so there is no best fixed decision to compare."
            )
        if frozen is None:
            notes.append("The frozen solve at the last record did not converge in the time allowed.")
        sampled = [
            verdict.certificate for verdict in (fixed, frozen) if verdict and verdict.certificate["sample"]
        ]
        if sampled:
            notes.append(
                f"The optimum is that of a sample of {sampled[0]['records']:,} records, so it is an estimate "
                "for the stream."
            )
        if fixed is not None and self._problem.constraints:
            notes.append("Decisions along the way can beat the fixed one by breaking a constraint.")
        return " ".join(notes)


def _forgets(problem: Problem) -> bool:
    stream = problem.spec.stream
    return bool(stream.window or stream.half_life or stream.drift)


def _verb(problem: Problem) -> str:
    return "Paid" if problem.sign == 1 else "Earned"
