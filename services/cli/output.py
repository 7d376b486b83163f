"""Results as people and programs read them."""

import json
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

_MOST_ENTRIES_SHOWN = 20


def print_result(result: Mapping[str, Any], as_json: bool) -> None:
    """Print a result as one line of JSON whose floats round-trip, or as a summary."""
    print(json.dumps(result, allow_nan=False) if as_json else "\n".join(summary(result)), flush=True)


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


def summary(result: Mapping[str, Any]) -> Iterator[str]:
    """The lines of a result as people read it."""
    facts = [("Status", str(result["status"]))]
    if result.get("records") or result.get("skipped"):
        facts.append(("Records", f"{result['records']:,} used, {result.get('skipped', 0):,} skipped"))
    facts += [(name.title(), _number(result[name])) for name in ("objective", "violation") if name in result]
    if result.get("drifts"):
        facts.append(("Drifts", f"{result['drifts']:,}"))
    yield from table(facts)

    variables = [row for name, value in result["x"].items() for row in _entries(printable(name), value)]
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
    for row in _entries("  ", slack, price if isinstance(price, list) else [price] * len(slack)):
        yield *row, ""


def _entries(name: str, *values: Any) -> Iterator[tuple[str, ...]]:
    """One row for scalars, or a row for each entry of vectors of one length."""
    if not isinstance(values[0], list):
        yield name, *map(_number, values)
        return
    size = len(values[0])
    for index in range(min(size, _MOST_ENTRIES_SHOWN)):
        yield f"{name}[{index}]", *(_number(vector[index]) for vector in values)
    if size > _MOST_ENTRIES_SHOWN:
        yield f"{name}[{_MOST_ENTRIES_SHOWN}:{size}]", "see --json", *[""] * (len(values) - 1)


def _number(value: float | None) -> str:
    return "unknown" if value is None else f"{value + 0.0:.6g}"
