"""What an optimizer reports."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from quasigrad.problem.evaluate import Floats
from quasigrad.problem.model import Point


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
    """The records that stand for the stream. Unless `complete`, they are a uniform sample of it."""

    rows: Floats
    weights: Floats
    complete: bool
    newest: Floats
    k: int
