"""Kernels that choose what a full history keeps: records that matter, and a fair share of the rest.

A record stays with a chance in proportion to its importance, and its weight is divided by that chance, so
weighted averages still stand for the stream. Importance is read from a record's *signs*, each against its
mean: the size of each term, the nearness of each kink, and how unusual the readings are.
"""

import numpy as np

from quasigrad.estimators.auto.model import Model
from quasigrad.estimators.memory_kernels import draw_many, kept_weight, uniform
from quasigrad.estimators.parts import zeros
from quasigrad.problem.native.primitives import (
    at,
    axpy,
    choose,
    copy,
    dot,
    fill,
    kernel,
    on_stack,
    run,
    squared_distance,
    total,
)
from quasigrad.problem.native.struct import Floats, Struct

SIFTED_RECORDS = 64  # at a time
_TARGETED = 3.0  # the mean importance that signs add to the 1 that every record has
_NEAR = 0.1  # a share of the typical distance from a kink
_DROPPED = 4  # one record in this many goes when the history is full
_LARGEST = 1e100
_LOWEST_HELD, _HIGHEST_HELD = 0.8, 1.25  # a sign's scale is kept while its mean stays within these factors
_LEAST_SPREAD, _LEAST_VARIANCE = 1e-9, 1e-40  # of a constant column; the first is a share of its size
_LEVEL_SLACK = 64  # the level is found once under one place in so many changes hands


class Sifter(Struct):
    model: Model
    read_signs: int  # the address of the generated `signs`; 0 if the history is not sifted
    sign_count: int
    distances: Floats  # how far a typical record is from each kink
    appraised: int  # whether the next four suit the anchor
    sign_scales: Floats
    nearness: Floats
    centres: Floats  # each column's mean, and the inverse of its variance
    precisions: Floats
    signs: Floats
    sign_sums: Floats

    SAVED = ("appraised", "sign_scales", "nearness", "centres", "precisions")


def new_sifter(model: Model, read_signs: int, distances: Floats, room: Floats) -> Sifter:
    count = model.core.averages + model.kinks + 1
    return Sifter(
        model=model,
        read_signs=read_signs,
        sign_count=count,
        distances=distances,
        nearness=np.zeros(model.kinks),
        signs=room,
        **zeros(model.core.memory.width, "centres", "precisions"),
        **zeros(count, "sign_scales", "sign_sums"),
    )


@kernel
def _importance(sifter: Sifter, rows: Floats, count: int, out: Floats) -> None:
    core, x = sifter.model.core, sifter.model.here.x
    run(sifter.read_signs, x, core.given, x, rows, core.ones, count, sifter.signs, core.work)
    oddities, width = at(sifter.signs, (sifter.sign_count - 1) * count), core.memory.width
    centres, precisions = sifter.centres, sifter.precisions
    for index in range(count):
        oddities[index] = squared_distance(at(rows, index * width), centres, precisions, width)
    fill(out, 1.0, count)
    for line in range(sifter.sign_count):
        signs, kink = at(sifter.signs, line * count), line - core.averages
        for index in range(count):
            signs[index] = choose(abs(signs[index]) < _LARGEST, abs(signs[index]), _LARGEST)
        if 0 <= kink < sifter.model.kinks:
            near = sifter.nearness[kink]
            for index in range(count):
                nearness = near / (near + signs[index])
                signs[index] = nearness * nearness
        axpy(sifter.sign_scales[line], signs, out, count)


@kernel
def _standardise(sifter: Sifter) -> float:
    """Centre and scale each column for the last sign. Returns that sign's mean."""
    memory, width, varying = sifter.model.core.memory, sifter.model.core.memory.width, 0.0
    centres, squares, mass = sifter.centres, sifter.precisions, kept_weight(memory)
    fill(centres, 0.0, width)
    fill(squares, 0.0, width)
    for slot in range(memory.filled):
        axpy(memory.weights[slot] / mass, at(memory.rows, slot * width), centres, width)
    for slot in range(memory.filled):
        row, share = at(memory.rows, slot * width), memory.weights[slot] / mass
        for column in range(width):
            squares[column] += share * (row[column] - centres[column]) * (row[column] - centres[column])
    for column in range(width):
        variance = squares[column]
        sifter.precisions[column] = 1 / max(variance, (_LEAST_SPREAD * centres[column]) ** 2, _LEAST_VARIANCE)
        varying += variance * sifter.precisions[column]
    return max(varying, 1.0)


