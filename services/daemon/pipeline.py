"""The one queue that every input passes through: first to the disk, then to the optimizer.

Nothing is applied before it is stored, so whatever is acknowledged or published is what a restart would
restore, and a failed write leaves nothing to undo. While one group is written, the last one is applied.
"""

import logging
import time
import traceback
from collections import deque
from collections.abc import Callable, Generator
from concurrent.futures import Executor, Future
from dataclasses import dataclass
from typing import TypeVar

from quasigrad.problem.errors import QuasigradError, StateError
from quasigrad.services.daemon.limits import QUEUE_BYTES, QUEUE_INPUTS, QUEUE_SECONDS
from quasigrad.services.daemon.log import log
from quasigrad.stream.journal.errors import InDoubt
from quasigrad.stream.journal.inputs import Input, Refusal
from quasigrad.stream.journal.layout import Entry
from quasigrad.stream.journal.state import Answer, StreamState
from quasigrad.stream.journal.writer import Journal

Outcome = Answer | QuasigradError
Value = TypeVar("Value")

JOB_BYTES = 256  # What a job takes besides its content.

_TURN_SECONDS = 0.02
_FIRST_SLICE, _LARGEST_SLICE = 16, 2**17
_GROUP_BYTES = QUEUE_BYTES // 4
_FADING = 0.9
_RETRY_SECONDS = 1.0
_CHECKPOINT_WORK_SECONDS = 5.0
_CHECKPOINT_RETRY_SECONDS = 10.0


@dataclass(slots=True)
class Job:
    """An input or a checkpoint to store. A job with neither only waits its turn."""

    content: Input | Entry | None
    finish: Callable[[Outcome], None]
    size: int = 0
    keep_trying: bool = False  # Nobody would resend it, so it waits for a failing disk to recover.
    id: int | None = None


def as_refusal(error: Exception) -> QuasigradError:
    """Call while handling the error. A fault of the daemon's own costs one request, and no more."""
    if isinstance(error, QuasigradError):
        return error
    log(logging.ERROR, "internal_error", repr(error), traceback=traceback.format_exc())
    return Refusal("internal", f"the daemon failed: {error!r}")


def outcome_of(future: Future[Value]) -> Value | QuasigradError:
    try:
        return future.result()
    except Exception as error:
        return as_refusal(error)


