"""Arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

ProblemArgument = Annotated[Path, typer.Argument(metavar="PROBLEM", help="The problem file (TOML).")]
JsonOption = Annotated[bool, typer.Option("--json", help="Print the result as one line of JSON.")]
SeedOption = Annotated[int, typer.Option(min=0, metavar="N", help="The seed of all random draws.")]
