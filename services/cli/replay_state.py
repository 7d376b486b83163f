"""`quasigrad replay` on a daemon's state folder."""

from contextlib import ExitStack, closing
from pathlib import Path

from quasigrad.problem.errors import QuasigradError
from quasigrad.services.cli.output import print_result
from quasigrad.services.cli.progress import progress_bar
from quasigrad.services.cli.signals import Interruption


def own_state_folder(first: Path, logs: list[str], seed: int) -> Path | None:
    """The folder to replay with its updates: one given alone, or after the daemon's own problem file."""
    if not logs:
        if not first.is_dir():
            raise QuasigradError(
                f"{first}: give the logs to replay after the problem file, or a state folder alone."
            )
        return first
    if len(logs) > 1 or not Path(logs[0]).is_dir():
        return None
    from quasigrad.problem.model import load_problem
    from quasigrad.stream.journal_replay import is_daemons_own

    return Path(logs[0]) if is_daemons_own(Path(logs[0]), load_problem(first), seed) else None


def replay_state(folder: Path, trace: Path | None, trace_every: int | None, as_json: bool) -> None:
    interruption = Interruption()
    from quasigrad.services.cli.trace import trace_watch
    from quasigrad.stream.journal_reader import JournalReader
    from quasigrad.stream.journal_replay import JournalReplay

    if trace is not None and folder.resolve() in trace.resolve().parents:
        raise QuasigradError(f"{trace}: this lies in the state folder. Choose a place outside it.")
    with ExitStack() as stack:
        replaying = JournalReplay(stack.enter_context(closing(JournalReader(folder))))
        shares = replaying.shares_done()
        if trace is not None:
            shares = replaying.watched(stack.enter_context(trace_watch(trace, trace_every)))
        stack.enter_context(interruption.deferred())
        show = stack.enter_context(progress_bar("inputs"))
        for share in shares:
            show(replaying.state.sequence, share)
            if interruption.requested():
                break
    result = replaying.state.result(None)
    remarks = []
    if replaying.first_sequence and trace is not None:
        remarks.append(
            f"the trace starts after input {replaying.first_sequence:,}; earlier ones are not kept."
        )
    if interruption.requested():
        remarks.append("stopped by a signal; this is the result so far.")
    print_result(result | {"warnings": [*result["warnings"], *remarks]}, as_json)
    if result["revision"] and not as_json:
        print(f"\nThis includes the daemon's {result['revision']:,} update(s) to the problem.")
    interruption.exit_if_requested()
