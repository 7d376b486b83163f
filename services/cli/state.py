"""The `state` commands, which check, copy, repair and rewind a daemon's state folder."""

import dataclasses
import json
import os
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from quasigrad.problem.errors import QuasigradError
from quasigrad.services.cli.output import printable

if TYPE_CHECKING:
    from quasigrad.stream.journal.repair import Account, Loss
    from quasigrad.stream.journal.verify import Findings

app = typer.Typer(no_args_is_help=True, rich_markup_mode=None, help="Look after a daemon's state folder.")

FolderArgument = Annotated[Path, typer.Argument(metavar="DIR", help="The folder given to serve --state.")]


@app.callback()
def _needs_posix() -> None:
    if os.name != "posix":
        raise QuasigradError("these commands need a POSIX system, as the daemon does")


@app.command()
def verify(folder: FolderArgument) -> None:
    """Read everything, and exit with 0 only if it is whole. The daemon may be running."""
    from quasigrad.stream.journal.errors import Damaged
    from quasigrad.stream.journal.verify import verify

    findings = verify(folder)
    if findings.faults:
        raise Damaged(folder, printable("; ".join(findings.faults)))
    print(f"{folder} is whole: {_contents(findings)}.")


@app.command()
def backup(
    folder: FolderArgument, copy: Annotated[Path, typer.Argument(metavar="COPY", help="A new folder.")]
) -> None:
    """Make a consistent copy, and verify it. The daemon may be running."""
    from quasigrad.stream.journal.backup import backup

    print(f"{copy} is a whole copy: {_contents(backup(folder, copy))}.")


def _contents(findings: "Findings") -> str:
    return f"{findings.entries:,} entries, with {findings.checkpoints:,} checkpoint(s)"


@app.command()
def repair(
    folder: FolderArgument,
    problem: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The daemon's problem, in case no checkpoint is intact."),
    ] = None,
    seed: Annotated[int, typer.Option(min=0, metavar="N", help="With --problem, the daemon's seed.")] = 0,
    as_json: Annotated[bool, typer.Option("--json", help="Print the account as one line of JSON.")] = False,
) -> None:
    """Keep all that is intact, set the rest aside, and say what was lost. Stop the daemon first."""
    from quasigrad.problem.model import load_problem
    from quasigrad.stream.journal.repair import repair

    account = repair(folder, None if problem is None else load_problem(problem), seed)
    print(json.dumps(dataclasses.asdict(account), default=str) if as_json else "\n".join(_worded(account)))


def _worded(account: "Account") -> Iterator[str]:
    if account.aside is None:
        yield "The folder is whole, and was not changed."
        return
    yield from (f"Found: {printable(fault)}." for fault in account.faults)
    if account.sequence is not None:
        losses = [loss for loss in account.losses if loss.held_inputs]
        yield from map(_worded_loss, losses)
        if account.earlier_inputs_lost:
            yield "Lost from the state: every input that had been dropped to keep within --retain."
        if not account.end_is_known:
            yield "There is no mark of progress, so newer inputs may have been lost without a trace."
        elif not (losses or account.earlier_inputs_lost):
            yield "No input was lost."
        if account.left_out:
            yield f"Left out: {account.left_out:,} intact input(s) that depend on a lost one."
        yield f"The state is now at sequence {account.sequence:,}, revision {account.revision:,}."
    yield f"The folder as it was is in {account.aside}."


def _worded_loss(loss: "Loss") -> str:
    from quasigrad.stream.journal.reader import spelled_time

    held = f"the inputs in {loss.last - loss.first + 1:,} entries"
    if loss.records is not None:
        held = f"{loss.records:,} record(s) or step(s)"
        held += f" and {loss.other_inputs:,} other input(s), such as updates" if loss.other_inputs else ""
    ends = (("from", loss.after), ("up to", loss.before))
    span = "".join(f" {word} {spelled_time(time)}" for word, time in ends if time)
    place = "Lost to replays, but still in the state" if loss.in_state else "Lost from the state"
    return f"{place}: {held}{', which arrived' if span else ''}{span}."


@app.command()
def rewind(
    folder: FolderArgument,
    to: Annotated[
        str,
        typer.Option(metavar="SEQUENCE|TIME", help="A result's sequence, or a time like 2026-03-01T14:30Z."),
    ],
) -> None:
    """Go back to an earlier state, and set the later inputs aside. Stop the daemon first."""
    from quasigrad.stream.journal.rewind import rewind

    sequence, revision, aside = rewind(folder, _target(to))
    print(f"The state is now at sequence {sequence:,}, revision {revision:,}.")
    print(f"The folder as it was is in {aside}.")


def _target(text: str) -> int | datetime:
    try:
        if text.isdecimal():
            return int(text)
        return datetime.fromisoformat(text).astimezone()  # With no offset, it is this machine's local time.
    except (ValueError, OverflowError):
        raise QuasigradError(
            f"--to {printable(text)}: expected a sequence such as 120000, or a time such as 2026-03-01T14:30Z"
        ) from None
