"""The `--report` option, and what can be checked about it before the work starts."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from quasigrad.problem.errors import QuasigradError
from quasigrad.stream.extras import require_extra

ReportOption = Annotated[
    Path | None, typer.Option(metavar="OUT.html", help="Draw the run, as one page that works offline.")
]


def check_report(path: Path | None, inputs: Sequence[str | Path], outputs: Sequence[Path | None]) -> None:
    """Raise if the report could not be made. An earlier file at `path` stays until the new one is drawn."""
    if path is None:
        return
    require_extra("report", "matplotlib", "--report")
    from quasigrad.services.cli.trace import refuse_overwriting
    from quasigrad.services.report.page import unwritable

    refuse_overwriting(path, inputs)
    if any(other and os.path.realpath(other) == os.path.realpath(path) for other in outputs):
        raise QuasigradError(
            f"{path}: another option writes this file too. Choose another name for the report."
        )
    existed = os.path.lexists(path)
    try:
        path.open("a").close()
        if not existed:
            path.unlink()
    except OSError as error:
        raise unwritable(path, error) from None
