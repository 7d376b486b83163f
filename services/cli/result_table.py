"""Many results of one problem as a table, a line for each."""

from collections.abc import Mapping, Sequence
from itertools import islice
from typing import Any

from quasigrad.services.cli.output import Names, entries, shortened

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
            *map(shortened, shown),
            *more,
        ]
    ]
    for cells_before, result in labelled:
        numbers = [
            result["objective"],
            result["violation"],
            *list(_variables(result, {}).values())[: len(shown)],
        ]
        cells = ["unknown" if number is None else f"{number + 0.0:.6g}" for number in numbers]
        rows.append(
            [*map(shortened, cells_before), result["status"], f"{result['records']:,}", *cells, *more]
        )
    return rows


def _variables(result: Mapping[str, Any], names: Names) -> dict[str, float]:
    every = (
        entry for name, value in result["x"].items() for entry in entries(name, value, names.get(name, ()))
    )
    return dict(islice(every, _MOST_VARIABLES + 1))
