"""Kernels for the bookkeeping that every method does around a record."""

from quasigrad.estimators.core import LARGEST_SLOPE, Core
from quasigrad.estimators.memory_kernels import kept_weight
from quasigrad.problem.given import NEWEST_AT, STEP_AT
from quasigrad.problem.native.primitives import (
    at,
    clip_all,
    copy,
    dot,
    enter,
    fill,
    floats_at,
    kernel,
    run,
)
from quasigrad.problem.native.struct import Floats


@kernel
def record(core: Core, index: int) -> Floats:
    return at(floats_at(core.batch), index * core.memory.width)  # type: ignore[no-any-return]


@kernel
def announce(core: Core, index: int) -> None:
    """Let formulas see this record of the batch as the newest."""
    width, count = core.memory.width, core.optimum_count
    core.given[STEP_AT] = core.steps + 1
    copy(record(core, index), at(core.given, NEWEST_AT), width)
    if count:
        copy(at(floats_at(core.optima), index * count), at(core.given, NEWEST_AT + width), count)


@kernel
def count_steps(core: Core, newest: Floats, count: int) -> None:
    core.steps += count
    core.given[STEP_AT] = max(core.steps, 1)
    copy(newest, core.newest, core.memory.width)
    copy(newest, at(core.given, NEWEST_AT), core.memory.width)


@kernel
def set_aside(core: Core, row: Floats) -> None:
    if core.set_aside == 0:
        copy(core.x, core.first_fault, core.size)
        copy(row, at(core.first_fault, core.size), core.memory.width)
    core.set_aside += 1
    count_steps(core, core.newest, 0)


@kernel
def supply(core: Core, index: int, cost: float) -> None:
    if core.supplies >= 0:
        floats_at(core.optima)[index * core.optimum_count + core.supplies] = cost


@kernel
def project(core: Core, x: Floats) -> None:
    region = core.region
    if region.entry:
        copy(x, region.point, core.visible)
        core.region_empty = 1 - enter(region.entry, region)
        copy(region.point, x, core.visible)
    else:
        clip_all(x, core.lower, core.upper, core.visible)


@kernel
def _is_sound(numbers: Floats, length: int) -> bool:
    return bool(dot(numbers, numbers, length) < LARGEST_SLOPE**2)


@kernel
def terms_of_record(core: Core, x: Floats, row: Floats, sums: Floats, length: int) -> bool:
    fill(sums, 0.0, length)
    done = run(core.terms, x, core.given, x, row, core.ones, 1, sums, core.work)
    return bool(done == 1 and _is_sound(sums, length))


@kernel
def terms_of_history(core: Core, x: Floats, sums: Floats, length: int) -> bool:
    memory = core.memory
    fill(sums, 0.0, length)
    if run(core.terms, x, core.given, x, memory.rows, memory.weights, memory.filled, sums, core.work) < (
        memory.filled
    ):
        return False
    share = 1.0 / kept_weight(memory)
    for index in range(length):
        sums[index] *= share
    return _is_sound(sums, length)


@kernel
def outer_part(core: Core, x: Floats, averages: Floats, out: Floats, length: int) -> bool:
    fill(out, 0.0, length)
    done = run(core.outer, x, core.given, averages, x, core.ones, 1, out, core.work)
    return bool(done == 1 and _is_sound(out, length))
