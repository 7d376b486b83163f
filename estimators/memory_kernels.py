"""Kernels that add records to the history and draw from it."""

import math

import numpy as np

from quasigrad.estimators.memory import Memory
from quasigrad.problem.native.primitives import at, copy, kernel, total
from quasigrad.problem.native.struct import Floats

_GOLDEN = 0x9E3779B97F4A7C15 - 2**64
_FIRST_MIX, _SECOND_MIX = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
_HEAVIEST = 2.0**100


@kernel
def uniform(memory: Memory) -> float:
    """A number in [0, 1) from SplitMix64, whose whole state is one integer."""
    bits = np.uint64(memory.random) + np.uint64(_GOLDEN)
    memory.random = np.int64(bits)  # type: ignore[assignment]
    bits = (bits ^ (bits >> np.uint64(30))) * _FIRST_MIX
    bits = (bits ^ (bits >> np.uint64(27))) * _SECOND_MIX
    return float(np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(11))) * 2.0**-53


@kernel
def gaussian(memory: Memory) -> float:
    return math.sqrt(-2.0 * math.log(1.0 - uniform(memory))) * math.cos(2.0 * math.pi * uniform(memory))


@kernel
def keep_sampled(memory: Memory, rows: Floats, count: int) -> None:
    """Reservoir sampling: every record so far is equally likely to be in the history."""
    width = memory.width
    for index in range(count):
        memory.seen += 1
        slot = memory.filled
        if slot < memory.capacity:
            memory.weights[slot] = 1.0
            memory.filled += 1
        else:
            slot = int(uniform(memory) * memory.seen)
        if slot < memory.capacity:
            copy(at(rows, index * width), at(memory.rows, slot * width), width)
    memory.mass = float(memory.seen)


@kernel
def keep_newest(memory: Memory, row: Floats) -> float:
    """Put the record in place of the oldest. Returns the factor that all weights were rescaled by."""
    slot = memory.head
    if memory.filled < memory.capacity:
        memory.filled += 1
    else:
        memory.mass -= memory.weights[slot]
    memory.seen += 1
    memory.head = slot + 1 if slot + 1 < memory.capacity else 0
    memory.newest_weight *= memory.growth
    memory.weights[slot] = memory.newest_weight
    memory.mass += memory.newest_weight
    copy(row, at(memory.rows, slot * memory.width), memory.width)
    if memory.newest_weight < _HEAVIEST:
        return 1.0
    for index in range(memory.filled):
        memory.weights[index] /= _HEAVIEST
    memory.newest_weight /= _HEAVIEST
    memory.mass = total(memory.weights, memory.filled)
    return 1.0 / _HEAVIEST


@kernel
def kept_weight(memory: Memory) -> float:
    return memory.mass if memory.span > 0 else float(memory.filled)


@kernel
def draw(memory: Memory) -> Floats:
    """A record of the history, each as likely as its weight."""
    chance = uniform(memory)
    if memory.growth == 1.0:
        slot = int(chance * memory.filled)
    else:
        decay = math.log(memory.growth)
        age = int(-math.log1p(chance * math.expm1(-decay * memory.filled)) / decay)
        slot = memory.head - 1 - min(age, memory.filled - 1)
        slot += memory.filled * (slot < 0)
    return at(memory.rows, slot * memory.width)  # type: ignore[no-any-return]
