"""The `init` command."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from quasigrad.problem.errors import DataError, QuasigradError


def _setting(meaning: str) -> typer.models.OptionInfo:
    return typer.Option(help=f"{meaning}, if the log leaves it in doubt.")  # type: ignore[no-any-return]


def init(
    log: Annotated[str, typer.Argument(metavar="LOG", help="The log to take the columns from.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The file to write; - only prints.")] = Path(
        "problem.toml"
    ),
    target: Annotated[str | None, typer.Option(help="The column to predict. By default, the last.")] = None,
    decimal: Annotated[str | None, _setting("The decimal mark")] = None,
    delimiter: Annotated[str | None, _setting("The character between cells")] = None,
    encoding: Annotated[str | None, _setting("The code page")] = None,
    header_line: Annotated[int | None, _setting("The line that names the columns, or 0 for none")] = None,
    sheet: Annotated[str | None, _setting("The workbook's sheet")] = None,
) -> None:
    """Write a commented, runnable problem file from a log's columns."""
    import shlex

    from quasigrad.problem.log_format import LogFormat
    from quasigrad.problem.schema import validate
    from quasigrad.services.cli.starter import starter_problem
    from quasigrad.services.cli.survey import survey
    from quasigrad.stream.logs.source import log_name

    to_file = str(output) != "-"
    # An empty file is what the shell makes for `> problem.toml`.
    if to_file and output.is_file() and output.stat().st_size:
        raise QuasigradError(f"{output}: this file exists already. Remove it, or name another with --output.")
    settings = {
        "decimal": decimal,
        "delimiter": "\t" if delimiter == r"\t" else delimiter,
        "encoding": encoding,
        "header_line": header_line,
        "sheet": sheet,
    }
    log_format = validate(LogFormat, settings, "options")
    try:
        found = survey(log, log_format)
    except DataError as error:
        hint = " Here [stream] keys are options, such as --decimal." if "[stream]" in str(error) else ""
        raise DataError(f"{error}{hint}") from None
    text = starter_problem(log_name(log), found, target, log_format)
    if to_file:
        try:
            output.write_text(text, encoding="utf-8")
        except OSError as error:
            raise QuasigradError(f"{output}: cannot be written: {error.strerror}.") from None
    # TOML is UTF-8 whatever the console's code page.
    sys.stdout.buffer.write(text.encode())
    sys.stdout.flush()
    if to_file:
        print(
            f"\nWrote {output}. Try: {shlex.join(['quasigrad', 'replay', str(output), log])}", file=sys.stderr
        )
