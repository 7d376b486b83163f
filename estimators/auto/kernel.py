"""The entry of `auto`: each record is evaluated once at the anchor, kept, and now and then acted on."""

from quasigrad.estimators.auto.pacing import check
from quasigrad.estimators.auto.points import sum_history
from quasigrad.estimators.auto.sifting import keep_sifted
from quasigrad.estimators.auto.state import Auto
from quasigrad.estimators.auto.tangents import anchor_history, restart_totals
from quasigrad.estimators.core_kernels import (
    announce,
    count_steps,
    record,
    set_aside,
    supply,
    terms_of_record,
)
from quasigrad.estimators.memory_kernels import keep_newest, keep_sampled
from quasigrad.problem.native.primitives import at, axpy, copy, entry, fill, kernel, run
from quasigrad.problem.native.struct import Floats


@kernel
def _bank(s: Auto, weight: float) -> None:
    axpy(weight, s.fresh, s.totals, s.sums_length)
    axpy(1.0, at(s.fresh, s.core.averages), s.unpaid, s.core.averages)
    fill(s.fresh, 0.0, s.sums_length)


@kernel
def _slide_window(s: Auto, row: Floats) -> None:
    core, memory = s.core, s.core.memory
    if memory.filled == memory.capacity:
        oldest = at(memory.rows, memory.head * memory.width)
        s.change[0] = -memory.weights[memory.head]
        run(core.terms, s.here.x, core.given, s.here.x, oldest, s.change, 1, s.totals, core.work)
    rescale = keep_newest(memory, row)
    for index in range(s.sums_length if rescale != 1 else 0):
        s.totals[index] *= rescale
    _bank(s, memory.newest_weight)


@kernel
def _keep(s: Auto, rows: Floats, count: int) -> None:
    memory = s.core.memory
    plain = min(count, max(memory.capacity - memory.seen, 0)) if s.read_signs else count
    keep_sampled(memory, rows, plain)
    keep_sifted(s, at(rows, plain * memory.width), count - plain)


@kernel
def _retreat(s: Auto, row: Floats) -> bool:
    """Move the anchor to where this record has a value too. False if the record itself is at fault."""
    core, trial = s.core, s.trial
    for index in range(2):
        fallback = at(s.fallbacks, index * core.size)
        if not terms_of_record(core, fallback, row, trial.sums, s.sums_length):
            continue
        _bank(s, 1.0)
        if core.memory.filled:
            anchor_history(s)
        for halving in range(4):
            for k in range(core.size):
                trial.x[k] = fallback[k] + (s.here.x[k] - fallback[k]) * (3 - halving) / 4
            if terms_of_record(core, trial.x, row, trial.sums, s.sums_length) and (
                core.memory.filled == 0 or sum_history(s, trial)
            ):
                copy(trial.x, s.here.x, core.size)
                copy(trial.sums, s.here.sums, s.sums_length)
                restart_totals(s)
                s.unfinished, s.next_check = 1, core.steps + 1
                return True
    return False


@entry
def advance(s: Auto) -> int:
    """Take the batch. An empty batch asks for a refresh, as after an update."""
    core, memory = s.core, s.core.memory
    if core.count == 0:
        _bank(s, 1.0)
        check(s, True)
    index, retreated = 0, False
    while index < core.count:
        rows, count = record(core, index), min(core.count - index, max(s.next_check - core.steps, 1))
        if core.changing:
            announce(core, index)
        if core.changing or memory.span > 0 or core.supplies >= 0:
            count = 1
        done = run(core.terms, s.here.x, core.given, s.here.x, rows, core.ones, count, s.fresh, core.work)
        if done == 0:
            retreated = not retreated and _retreat(s, rows)
            if not retreated:
                set_aside(core, rows)
                supply(core, index, s.here.rows[0])
                index += 1
            continue
        retreated = False
        if memory.span > 0:
            _slide_window(s, rows)
        else:
            _keep(s, rows, done)
        count_steps(core, record(core, index + done - 1), done)
        s.unpaid_records += done
        if core.steps >= s.next_check:
            _bank(s, 1.0)
            check(s, False)
        supply(core, index, s.here.rows[0])
        index += done
    return 0
