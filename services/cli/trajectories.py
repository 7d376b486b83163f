"""An optimal control solution, for people and for spreadsheets."""

import csv
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from quasigrad.problem.errors import QuasigradError
from quasigrad.services.cli.output import summary, table

_TIMES_SHOWN = 9
_MOST_SERIES_SHOWN = 30


def series(solution: Mapping[str, Any]) -> Iterator[tuple[str, list[Any]]]:
    """Each component of the controls, then of the states, with its value at each time."""
    for name, values in (solution["x"] | solution["states"]).items():
        if isinstance(values[0], list):
            yield from ((f"{name}[{at}]", [row[at] for row in values]) for at in range(len(values[0])))
        else:
            yield name, values


def print_trajectories(solution: Mapping[str, Any]) -> None:
    """Print the summary of a solution, with the controls and states at a few times."""
    rows = [("t", solution["times"]), *series(solution)]
    last = len(solution["times"]) - 1
    shown = sorted({round(last * at / (_TIMES_SHOWN - 1)) for at in range(_TIMES_SHOWN)})
    cells = [
        [name, *("unknown" if values[at] is None else f"{values[at] + 0.0:.4g}" for at in shown)]
        for name, values in rows[: 1 + _MOST_SERIES_SHOWN]
    ]
    hint = f"--trace and --json give all {last + 1:,} times, for all {len(rows) - 1:,} controls and states."
    print("\n".join([*summary({**solution, "x": {}}), "", *table(cells), "", hint]), flush=True)


def write_trajectories(solution: Mapping[str, Any], path: Path) -> None:
    """Write a CSV with a row for each time. Names are identifiers, so none can pass for a formula."""
    names, columns = zip(*series(solution), strict=True)
    header = ["(time)" if "t" in names else "t", *names]
    try:
        with path.open(
            "w", encoding="utf-8" if "".join(names).isascii() else "utf-8-sig", newline=""
        ) as file:
            csv.writer(file, lineterminator="\n").writerows(
                [header, *zip(solution["times"], *columns, strict=True)]
            )
    except OSError as error:
        raise QuasigradError(f"{path}: the trace cannot be written: {error.strerror}.") from None
