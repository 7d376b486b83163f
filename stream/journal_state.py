"""What a journal's entries build: an optimizer, and the counters that go with it.

The daemon, its restart and a replay all apply inputs through this one class, so they agree bit for bit.
"""

from collections import OrderedDict
from collections.abc import Callable, Generator, Iterator
from contextlib import suppress
from typing import Any, Self

from quasigrad.problem.errors import QuasigradError, StateError
from quasigrad.problem.model import Problem
from quasigrad.stream.journal_inputs import Input, Sources
from quasigrad.stream.journal_reader import CHECKPOINT, Entry
from quasigrad.stream.optimizer import Optimizer

_KINDS = ("records", "step", "update", "ask", "tell", "adopt")

Answer = dict[str, Any]
Key = str | None


class StreamState:
    def __init__(self, optimizer: Optimizer, seed: int, problem_file: dict[str, Any]) -> None:
        self.optimizer = optimizer
        self.seed = seed
        self.problem_file = problem_file  # As last read, without the live updates.
        self.sequence = 0  # Counts records and steps one by one, and every other input once.
        self.record_time: float | None = None
        self.changed: OrderedDict[Key, None] = OrderedDict()  # For a publisher, which takes them out.
        self.sources = Sources()

    @classmethod
    def start(cls, problem: Problem, seed: int) -> Self:
        return cls(Optimizer(problem, seed=seed), seed, problem.to_dict())

    @classmethod
    def restore(cls, checkpoint: Entry) -> Self:
        header = checkpoint.header
        state = cls(Optimizer.restore(checkpoint.body), header["seed"], header["problem_file"])
        state.sequence, state.record_time = header["sequence"], header["record_time"]
        state.sources = Sources(header["sources"])
        return state

    def checkpoint(self, through: int, time: float) -> Entry:
        header = {
            "seed": self.seed,
            "problem_file": self.problem_file,
            "sequence": self.sequence,
            "record_time": self.record_time,
            "sources": self.sources.listed(),
        }
        return Entry(CHECKPOINT, time, header, self.optimizer.snapshot(), through)

    def figures(self) -> dict[str, int]:
        return {"sources": len(self.sources)}

    def all_keys(self) -> list[Key]:
        return [None]

    def known_key(self, key: str | int | None) -> Key:
        if key is not None:
            raise QuasigradError("a key needs a fleet, and the problem has no [stream] by")
        return None

    def member(self, key: Key) -> Optimizer:
        return self.optimizer

    def result(self, key: Key = None) -> dict[str, Any]:
        stamps = {"sequence": self.sequence, "revision": self.optimizer.revision}
        return self.optimizer.result().to_dict() | stamps | {"record_time": self.record_time}

    def apply(self, item: Input, slice_size: Callable[[], int]) -> Generator[int, None, Answer]:
        """Apply an input, or raise QuasigradError and change nothing.

        Records and steps are taken a slice at a time, and each slice's size is yielded, so that the caller
        can read results or attend to other things in between.
        """
        if self.sources.has_applied(item):
            return {"duplicate": True}
        self.sources.check_turn(item)
        answer: Answer = {}
        if item.kind in ("records", "step"):
            done, total = 0, item.header["count"] if item.kind == "step" else len(item.records or ())
            while count := min(slice_size(), total - done):
                self._advance(item, done, done + count)
                self.sequence += count
                self.changed[None] = None
                done += count
                if done == total:
                    break
                yield count
        else:
            answer = self._act(item)
            self.sequence += 1
            self.changed[None] = None
        self.sources.note(item)
        return answer

    def reapply(self, item: Input, slice_size: Callable[[], int]) -> Iterator[int]:
        """Apply a stored input as the daemon did. One that it refused is refused again, in silence."""
        if item.kind not in _KINDS:
            raise StateError(f"the journal holds an input of the unknown kind {item.kind!r}")
        if item.kind == "update" and item.header["changes"]:
            # The daemon stored it only once this had worked, so a failure now must not pass for a refusal.
            item.prepared = self.optimizer.prepare(**item.header["changes"])
        with suppress(QuasigradError):
            yield from self.apply(item, slice_size)

    def _advance(self, item: Input, start: int, stop: int) -> None:
        if item.records is None:
            self.optimizer.step(stop - start)
        else:
            self.optimizer.learn_many(item.records.rows(self.optimizer.columns, start, stop))
            self.record_time = item.time

    def _act(self, item: Input) -> Answer:
        header = item.header
        match item.kind:
            case "update":
                if item.prepared is not None:
                    self.optimizer.apply(item.prepared)
                self.problem_file = header.get("problem_file", self.problem_file)
                return {"revision": self.optimizer.revision}
            case "ask":
                trial = self.optimizer.ask()
                return {"id": trial.id, "x": trial.x}
            case "tell":
                self.optimizer.tell(header["id"], header.get("readings"))
                self.record_time = item.time
            case "adopt":
                if header["revision"] != self.optimizer.revision:
                    raise QuasigradError("the problem was updated during the solve")
                self.optimizer.adopt(header["x"])
        return {}
