"""The formula language over time: `t`, `integral` and `final` take the place of `k`, `mean` and `last`."""

from dataclasses import dataclass, field

from quasigrad.problem import graph
from quasigrad.problem.errors import Misuse
from quasigrad.problem.graph import Node
from quasigrad.problem.hints import slip
from quasigrad.problem.scope import BUILT_IN_FUNCTIONS, OVER_RECORDS, Scope
from quasigrad.problem.shapes import guarded

TIME, CONTROL, STATE = "time", "control", "state"
FINAL = "final"  # a state at the horizon
RUNNING = frozenset({TIME, CONTROL, STATE})


@dataclass
class ControlScope(Scope):
    """Each integral becomes a further state that starts at 0, whose rate is the integrand."""

    horizon: float = 1.0
    state_count: int = 0
    integrands: dict[Node, Node] = field(default_factory=dict)

    def look_up(self, name: str) -> Node:
        if name in self.names or name == "pi" or name in BUILT_IN_FUNCTIONS:
            return super().look_up(name)
        if name == "t":
            return graph.span(TIME, 0, 1)
        mend = slip(name, self.names) or " Declare it under [control] or [parameters]."
        raise Misuse(f"the name {name!r} is not defined.{mend} A definition can use those above it.")

    def functions(self) -> list[str]:
        return [*super().functions(), "integral", "final"]

    def may_index(self, index: Node) -> bool:
        return index.reads <= {TIME, graph.CONSTANT}

    def call(self, name: str, args: list[Node]) -> Node:
        if name in (*OVER_RECORDS, "optimum"):
            raise Misuse(f"an optimal control problem has no {name}. It has integral(...) and final(...).")
        if name not in ("integral", "final"):
            return super().call(name, args)
        if len(args) != 1:
            raise Misuse(f"{name} takes 1 argument, not {len(args)}.")
        return self._integral(guarded(args[0])) if name == "integral" else self._final(args[0])

    def _integral(self, integrand: Node) -> Node:
        if FINAL in integrand.reads:
            raise Misuse("an integral cannot hold another, or final(...). Make the inner one a state.")
        if integrand not in self.integrands:
            self.integrands[integrand] = graph.span(FINAL, self.state_count, integrand.size)
            self.state_count += integrand.size
        return self.integrands[integrand]

    def _final(self, value: Node) -> Node:
        if CONTROL in value.reads:
            raise Misuse("final takes states. A control's value at one instant changes nothing.")
        at_horizon = graph.substitute([value], {graph.span(TIME, 0, 1): self.constant([self.horizon])})
        return relabel(at_horizon[0], STATE, FINAL)


def relabel(root: Node, old: str, new: str) -> Node:
    def rule(node: Node, copy: Node) -> Node:
        return graph.leaf(new, node.index) if node.op == old else copy

    return graph.rewrite([root], rule)[0]
