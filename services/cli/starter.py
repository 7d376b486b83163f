"""The text of a first problem file, fitted to a log's columns."""

import json
import keyword
import re
from collections.abc import Iterator, Sequence

import numpy as np

from quasigrad.problem.errors import DataError, suggestion
from quasigrad.problem.log_format import LogFormat
from quasigrad.problem.readings import CALENDAR
from quasigrad.services.cli.output import printable, shortened
from quasigrad.services.cli.survey import Survey
from quasigrad.stream.logs.batch import Rows
from quasigrad.stream.logs.names import places

MOST_INPUTS = 20
MOST_LEVELS, _LONGEST_LEVEL = 50, 80
_USUAL_SENTINELS = (-200, -999, -999.9, -9999, -99999, -32768)


def starter_problem(log: str, found: Survey, target: str | None, log_format: LogFormat) -> str:
    """A fit of one column to the others or, if there are none, a level to hold against that column."""
    columns, rows = found.columns, np.where(np.isfinite(found.rows), found.rows, np.nan)
    sentinels = _sentinels(rows)
    rows[np.isin(rows, sentinels)] = np.nan
    flaws = [_flaw(column) for column in rows.T]
    goal = _target(log, columns, rows, flaws, target)
    inputs = _inputs(rows, goal, [place for place, flaw in enumerate(flaws) if place != goal and not flaw])

    lines = [f"# A first problem for {printable(log)}. Edit the formulas to say what you want.", "#"]
    if inputs:
        lines += [
            "# As it stands, it predicts one column from the others, with the least mean absolute error.",
            'minimize = "mean(abs(target - dot(weights, inputs) - bias))"',
            "",
            "# Constraints may limit the variables, or averages and tails over the stream:",
            '# subject_to = ["norm(weights) <= 10", "cvar(target - dot(weights, inputs) - bias, 0.95) <= 5"]',
            "",
            "[variables]  # what is decided; each may have lower, upper and start",
            f"weights = {{ size = {len(inputs)} }}",
            "bias = {}",
        ]
    else:
        lines += [
            "# As it stands, it finds the level to hold when falling short costs more than having too much.",
            'minimize = "mean(max(shortfall_price * (target - level), level - target))"',
            "",
            "# Constraints may limit the variables, or averages and tails over the stream:",
            '# subject_to = ["cvar(target - level, 0.95) <= 5"]',
            "",
            "[variables]  # what is decided; each may have lower, upper and start",
            "level = {}",
            "",
            "[parameters]  # numbers that can change while running",
            "shortfall_price = 9.0",
        ]
    lines += ["", "[data]  # names for the log's columns; use them inside mean, cvar or last"]
    if found.first_rows:
        lines.append(f"# Ranges and levels are those of the first {found.first_rows:,} rows.")
    lines.append(f"target = {_toml(columns[goal])}  # {_range(rows[:, goal])}")
    if inputs:
        lines += [
            "inputs = { column = [" if found.hold else "inputs = [",
            *(f"    {_toml(columns[at])},  # {_range(rows[:, at])}" for at in inputs),
            f'], hold = "{found.hold}" }}  # how long a reading stays good' if found.hold else "]",
        ]
    for place, name in enumerate(columns):
        if place != goal and place not in inputs:
            lines.append(f"# Left out: {_toml(name)}, {flaws[place] or _range(rows[:, place])}")
    lines += _other_columns(found)
    lines += [f"# Note: {printable(note)}" for note in found.notes]
    return "\n".join([*lines, "", *_stream_table(found, sentinels, log_format), ""])


