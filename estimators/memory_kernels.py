"""Kernels that add records to the history and draw from it."""

import math

import numpy as np

from quasigrad.estimators.memory import Memory
from quasigrad.problem.native.primitives import at, copy, copy_away, fill, kernel, on_stack, total
from quasigrad.problem.native.struct import Floats

_GOLDEN = 0x9E3779B97F4A7C15 - 2**64
_FIRST_MIX, _SECOND_MIX = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
_MOST_DRAWS = 256  # a draw is accepted about once in 12 times, or the newest records outweigh all others
_HEAVIEST = 2.0**100
_GROUP = 64
_SLACK = 8  # a memory in seconds holds on to dropped records until they are one part in so many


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
def drop_oldest(memory: Memory, row: Floats) -> int:
    """The slot of a record that this one pushes out, which weighed `dropped_weight`; or -1 for none."""
    slot = memory.head
    if memory.lifetime > 0:
        if slot == memory.filled:
            return -1
        age = max(row[memory.clock], memory.now) - memory.rows[slot * memory.width + memory.clock]
        if age < memory.lifetime and memory.filled - slot < memory.capacity - memory.capacity // _SLACK:
            return -1
        memory.head += 1
        memory.crowded = age < memory.lifetime
    elif memory.filled < memory.capacity or memory.weights[slot] == 0:
        return -1
    memory.dropped_weight, memory.weights[slot] = memory.weights[slot], 0.0
    memory.mass -= memory.dropped_weight
    return int(slot)


@kernel
def _advance_clock(memory: Memory, row: Floats) -> float:
    """Clear away dropped records once that is worth a move of the rest. Returns the growth in weight."""
    live, width = memory.filled - memory.head, memory.width
    if _SLACK * memory.head > live:
        for slot in range(live):
            copy(at(memory.rows, (memory.head + slot) * width), at(memory.rows, slot * width), width)
            memory.weights[slot] = memory.weights[memory.head + slot]
        memory.filled, memory.head, memory.mass = live, 0, total(memory.weights, live)
    elapsed = min(max(row[memory.clock] - memory.now, 0.0), memory.lifetime) if memory.seen else 0.0
    memory.now = max(row[memory.clock], memory.now) if memory.seen else row[memory.clock]
    return math.exp(memory.decay * elapsed)


@kernel
def keep_newest(memory: Memory, row: Floats) -> float:
    """Add the record, after `drop_oldest`. Returns the factor that all weights were rescaled by."""
    if memory.lifetime > 0:
        memory.newest_weight *= _advance_clock(memory, row)
        slot = memory.filled
    else:
        memory.newest_weight *= memory.growth
        slot, memory.head = memory.head, (memory.head + 1) * (memory.head + 1 < memory.capacity)
    memory.filled, memory.seen = min(memory.filled + 1, memory.capacity), memory.seen + 1
    memory.weights[slot] = memory.newest_weight
    memory.mass += memory.newest_weight
    if memory.lifetime > 0:
        memory.span = max(memory.mass / memory.newest_weight, 1.0)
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
    if memory.lifetime > 0:  # by rejection, since the weights follow no pattern
        slot = int(chance * memory.filled)
        for _ in range(_MOST_DRAWS):
            if uniform(memory) * memory.newest_weight < memory.weights[slot]:
                return at(memory.rows, slot * memory.width)  # type: ignore[no-any-return]
            slot = int(uniform(memory) * memory.filled)
        slot = memory.filled - 1
    elif memory.growth == 1.0:
        slot = int(chance * memory.filled)
    else:
        decay = math.log(memory.growth)
        age = int(-math.log1p(chance * math.expm1(-decay * memory.filled)) / decay)
        slot = memory.head - 1 - min(age, memory.filled - 1)
        slot += memory.filled * (slot < 0)
    return at(memory.rows, slot * memory.width)  # type: ignore[no-any-return]
