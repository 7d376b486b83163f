"""What an optimal control solve reports."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np

from quasigrad.penalties.adaptive_precision import Outcome
from quasigrad.penalties.control.model import Limit
from quasigrad.penalties.control.schema import ControlSpec, StateSpec
from quasigrad.penalties.control.scope import STATE
from quasigrad.penalties.control.transcription import Transcription
from quasigrad.penalties.frozen.solution import Solution, Status
from quasigrad.problem.evaluate import Floats


@dataclass(frozen=True)
class ControlSolution(Solution):
    """`x` holds the controls and `states` the states, each as a list with an entry for each of `times`.

    Controls are linear between those times.
    """

    times: list[float] = field(default_factory=list)
    states: dict[str, list[Any]] = field(default_factory=dict)


def describe(outcome: Outcome, method: str) -> ControlSolution:
    ended = cast(Transcription, outcome.approximation)
    problem, table = ended.problem, ended.problem.spec.control
    controls = ended.controls(outcome.x)
    values = ended.integrator.values(controls)
    prices = ended.shares * outcome.multipliers * ended.value_scales[0] / ended.value_scales[1:]
    return ControlSolution(
        x=_named(controls, problem.controls, table.controls),
        objective=problem.sign * values[0],
        violation=np.where(ended.equality, np.abs(values[1:]), values[1:]).max(initial=0),
        status=cast(Status, outcome.status),
        method=method,
        constraints=[_standing(limit, values[1:], prices, ended) for limit in problem.limits],
        times=np.linspace(0, problem.horizon, len(controls)).tolist(),
        states=_named(ended.integrator.points(knots_only=True)[STATE], problem.states, table.states),
    )


def _named(
    by_knot: Floats, places: Mapping[str, slice], specs: Mapping[str, StateSpec | ControlSpec]
) -> dict[str, Any]:
    return {name: by_knot[:, at if specs[name].size else at.start] for name, at in places.items()}


def _standing(limit: Limit, excess: Floats, prices: Floats, ended: Transcription) -> dict[str, Any]:
    """Along the path, the slack is the worst one, and the price is that of easing the limit at all times."""
    part = slice(ended.problem.final_rows, None) if limit.along_path else slice(ended.problem.final_rows)
    knots = ended.integrator.pieces + 1 if limit.along_path else 1
    excess, prices = (values[part].reshape(knots, -1)[:, limit.rows] for values in (excess, prices))
    worst = (np.abs(excess) if limit.equality else excess).argmax(axis=0)
    slack, price = -excess[worst, np.arange(len(worst))], prices.sum(axis=0)
    pick = 0 if limit.excess.size == 1 else slice(None)
    return {"formula": limit.formula, "slack": slack[pick], "price": price[pick], "projected": False}


def describe_rounds(outcome: Outcome, earlier_sweeps: int) -> list[dict[str, Any]]:
    """The violation and the gradient are those of the scaled problem."""
    ended = cast(Transcription, outcome.approximation)
    return [
        {
            "objective": ended.problem.sign * row.cost * ended.scales.values[0],
            "violation": row.violation,
            "penalty": row.penalty,
            "gradient": row.stationarity,
            "grid": row.precision,
            "pieces": row.size // ended.problem.control_count - 1,
            "evaluations": earlier_sweeps + row.evaluations,
        }
        for row in outcome.rounds
    ]
