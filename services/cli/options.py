"""Arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

from quasigrad.problem.errors import QuasigradError

_LOG_SUFFIXES = {".csv", ".tsv", ".jsonl", ".ndjson", ".parquet", ".xlsx", ".gz"}


def _not_a_log(path: Path) -> Path:
    if path.suffix.lower() in _LOG_SUFFIXES and not path.is_dir():
        raise QuasigradError(
            f"{path}: this looks like a log; the problem file comes first. `quasigrad init LOG` writes one."
        )
    return path


ProblemArgument = Annotated[
    Path, typer.Argument(metavar="PROBLEM", callback=_not_a_log, help="The problem file (TOML).")
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print the result as one line of JSON.")]
SeedOption = Annotated[int, typer.Option(min=0, metavar="N", help="The seed of all random draws.")]
