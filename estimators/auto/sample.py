"""Chooses the records of the history that a calibration reads, and their weights."""

import numpy as np

from quasigrad.estimators.memory import Memory
from quasigrad.estimators.memory_kernels import kept_weight
from quasigrad.problem.native.primitives import at, fill, kernel
from quasigrad.problem.native.struct import Floats, Struct

_ENOUGH_RECORDS, _RECORDS_PER_VARIABLE = 1024, 32  # BFGS mends what a sample of this size gets wrong
_FEWEST_RECORDS, _MOST_PRODUCTS = 256, 4e9  # the latter takes about a second
_NOVEL_CHANGES = 8  # a column is rare until it has changed this often, and each such change is read


class Sample(Struct):
    """Each record's weight is in `memory.claims`. The weights add up to about 1, and most may be 0."""

    wanted: int
    distinct: int  # records that differ from the one before
    count: int
    changes: Floats  # for each column


def new_sample(width: int, size: int, predictors: int) -> Sample:
    affordable = max(_FEWEST_RECORDS, int(_MOST_PRODUCTS / (size * size * max(predictors, 1))))
    wanted = min(max(_ENOUGH_RECORDS, _RECORDS_PER_VARIABLE * size), affordable)
    return Sample(wanted=wanted, changes=np.zeros(width))


@kernel
def _merge_runs(memory: Memory) -> int:
    """Give a run of equal records, as from a stuck sensor, one weight. Returns the number of runs."""
    first, runs, share = 0, 1, 1 / kept_weight(memory)
    memory.claims[0] = share * memory.weights[0]
    for slot in range(1, memory.filled):
        row, before = at(memory.rows, slot * memory.width), at(memory.rows, first * memory.width)
        column = 0
        while column < memory.width and row[column] == before[column]:
            column += 1
        if column < memory.width:
            first, runs = slot, runs + 1
        memory.claims[slot] = 0.0
        memory.claims[first] += share * memory.weights[slot]
    return runs


@kernel
def _count_novel(sample: Sample, memory: Memory, slot: int) -> int:
    """The number of changes in rare columns that this record brings."""
    row, before = at(memory.rows, slot * memory.width), at(memory.rows, (slot - 1) * memory.width)
    changes, novel = sample.changes, 0
    for column in range(memory.width):
        rare = (row[column] != before[column]) & (changes[column] < _NOVEL_CHANGES)
        changes[column] += rare
        novel += rare
    return novel


@kernel
def draw_sample(sample: Sample, memory: Memory) -> None:
    """Systematic sampling, in which a heavy or novel record is certain and no record is very unlikely."""
    sample.distinct = sample.count = _merge_runs(memory)
    if sample.distinct <= sample.wanted:
        return
    fill(sample.changes, 0.0, memory.width)
    even, due, count, unseen = sample.wanted / sample.distinct, 0.5, 0, _NOVEL_CHANGES * memory.width
    for slot in range(memory.filled):
        weight = memory.claims[slot]
        if weight > 0:
            novel = _count_novel(sample, memory, slot) if unseen and slot else 0
            chance = 1.0 if novel or slot == 0 else min(max(even, weight * sample.wanted), 1.0)
            unseen, due = unseen - novel, due + chance
            memory.claims[slot] = weight / chance if due >= 1 else 0.0
            count += due >= 1
            due -= due >= 1
    sample.count = count


@kernel
def is_picked(index: int, count: int, wanted: int) -> bool:
    """Picks up to `wanted` of `count` evenly, with the last among them."""
    return (index + 1) * wanted // count > index * wanted // count