def _other_columns(found: Survey) -> Iterator[str]:
    taken = {"target", "inputs", "weights", "bias", "level", "shortfall_price", *CALENDAR}
    offers = []
    for column, cells in found.texts.items():
        levels = cells.drop_nulls().unique().sort().to_list()
        if len(levels) < 2:
            kind = f"always {_toml(shortened(levels[0]))}" if levels else "empty"
        elif (
            len(levels) > min(MOST_LEVELS, max(2, cells.count() // 2))
            or max(map(len, levels)) > _LONGEST_LEVEL
        ):
            kind = f"text with {len(levels):,} different values"
        else:
            name = re.sub(r"^(?=\d|$)", "column_", re.sub(r"[^a-z0-9]+", "_", column.lower()).strip("_"))
            while name in taken or keyword.iskeyword(name):
                name += "_"
            taken.add(name)
            offers.append(f"# {name} = {{ column = {_toml(column)}, levels = {_toml(levels)} }}")
            continue
        yield f"# Left out: {_toml(column)}, {kind}"
    if offers:
        yield "# Left out, as text. With levels each reads as its place in the list, and can index a vector:"
        yield from offers


def _stream_table(found: Survey, sentinels: list[float], log_format: LogFormat) -> Iterator[str]:
    yield "[stream]"
    for setting in found.settings:
        line = f"{setting.key} = {_toml(setting.value)}" + f"  # {setting.remark}" * bool(setting.remark)
        yield line if setting.in_force else f"# {line}"
    for key, value in log_format.model_dump(exclude_defaults=True).items():
        yield f"{key} = {_toml(value)}"
    if sentinels:
        yield f"missing = {sentinels}  # far below all other readings, so taken to stand for none"
    else:
        yield "# missing = [-999]  # values that stand for no reading, besides empty, NA and NaN"
    yield "# By default the decision goes to the optimum of the whole stream: every record counts alike."
    yield "# If the stream drifts, and what matters is what is paid from now on, choose one of these:"
    yield "# track = true  # chooses how much of the past to remember"
    yield "# half_life = 5000  # forgets old records at a rate that you set"


def _toml(value: str | int | list[str]) -> str:
    return json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")


def _sentinels(rows: Rows) -> list[float]:
    """The usual stand-ins for no reading that lie far below the rest of their column."""
    found = []
    for sentinel in _USUAL_SENTINELS:
        others = rows[:, (rows == sentinel).any(axis=0)]
        if others.size and not ((others < sentinel / 2) & (others != sentinel)).any():
            found.append(sentinel)
    return found


def _flaw(column: Rows) -> str:
    """Why a column makes a poor input, if it does."""
    present = column[~np.isnan(column)]
    if 2 * len(present) < len(column):
        return "mostly empty"
    if len(present) > 1 and (present == present[0]).all():
        return f"always {present[0]:g}"
    steps = np.diff(present)
    if (
        len(steps) >= 10
        and (steps > 0).all()
        and np.ptp(np.percentile(steps, [10, 90])) <= 0.1 * np.median(steps)
    ):
        return "a counter or a clock"
    return ""


def _target(log: str, columns: Sequence[str], rows: Rows, flaws: Sequence[str], named: str | None) -> int:
    filled = np.flatnonzero(~np.isnan(rows).all(axis=0)).tolist()
    if named is not None:
        names = [columns[place] for place in filled]
        if not (where := places([named], names)[0]):
            near = suggestion(named, names) or f" There are {shortened(', '.join(map(repr, names)), 300)}."
            raise DataError(f"{log}: there is no column of numbers called {named!r}.{near}")
        filled = [filled[where[0]]]
    if not filled:
        raise DataError(f"{log}: no column holds numbers.")
    counts = np.count_nonzero(~np.isnan(rows), axis=0)
    full = 2 * counts >= counts.max()
    return int(max(filled, key=lambda place: (not flaws[place], full[place], place)))


def _inputs(rows: Rows, goal: int, candidates: Sequence[int]) -> list[int]:
    """As many of the candidates as leave most of the target's records whole."""
    whole = ~np.isnan(rows[:, goal])
    needed, chosen = whole.sum() / 2, list[int]()
    for place in candidates:
        with_it = whole & ~np.isnan(rows[:, place])
        if len(chosen) < MOST_INPUTS and with_it.sum() >= needed:
            whole = with_it
            chosen.append(place)
    return chosen


def _range(column: Rows) -> str:
    return f"from {np.nanmin(column):.4g} to {np.nanmax(column):.4g}"
