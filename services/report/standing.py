"""How a result's variables and constraints stand against their limits."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from quasigrad.problem import graph
from quasigrad.problem.evaluate import Floats, evaluate
from quasigrad.problem.graph import Node
from quasigrad.problem.model import Problem
from quasigrad.services.report.panels import Axis, Chart, Limits, Series, floats


def formulas(spec: Any) -> list[str]:
    goal = f"minimize {spec.minimize}" if spec.maximize is None else f"maximize {spec.maximize}"
    return [goal, *(f"subject to {constraint}" for constraint in spec.subject_to)]


def worst_excess(slack: Any, equality: bool) -> float:
    excess = -np.atleast_1d(floats(slack))
    return float(excess[(np.abs(excess) if equality else excess).argmax()])


class Sides(NamedTuple):
    """A constraint as a quantity and its limits. The quantity is `level + direction * excess`."""

    level: float
    direction: int
    limits: Limits
    caption: str

    def quantity(self, excess: Any) -> Any:
        return self.level + self.direction * excess


def sides(excess: Node, equality: bool, constants: Floats) -> Sides:
    """The side that is one fixed number is the limit. If neither is, their difference is held to 0."""
    level, direction, caption = 0.0, 1, "The difference of the two sides"
    for side, facing in zip(excess.args, (-1, 1), strict=True):
        if side.size == 1 and side.reads <= {graph.CONSTANT}:
            level, direction = evaluate([side], {graph.CONSTANT: constants})[0].item(), facing
            caption = "Its value"
    lower, upper = (level if equality or direction == facing else facing * np.inf for facing in (-1, 1))
    worst = f", for the worst of {excess.size:,} components" * (excess.size > 1)
    return Sides(level, direction, Limits(lower, upper, always=True), f"{caption}{worst}, against the limit.")


def common_limits(lower: Floats, upper: Floats) -> Limits:
    """A bound can be drawn if all components share it."""
    return Limits(
        lower[0] if np.all(lower == lower[0]) else -np.inf, upper[0] if np.all(upper == upper[0]) else np.inf
    )


def profile(title: str, values: Sequence[float], limits: Limits) -> Chart:
    caption = f"The final value of each of {len(values):,} components."
    dots = Series("", np.arange(len(values)), values, "dots")
    return Chart(title, caption, Axis("index", settles=False), [dots], limits, is_formula=True)


def whole_profile(problem: Problem, x: dict[str, Any]) -> Chart:
    values = np.hstack([floats(value).ravel() for value in x.values()]).tolist()
    return profile("all variables, in the file's order", values, common_limits(problem.lower, problem.upper))
