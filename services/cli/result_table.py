"""Many results of one problem as a table, a line for each."""

from collections.abc import Mapping, Sequence
from itertools import islice
from typing import Any

from quasigrad.services.cli.output import Names, entries, realised_objective, shortened

_MOST_VARIABLES = 6


def result_rows(
    headings: Sequence[str],
    labelled: Sequence[tuple[Sequence[str], Mapping[str, Any]]],
    labels: Names | None = None,
) -> list[list[str]]:
    """A heading row, then each result after the cells that tell it from the others."""
    names = list(_variables(labelled[0][1], labels or {})) if labelled else []
    shown = names[:_MOST_VARIABLES]
    more = ["..."] * (len(names) > len(shown))
    rows = [
        [
            *map(shortened, headings),
            "Status",
            "Records",
            "Objective",
            "Violation",
            *(_paid(labelled[0][1]) if labelled else ()),
            *map(shortened, shown),
            *more,
        ]
    ]
    for cells_before, result in labelled:
        standing = [_number(result["objective"]), _number(result["violation"]), *_paid(result).values()]
        values = [_number(value) for value in _variables(result, {}).values()][: len(shown)]
        if "interval" in result:
            lows, highs = (
                {"x": {name: ends[side] for name, ends in result["interval"].items()}} for side in (0, 1)
            )
            ends = zip(values, _variables(lows, {}).values(), _variables(highs, {}).values(), strict=False)
            values = [
                value if low is None else f"{value} ({low:.4g} to {high:.4g})" for value, low, high in ends
            ]
        rows.append(
            [
                *map(shortened, cells_before),
                result["status"],
                f"{result['records']:,}",
                *standing,
                *values,
                *more,
            ]
        )
    return rows


def _number(value: float | None) -> str:
    return "unknown" if value is None else f"{value + 0.0:.6g}"


def _paid(result: Mapping[str, Any]) -> dict[str, str]:
    """The cells, by heading, for the memory in use and for what was paid."""
    cells = {} if result.get("memory") is None else {"Memory": f"{result['memory']:,.0f}"}
    if "paid" in result:
        cells["Realised"] = realised_objective(result["paid"])
    if "baseline" in result.get("paid", ()):
        cells["Baseline"] = realised_objective(result["paid"]["baseline"])
    return cells


def _variables(result: Mapping[str, Any], names: Names) -> dict[str, float]:
    every = (
        entry for name, value in result["x"].items() for entry in entries(name, value, names.get(name, ()))
    )
    return dict(islice(every, _MOST_VARIABLES + 1))
