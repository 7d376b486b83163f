"""What a report shows, as plain data. Every text here may be a user's."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from quasigrad.problem.evaluate import Floats

Scale: TypeAlias = Literal["linear", "log", "symlog"]
Style: TypeAlias = Literal["line", "marked", "dots", "rings", "reference"]
MOST_PANELS = 12  # of variables, and again of constraints
MOST_ROWS = 24


class Axis(NamedTuple):
    label: str
    scale: Scale = "linear"
    whole: bool = True  # it counts something
    settles: bool = True  # a wild start may be left out of view


class Series(NamedTuple):
    """A series with no label has no entry in the legend."""

    label: str
    x: Any
    y: Any
    style: Style = "line"


class Band(NamedTuple):
    """A shaded range about the series at place `of` in its chart."""

    of: int
    x: Any
    low: Any
    high: Any


class Limits(NamedTuple):
    """The allowed range. Unless `always` is set, an end that is far from the data is left out of view."""

    lower: float = -np.inf
    upper: float = np.inf
    always: bool = False


@dataclass(frozen=True)
class Chart:
    title: str
    caption: str
    axis: Axis
    series: Sequence[Series]
    limits: Limits | None = None
    scale: Scale = "linear"
    unit: str = ""
    is_formula: bool = False
    bands: Sequence[Band] = ()


class Gauge(NamedTuple):
    label: str
    value: float
    limits: Limits


@dataclass(frozen=True)
class Gauges:
    """Values against their limits, each on a scale of its own."""

    title: str
    caption: str
    rows: Sequence[Gauge]


class Section(NamedTuple):
    title: str
    panels: Sequence[Chart | Gauges]
    note: str = ""


class Fact(NamedTuple):
    label: str
    value: str
    detail: str = ""


def floats(values: Any) -> Floats:
    """With NaN for None, and for what is too large to draw."""
    numbers = np.array(values, dtype=float)
    return np.where(np.abs(numbers) < 1e150, numbers, np.nan)


def number(value: float | None, digits: int = 6) -> str:
    if value is None or np.isnan(value):
        return "unknown"
    return f"{value:,.0f}" if 10**digits <= abs(value) < 1e9 else f"{value + 0.0:,.{digits}g}"
