"""A sweep on Dask distributed."""

import collections
import itertools
import logging
import math
import os
import re
import signal
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from typing import Any

import distributed

from quasigrad.problem.errors import QuasigradError
from quasigrad.problem.model import Problem
from quasigrad.services.sweep import Line, Outcome, Run, check_size, lines_of, perform

CONNECT_SECONDS = 10
_LOOPBACK = "127.0.0.1"
_SILENT = logging.CRITICAL + 1  # Dask logs tracebacks for what we report in one line, and for any early close
_TASKS_AHEAD = 2000
_POLL_SECONDS = 0.2


@contextmanager
def connected(scheduler: str | None, workers: int) -> Iterator[Any]:
    """A client of this scheduler, or of a cluster of local processes that only this machine can reach."""
    logger = logging.getLogger("distributed")
    with ExitStack() as stack:
        stack.callback(logger.setLevel, logger.level)
        logger.setLevel(_SILENT)
        if scheduler is None:
            cluster = distributed.LocalCluster(
                host=_LOOPBACK,
                n_workers=workers,
                threads_per_worker=1,
                processes=True,
                memory_limit=0,  # a task's memory cannot be spilled, so a limit could only kill it
                dashboard_address=None,
                scheduler_kwargs={
                    "dashboard_address": f"{_LOOPBACK}:0"
                },  # its health routes are always served
                preload=[__name__],
                silence_logs=_SILENT,
            )
            stack.enter_context(cluster)
        elif not re.fullmatch(r"(\w+://)?[^\s/]+:[0-9]+", scheduler):
            raise QuasigradError(f"{scheduler!r}: a scheduler's address has the form tcp://HOST:PORT.")
        try:
            client = distributed.Client(scheduler or cluster, timeout=CONNECT_SECONDS)
        except (OSError, TypeError, ValueError) as error:
            raise QuasigradError(f"{scheduler}: no Dask scheduler answers here: {error}.") from None
        try:
            yield stack.enter_context(client)
        except (CancelledError, distributed.client.ClosedClientError, distributed.comm.CommClosedError):
            raise QuasigradError(
                f"{scheduler or 'the local cluster'}: the scheduler stopped answering."
            ) from None


def dask_setup(worker: Any) -> None:
    """Dask calls this in each local worker. Ctrl-C is for the command, which then closes the cluster."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def shards_for(problem: Problem, runs: int, threads: int) -> int:
    """Each shard parses the whole log, so keys are split only as far as needed to busy every thread."""
    return 1 if problem.spec.stream.by is None else max(1, math.ceil(threads / runs))


def sweep_on(
    client: Any, problem: Problem, runs: Sequence[Run], shards: int, stop: Callable[[], bool] = lambda: False
) -> Iterator[Line]:
    """The same lines as `sweep_serially` gives, each as soon as those before it are in."""
    check_size(len(runs) * shards)
    name = f"quasigrad-{os.urandom(6).hex()}"

    def submit(place: int, run: Run) -> tuple[Run, list[Any]]:
        return run, [
            client.submit(perform, problem, run, shard, shards, key=(name, place, shard), priority=-place)
            for shard in range(shards)
        ]

    submitted = itertools.starmap(submit, enumerate(runs))
    pending = collections.deque(itertools.islice(submitted, math.ceil(_TASKS_AHEAD / shards)))
    while pending:
        run, futures = pending.popleft()
        outcomes = [_outcome(future, stop) for future in futures]
        if stop():
            return
        yield from lines_of(run, outcomes)
        pending.extend(itertools.islice(submitted, 1))


def _outcome(future: Any, stop: Callable[[], bool]) -> Outcome:
    while not stop():
        try:
            distributed.wait(future, timeout=_POLL_SECONDS)
            outcome: Outcome = future.result()
        except TimeoutError:
            continue
        except distributed.KilledWorker:
            return Outcome(error="each worker that tried this run died. It may need more memory.")
        return outcome
    return Outcome()
