"""What the names and calls in a formula mean."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from quasigrad.problem import graph, linear, shapes
from quasigrad.problem.errors import Misuse, suggestion
from quasigrad.problem.evaluate import evaluate
from quasigrad.problem.functions import FUNCTIONS
from quasigrad.problem.graph import Node, apply
from quasigrad.problem.hints import instead_of_function, slip
from quasigrad.problem.readings import CALENDAR
from quasigrad.problem.row import Row
from quasigrad.problem.shapes import Shape, Shaped, guarded, shaped

OVER_RECORDS = ("mean", "cvar", "quantile", "last", "share", "var", "std")
_OVER_ENTRIES = ("sum", "norm", "logsumexp", "cumsum")
_ARITIES = (
    {name: function.arity for name, function in FUNCTIONS.items() if function.public}
    | dict.fromkeys((*OVER_RECORDS, *_OVER_ENTRIES, "optimum"), 1)
    | {"dot": 2, "where": 3, "cvar": 2, "quantile": 2, "lag": 2}
)
BUILT_IN_FUNCTIONS = (*_ARITIES, "max", "min")
# A user's function may have one of these names, and then hides ours. The other built-in names are taken.
MAY_BE_HIDDEN = ("cumsum", "floor", "lag", "logsumexp", "quantile", "share", "std", "var")


@dataclass
class Scope:
    names: dict[str, Node] = field(default_factory=dict)
    user_functions: Sequence[str] = ()
    constants: list[float] = field(default_factory=list)
    row: Row | None = None  # only formulas over a stream have one
    shapes: dict[str, Shape] = field(default_factory=dict)  # a name without one is a scalar or a vector
    labels: dict[Node, Sequence[str]] = field(default_factory=dict)  # of the entries of a vector
    warnings: list[str] = field(default_factory=list)
    has_shares: bool = False  # whether a share depends on the variables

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
        mend = slip(name, [*self.names, *(CALENDAR if self.row else ())]) or (
            " Declare it under [variables], [data] or [parameters], or above this formula in [definitions]."
        )
        raise Misuse(f"the name {name!r} is not defined.{mend}")

    def functions(self) -> list[str]:
        return [*BUILT_IN_FUNCTIONS, *self.user_functions]

    def check_function(self, name: str) -> None:
        if name in self.functions():
            return
        if name in self.names:
            raise Misuse(f"{name!r} is not a function. Write {name} * (...) for a product.")
        if name in CALENDAR and self.row is not None:
            raise Misuse(f"{name} is not a function, but data from the record's time. Write it on its own.")
        raise Misuse(f"there is no function {name!r}.{instead_of_function(name, self.functions())}")

    def call_shaped(self, name: str, args: list[Shaped]) -> Shaped:
        if name in (*self.user_functions, *_OVER_ENTRIES) or (name in ("max", "min") and len(args) == 1):
            node = self.call(name, [arg.node for arg in args])
            return shaped(node, (node.size,) if name == "cumsum" else ())
        if name == "dot" and len(args) == 2 and any(len(arg.shape) == 2 for arg in args):
            return shapes.matmul(*args)
        nodes, shape = shapes.broadcast(args)
        return shaped(self.call(name, nodes), () if name == "dot" else shape)

    def call(self, name: str, args: list[Node]) -> Node:
        if not args:
            raise Misuse(f"{name} needs an argument.")
        if name in self.user_functions:
            return graph.make("call", tuple(args), 1, detail=self.user_functions.index(name))
        if name in ("max", "min"):
            if len(args) > 1:
                return functools.reduce(functools.partial(apply, name), args)
            return apply("largest", args[0]) if name == "max" else -apply("largest", -args[0])
        if len(args) != _ARITIES[name]:
            mend = " It is Euclidean; write sum(abs(v)) or max(abs(v)) for others." * (name == "norm")
            raise Misuse(f"{name} takes {_ARITIES[name]} argument(s), not {len(args)}.{mend}")
        self.has_shares |= name == "share" and graph.VARIABLE in args[0].reads
        return _built_in(name, args)

    def lag(self, value: Node, records: int) -> Node:
        if self.row is None:
            raise Misuse("lag reads earlier records, and there are none here.")
        if graph.COLUMN not in value.reads or not value.reads <= graph.OF_RECORD_ALONE:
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

    def may_index(self, index: Node) -> bool:
        return index.reads <= graph.OF_RECORD_ALONE | {graph.NEWEST, graph.STEP}

    def subscript(self, index: Shaped, size: int) -> Shaped:
        """The index as `shapes.indexed` takes it: worked out now, unless it changes along the stream."""
        if not self.may_index(index.node):
            raise Misuse("an index is a whole number or a formula of data. It cannot depend on the unknowns.")
        if not index.node.reads <= {graph.CONSTANT}:
            return index
        (values,) = evaluate([index.node], {graph.CONSTANT: np.array(self.constants, dtype=float)})
        if not np.all((values == np.floor(values)) & (-size <= values) & (values < size)):
            raise Misuse(
                f"there are {size} to choose from, so an index is a whole number from 0 to {size - 1}."
            )
        return Shaped(linear.known(values.astype(int) % size), index.shape)

    def doubt_about_index(self, vector: Node, index: Node) -> str | None:
        names, levels = self.labels.get(vector), self.row.levels(index) if self.row else None
        if names and levels and set(names) == set(levels) and tuple(names) != levels:
            return "the index's levels are in another order than this vector's names. List both alike."
        return None


def truth(value: Node) -> Node:
    """1 where the value is not zero, and 0 where it is."""
    return value if value.op in graph.CONDITIONS else apply("!=", value, 0)


def _built_in(name: str, args: list[Node]) -> Node:
    first = args[0]
    if name == "dot":
        return apply("sum", apply("multiply", *args))
    if name == "cumsum":
        return linear.cumsum(first)
    if name == "last":
        return graph.rewrite([first], _at_newest, lambda node: node.op not in graph.AGGREGATES)[0]
    if name == "where":
        return apply(name, truth(first), *args[1:])
    if name == "share":
        return _built_in("mean", [truth(first)])
    if name in ("var", "std"):
        variance = _built_in("mean", [apply("square", first - _built_in("mean", args))])
        return variance if name == "var" else apply("sqrt", variance)
    if name in ("cvar", "quantile") and (args[1].size > 1 or not args[1].reads <= {graph.CONSTANT}):
        raise Misuse(f"the level of {name} is one number or parameter, such as 0.95.")
    if name in ("mean", "cvar", "quantile") and not graph.reads_record(first):
        return first
    if name == "optimum" and (first.size > 1 or graph.reads_record(first)):
        raise Misuse("optimum takes one cost: a scalar, with any data inside mean, cvar or last.")
    if name in graph.AGGREGATES:
        return apply(name, guarded(first), *args[1:])
    if name == "norm" and first.size == 1:
        return apply("abs", first)
    return apply(name, *args)


def _at_newest(node: Node, copy: Node) -> Node:
    return graph.leaf(graph.NEWEST, node.index) if node.op == graph.COLUMN else copy
