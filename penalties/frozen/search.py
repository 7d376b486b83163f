"""A method run from a start, and for `auto` from further seeded starts, with the best outcome kept."""

from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from quasigrad.penalties.frozen.adaptive import adapt_precision
from quasigrad.penalties.frozen.model import Model
from quasigrad.penalties.frozen.morrison import lower_value, raise_levels
from quasigrad.penalties.frozen.penalty import FIRST_PENALTY, penalise
from quasigrad.penalties.frozen.rules import RULES
from quasigrad.penalties.frozen.run import Outcome, Run
from quasigrad.penalties.frozen.settings import Settings
from quasigrad.penalties.frozen.starts import nudges, scattered, usable
from quasigrad.penalties.merit import OutOfBudget
from quasigrad.problem.evaluate import Floats

_MOST_RESTARTS = 48
_RESTARTS_PER_MINIMUM = 12
# In evaluations of a small formula. It is counted, not timed, so that a solve can be repeated exactly.
_RESTART_EFFORT = 12_000


class _Entry(NamedTuple):
    """An outcome, with what ranks it: feasibility first, then the cost, or the violation if infeasible."""

    outcome: Outcome
    feasible: bool
    score: float
    margin: float

    def beats(self, other: "_Entry") -> bool:
        if self.feasible != other.feasible:
            return self.feasible
        if abs(self.score - other.score) > 10 * other.margin:
            return self.score < other.score
        return self.outcome.status == "converged" != other.outcome.status


@dataclass
class Search:
    model: Model
    settings: Settings
    rounds: list[dict[str, Any]] = field(default_factory=list)
    restarts: int = 0
    warnings: list[str] = field(default_factory=list)

    def run(self, start: Floats) -> Outcome:
        model, rng = self.model, np.random.default_rng(self.settings.seed)
        with model.tally.unlimited():
            x = usable(model, start, rng)
        best = self._bounded(self._from(x, self.settings.method))
        if self.settings.method == "auto" and best.outcome.status not in ("unbounded", "out of budget"):
            best = self._restart(best, x[: len(start)], rng)
        return best.outcome

    def _restart(self, best: _Entry, start: Floats, rng: np.random.Generator) -> _Entry:
        """Restarts while new minima turn up and the effort lasts."""
        model, minima = self.model, [best.score]
        tally, limit = model.tally, model.tally.limit
        first_run, allowance = tally.spent, _RESTART_EFFORT / model.effort
        nudged = nudges(model, best.outcome.x[: len(start)], rng)
        for attempt in range(4 * _MOST_RESTARTS):
            centre = start if attempt % 3 else best.outcome.x[: len(start)]
            nearby = attempt < len(nudged)
            point = nudged[attempt] if nearby else scattered(model, centre, rng, attempt)
            wanted = min(_RESTARTS_PER_MINIMUM * (len(minima) + 1), _MOST_RESTARTS)
            if model.convex:
                wanted = 2 if best.outcome.status == "stalled" else 0
            owed = self.restarts < 2 and best.outcome.status != "converged"
            if self.restarts >= wanted or not (tally.spent <= allowance or owed):
                break
            tally.limit = min(limit, tally.spent + int(max(3 * first_run, allowance / 16)))
            try:
                x = model.begin(point)
                if not model.expand(x).is_sound:
                    continue
            except OutOfBudget:
                break
            self.restarts += 1
            entry = self._from(x, "auto")
            status = entry.outcome.status
            if status == "unbounded":
                if nearby or best.outcome.status != "converged":
                    best = entry
                    break
                self.warnings = ["This minimum is local: from another start the objective had no limit."]
                continue
            if status == "converged" and np.abs(np.subtract(minima, entry.score)).min() > 10 * entry.margin:
                minima.append(entry.score)
            # A restart that is cut short does not displace a minimum.
            if status == "out of budget" and best.outcome.status != "converged":
                entry = entry._replace(outcome=entry.outcome._replace(status="stalled"))
            if entry.outcome.status != "out of budget" and entry.beats(best):
                best = self._bounded(entry)
        tally.limit = limit
        return best

    def _bounded(self, entry: _Entry) -> _Entry:
        """With Morrison's lower value, which must be taken before the next start changes the model."""
        if entry.outcome.status == "converged":
            with suppress(OutOfBudget):
                value = lower_value(Run(self.model), entry.outcome.x)
                value = None if value is None else min(value, entry.score)
                return entry._replace(outcome=entry.outcome._replace(lower_value=value))
        return entry

    def _from(self, x: Floats, method: str) -> _Entry:
        model = self.model
        with model.tally.unlimited():
            model.rescale(x)
        run = Run(model, self.rounds, self.restarts)
        try:
            outcome = self._apply(run, x, method)
        except OutOfBudget:
            outcome = Outcome("out of budget", model.latest if run.best is None else run.best[1])
        values = model.instance.values(outcome.x)
        if outcome.status != "unbounded" and not np.isfinite(values).all():  # defined only while rounded
            outcome = Outcome("out of budget" if outcome.status == "out of budget" else "stalled", x)
            values = model.instance.values(x)
        feasible = outcome.status in ("converged", "unbounded") or run.best is not None
        score = values[0] if feasible else model.instance.violations(values).max(initial=0)
        margin = 1e-7 * (run.cost_size(score) if feasible else score)
        return _Entry(outcome, feasible, float(np.nan_to_num(score, nan=np.inf)), margin)

    def _apply(self, run: Run, x: Floats, method: str) -> Outcome:
        settings = self.settings
        if method in RULES:
            level = None if settings.level is None else self.model.instance.problem.sign * settings.level
            outcome = raise_levels(run, x, method, level, *settings.gauges)
        elif method.startswith("adaptive"):
            outcome = adapt_precision(run, x, method)
        else:
            # A stiff first penalty keeps a restart near its start, and a soft one lets it roam.
            penalty = FIRST_PENALTY * 100 ** (run.start % 3)
            return penalise(run, x, "shifted-penalty" if method == "auto" else method, penalty=penalty)
        if outcome.status != "converged":
            return outcome
        # These methods stop at their own coarser tests. One test of convergence holds for all.
        return penalise(run, outcome.x, "polish", outcome.multipliers, 100 * FIRST_PENALTY)
