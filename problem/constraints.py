"""Constraints, and the recognition of those that have an exact projection."""

from dataclasses import dataclass
from typing import NamedTuple

from quasigrad.problem import graph
from quasigrad.problem.analysis import is_affine, is_fixed, signs
from quasigrad.problem.evaluate import Floats
from quasigrad.problem.graph import Node, apply


class Ball(NamedTuple):
    """The `order`-norm of `inside` is at most `radius`.

    `inside` is affine, and each of its components reads one variable of its own, so it is
    `scale * x[index] + shift`. A negative radius makes the ball empty.
    """

    order: int
    inside: Node
    radius: Node


@dataclass(frozen=True)
class Constraint:
    """`excess <= 0`, or `== 0`, elementwise.

    A projected constraint also comes as `linear`, affine nodes held to the same relation, or as `ball`.
    """

    formula: str
    excess: Node
    equality: bool
    linear: tuple[Node, ...] = ()
    ball: Ball | None = None

    @property
    def projected(self) -> bool:
        return bool(self.linear) or self.ball is not None


def recognise(formula: str, lesser: Node, greater: Node, equality: bool, constants: Floats) -> Constraint:
    excess = lesser - greater
    if graph.VARIABLE not in excess.reads or not excess.reads.isdisjoint({*graph.AGGREGATES, "call"}):
        return Constraint(formula, excess, equality)
    if is_affine(excess):
        return Constraint(formula, excess, equality, linear=(excess,))
    if equality:
        return Constraint(formula, excess, equality)
    sign = signs([excess], constants)
    return Constraint(formula, excess, False, _half_spaces(excess, sign), _ball(excess, sign))


def _isolate(excess: Node, sign: dict[Node, int]) -> tuple[Node, Node, int]:
    """Rearrange `excess <= 0` as `side * core <= side * limit`, with affine parts moved to the limit."""
    core, limit, side = excess, graph.ZERO, 1
    while True:
        if core.op == "negate":
            core, limit, side = core.args[0], -limit, -side
        elif core.op in ("add", "subtract") and is_affine(core.args[1]):
            core, limit = core.args[0], limit - core.args[1] if core.op == "add" else limit + core.args[1]
        elif core.op == "add" and is_affine(core.args[0]):
            core, limit = core.args[1], limit - core.args[0]
        elif core.op == "subtract" and is_affine(core.args[0]):
            core, limit, side = core.args[1], core.args[0] - limit, -side
        elif core.op == "divide" and _is_number(core.args[1], sign):
            core, limit, side = core.args[0], limit * core.args[1], side * sign[core.args[1]]
        elif core.op == "multiply" and any(_is_number(arg, sign) for arg in core.args):
            factor, core = core.args if _is_number(core.args[0], sign) else core.args[::-1]
            limit, side = (
                limit / apply("max", sign[factor] * factor, 1e-150) * sign[factor],
                side * sign[factor],
            )
        else:
            return core, limit, side


def _is_number(node: Node, sign: dict[Node, int]) -> bool:
    return node.reads <= {graph.CONSTANT} and sign.get(node, 0) != 0


def _half_spaces(excess: Node, sign: dict[Node, int]) -> tuple[Node, ...]:
    """Limits on abs, max and min of affine parts, such as `abs(a - b) <= 5`, as linear inequalities."""
    core, limit, side = _isolate(excess, sign)
    pending, rows = [(core, side)], []
    while pending:
        node, facing = pending.pop()
        if is_affine(node):
            rows.append(facing * node - side * limit)
        elif node.op == "negate":
            pending.append((node.args[0], -facing))
        elif node.op == "abs" and facing == 1:
            pending += [(node.args[0], 1), (node.args[0], -1)]
        elif (node.op, facing) in (("max", 1), ("min", -1)) or (
            (node.op, facing) == ("largest", 1) and excess.size == 1
        ):
            pending += [(arg, facing) for arg in node.args]
        else:
            return ()
        if len(pending) + len(rows) > _MOST_PIECES:
            return ()
    return tuple(rows)


_MOST_PIECES = 64


def _ball(excess: Node, sign: dict[Node, int]) -> Ball | None:
    core, limit, side = _isolate(excess, sign)
    if side != 1 or excess.size > 1 or not is_fixed(limit):
        return None
    root = apply("sign", limit) * apply("sqrt", apply("abs", limit))
    if core.op == "sqrt":
        core, root = core.args[0], limit
    elif core.op == "norm":
        return _ball_of(2, core.args[0], limit)
    elif core.op == "sum" and core.args[0].op == "abs":
        return _ball_of(1, core.args[0].args[0], limit)
    if core.op == "square" and core.args[0].op == "norm":
        return _ball_of(2, core.args[0].args[0], root)
    if core.op == "sum":
        summand = core.args[0]
        if summand.op == "square" or (summand.op == "multiply" and summand.args[0] is summand.args[1]):
            return _ball_of(2, summand.args[0], root)
    return None


def _ball_of(order: int, inside: Node, radius: Node) -> Ball | None:
    varying = [node for node in graph.ordered([inside]) if graph.VARIABLE in node.reads]
    one_leaf = sum(node.op == graph.VARIABLE for node in varying) == 1
    diagonal = one_leaf and all(node.size == inside.size and node.op not in graph.LINEAR for node in varying)
    return Ball(order, inside, radius) if diagonal and is_affine(inside) else None
