"""What an optimizer reports."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from quasigrad.estimators.standing import Standing
from quasigrad.problem.evaluate import Floats
from quasigrad.problem.model import Point, Problem

BEST_TO_WORST = ("waiting", "running", "unbounded", "infeasible", "diverged")


@dataclass(frozen=True)
class Result:
    """The current decision and how it stands. No number in it is NaN or infinite."""

    x: Point
    objective: float | None
    violation: float
    records: int
    skipped: int
    status: str
    constraints: list[dict[str, Any]] = field(default_factory=list)
    penalty: float = 0.0
    skipped_by: dict[str, int] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    drifts: int = 0
    trial: dict[str, Any] | None = None

    def to_dict(self) -> dict[str, Any]:
        return dict(vars(self))


class Trial(NamedTuple):
    """A setting to measure the plant at."""

    id: int
    x: Point


class History(NamedTuple):
    """The records that stand for the stream. Unless `complete`, each stands for `weights` records."""

    rows: Floats
    weights: Floats
    complete: bool
    newest: Floats
    k: int


def summarise(
    problem: Problem,
    standing: Standing,
    records: int,
    missing: Mapping[str, int],
    faults: Mapping[str, int],
    warnings: list[str],
    extras: Mapping[str, Any],
) -> Result:
    """`missing` counts skipped records by column, and `faults` by the formula that had no value."""
    warnings = list(warnings)
    if faults and not problem.spec.measured:
        for formula, count in faults.items():
            warnings.append(f"{count:,} record(s) were set aside, as {_quoted(formula)} had no finite value.")
    if missing and not records:
        warnings.append(
            f"Every record so far lacks a value, most often in {max(missing, key=missing.__getitem__)!r}."
        )
    undefined = [] if math.isfinite(standing.cost) else [problem.formula]
    violation, constraints = 0.0, []
    for limit, excesses, prices in zip(problem.constraints, standing.excesses, standing.prices, strict=True):
        values = excesses.tolist()
        known = list(filter(math.isfinite, values))
        undefined += [limit.formula] * (len(known) < len(values))
        violation = max([violation, *(map(abs, known) if limit.equality else known)])
        slack, price = _reported([0.0 - value for value in values]), _reported(prices.tolist())
        constraints.append(
            {"formula": limit.formula, "slack": slack, "price": price, "projected": limit.projected}
        )
    if undefined and records and not problem.spec.measured:
        warnings += [f"{_quoted(formula)} has no finite value at this point." for formula in undefined]
    skipped_by = dict(missing)
    for cause, count in faults.items():
        skipped_by[cause] = skipped_by.get(cause, 0) + count
    return Result(
        x=problem.named(standing.x),
        objective=problem.sign * standing.cost + 0.0 if math.isfinite(standing.cost) else None,
        violation=violation,
        records=records,
        skipped=sum(skipped_by.values()),
        status=standing.status,
        constraints=constraints,
        penalty=standing.penalty if math.isfinite(standing.penalty) else 0.0,
        skipped_by=skipped_by,
        warnings=warnings,
        **extras,
    )


def _reported(values: list[float]) -> float | list[float | None] | None:
    finite = [value if math.isfinite(value) else None for value in values]
    return finite if len(finite) > 1 else finite[0]


def _quoted(formula: str) -> str:
    text = " ".join(formula.split())
    return repr(text if len(text) <= 200 else f"{text[:200]}...")
