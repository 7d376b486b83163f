"""The realised side of each constraint, as a user reads it."""

from quasigrad.estimators.decision import Paid
from quasigrad.problem import graph
from quasigrad.problem.evaluate import Floats, evaluate
from quasigrad.problem.model import Problem


def realised_sides(problem: Problem, paid: Paid) -> list[Floats]:
    """A ledger pools a limit with no average as one excess, so its fixed side is put back here."""
    sides = list(paid.sides)
    for at, limit in enumerate(problem.constraints):
        if graph.AGGREGATES.isdisjoint(limit.excess.reads):
            for side, direction in zip(limit.excess.args, (-1, 1), strict=True):
                if side.reads <= {graph.CONSTANT}:
                    level = evaluate([side], {graph.CONSTANT: problem.constants})[0].ravel()
                    sides[at] = level + direction * paid.excesses[at]
    return sides
