"""Every elementwise operation: its NumPy form, its scalar code and its slopes.

One entry with `public=True` adds a function to the formula language.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from quasigrad.problem.graph import Node, Operand, apply

# Stands in for zero under an infinite slope, so that a zero factor further on still gives zero.
TINY = 1e-100


@dataclass(frozen=True)
class Function:
    """`slopes(result, *args)` gives a partial derivative, valid at kinks too, or None for each argument.

    `trends` has +1 for an argument that the function rises with, -1 if it falls, and 0 if neither.
    """

    numpy: Callable[..., Any]
    code: str
    slopes: Callable[..., tuple["Operand | None", ...]]
    trends: tuple[int, ...] = (0,)
    public: bool = False
    nonnegative: bool = False

    @property
    def arity(self) -> int:
        return len(self.trends)


def _flat(result: Node, *args: Node) -> tuple[None, ...]:
    return (None,) * len(args)


def _comparison(numpy: Callable[..., Any], sign: str) -> Function:
    code = f"choose({{0}} {sign} {{1}}, 1.0, 0.0)"
    return Function(lambda a, b: numpy(a, b) * 1.0, code, _flat, (0, 0), nonnegative=True)


def _either(first: Node) -> tuple[Node, Node]:
    return first, 1 - first


def _power_slopes(result: Node, base: Node, exponent: Node) -> tuple[Node, Node]:
    return apply("power_slope", base, exponent), result * apply("log", apply("max", base, TINY))


def _numpy_power_slope(base: Any, exponent: Any) -> Any:
    return exponent * np.where((base == 0) & (exponent < 1), TINY, base) ** (exponent - 1)


def _numpy_huber(residual: Any, delta: Any) -> Any:
    size = np.abs(residual)
    return np.where(size <= delta, 0.5 * residual * residual, delta * (size - 0.5 * delta))


def _huber_slopes(result: Node, residual: Node, delta: Node) -> tuple[Node, Node]:
    return apply("clamp", residual, delta), apply("max", apply("abs", residual) - delta, 0)


FUNCTIONS: dict[str, Function] = {
    "add": Function(np.add, "{0} + {1}", lambda y, a, b: (1, 1), (1, 1)),
    "subtract": Function(np.subtract, "{0} - {1}", lambda y, a, b: (1, -1), (1, -1)),
    "negate": Function(np.negative, "-{0}", lambda y, a: (-1,), (-1,)),
    "multiply": Function(np.multiply, "{0} * {1}", lambda y, a, b: (b, a), (0, 0)),
    "divide": Function(np.divide, "{0} / {1}", lambda y, a, b: (1 / b, -(y / b)), (0, 0)),
    "floor": Function(np.floor, "np.floor({0})", _flat, (1,), public=True),
    "floor_divide": Function(np.floor_divide, "{0} // {1}", _flat, (0, 0)),
    "remainder": Function(
        np.remainder, "{0} % {1}", lambda y, a, b: (1, -apply("floor_divide", a, b)), (0, 0)
    ),
    "square": Function(np.square, "{0} * {0}", lambda y, a: (a + a,), nonnegative=True),
    "power": Function(np.power, "power({0}, {1})", _power_slopes, (0, 0)),
    "abs": Function(np.abs, "abs({0})", lambda y, a: (apply("sign", a),), public=True, nonnegative=True),
    "exp": Function(np.exp, "math.exp({0})", lambda y, a: (y,), (1,), public=True, nonnegative=True),
    "log": Function(np.log, "math.log({0})", lambda y, a: (1 / a,), (1,), public=True),
    "sqrt": Function(
        np.sqrt,
        "math.sqrt({0})",
        lambda y, a: (0.5 / apply("max", y, TINY),),
        (1,),
        public=True,
        nonnegative=True,
    ),
    "sin": Function(np.sin, "math.sin({0})", lambda y, a: (apply("cos", a),), public=True),
    "cos": Function(np.cos, "math.cos({0})", lambda y, a: (-apply("sin", a),), public=True),
    "tan": Function(np.tan, "math.tan({0})", lambda y, a: (1 + y * y,), public=True),
    "tanh": Function(np.tanh, "math.tanh({0})", lambda y, a: (1 - y * y,), (1,), public=True),
    "sigmoid": Function(
        lambda a: np.exp(-np.logaddexp(0, -a)),
        "1.0 / (1.0 + math.exp(-{0}))",
        lambda y, a: (y * (1 - y),),
        (1,),
        public=True,
        nonnegative=True,
    ),
    "softplus": Function(
        lambda a: np.logaddexp(0, a),
        "greater({0}, 0.0) + math.log1p(math.exp(-abs({0})))",
        lambda y, a: (apply("sigmoid", a),),
        (1,),
        public=True,
        nonnegative=True,
    ),
    "huber": Function(
        _numpy_huber,
        "choose(abs({0}) <= {1}, 0.5 * {0} * {0}, {1} * (abs({0}) - 0.5 * {1}))",
        _huber_slopes,
        (0, 1),
        public=True,
        nonnegative=True,
    ),
    "max": Function(np.maximum, "greater({0}, {1})", lambda y, a, b: _either(apply("<=", b, a)), (1, 1)),
    "min": Function(np.minimum, "lesser({0}, {1})", lambda y, a, b: _either(apply("<=", a, b)), (1, 1)),
    "where": Function(
        lambda test, a, b: np.where(test != 0, a, b),
        "choose({0} != 0.0, {1}, {2})",
        lambda y, test, a, b: (None, *_either(test)),
        (0, 1, 1),
    ),
    "<": _comparison(np.less, "<"),
    "<=": _comparison(np.less_equal, "<="),
    "==": _comparison(np.equal, "=="),
    "!=": _comparison(np.not_equal, "!="),
    # The arguments of these are conditions, which are 1 or 0.
    "and": Function(np.multiply, "{0} * {1}", _flat, (1, 1), nonnegative=True),
    "or": Function(np.maximum, "greater({0}, {1})", _flat, (1, 1), nonnegative=True),
    "not": Function(lambda a: 1 - a, "1.0 - {0}", _flat, (-1,), nonnegative=True),
    # count(condition, records, push) is the condition, with what it takes to smooth it; see chance.py.
    "count": Function(lambda condition, *_: condition, "{0}", _flat, (1, 0, 0), nonnegative=True),
    "slopeless": Function(np.positive, "{0}", _flat),
    # safe_index(index, size) is 0 for an index out of range, and range_check(index, safe) is then NaN.
    "safe_index": Function(
        lambda a, size: np.where((a >= 0) & (a < size) & (a == np.floor(a)), a, 0.0),
        "choose(({0} >= 0.0) & ({0} < {1}) & ({0} == np.floor({0})), {0}, 0.0)",
        _flat,
        (0, 0),
    ),
    "range_check": Function(
        lambda a, safe: np.where(a == safe, 0.0, np.nan),
        "choose({0} == {1}, 0.0, math.nan)",
        _flat,
        (0, 0),
        nonnegative=True,
    ),
    # The rest appear only in derivatives and in smoothed kinks.
    "sign": Function(np.sign, "choose({0} > 0.0, 1.0, choose({0} < 0.0, -1.0, 0.0))", _flat),
    "clamp": Function(lambda a, limit: np.clip(a, -limit, limit), "clip({0}, -{1}, {1})", _flat, (1, 0)),
    "power_slope": Function(
        _numpy_power_slope,
        f"{{1}} * power(choose(({{0}} == 0.0) & ({{1}} < 1.0), {TINY}, {{0}}), {{1}} - 1.0)",
        _flat,
        (0, 0),
    ),
    # A product in which zero beats NaN, for the branch that `where` did not take.
    "gate": Function(
        lambda a, b: np.where(a == 0, 0.0, a * b), "choose({0} == 0.0, 0.0, {0} * {1})", _flat, (0, 0)
    ),
    # rounded_*(..., width, lean): lean is the kink's argument over its width, clamped to [-1, 1].
    "rounded_abs": Function(
        lambda a, width, lean: np.abs(a) + 0.5 * width * (1 - np.abs(lean)) ** 2,
        "abs({0}) + 0.5 * {1} * (1.0 - abs({2})) * (1.0 - abs({2}))",
        lambda y, a, width, lean: (lean, None, None),
        (0, 0, 0),
    ),
    "rounded_max": Function(
        lambda a, b, width, lean: np.maximum(a, b) + 0.25 * width * (1 - np.abs(lean)) ** 2,
        "greater({0}, {1}) + 0.25 * {2} * (1.0 - abs({3})) * (1.0 - abs({3}))",
        lambda y, a, b, width, lean: (0.5 + 0.5 * lean, 0.5 - 0.5 * lean, None, None),
        (1, 1, 0, 0),
    ),
}
