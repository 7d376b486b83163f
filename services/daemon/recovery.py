"""The state that a daemon starts with: a new one, or what its state folder holds."""

import logging
import time
from contextlib import closing
from typing import Any

import orjson

from quasigrad.problem.errors import QuasigradError, StateError
from quasigrad.problem.model import Problem
from quasigrad.services.daemon.limits import UPDATABLE
from quasigrad.services.daemon.log import log
from quasigrad.stream.journal.errors import Damaged
from quasigrad.stream.journal.inputs import Input
from quasigrad.stream.journal.layout import LOST
from quasigrad.stream.journal.reader import JournalReader
from quasigrad.stream.journal.state import StreamState
from quasigrad.stream.journal.writer import Journal

_SLICE = 2**14


def recover(problem: Problem, seed: int, journal: Journal | None) -> StreamState:
    if journal is None:
        log(logging.WARNING, "no_state", "nothing is kept: without --state, a restart begins from scratch")
        return StreamState.start(problem, seed)
    if journal.last_id == 0:
        state = StreamState.start(problem, seed)
        journal.append([state.checkpoint(0, time.time())])
        log(logging.INFO, "state_created", f"keeping every input in {journal.folder}")
        return state

    with closing(JournalReader(journal.folder)) as reader:
        state, through = _newest_checkpoint(reader)
        redone = 0
        for entry in reader.inputs(through, journal.last_id):
            redone += 1
            if entry.kind == LOST:
                raise Damaged(
                    journal.folder, "the newest checkpoint is damaged, and inputs before it are lost"
                )
            state.redo(entry)
    facts = {"sequence": state.sequence, "revision": state.optimizer.revision, "entries_redone": redone}
    log(logging.INFO, "state_restored", f"restored the state in {journal.folder}", **facts)
    if seed != state.seed:
        log(logging.WARNING, "seed_kept", f"the state was started with seed {state.seed}, and keeps it")
    edited = _take_edits(state, problem, journal)
    try:
        if redone or edited:
            journal.append([state.checkpoint(journal.last_id, time.time())])
        journal.prune()
    except StateError as error:
        log(logging.WARNING, "storage_failed", str(error))
    return state


def _newest_checkpoint(reader: JournalReader) -> tuple[StreamState, int]:
    checkpoint, through = reader.newest_checkpoint()
    if through != reader.checkpoints()[-1][1]:
        log(logging.WARNING, "checkpoint_damaged", "the newest checkpoint is damaged; using an earlier one")
    try:
        return StreamState.restore(checkpoint), through
    except StateError as error:
        raise StateError(f"{reader.folder}: {error}") from None


def _take_edits(state: StreamState, problem: Problem, journal: Journal) -> bool:
    """What was edited in the problem file since it was last read is applied as one more update."""
    before, after = (orjson.loads(orjson.dumps(file)) for file in (state.problem_file, problem.to_dict()))
    if before == after:
        return False
    mend = f"Undo the edit, or start with a new --state folder in place of {journal.folder}"
    fixed = [key for key in before | after if key not in UPDATABLE and before.get(key) != after.get(key)]
    if removed := sorted(before["variables"].keys() - after["variables"].keys()):
        fixed.append(f"variables.{removed[0]}")
    if fixed:
        raise StateError(
            f"{problem.origin}: {fixed[0]} was edited, and cannot change in a kept state. {mend}"
        )
    changes = edits(before, after)
    item = Input("update", time.time(), {"changes": changes, "problem_file": after})
    try:
        item.prepared = state.optimizer.prepare(**changes) if changes else None
        for _ in state.apply(item, lambda: _SLICE):
            pass
    except QuasigradError as error:
        raise StateError(f"{problem.origin}: the edit does not fit the kept state: {error} {mend}") from None
    journal.append([item.entry()])
    message = f"{problem.origin} was edited: the edits replace the live values, and other live updates stay"
    log(logging.WARNING, "problem_edited", message, changes=changes, revision=state.optimizer.revision)
    return True


def edits(before: dict[str, Any], after: dict[str, Any]) -> dict[str, Any]:
    """The update that makes exactly the edits between two versions of a problem file."""
    changes = {
        key: after[key] for key in ("minimize", "maximize") if after.get(key) not in (None, before.get(key))
    }
    if before.get("subject_to") != after.get("subject_to"):
        changes["subject_to"] = after.get("subject_to", [])
    old = before.get("parameters", {})
    if parameters := {name: new for name, new in after.get("parameters", {}).items() if new != old.get(name)}:
        changes["parameters"] = parameters
    for name, new in after["variables"].items():
        old = before["variables"].get(name)
        if new != old:
            fields = {key: new.get(key) for key in (old or {}) | new if new.get(key) != (old or {}).get(key)}
            changes.setdefault("variables", {})[name] = fields
    return changes
