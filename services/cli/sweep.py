"""The `sweep` command."""

import json
import os
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from typing import TYPE_CHECKING, Annotated, Any

import typer

from quasigrad.problem.errors import QuasigradError
from quasigrad.services.cli.options import ProblemArgument
from quasigrad.services.cli.output import printable, table
from quasigrad.services.cli.progress import progress_bar
from quasigrad.services.cli.result_table import result_rows
from quasigrad.services.cli.signals import Interruption
from quasigrad.stream.extras import require_extra

if TYPE_CHECKING:
    from quasigrad.problem.model import Problem
    from quasigrad.services.sweep import Line, Run

_MOST_LINES_SHOWN = 200
_MOST_WARNINGS_SHOWN = 5


def sweep(
    problem_file: ProblemArgument,
    logs: Annotated[list[str], typer.Argument(metavar="LOG", help="Each is replayed on its own.")] = [],  # noqa: B006
    grid: Annotated[
        list[str], typer.Option(metavar="NAME=A,B,...", help="Values of a parameter. Repeat it for a grid.")
    ] = [],  # noqa: B006
    seeds: Annotated[str, typer.Option(metavar="A,B-C", help="Seeds and ranges of them, as in 0-9.")] = "0",
    join: Annotated[bool, typer.Option("--join", help="Replay the logs in order, as one stream.")] = False,
    steps: Annotated[int | None, typer.Option(min=1, metavar="N", help="For a problem with no data.")] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler, instead of a local cluster.")
    ] = None,
    workers: Annotated[
        int | None, typer.Option(min=1, max=1024, metavar="N", help="Local workers; by default one a core.")
    ] = None,
    serial: Annotated[bool, typer.Option("--serial", help="Run in this process, without Dask.")] = False,
    shards: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Split a fleet's keys among this many tasks a run.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print a line of JSON for each result.")] = False,
) -> None:
    """Replay a problem for every log, parameter value, seed and key, in parallel."""
    interruption = Interruption()
    from quasigrad.problem.model import load_problem
    from quasigrad.services.sweep import check_size, plan_runs, sweep_serially
    from quasigrad.stream.optimizer import Optimizer

    if serial + (scheduler is not None) + (workers is not None) > 1:
        raise QuasigradError("give only one of --serial, --scheduler and --workers.")
    problem = load_problem(problem_file)
    _check_inputs(problem, logs, steps, shards, here=scheduler is None)
    log_sets = [logs] if join or not logs else [[log] for log in logs]
    runs = plan_runs(problem, log_sets, _parsed_grid(grid), _parsed_seeds(seeds), steps or 0)
    check_size(len(runs) * (shards or 1))
    with ExitStack() as stack:
        if serial:
            lines = sweep_serially(problem, runs, shards or 1)
        else:
            require_extra("dask", "distributed", "a sweep without --serial")
            from quasigrad.services.sweep_cluster import connected, shards_for, sweep_on

            if scheduler is None:
                Optimizer(problem)  # compiles once, into the cache that the workers share
            cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
            count = workers or min(cores, len(runs) * (shards or shards_for(problem, len(runs), cores)))
            stack.enter_context(interruption.deferred())
            client = stack.enter_context(connected(scheduler, count))
            if not (threads := sum(client.nthreads().values())):
                print(f"{scheduler} has no workers yet. Waiting for one.", file=sys.stderr)
            shards = shards or shards_for(problem, len(runs), threads)
            lines = sweep_on(client, problem, runs, shards, interruption.requested)
        errors = _report(_with_progress(lines, runs), as_json)
    interruption.exit_if_requested()
    if errors:
        raise QuasigradError(f"{len(errors):,} of {len(runs):,} run(s) failed. The first: {errors[0]}")


def _check_inputs(
    problem: "Problem", logs: Sequence[str], steps: int | None, shards: int | None, here: bool
) -> None:
    from quasigrad.stream.logs.source import log_size

    if problem.spec.measured:
        raise problem.error("measured", "these readings depend on the setting. Use `quasigrad tune`.")
    if problem.columns and (steps or not logs):
        raise problem.error("data", "this problem reads logs. Give one or more, and no --steps.")
    if not problem.columns and (logs or not steps):
        raise problem.error("data", "this problem reads no columns. Give --steps N, and no logs.")
    if shards and problem.spec.stream.by is None:
        raise problem.error("stream.by", "--shards splits a fleet, and this problem names no key column.")
    for log in logs:
        if log == "-" or (here and not os.path.isdir(log) and log_size(log) is None):
            raise QuasigradError(f"{log}: a sweep cannot read a pipe. Save it to a file.")


def _parsed_grid(options: Sequence[str]) -> dict[str, list[Any]]:
    grid: dict[str, list[Any]] = {}
    for option in options:
        name, _, values = (part.strip() for part in option.partition("="))
        if name in grid:
            raise QuasigradError(f"--grid names {name!r} twice. List its values once.")
        try:
            grid[name] = json.loads(f"[{values}]") if "[" in values else list(map(float, values.split(",")))
        except (ValueError, RecursionError):
            raise QuasigradError(
                f"--grid {option!r:.80}: expected a name and values, as in price=1,2.5 or cost=[1,2],[3,4]."
            ) from None
    return grid


def _parsed_seeds(text: str) -> list[int]:
    from quasigrad.services.sweep import check_size

    seeds: list[int] = []
    for part in text.split(","):
        found = re.fullmatch(r"([0-9]{1,18})(?:-([0-9]{1,18}))?", part.strip())
        span = range(int(found[1]), int(found[2] or found[1]) + 1) if found else range(0)
        if not span:
            raise QuasigradError(f"--seeds {text!r:.80}: expected whole numbers or ranges, as in 0,3 or 0-9.")
        check_size(len(seeds) + len(span))
        seeds += span
    return list(dict.fromkeys(seeds))


def _with_progress(lines: Iterable["Line"], runs: Sequence["Run"]) -> Iterator["Line"]:
    done, last = 0, None
    with progress_bar("runs") as show:
        for line in lines:
            label = line["logs"], line["parameters"], line["seed"]
            done, last = done + (label != last), label
            show(done, done / len(runs))
            yield line


def _report(lines: Iterable["Line"], as_json: bool) -> list[str]:
    """Print the lines, and return the errors among them."""
    errors, shown, count = [], [], 0
    for line in lines:
        if as_json:
            print(json.dumps(line, allow_nan=False), flush=True)
        if "error" in line:
            errors.append(line["error"])
        elif not as_json and (count := count + 1) <= _MOST_LINES_SHOWN:
            shown.append(line)
    if shown:
        labelled = [([cell for _, cell in _labels(line)], line["result"]) for line in shown]
        print("\n".join(table(result_rows([heading for heading, _ in _labels(shown[0])], labelled))))
        if count > len(shown):
            print(f"... and {count - len(shown):,} more. See --json.")
        warnings = dict.fromkeys(text for line in shown for text in line["result"]["warnings"])
        for warning in list(warnings)[:_MOST_WARNINGS_SHOWN]:
            print(f"\nWarning: {printable(warning)}")
    return errors


def _labels(line: "Line") -> Iterator[tuple[str, str]]:
    if line["logs"]:
        yield "Log", line["logs"][0] + ", ..." * (len(line["logs"]) > 1)
    yield from ((name, str(value)) for name, value in line["parameters"].items())
    yield "Seed", str(line["seed"])
    if line["key"] is not None:
        yield "Key", line["key"]
