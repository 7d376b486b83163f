"""The bounded history of a stream: a sample of all of it, or its newest stretch."""

import hashlib
import math

import numpy as np

from quasigrad.problem.errors import StateError
from quasigrad.problem.model import Problem
from quasigrad.problem.native.struct import Arrays, Floats, Struct

DEFAULT_RECORDS = 65_536
DEFAULT_NUMBERS = 2**24
MOST_NUMBERS = 2**27
HALF_LIVES_KEPT = 16
_SMALL_NUMBERS = 2**17
_SAVED = ("filled", "head", "seen", "mass", "newest_weight", "level", "random")


class Memory(Struct):
    rows: Floats
    weights: Floats
    width: int
    capacity: int
    span: float  # how many records a window or half-life stands for; 0 when the whole stream counts
    growth: float  # each record weighs this much more than the one before
    filled: int
    head: int  # where a window puts its next record
    seen: int
    mass: float  # the weight of all the records that the history stands for
    newest_weight: float
    level: float  # the importance at which a sifted history is sure to keep a record; 0 until it is sifted
    claims: Floats  # room to thin it in
    random: int

    @property
    def complete(self) -> bool:
        return self.span > 0 or self.seen == self.filled

    def reserve(self, count: int) -> None:
        """Make room for this many more records. Growing on demand keeps a fleet's optimizers small."""
        needed = self.filled + count
        if len(self.weights) < needed and len(self.weights) < self.capacity:
            length = min(self.capacity, max(needed, 4 * len(self.weights)))
            if length * self.width > _SMALL_NUMBERS:
                length = self.capacity  # pages take no memory until they are written
            rows, weights = np.empty((length, self.width)), np.empty(length)
            rows[: self.filled], weights[: self.filled] = self.kept()
            self.rows, self.weights, self.claims = rows, weights, np.empty(length)

    def kept(self) -> tuple[Floats, Floats]:
        return self.rows[: self.filled], self.weights[: self.filled]

    def forget(self) -> None:
        self.filled = self.head = self.seen = 0
        self.mass, self.newest_weight, self.level = 0.0, 1.0, 0.0

    def saved(self) -> Arrays:
        rows, weights = self.kept()
        return self.dump(_SAVED) | {"rows": rows, "weights": weights}

    def restore(self, saved: Arrays) -> None:
        self.fill(_SAVED, saved)
        fits = saved["rows"].shape == (self.filled, self.width) and saved["weights"].shape == (self.filled,)
        most = min(self.seen, self.capacity)
        counted = 0 < self.filled <= most if self.level > 0 else self.filled == most
        in_step = counted and 0 <= self.head < self.capacity
        if not (fits and in_step and self.head <= self.filled):
            raise StateError("its history does not fit the problem")
        self.rows, self.weights = (np.array(saved[name], float, order="C") for name in ("rows", "weights"))
        self.claims = np.empty(self.filled)


def history_size(problem: Problem) -> int:
    stream, width = problem.spec.stream, max(1, len(problem.columns))
    half_lives = stream.half_life and math.ceil(HALF_LIVES_KEPT * min(stream.half_life, MOST_NUMBERS))
    for key, records in (("window", stream.window), ("half_life", half_lives), ("history", stream.history)):
        if records and records * width > MOST_NUMBERS:
            raise problem.error(
                f"stream.{key}",
                f"this keeps {records * width:,} numbers in memory, and the limit is {MOST_NUMBERS:,}.",
            )
        if records:
            return int(records)
    return min(DEFAULT_RECORDS, DEFAULT_NUMBERS // width)


def new_memory(problem: Problem, seed: int) -> Memory:
    stream = problem.spec.stream
    growth = 2 ** min(1 / stream.half_life, 60) if stream.half_life else 1.0
    return Memory(
        rows=np.empty((0, len(problem.columns))),
        weights=np.empty(0),
        width=len(problem.columns),
        capacity=history_size(problem),
        span=growth / (growth - 1) if stream.half_life else stream.window or 0,
        growth=growth,
        newest_weight=1.0,
        random=int.from_bytes(hashlib.sha256(str(seed).encode()).digest()[:8], "little", signed=True),
    )
