"""On a problem that is not convex, races descents from the starts against the anchor's valley."""

from quasigrad.estimators.auto.model import accept_trial, anchor_history, evaluate, linearize, restart_totals
from quasigrad.estimators.auto.refresh import Refresh, calibrate, converge, move_anchor
from quasigrad.estimators.auto.step import merit, propose
from quasigrad.estimators.core import INFEASIBLE, UNBOUNDED
from quasigrad.problem.native.primitives import at, copy, kernel
from quasigrad.problem.native.struct import Floats, Struct

_MARGIN = 1e-3  # of the cost's scale: equal valleys must not take turns
_FAR_PRICE = 10.0  # prices hold near the anchor, so breaking a constraint far away must cost more


class Race(Struct):
    starts: int  # how many of the refresh's starts run; 0 if the problem is convex
    holder: Floats
    challenger: Floats


@kernel
def _wins(race: Race, refresh: Refresh) -> bool:
    """Judged at the holder's own pull and prices, and on the history alone."""
    step, model, scales = refresh.step, refresh.step.model, refresh.step.scales
    calibrate(refresh)
    propose(step)
    for row in range(model.core.constraints):
        step.merit_weights[row] = _FAR_PRICE * max(
            step.merit_weights[row], scales.stake / scales.row_reach[row]
        )
    copy(race.challenger, model.trial.x, model.core.size)
    if not evaluate(model, model.trial):
        return False
    return merit(step, model.trial) < merit(step, model.here) - _MARGIN * scales.cost


@kernel
def run_race(race: Race, refresh: Refresh, verdict: int) -> int:
    """Leaves the anchor in the best valley found, and returns the verdict there."""
    model, task, size = refresh.step.model, refresh.task, refresh.step.model.core.size
    budget = task.deadline - model.work
    for index in range(race.starts):
        restart_totals(model)
        copy(model.here.x, race.holder, size)
        task.deadline, model.passes = model.work + budget, 0
        ran = move_anchor(refresh, at(refresh.starts, index * size))
        outcome = converge(refresh, True, False) if ran else UNBOUNDED
        copy(model.here.x, race.challenger, size)
        task.deadline, model.passes = model.work + budget, 0
        move_anchor(refresh, race.holder)
        copy(race.holder, model.here.x, size)
        if _wins(race, refresh) and outcome != UNBOUNDED and outcome != INFEASIBLE:
            accept_trial(model)
            verdict = converge(refresh, True, False)
        elif anchor_history(model):
            linearize(model, model.here)
            propose(refresh.step)
    return verdict
