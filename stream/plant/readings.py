"""A trial's readings, checked and put in the order of the problem's columns."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from quasigrad.problem.errors import DataError, suggestion
from quasigrad.problem.evaluate import Floats
from quasigrad.problem.model import Problem

_LARGEST_READING = 1e30


class Readings:
    """A reading goes by its name in the formulas, or by its sensor columns. Other keys are ignored."""

    def __init__(self, problem: Problem) -> None:
        spec = problem.spec
        self._columns = problem.columns
        self._missing = {value for value in spec.stream.missing if not isinstance(value, str)}
        self._places = {
            name: list(problem.names[name].index)
            for name in (*spec.measured, *spec.data)
            if name != spec.tuning.echo
        }

    def row(self, readings: Any) -> Floats:
        if not isinstance(readings, Mapping):
            example = next(iter(self._places))
            raise DataError(f"readings are a table such as {{{example!r}: 1.5}}, not {readings!r:.40}.")
        row = np.zeros(len(self._columns))
        for name, places in self._places.items():
            if name in readings:
                value = readings[name]
            elif all(self._columns[place] in readings for place in places):
                value = [readings[self._columns[place]] for place in places]
            else:
                others = [key for key in readings if isinstance(key, str) and key not in self._places]
                near = suggestion(name, others).replace("Did you mean", "Is it misspelled as")
                raise DataError(f"the reading {name!r} is missing.{near}")
            row[places] = self._numbers(name, value, len(places))
        return row

    def _numbers(self, name: str, value: Any, size: int) -> list[Any]:
        value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
        items = list(value) if isinstance(value, list | tuple) else [value]
        if len(items) != size:
            raise DataError(f"the reading {name!r} has {len(items)} value(s), and needs {size}.")
        for item in items:
            if (
                not isinstance(item, int | float | np.integer | np.floating)
                or not -_LARGEST_READING < item < _LARGEST_READING
            ):
                shown = "a huge integer" if isinstance(item, int) else f"{item!r:.40}"
                raise DataError(f"the reading {name!r} is {shown}. Give a number below 1e30 in size.")
            if item in self._missing:
                raise DataError(f"the reading {name!r} is {item!r}, which [stream] lists as missing.")
        return items
