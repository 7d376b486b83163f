"""Stands between a method and the user: limits each move of the published point, and books what it paid."""

from quasigrad.estimators.core import Core
from quasigrad.estimators.core_kernels import project
from quasigrad.estimators.ledger import Ledger, book
from quasigrad.problem.native.primitives import address_of, at, clip, copy, enter, entry, floats_at, kernel
from quasigrad.problem.native.struct import Floats, Struct


class Outlet(Struct):
    core: Core
    advance: int  # the method's entry, and the address of its state
    method: int
    pauses: int  # whether that returns as soon as its point may have moved; otherwise it gets single records
    target: Floats  # the method's point
    x: Floats  # the published one
    max_move: Floats
    limited: int  # whether any of those is finite
    coupled: int  # whether constraints tie the variables, so that they must move along a straight line
    ledger: Ledger
    trail: int  # 0, or where to write a row for each record: the decision before it, then 1 if it was used

    SAVED = ("x", "ledger")


@kernel
def approach(outlet: Outlet) -> None:
    """Move toward the target as far as `max_move` allows."""
    core, x, target, share = outlet.core, outlet.x, outlet.target, 1.0
    for k in range(core.visible if outlet.coupled else 0):
        share = min(share, outlet.max_move[k] / abs(target[k] - x[k]))
    arrived = True
    for k in range(core.visible):
        wanted = target[k] if share == 1 else x[k] + share * (target[k] - x[k])
        x[k] = clip(wanted, x[k] - outlet.max_move[k], x[k] + outlet.max_move[k])
        arrived &= x[k] == target[k]
    copy(at(target, core.visible), at(x, core.visible), core.size - core.visible)
    if not arrived:
        project(core, x)


@kernel
def _write_trail(outlet: Outlet, first: int, count: int, used: bool) -> None:
    visible = outlet.core.visible
    for index in range(first, first + count):
        row = at(floats_at(outlet.trail), index * (visible + 1))
        copy(outlet.x, row, visible)
        row[visible] = 1.0 if used else 0.0


@entry
def advance(outlet: Outlet) -> int:
    core, index = outlet.core, 0
    batch, optima, total = floats_at(core.batch), floats_at(core.optima), core.count
    while index < total:
        rows, steps = at(batch, index * core.memory.width), core.steps
        core.batch = address_of(rows)
        if core.optimum_count:
            core.optima = address_of(at(optima, index * core.optimum_count))
        core.count = total - index if outlet.pauses and not outlet.limited else 1
        taken = enter(outlet.advance, outlet.method)
        used = core.steps > steps
        if outlet.trail:
            _write_trail(outlet, index, taken, used)
        if used:
            book(outlet.ledger, outlet.x, rows, taken)
            if steps == 0:  # no decision had been made yet, so the start's lack of a value is no ruin
                outlet.ledger.undefined = 0
        if not outlet.limited:
            copy(outlet.target, outlet.x, core.size)
        elif used:
            approach(outlet)
        index += taken
    return int(total)
