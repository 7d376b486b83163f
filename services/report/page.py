"""A report as one HTML page, which holds no script and fetches nothing."""

import html
import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from quasigrad.problem.errors import QuasigradError
from quasigrad.services.cli.output import Names, entries, interval_headings, paid_rows, shortened
from quasigrad.services.report.drawing import colours, svg
from quasigrad.services.report.panels import MOST_ROWS, Chart, Fact, Gauges, Section, number

_HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
"""
_MOST_FORMULAS = 6


@dataclass(frozen=True)
class Report:
    """`result` is what `--json` prints, and `formulas` the objective and then the constraints."""

    kind: str
    origin: str
    formulas: Sequence[str]
    result: dict[str, Any]
    facts: Sequence[Fact]
    sections: Sequence[Section]
    labels: Names = field(default_factory=dict)

    def write(self, path: Path) -> None:
        text = "\n".join(_page(self))
        try:
            path.write_text(text + "\n", encoding="utf-8")
        except OSError as error:
            raise unwritable(path, error) from None


def unwritable(path: Path, error: OSError) -> QuasigradError:
    return QuasigradError(f"{path}: the report cannot be written: {error.strerror}.")


def _text(text: str, width: int = 400) -> str:
    """The one way by which any text reaches the page, apart from Matplotlib's own escaping."""
    return html.escape(shortened(text, width))


def _page(report: Report) -> Iterator[str]:
    result, name = report.result, _text(Path(report.origin).name)
    yield f"{_HEAD}<title>{report.kind} of {name}</title>"
    yield Path(__file__).with_name("style.html").read_text(encoding="utf-8")
    yield f"<main><h1><span>{report.kind} of</span> {name}</h1>"
    lines = [_text(formula) for formula in report.formulas[:_MOST_FORMULAS]]
    more = len(report.formulas) - len(lines)
    yield "<pre>" + "\n".join(lines + [f"and {more:,} more"] * bool(more)) + "</pre>"
    mood = "good" if result["status"] in ("running", "converged") else "bad"
    facts = [_fact(Fact("Status", result["status"]), mood), *map(_fact, report.facts)]
    yield f'<dl class="facts">{"".join(facts)}</dl>'
    yield from (f'<p class="warning">{_text(warning)}</p>' for warning in result["warnings"][:MOST_ROWS])
    yield '<div class="panels">'
    yield from (_figure(panel, section.title) for section in report.sections for panel in section.panels)
    yield "</div>"
    yield from (
        f'<p class="note">{_text(section.note, 800)}</p>' for section in report.sections if section.note
    )
    if tables := "".join(_tables(result, report.labels)):
        yield f'<h2>Final values</h2><div class="panels tables">{tables}</div>'
    yield "</main></html>"


def _fact(fact: Fact, mood: str = "") -> str:
    value, detail = (
        f'<dd class="value">{_text(fact.value)}</dd>',
        f'<dd class="detail">{_text(fact.detail)}</dd>',
    )
    return f'<div class="{mood}"><dt>{_text(fact.label)}</dt>{value}{detail}</div>'


def _figure(panel: Chart | Gauges, section: str) -> str:
    title, legend, kind = _text(panel.title, 120), "", "gauges"
    if isinstance(panel, Chart):
        keys = (
            f'<span><i class="{series.style}" style="border-color: {colour}"></i>'
            f"{_text(series.label, 60)}</span>"
            for series, colour in zip(panel.series, colours(panel), strict=True)
            if series.label
        )
        legend, kind = f'<div class="legend">{"".join(keys)}</div>', "chart"
        title = f"<code>{title}</code>" if panel.is_formula else title
    caption = f"<small>{section}</small><h3>{title}</h3><p>{_text(panel.caption)}</p>{legend}"
    return f'<figure class="{kind}"><figcaption>{caption}</figcaption>{svg(panel)}</figure>'


def _tables(result: dict[str, Any], labels: Names) -> Iterator[str]:
    if "times" not in result:
        yield _table(("Variable", "Value", *interval_headings(result)), _variable_rows(result, labels))
    yield _table(("Constraint", "Slack", "Price"), _constraint_rows(result["constraints"]))
    if "paid" in result:
        rows = paid_rows(result)
        yield _table(next(rows), rows)
    skipped = ((cause, f"{count:,}") for cause, count in result["skipped_by"].items() if count)
    yield _table(("Skipped for", "Count"), skipped)


def _variable_rows(result: dict[str, Any], labels: Names) -> Iterator[tuple[str, ...]]:
    for name, value in result["x"].items():
        columns = (value, *result.get("interval", {}).get(name, ()))
        for row in zip(*(entries(name, column, labels.get(name, ())) for column in columns), strict=True):
            yield row[0][0], *(number(entry) for _, entry in row)


def _constraint_rows(constraints: Iterable[dict[str, Any]]) -> Iterator[tuple[str, str, str]]:
    for constraint in constraints:
        slacks = list(entries(shortened(constraint["formula"], 100) + " ", constraint["slack"]))
        price = constraint["price"]
        prices = price if isinstance(price, list) else [price] * len(slacks)
        for (name, slack), price in zip(slacks, prices, strict=True):
            yield name, number(slack, 4), number(price, 4)


def _table(heading: Sequence[str], rows: Iterator[Sequence[str]]) -> str:
    lines = [
        f"<tr><td><code>{_text(name, 120)}</code>" + "".join(f"<td>{cell}" for cell in cells)
        for name, *cells in itertools.islice(rows, MOST_ROWS)
    ]
    if more := sum(1 for _ in rows):
        lines.append(f'<tr><td class="note" colspan="{len(heading)}">and {more:,} more, which --json gives')
    head = "".join(f"<th>{title}" for title in heading)
    return f'<div class="table"><table><tr>{head}{"".join(lines)}</table></div>' if lines else ""
