"""Kernels that add records to the history and draw from it."""

import math

import numpy as np

from quasigrad.estimators.memory import Memory
from quasigrad.problem.native.primitives import at, copy, copy_away, fill, kernel, on_stack, total
from quasigrad.problem.native.struct import Floats

_GOLDEN = 0x9E3779B97F4A7C15 - 2**64
_FIRST_MIX, _SECOND_MIX = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
_HEAVIEST = 2.0**100
_GROUP = 64


@kernel
def _advanced(state: int, draws: int) -> int:
    return np.int64(np.uint64(state) + np.uint64(draws) * np.uint64(_GOLDEN))  # type: ignore[return-value]


@kernel
def _mixed(state: int) -> float:
    bits = np.uint64(state)
    bits = (bits ^ (bits >> np.uint64(30))) * _FIRST_MIX
    bits = (bits ^ (bits >> np.uint64(27))) * _SECOND_MIX
    return float(np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(11))) * 2.0**-53


@kernel
def uniform(memory: Memory) -> float:
    """A number in [0, 1) from SplitMix64, whose whole state is one integer."""
    memory.random = _advanced(memory.random, 1)
    return _mixed(memory.random)


@kernel
def draw_many(memory: Memory, out: Floats, count: int) -> None:
    """What `count` calls of `uniform` would give, in a loop that vectorises."""
    state = memory.random
    for index in range(count):
        out[index] = _mixed(_advanced(state, index + 1))
    memory.random = _advanced(state, count)


@kernel
def gaussian(memory: Memory) -> float:
    return math.sqrt(-2.0 * math.log(1.0 - uniform(memory))) * math.cos(2.0 * math.pi * uniform(memory))


@kernel
def _replace_some(memory: Memory, rows: Floats, count: int) -> None:
    """In phases, so that the draws vectorise and no branch depends on one."""
    width, capacity, seen = memory.width, float(memory.capacity), memory.seen
    slots, chosen, found = on_stack(_GROUP), on_stack(_GROUP), 0
    draw_many(memory, slots, count)
    for index in range(count):
        slots[index] *= seen + index + 1
    for index in range(count):
        chosen[found] = index
        found += slots[index] < capacity
    for pick in range(found):
        index = int(chosen[pick])
        copy_away(at(rows, index * width), at(memory.rows, int(slots[index]) * width), width)
    memory.seen = seen + count


@kernel
def keep_sampled(memory: Memory, rows: Floats, count: int) -> None:
    """Reservoir sampling: every record so far is equally likely to be in the history."""
    width, fitting = memory.width, min(count, memory.capacity - memory.filled)
    copy(rows, at(memory.rows, memory.filled * width), fitting * width)
    fill(at(memory.weights, memory.filled), 1.0, fitting)
    memory.filled += fitting
    memory.seen += fitting
    for first in range(fitting, count, _GROUP):
        _replace_some(memory, at(rows, first * width), min(_GROUP, count - first))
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
def is_sifted(memory: Memory) -> bool:
    return memory.level > 0


@kernel
def kept_weight(memory: Memory) -> float:
    if is_sifted(memory):
        return float(total(memory.weights, memory.filled))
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
