"""Many results of one problem as a table, a line for each."""

from collections.abc import Mapping, Sequence
from typing import Any

from quasigrad.services.cli.output import shortened

_MOST_VARIABLES = 6


def result_rows(
    headings: Sequence[str], labelled: Sequence[tuple[Sequence[str], Mapping[str, Any]]]
) -> list[list[str]]:
    """A heading row, then each result after the cells that tell it from the others."""
    names = list(_variables(labelled[0][1])) if labelled else []
    shown = names[:_MOST_VARIABLES]
    more = ["..."] * (len(names) > len(shown))
    rows = [[*map(shortened, headings), "Status", "Records", "Objective", "Violation", *shown, *more]]
    for labels, result in labelled:
        numbers = [result["objective"], result["violation"], *list(_variables(result).values())[: len(shown)]]
        cells = ["unknown" if number is None else f"{number + 0.0:.6g}" for number in numbers]
        rows.append([*map(shortened, labels), result["status"], f"{result['records']:,}", *cells, *more])
    return rows


def _variables(result: Mapping[str, Any]) -> dict[str, float]:
    flat: dict[str, float] = {}
    for name, value in result["x"].items():
        flat |= (
            {f"{name}[{at}]": item for at, item in enumerate(value)}
            if isinstance(value, list)
            else {name: value}
        )
    return flat
