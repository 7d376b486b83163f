"""What was really paid: the pooled outcomes of records, each at the decision in force when it arrived."""

from typing import TYPE_CHECKING

import numpy as np

from quasigrad.estimators.core import Core
from quasigrad.estimators.digest import CENTROIDS, Digests, add_outcome, compress, new_digests, total_excess
from quasigrad.problem import graph
from quasigrad.problem.evaluate import evaluate
from quasigrad.problem.native.primitives import at, copy, fill, kernel, run
from quasigrad.problem.native.struct import Floats, Ints, Struct

if TYPE_CHECKING:
    from quasigrad.estimators.program import Program

_RENEWAL_PARTS = 8  # thresholds are renewed as the records grow by one part in so many, or a digest fills


class Ledger(Struct):
    core: Core
    outcomes: int  # addresses of generated functions
    bodies: int
    size: int
    nested: int  # whether outcomes read the means so far
    tail_count: int
    tails: Ints  # as in `Outcomes`
    digests: Digests
    x: Floats  # the decision, then each cvar's threshold
    sums: Floats
    means: Floats
    room: Floats
    records: int
    undefined: int  # records on which a formula had no finite value at the decision in force
    next_renewal: int

    SAVED = ("digests", "x", "sums", "records", "undefined", "next_renewal")


def new_ledger(program: "Program", core: Core) -> Ledger:
    outcomes, addresses = program.outcomes, program.library.addresses
    sums, means, room = np.zeros((3, max(outcomes.size, 1)))
    return Ledger(
        core=core,
        outcomes=addresses["outcomes"],
        bodies=addresses.get("bodies", 0),
        size=outcomes.size,
        nested=outcomes.nested,
        tail_count=len(outcomes.levels),
        tails=outcomes.tails,
        digests=new_digests(outcomes.levels),
        x=np.zeros(core.size),
        sums=sums,
        means=means,
        room=room,
        next_renewal=1,
    )


def pooled_values(ledger: Ledger, program: "Program", formulas: list[graph.Node]) -> list[Floats]:
    """Formulas of the outcomes' means, over the records on which all had a value. NaN if there are none."""
    means = ledger.sums / (ledger.records or np.nan)
    for index, (_, threshold, excess) in enumerate(ledger.tails if ledger.records else ()):
        quantile, means[excess] = ledger.digests.tail(index)
        if threshold >= 0:
            means[threshold] = quantile
    inputs = program.layout.inputs(ledger.core.given) | {graph.AVERAGE: means}
    with np.errstate(all="ignore"):
        values = evaluate(formulas, inputs, None, list(program.problem.functions.values()))
    return [np.ravel(value) for value in values]


@kernel
def take_means(ledger: Ledger) -> None:
    for index in range(ledger.size):
        ledger.means[index] = ledger.sums[index] / max(ledger.records, 1)


@kernel
def _renew_thresholds(ledger: Ledger) -> None:
    """Move each to the pooled quantile, and make the sums what they would be had it always been there."""
    for index in range(ledger.tail_count):
        tail, quantile = at(ledger.tails, 3 * index), compress(ledger.digests, index, ledger.records)
        ledger.x[tail[0]], ledger.sums[tail[2]] = quantile, total_excess(ledger.digests, index, quantile)
        if tail[1] >= 0:
            ledger.sums[tail[1]] = ledger.records * quantile
    ledger.next_renewal = ledger.records + min(1 + ledger.records // _RENEWAL_PARTS, CENTROIDS // 2)


@kernel
def _include_in_means(ledger: Ledger, row: Floats) -> None:
    core, x = ledger.core, ledger.x
    take_means(ledger)
    copy(ledger.sums, ledger.room, ledger.size)
    run(ledger.outcomes, x, core.given, ledger.means, row, core.ones, 1, ledger.room, core.work)
    for index in range(ledger.size):
        ledger.means[index] = ledger.room[index] / (ledger.records + 1)


@kernel
def book(ledger: Ledger, decision: Floats, rows: Floats, count: int) -> None:
    """Add these records, at most `LONGEST_RUN` of them, at one decision."""
    core, x, means, index = ledger.core, ledger.x, ledger.means, 0
    copy(decision, x, core.visible)
    while index < count:
        row, wanted = at(rows, index * core.memory.width), count - index
        if ledger.tail_count:
            wanted = min(wanted, ledger.next_renewal - ledger.records)
        if ledger.nested:
            wanted = 1
            _include_in_means(ledger, row)
        done = run(ledger.outcomes, x, core.given, means, row, core.ones, wanted, ledger.sums, core.work)
        for offset in range(done if ledger.tail_count else 0):
            fill(ledger.room, 0.0, ledger.tail_count)
            record = at(row, offset * core.memory.width)
            run(ledger.bodies, x, core.given, means, record, core.ones, 1, ledger.room, core.work)
            for tail in range(ledger.tail_count):
                add_outcome(ledger.digests, tail, ledger.room[tail])
        ledger.records += done
        ledger.undefined += done < wanted
        index += done + (done < wanted)
        if ledger.tail_count and ledger.records >= ledger.next_renewal:
            _renew_thresholds(ledger)
