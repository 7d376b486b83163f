"""Results as people and programs read them."""

import json
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

_MOST_ENTRIES_SHOWN = 24  # one for each hour


Names = Mapping[str, Sequence[str]]  # for the entries of some variables


def entry_names(problem: Mapping[str, Any]) -> Names:
    """The `names` of the variables in a problem's dict."""
    return {name: each["names"] for name, each in problem["variables"].items() if each.get("names")}


def entries(name: str, value: Any, names: Sequence[str] = ()) -> Iterator[tuple[str, Any]]:
    """A label and a number for a scalar, or for each entry of a vector or a matrix."""
    if not isinstance(value, list):
        yield name, value
        return
    for index, entry in zip(names or range(len(value)), value, strict=True):
        yield from entries(f"{name}[{index}]", entry)


def print_result(result: Mapping[str, Any], as_json: bool, names: Names | None = None) -> None:
    """Print a result as one line of JSON whose floats round-trip, or as a summary."""
    print(json.dumps(result, allow_nan=False) if as_json else "\n".join(summary(result, names)), flush=True)


def printable(text: str) -> str:
    """A user's text on one line, without the control characters that a terminal would obey."""
    return "".join(letter if letter.isprintable() else "?" for letter in " ".join(text.split()))


def shortened(text: str, width: int = 60) -> str:
    """A printable text, cut to a width."""
    text = printable(text)
    return text if len(text) <= width else text[: width - 3] + "..."


def table(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    """Lines that set the rows' cells in columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        yield "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()


def sections(*tables: Sequence[Sequence[str]], warnings: Sequence[str]) -> Iterator[str]:
    """Each table that has more than a heading, then the warnings, with a blank line before each."""
    for rows in tables:
        if len(rows) > 1:
            yield ""
            yield from table(rows)
    for warning in warnings:
        yield f"\nWarning: {printable(warning)}"


def summary(result: Mapping[str, Any], names: Names | None = None) -> Iterator[str]:
    """The lines of a result as people read it."""
    facts = [("Status", str(result["status"]))]
    if result.get("records") or result.get("skipped"):
        facts.append(("Records", f"{result['records']:,} used, {result.get('skipped', 0):,} skipped"))
    facts += [(name.title(), _number(result[name])) for name in ("objective", "violation") if name in result]
    if result.get("drifts"):
        facts.append(("Drifts", f"{result['drifts']:,}"))
    yield from table(facts)

    variables = [
        row
        for name, value in result["x"].items()
        for row in _rows(name, value, names=(names or {}).get(name, ()))
    ]
    constraints = [row for constraint in result.get("constraints", ()) for row in _constraint(constraint)]
    skipped = [
        (shortened(name), f"{count:,}") for name, count in result.get("skipped_by", {}).items() if count
    ]
    yield from sections(
        [("Variable", "Value"), *variables],
        [("Constraint", "Slack", "Price", "Held by"), *constraints],
        [("Skipped for", "Records"), *skipped],
        warnings=result.get("warnings", ()),
    )
    if "certificate" in result:
        yield from ("", *textwrap.wrap(result["certificate"]["summary"], 100))


def _constraint(constraint: Mapping[str, Any]) -> Iterator[tuple[str, ...]]:
    formula, held_by = (
        shortened(constraint["formula"]),
        "projection" if constraint.get("projected") else "penalty",
    )
    slack, price = constraint.get("slack"), constraint.get("price")
    if not isinstance(slack, list):
        yield formula, _number(slack), _number(price), held_by
        return
    yield formula, "", "", held_by
    for row in _rows("  ", slack, price if isinstance(price, list) else [price] * len(slack)):
        yield *row, ""


def _rows(name: str, *values: Any, names: Sequence[str] = ()) -> Iterator[tuple[str, ...]]:
    """One row for scalars, or a row for each entry of vectors or matrices of one shape."""
    rows = list(zip(*(entries("", value, names) for value in values), strict=True))
    for row in rows[:_MOST_ENTRIES_SHOWN]:
        yield name + shortened(row[0][0]), *(_number(number) for _, number in row)
    if len(rows) > _MOST_ENTRIES_SHOWN:
        is_vector = len(rows) == len(values[0])
        rest = (
            f"[{_MOST_ENTRIES_SHOWN}:{len(rows)}]"
            if is_vector
            else f", {len(rows) - _MOST_ENTRIES_SHOWN:,} more"
        )
        yield name + rest, "see --json", *[""] * (len(values) - 1)


def _number(value: float | None) -> str:
    return "unknown" if value is None else f"{value + 0.0:.6g}"