@kernel
def _appraise(sifter: Sifter) -> bool:
    """Find each kept record's importance, and scale the signs anew. False if the old scales were far off."""
    memory, sums, held = sifter.model.core.memory, sifter.sign_sums, True
    for kink in range(sifter.model.kinks):
        sifter.nearness[kink] = max(_NEAR * sifter.distances[kink], 1 / _LARGEST)
    fill(sums, 0.0, sifter.sign_count)
    for first in range(0, memory.filled, SIFTED_RECORDS):
        count = min(SIFTED_RECORDS, memory.filled - first)
        _importance(sifter, at(memory.rows, first * memory.width), count, at(memory.claims, first))
        for line in range(sifter.sign_count):
            sums[line] += dot(at(sifter.signs, line * count), at(memory.weights, first), count)
    mass = kept_weight(memory)
    for line in range(sifter.sign_count):
        mean = max(sums[line] / mass, 1 / _LARGEST)
        holds = _LOWEST_HELD < sifter.sign_scales[line] * mean * sifter.sign_count / _TARGETED < _HIGHEST_HELD
        held &= holds
        if line < sifter.sign_count - 1:
            sifter.sign_scales[line] = _TARGETED / sifter.sign_count / mean
        elif not holds:  # until then the old scale stays with the old centres, and shows how they drift
            sifter.sign_scales[line] = _TARGETED / sifter.sign_count / _standardise(sifter)
    sifter.appraised = 1
    return held


@kernel
def _level_keeping(claims: Floats, count: int, places: int) -> float:
    """The level at which the chances min(1, claim / level) add up to about `places`."""
    level, certain, below = total(claims, count) / places, 0, on_stack(SIFTED_RECORDS)
    while True:
        above, rest = 0, 0.0
        for first in range(0, count, SIFTED_RECORDS):
            length = min(SIFTED_RECORDS, count - first)
            for index in range(length):
                above += claims[first + index] >= level
                below[index] = choose(claims[first + index] >= level, 0.0, claims[first + index])
            rest += total(below, length)
        if above >= places:
            return float(level)
        level, settled, certain = rest / (places - above), above - certain <= places // _LEVEL_SLACK, above
        if settled:
            return float(level)


@kernel
def _thin(sifter: Sifter) -> None:
    """Systematic sampling in order of arrival, so that every stretch of the stream keeps its share."""
    memory = sifter.model.core.memory
    rows, weights, claims, width = memory.rows, memory.weights, memory.claims, memory.width
    if not _appraise(sifter):
        _appraise(sifter)
    for slot in range(memory.filled):
        claims[slot] *= weights[slot]
    level = _level_keeping(claims, memory.filled, memory.filled - memory.filled // _DROPPED)
    kept, due = 0, uniform(memory)
    for slot in range(memory.filled):
        chance = min(claims[slot] / level, 1.0)
        copy(at(rows, slot * width), at(rows, kept * width), width)
        weights[kept], due = weights[slot] / chance, due + chance
        kept = min(int(due), kept + 1)
    memory.filled, memory.level = kept, level


@kernel
def _admit(sifter: Sifter, rows: Floats, count: int) -> int:
    """Returns how many records were dealt with, which is no more than there is room for."""
    memory, width, level, found = (
        sifter.model.core.memory,
        sifter.model.core.memory.width,
        sifter.model.core.memory.level,
        0,
    )
    claims, draws, chosen = on_stack(SIFTED_RECORDS), on_stack(SIFTED_RECORDS), on_stack(SIFTED_RECORDS)
    count = min(count, SIFTED_RECORDS, memory.capacity - memory.filled)
    _importance(sifter, rows, count, claims)
    draw_many(memory, draws, count)
    for index in range(count):  # no branch depends on a draw
        chosen[found] = index
        found += draws[index] * level < claims[index]
    for pick in range(found):
        index, slot = int(chosen[pick]), memory.filled + pick
        copy(at(rows, index * width), at(memory.rows, slot * width), width)
        memory.weights[slot] = max(level / claims[index], 1.0)
    memory.filled += found
    return count


@kernel
def keep_sifted(sifter: Sifter, rows: Floats, count: int) -> None:
    """Offer these records to a history that is full, or has been."""
    memory, done = sifter.model.core.memory, 0
    while done < count:
        if memory.filled == memory.capacity:
            _thin(sifter)
        elif not sifter.appraised:
            _appraise(sifter)
        done += _admit(sifter, at(rows, done * memory.width), count - done)
    memory.seen += count
    memory.mass = float(memory.seen)
