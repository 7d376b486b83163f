"""What the names and calls in a formula mean."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from quasigrad.problem import graph
from quasigrad.problem.errors import Misuse as Misuse
from quasigrad.problem.errors import suggestion
from quasigrad.problem.functions import FUNCTIONS
from quasigrad.problem.graph import Node, apply
from quasigrad.problem.readings import CALENDAR
from quasigrad.problem.row import Row

CONDITIONS = ("<", "<=", "==", "!=", "and", "or", "not")
_ARITIES = {name: function.arity for name, function in FUNCTIONS.items() if function.public} | {
    "sum": 1,
    "norm": 1,
    "dot": 2,
    "where": 3,
    "mean": 1,
    "cvar": 2,
    "last": 1,
    "optimum": 1,
}
BUILT_IN_FUNCTIONS = (*_ARITIES, "max", "min")
_OTHER_SPELLINGS = {
    "ln": "log(a)",
    "pow": "a ** b",
    "square": "a ** 2",
    "avg": "mean(a)",
    "average": "mean(a)",
    "E": "mean(a)",
    "relu": "max(0, a)",
    "maximum": "max(a, b)",
    "minimum": "min(a, b)",
    "var": "mean((a - mean(a))**2)",
    "std": "sqrt(mean((a - mean(a))**2))",
}


@dataclass
class Scope:
    names: dict[str, Node] = field(default_factory=dict)
    user_functions: Sequence[str] = ()
    constants: list[float] = field(default_factory=list)
    row: Row | None = None  # only formulas over a stream have one

    def constant(self, values: Sequence[float]) -> Node:
        """A slot for each use of a number, so that generated code never depends on its value."""
        self.constants.extend(values)
        return graph.span(graph.CONSTANT, len(self.constants) - len(values), len(values))

    def look_up(self, name: str) -> Node:
        if name in self.names:
            return self.names[name]
        if name == "k":
            return graph.span(graph.STEP, 0, 1)
        if name == "pi":
            return graph.literal(math.pi)
        if name in CALENDAR and self.row is not None:
            return self.row.calendar(name)
        if name in BUILT_IN_FUNCTIONS or name in self.user_functions:
            raise Misuse(f"{name} is a function. Write {name}(...).")
        mend = suggestion(name, self.names) or " Declare it under [variables], [data] or [parameters]."
        raise Misuse(f"the name {name!r} is not defined.{mend}")

    def call(self, name: str, args: list[Node]) -> Node:
        if not args and (name in BUILT_IN_FUNCTIONS or name in self.user_functions):
            raise Misuse(f"{name} needs an argument.")
        if name in self.user_functions:
            return graph.make("call", tuple(args), 1, detail=self.user_functions.index(name))
        if name in ("max", "min"):
            if len(args) > 1:
                return functools.reduce(functools.partial(combine, name), args)
            return apply("largest", args[0]) if name == "max" else -apply("largest", -args[0])
        if name not in _ARITIES:
            raise Misuse(self._not_a_function(name))
        if len(args) != _ARITIES[name]:
            mend = " It is Euclidean; write sum(abs(v)) or max(abs(v)) for others." * (name == "norm")
            raise Misuse(f"{name} takes {_ARITIES[name]} argument(s), not {len(args)}.{mend}")
        return _built_in(name, args)

    def lag(self, value: Node, records: int) -> Node:
        if self.row is None:
            raise Misuse("lag reads earlier records, and there are none here.")
        if graph.COLUMN not in value.reads or not value.reads <= {graph.COLUMN, graph.CONSTANT, "call"}:
            raise Misuse("lag takes a formula of data alone. Put variables outside it, as in a * lag(u, 1).")
        return self.row.lagged(value, records)

    def level(self, column: Node, text: str) -> Node:
        """The number that this text has in the column."""
        levels = self.row.levels(column) if self.row else None
        if levels is None:
            raise Misuse('text compares only with a column that has levels = ["...", ...] under [data].')
        if text not in levels:
            raise Misuse(f"{text!r:.60} is not among this column's levels.{suggestion(text, levels[:1000])}")
        return self.constant([levels.index(text)])

    def _not_a_function(self, name: str) -> str:
        if name in _OTHER_SPELLINGS:
            return f"there is no function {name!r}. Write {_OTHER_SPELLINGS[name]}."
        if name in self.names:
            return f"{name!r} is not a function. Write {name} * (...) for a product."
        return (
            f"there is no function {name!r}.{suggestion(name, [*BUILT_IN_FUNCTIONS, *self.user_functions])}"
        )


def combine(op: str, *args: Node) -> Node:
    sizes = sorted({arg.size for arg in args} - {1})
    if len(sizes) > 1:
        raise Misuse(f"vectors of sizes {sizes[0]} and {sizes[1]} cannot be combined. Sizes must be equal.")
    return apply(op, *args)


def truth(value: Node) -> Node:
    """1 where the value is not zero, and 0 where it is."""
    return value if value.op in CONDITIONS else apply("!=", value, 0)


def _built_in(name: str, args: list[Node]) -> Node:
    first = args[0]
    if name == "dot":
        return apply("sum", combine("multiply", *args))
    if name == "last":
        return graph.rewrite([first], _at_newest, lambda node: node.op not in graph.AGGREGATES)[0]
    if name == "where":
        return combine(name, truth(first), *args[1:])
    if name == "cvar" and (args[1].size > 1 or not args[1].reads <= {graph.CONSTANT}):
        raise Misuse("the level of cvar is one number or parameter, such as 0.95.")
    if name in ("mean", "cvar") and not graph.reads_record(first):
        return first
    if name == "optimum" and (first.size > 1 or graph.reads_record(first)):
        raise Misuse("optimum takes one cost: a scalar, with any data inside mean, cvar or last.")
    if name == "norm" and first.size == 1:
        return apply("abs", first)
    return combine(name, *args)


def _at_newest(node: Node, copy: Node) -> Node:
    return graph.leaf(graph.NEWEST, node.index) if node.op == graph.COLUMN else copy
