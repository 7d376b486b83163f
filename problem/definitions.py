"""The values of a problem's `[definitions]` at given records and decisions, with no compiler."""

from typing import Any

import numpy as np

from quasigrad.problem import graph
from quasigrad.problem.evaluate import Floats, evaluate
from quasigrad.problem.model import Problem


def output_names(problem: Problem) -> list[str]:
    """The definitions that one record and one decision settle: all but those with an average or optimum."""
    return [name for name, node in problem.definitions.items() if node.reads.isdisjoint(graph.AGGREGATES)]


def outputs_of_rows(problem: Problem, rows: Floats, x: Floats, k: float | Floats = 1) -> dict[str, Floats]:
    """For each of `output_names`, an array of shape `(len(rows), *its own shape)`.

    `rows` has the slots of `problem.columns`, with NaN for a missing one. `x` is one flat decision or has one
    for each row, and so has `k`. `last` reads the row itself. An entry is NaN if it has no finite value, and
    all of a definition's entries are in a row that lacks a slot which it reads.
    """
    names, count = output_names(problem), len(rows)
    nodes = [problem.definitions[name] for name in names]
    if not count:
        return {name: np.zeros((0, *problem.shapes[name])) for name in names}
    inputs = {
        graph.COLUMN: rows,
        graph.NEWEST: rows,
        graph.VARIABLE: x,
        graph.CONSTANT: problem.constants,
        graph.STEP: np.reshape(k, (-1, 1)).astype(float),
    }
    values = evaluate(nodes, inputs, None, list(problem.functions.values()))
    present, outputs = np.isfinite(rows), {}
    for name, node, value in zip(names, nodes, values, strict=True):
        # A comparison with a missing reading gives 0, so a NaN alone would not show it.
        leaves = (leaf for leaf in graph.ordered([node]) if leaf.op in (graph.COLUMN, graph.NEWEST))
        allowed = present[:, [slot for leaf in leaves for slot in leaf.index]].all(axis=1, keepdims=True)
        output = np.where(allowed & np.isfinite(value), value, np.nan)
        outputs[name] = output.reshape(count, *problem.shapes[name])
    return outputs


def outputs_of_record(problem: Problem, row: Floats, x: Floats, k: float = 1) -> dict[str, Any]:
    """The definitions that this one row gives a finite value, as numbers and lists."""
    outputs = outputs_of_rows(problem, row[None], x, k)
    return {name: value[0].tolist() for name, value in outputs.items() if np.isfinite(value).all()}
