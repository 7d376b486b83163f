"""Makes a Python function compute as its compiled form does, where Python would raise or round otherwise."""

import ast
import builtins
import inspect
import math
import types
from collections.abc import Callable
from typing import Any

import numpy as np

_INT_LIMIT = 2**63


def to_int(value: Any = 0) -> int:
    """An integer wraps at 64 bits. A float out of range gives the least integer, as it does on x86."""
    if isinstance(value, float):
        return int(value) if -_INT_LIMIT <= value < _INT_LIMIT else -_INT_LIMIT
    return (int(value) + _INT_LIMIT) % (2 * _INT_LIMIT) - _INT_LIMIT


def _never_raising(function: Callable[..., float], ufunc: np.ufunc) -> Callable[..., float]:
    """`math` calls the same libm as compiled code, and NumPy knows the infinity or NaN where it refuses."""

    def quiet(*args: float) -> float:
        try:
            return function(*args)
        except (ArithmeticError, ValueError):
            with np.errstate(all="ignore"):
                return float(ufunc(*map(float, args)))

    return quiet


def _rounding(function: Callable[[float], int]) -> Callable[..., Any]:
    return lambda value: to_int(float(function(value)) if math.isfinite(value) else value)


_MAY_RAISE = (
    *("sqrt", "pow", "fmod", "exp", "exp2", "expm1", "log", "log2", "log10", "log1p"),
    *("sin", "cos", "tan", "asin", "acos", "sinh", "cosh", "acosh", "atanh"),
)
_MATH: dict[str, Any] = {
    **{name: _never_raising(getattr(math, name), getattr(np, name)) for name in _MAY_RAISE},
    **{name: _rounding(getattr(math, name)) for name in ("floor", "ceil", "trunc")},
    "hypot": lambda first, second: float(np.hypot(first, second)),  # Python's own is not libm's
}
_INTEGERS = {
    "int64": lambda value: np.int64(to_int(value)),
    "uint64": lambda value: np.uint64(int(value) % (2 * _INT_LIMIT)),
}
sqrt, real_power = _MATH["sqrt"], _MATH["pow"]


def _wrapped(value: Any) -> Any:
    return to_int(value) if type(value) is int else value


def _divide(numerator: Any, denominator: Any) -> float:
    if denominator:
        return float(numerator) / float(denominator)
    return float(numerator) * math.copysign(math.inf, denominator)


def _power(base: Any, exponent: Any) -> Any:
    """The compiler squares its way to a whole exponent, and replaces pow for three others."""
    if not isinstance(exponent, float) and exponent >= 0:
        result = type(base)(1)
        while exponent:
            result = _wrapped(result * base) if exponent & 1 else result
            base, exponent = _wrapped(base * base), exponent >> 1
        return result
    base = float(base)
    if exponent == 0.5 and base > 0:
        return math.sqrt(base)
    return (
        base * base if exponent == 2 else _divide(1, base) if exponent == -1 else real_power(base, exponent)
    )


class _Right:
    """The right operand of an operator, which takes the operation over. That works for `/=` as for `/`."""

    __array_ufunc__ = None  # NumPy's scalars then give way too

    def __init__(self, value: Any) -> None:
        self.value = _wrapped(value)

    def __rtruediv__(self, left: Any) -> float:
        return _divide(_wrapped(left), self.value)

    def __rfloordiv__(self, left: Any) -> Any:
        if self.value:
            return _wrapped(left) // self.value
        return _divide(left, self.value) if isinstance(left + self.value, float) else 0

    def __rmod__(self, left: Any) -> Any:
        if self.value:
            return _wrapped(left) % self.value
        return math.nan if isinstance(left + self.value, float) else 0

    def __rpow__(self, left: Any) -> Any:
        return _power(_wrapped(left), self.value)

    def __rrshift__(self, left: Any) -> Any:
        return _wrapped(left) >> self.value

    def __invert__(self) -> Any:
        return not self.value if isinstance(self.value, bool) else ~self.value


class _Rewriter(ast.NodeTransformer):
    _OPERATORS = (ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.RShift, ast.Invert)

    def _wrap(self, node: ast.BinOp | ast.AugAssign | ast.UnaryOp, field: str) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, self._OPERATORS):
            operand = getattr(node, field)
            call = ast.Call(ast.Name("_ieee", ast.Load()), [operand], [])
            setattr(node, field, ast.copy_location(call, operand))
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        return self._wrap(node, "right")

    def visit_AugAssign(self, node: ast.AugAssign) -> ast.AST:
        return self._wrap(node, "value")

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        return self._wrap(node, "operand")


def _amended(module: types.ModuleType, changes: dict[str, Any]) -> types.ModuleType:
    twin = types.ModuleType(module.__name__)
    vars(twin).update(vars(module) | changes)
    return twin


# By identity, so that it does not matter under which name a kernel's module imports them.
_REPLACEMENTS = {
    id(int): to_int,
    id(math): _amended(math, _MATH),
    id(np): _amended(np, _INTEGERS),
    **{id(getattr(math, name)): function for name, function in _MATH.items()},
}


def as_compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function with the compiled form's arithmetic. It keeps its file, its lines and its live globals."""
    lines, first_line = inspect.getsourcelines(function)
    indented = lines[0][0].isspace()
    tree = ast.increment_lineno(ast.parse("if 1:\n" * indented + "".join(lines)), first_line - 1 - indented)
    definition = next(node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef))
    definition.decorator_list, definition.returns, definition.args.defaults = [], None, []
    for argument in definition.args.args:
        argument.annotation = None

    # The replacements reach it as the arguments of an enclosing function.
    visible = vars(builtins) | function.__globals__
    used = {name: id(visible.get(name)) for name in function.__code__.co_names}
    enclosed = {name: _REPLACEMENTS[value] for name, value in used.items() if value in _REPLACEMENTS}
    enclosed |= {"_ieee": _Right, **inspect.getclosurevars(function).nonlocals}
    module: Any = ast.parse(f"def enclose({', '.join(enclosed)}): return {definition.name}")
    module.body[0].body.insert(0, _Rewriter().visit(definition))
    made: dict[str, Any] = {}
    code = compile(ast.fix_missing_locations(module), function.__code__.co_filename, "exec")
    exec(code, function.__globals__, made)
    rewritten: Callable[..., Any] = made["enclose"](**enclosed)
    return rewritten
