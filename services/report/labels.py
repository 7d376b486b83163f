"""What a page calls the entries of a vector."""

from quasigrad.problem import graph
from quasigrad.problem.graph import Node
from quasigrad.problem.model import Problem


def entry_labels(problem: Problem) -> dict[str, list[str]]:
    """A variable's `names`, or else the columns that its entries weigh, if formulas agree on those."""
    weighed: dict[Node, set[tuple[int, ...]]] = {}
    for node in graph.ordered([problem.cost, *(limit.excess for limit in problem.constraints)]):
        for weights, other in (node.args, node.args[::-1]) if node.op == "multiply" else ():
            if weights.op == graph.VARIABLE and other.size == weights.size > 1:
                weighed.setdefault(weights, set()).update(_columns_in(other))
    labels = {}
    for name, variable in problem.spec.variables.items():
        if variable.names:
            labels[name] = list(variable.names)
        elif len(variable.shape) == 1 and len(found := weighed.get(problem.names[name], set())) == 1:
            labels[name] = [problem.columns[slot] for slot in found.pop()]
    return labels


def _columns_in(vector: Node) -> list[tuple[int, ...]]:
    """The slots that a vector reads entry by entry. None, if it mixes or reorders its entries."""
    parts = [node for node in graph.ordered([vector]) if node.size > 1 and graph.COLUMN in node.reads]
    if any(node.op in graph.LINEAR or node.size != vector.size for node in parts):
        return []
    return [tuple(node.index) for node in parts if node.op == graph.COLUMN]