class Pipeline:
    def __init__(self, state: StreamState, journal: Journal | None, writer: Executor) -> None:
        self._state, self._journal, self._writer = state, journal, writer
        self._unstored: deque[Job] = deque()
        self._writing: tuple[list[Job], Future[None]] | None = None
        self._stored: deque[Job] = deque()
        self._applying: Generator[None, None, Answer] | None = None
        self._slice = _FIRST_SLICE
        self._retry_at = 0.0
        self._queued_steps = 0
        self._recent_seconds, self._recent_steps = 0.0, 1.0
        self.length = self.size = self.commits = self.checkpoints = 0
        self.storage_error: str | None = None

        self._applied_id = journal.last_id if journal else 0
        self._checkpoint_after = 0.0
        self._checkpointing = False
        self._checkpoint_cost = (0.0, 0)  # Seconds and bytes.
        self._work_seconds, self._work_bytes = 0.0, 0  # What a restart would have to do again.

    @property
    def fullness(self) -> float:
        return max(self.size / QUEUE_BYTES, self.length / QUEUE_INPUTS)

    @property
    def is_full(self) -> bool:
        seconds = self._queued_steps * self._recent_seconds / self._recent_steps
        return seconds > QUEUE_SECONDS or self.size >= QUEUE_BYTES or self.length >= QUEUE_INPUTS

    @property
    def has_work(self) -> bool:
        """Whether `advance` can get further without waiting for the disk."""
        return bool(self._stored)

    def submit(self, job: Job) -> None:
        self.length += 1
        self.size += job.size
        self._queued_steps += job.content.steps if isinstance(job.content, Input) else 0
        (self._unstored if self._journal else self._stored).append(job)

    def add_work(self, seconds: float) -> None:
        """Count work done elsewhere that a restart would have to repeat."""
        self._work_seconds += seconds

    def advance(self, now: float) -> None:
        """Do a short turn's work."""
        if self._journal is not None:
            self._store(self._journal, now)
        began = clock = time.perf_counter()
        sequence = self._state.sequence
        while self._stored and clock - began < _TURN_SECONDS:
            unfinished = self._apply_some(self._stored[0])
            previous, clock = clock, time.perf_counter()
            self._work_seconds += clock - previous
            if clock - previous > _TURN_SECONDS:
                self._slice = max(1, int(self._slice * _TURN_SECONDS / (clock - previous)))
            elif unfinished and clock - previous < _TURN_SECONDS / 2:
                self._slice = min(2 * self._slice, _LARGEST_SLICE)
            if self._journal is not None:
                if self._checkpoint_is_due(self._journal, now):
                    self.checkpoint(now)
                self._store(self._journal, now)  # The disk should not wait for the end of the turn.
        if steps := self._state.sequence - sequence:
            self._recent_seconds = _FADING * self._recent_seconds + clock - began
            self._recent_steps = _FADING * self._recent_steps + steps

    def _apply_some(self, job: Job) -> bool:
        """Apply a slice of the job, and say whether there is more."""
        outcome: Outcome = {}
        if isinstance(job.content, Input):
            self._applying = self._applying or self._state.apply(job.content, lambda: self._slice)
            try:
                next(self._applying)
                return True
            except StopIteration as end:
                outcome = end.value
            except QuasigradError as error:
                outcome = error
            except Exception as error:
                outcome = as_refusal(error)
                self._work_seconds = float("inf")  # Checkpoint now, so that no restart meets it again.
            self._applying = None
            if job.content.kind == "update":
                self._slice = _FIRST_SLICE  # The new problem may cost far more per record.
            self._work_bytes += job.size
        self._applied_id = job.id or self._applied_id
        self._finish(self._stored.popleft(), outcome)
        return False

    def _finish(self, job: Job, outcome: Outcome) -> None:
        self.length -= 1
        self.size -= job.size
        self._queued_steps -= job.content.steps if isinstance(job.content, Input) else 0
        job.finish(outcome)

    def _checkpoint_is_due(self, journal: Journal, now: float) -> bool:
        if now < self._checkpoint_after:
            return False
        seconds, size = self._checkpoint_cost
        return self._work_seconds > max(_CHECKPOINT_WORK_SECONDS, 10 * seconds) or self._work_bytes > max(
            journal.segment_bytes, size
        )

    def checkpoint(self, now: float) -> None:
        """Queue a checkpoint, unless one is queued, an input is half applied, or nothing has happened."""
        if self._journal is None or self._checkpointing or self._applying or not self._work_bytes:
            return
        began = time.perf_counter()
        entry = self._state.checkpoint(self._applied_id, time.time())
        self._checkpoint_cost = (time.perf_counter() - began, len(entry.body))
        covered = (self._work_seconds, self._work_bytes)
        self._work_seconds, self._work_bytes = 0.0, 0

        def finish(outcome: Outcome) -> None:
            self._checkpointing = False
            if isinstance(outcome, QuasigradError):
                self._checkpoint_after = now + _CHECKPOINT_RETRY_SECONDS
                self._work_seconds += covered[0]
                self._work_bytes += covered[1]
            else:
                self.checkpoints += 1

        self._checkpointing = True
        self.submit(Job(entry, finish))

    def _store(self, journal: Journal, now: float) -> None:
        if self._writing is not None and self._writing[1].done():
            (group, future), self._writing = self._writing, None
            try:
                future.result()
            except StateError as error:
                self._fail(group, error, now)
            else:
                self.commits += 1
                self._stored += group
                if self.storage_error is not None:
                    log(logging.INFO, "storage_recovered", "the state folder can be written again")
                    self.storage_error = None
        if self._writing is not None:
            return
        while self._unstored and self._unstored[0].content is None:
            self._stored.append(self._unstored.popleft())
        if self._unstored and now >= self._retry_at:
            group, size = [], 0
            while self._unstored and size < _GROUP_BYTES:
                group.append(self._unstored.popleft())
                size += group[-1].size
            self._writing = (group, self._writer.submit(_write, journal, group))

    def _fail(self, group: list[Job], error: StateError, now: float) -> None:
        cause = str(error)
        log(logging.ERROR, "storage_failed", f"{cause}. Inputs are refused or held back until it can be")
        self.storage_error, self._retry_at = cause, now + _RETRY_SECONDS
        jobs = [*group, *self._unstored]
        self._unstored = deque(job for job in jobs if job.keep_trying)
        for index, job in enumerate(jobs):
            if job.content is None:
                self._stored.append(job)
            elif not job.keep_trying:
                in_doubt = isinstance(error, InDoubt) and index < len(group)
                self._finish(
                    job, _doubt(job, cause) if in_doubt else Refusal("storage", f"not stored: {cause}")
                )


def _doubt(job: Job, cause: str) -> Refusal:
    """An input with a number can be resent whatever became of it, so its sender need not know."""
    is_numbered = job.content is not None and "source" in job.content.header
    message = f"unknown whether stored: {cause}. It is not in force now, but may be after a restart"
    return Refusal("storage" if is_numbered else "unknown", message)


def _write(journal: Journal, group: list[Job]) -> None:
    """On the writer's thread."""
    jobs = [job for job in group if job.content is not None]
    contents = [job.content for job in jobs if job.content is not None]
    entries = [item.entry() if isinstance(item, Input) else item for item in contents]
    for id, job in enumerate(jobs, journal.append(entries)):
        job.id = id
    if any(isinstance(item, Entry) for item in contents):
        try:
            journal.prune()
        except StateError as error:
            log(logging.WARNING, "prune_failed", str(error))
