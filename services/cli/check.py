"""The `check` command."""

import json
from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Any

import typer

from quasigrad.services.cli.options import ProblemArgument
from quasigrad.services.cli.output import printable, sections, shortened, table

if TYPE_CHECKING:
    from quasigrad.problem.constraints import Constraint
    from quasigrad.problem.model import Problem

_METHODS = {
    "auto": "chooses its own steps, scales and penalties",
    "gradient": "projected generalized gradient steps",
    "quasi-gradient": "projected steps along the gradient of one record",
    "random-search": "projected steps from pairs of values, with no derivatives",
}


def check(
    problem_file: ProblemArgument,
    logs: Annotated[
        list[str] | None, typer.Argument(metavar="LOG", help="Logs to read through, without optimizing.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the findings as one line of JSON.")] = False,
) -> None:
    """Explain a problem's sizes, constraints and method."""
    from quasigrad.penalties.schedules import check_schedules, schedule_warnings
    from quasigrad.problem.model import load_problem

    problem = load_problem(problem_file)
    check_schedules(problem)
    findings: dict[str, Any] = {
        "variables": problem.size,
        "columns": list(problem.columns),
        "constraints": [
            {"formula": limit.formula, "size": limit.excess.size, "projected": limit.projected}
            for limit in problem.constraints
        ],
        "method": problem.spec.method.name,
        "warnings": schedule_warnings(problem),
    }
    if logs:
        _read_through(problem, logs, findings)
    print(json.dumps(findings) if as_json else "\n".join(_explanation(problem, findings)))


def _read_through(problem: "Problem", logs: list[str], findings: dict[str, Any]) -> None:
    import numpy as np

    from quasigrad.stream.logs.batch import Notes
    from quasigrad.stream.logs.reader import read_batches

    if not problem.columns:
        raise problem.error("data", "this problem reads no columns, so there is nothing to find in a log.")
    notes, stream = Notes(), problem.spec.stream
    records, gaps = 0, np.zeros(len(problem.columns), int)
    for batch in read_batches(logs, problem.columns, stream, key=stream.by, notes=notes):
        records += len(batch.rows)
        gaps += np.count_nonzero(~np.isfinite(batch.rows), axis=0)
    findings["records"] = records
    findings["missing"] = {
        name: count for name, count in zip(problem.columns, gaps.tolist(), strict=True) if count
    }
    findings["warnings"] += notes.messages()


def _explanation(problem: "Problem", findings: dict[str, Any]) -> Iterator[str]:
    spec = problem.spec
    facts = [
        ("Minimize" if problem.sign == 1 else "Maximize", shortened(problem.formula or "", 90)),
        ("Sizes", _sizes(problem)),
        ("Method", f"{spec.method.name}: {_METHODS[spec.method.name]}"),
        *((name.title(), shortened(getattr(spec.method, name))) for name in problem.schedules),
    ]
    if problem.columns and not spec.measured:
        facts.append(("Averages", _memory(problem)))
    facts.append(
        ("Run with", "tune or serve" if spec.measured else "replay or serve" if problem.columns else "run")
    )
    if "records" in findings:
        facts.append(("Logs", f"{findings['records']:,} records"))
    yield from table(facts)

    variables = [
        (name, f"{at.stop - at.start:,}", _span(problem.lower[at]), _span(problem.upper[at]))
        for name, at in problem.slices.items()
    ]
    constraints = [
        (shortened(limit.formula), f"{limit.excess.size:,}", _handling(limit))
        for limit in problem.constraints
    ]
    missing = [(shortened(name), f"{count:,}") for name, count in findings.get("missing", {}).items()]
    yield from sections(
        [("Variable", "Size", "Lower", "Upper"), *variables],
        [("Constraint", "Size", "Held by"), *constraints],
        [("Column", "Records with no reading"), *missing],
        warnings=findings["warnings"],
    )


def _sizes(problem: "Problem") -> str:
    counts = {
        "variable": problem.size,
        "constraint": sum(limit.excess.size for limit in problem.constraints),
        "measured reading" if problem.spec.measured else "column": len(problem.columns),
        "parameter": len(problem.spec.parameters),
    }
    return ", ".join(f"{count:,} {noun}{'s' * (count != 1)}" for noun, count in counts.items())


def _memory(problem: "Problem") -> str:
    stream = problem.spec.stream
    memory = "over the whole stream"
    if stream.window:
        memory = f"over the last {stream.window:,} records"
    elif stream.half_life:
        memory = f"with a half-life of {stream.half_life:,g} records"
    return (
        memory
        + ", since the last drift" * stream.drift
        + (f", for each {printable(stream.by)}" if stream.by else "")
    )


def _span(bounds: Any) -> str:
    least, most = bounds.min(), bounds.max()
    return f"{least:g}" if least == most else f"{least:g} to {most:g}"


def _handling(limit: "Constraint") -> str:
    if limit.ball is not None:
        return f"projection ({'L1' if limit.ball.order == 1 else 'Euclidean'} ball): exact at every iterate"
    if limit.projected:
        return "projection (linear): exact at every iterate"
    return "penalty: approached as the steps go on"
