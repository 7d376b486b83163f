"""Records at which a formula is undefined whatever the variables are, as `log(reading)` is below zero."""

import numpy as np

from quasigrad.problem import graph
from quasigrad.problem.evaluate import Floats, evaluate
from quasigrad.problem.graph import Node
from quasigrad.problem.model import Problem

_OF_RECORD_ALONE = {graph.COLUMN, graph.CONSTANT, "call"}


def defined_records(problem: Problem, rows: Floats) -> tuple[Floats, dict[str, int]]:
    """The other records, and how many each formula ruled out."""

    def descend(node: Node) -> bool:
        # A branch of `where` may well be undefined at the records that take the other.
        return graph.COLUMN in node.reads and not node.reads <= _OF_RECORD_ALONE and node.op != "where"

    formulas = [
        (problem.formula, problem.cost),
        *((each.formula, each.excess) for each in problem.constraints),
    ]
    counts = {}
    for formula, root in formulas:
        under = graph.ordered([root], descend)
        parts = [node for node in under if node.args and graph.COLUMN in node.reads <= _OF_RECORD_ALONE]
        if parts and len(rows):
            inputs = {graph.CONSTANT: problem.constants, graph.COLUMN: rows}
            values = evaluate(parts, inputs, None, list(problem.functions.values()))
            kept = np.all([np.isfinite(value).all(axis=1) for value in values], axis=0)
            if not kept.all():
                rows, counts[str(formula)] = rows[kept], int(np.sum(~kept))
    return rows, counts
