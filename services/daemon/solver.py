"""A frozen solve or an interval in a process of its own, taking neither the stream's time nor its memory."""

import os
import pickle
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from quasigrad.problem.errors import QuasigradError
from quasigrad.services.daemon.limits import MOST_SOLVE_SECONDS

if TYPE_CHECKING:
    from quasigrad.problem.model import Problem
    from quasigrad.stream.result import History


def solve_apart(*task: Any) -> dict[str, Any]:
    return _run_apart(_solve, task)


def interval_apart(saved: bytes, level: float) -> dict[str, Any]:
    return _run_apart(_interval, (saved, level))


def _run_apart(work: Callable[..., dict[str, Any]], task: tuple[Any, ...]) -> dict[str, Any]:
    """Do the work in a child process, and wait for it. Only the two processes see what is pickled."""
    with subprocess.Popen(
        [sys.executable, "-P", "-m", __name__],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path)), "OPENBLAS_NUM_THREADS": "1"},
        start_new_session=True,  # Ctrl-C is for the daemon to handle.
    ) as child:
        assert child.stdin is not None and child.stdout is not None
        began = time.monotonic()
        limit = threading.Timer(MOST_SOLVE_SECONDS, child.kill)
        limit.daemon = True
        limit.start()
        with suppress(BrokenPipeError):
            pickle.dump((work, task), child.stdin)
            child.stdin.flush()
        reply = child.stdout.read()
        limit.cancel()
    if not reply:
        timed_out = time.monotonic() - began >= MOST_SOLVE_SECONDS
        raise QuasigradError(
            f"the solve took over {MOST_SOLVE_SECONDS:g} s" if timed_out else "the solve's process was killed"
        )
    outcome = pickle.loads(reply)
    if isinstance(outcome, Exception):
        raise outcome
    return dict(outcome)


def _solve(problem: "Problem", history: "History", method: str, x: dict[str, Any]) -> dict[str, Any]:
    from quasigrad.stream.freeze import certify, solve_history

    solution = solve_history(problem, history, method, x)
    certificate = certify(problem, history, x, solution)
    if method != "auto" and not solution.is_bound:
        # A named method makes no wide search. Its point is still the one that would be adopted.
        certificate = certify(problem, history, x) | {"better": certificate["better"]}
    return {"result": solution.to_dict(), "certificate": certificate}


def _interval(saved: bytes, level: float) -> dict[str, Any]:
    from quasigrad.stream.optimizer import Optimizer

    interval = Optimizer.restore(saved).interval(level)
    return {"interval": dict(interval), "notes": interval.notes}


def _leave_with_daemon() -> None:
    os.read(sys.stdin.fileno(), 1)  # Returns when the daemon closes the pipe, however it ends.
    os._exit(0)


def _main() -> None:
    os.nice(10)
    replies = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # Whatever a library prints must not join the reply.
    outcome: dict[str, Any] | Exception
    try:
        work, task = pickle.load(sys.stdin.buffer)
        threading.Thread(target=_leave_with_daemon, daemon=True).start()
        outcome = work(*task)
    except QuasigradError as error:
        outcome = QuasigradError(str(error))
    except Exception as error:
        outcome = RuntimeError(repr(error))
    with replies:
        pickle.dump(outcome, replies)


if __name__ == "__main__":
    _main()
