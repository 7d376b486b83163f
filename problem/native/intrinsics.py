"""The compiled form of `primitives`, which says what each one does. Only the compiler's process imports it.

Sums use a fixed number of lanes, so they are vectorised and yet the same on every processor.
"""

import inspect
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from quasigrad.problem.native.struct import Floats, Ints, Struct
from quasigrad.problem.native.struct_type import StructType
from quasigrad.problem.native.translation import Routine, from_python

_REAL, _WHOLE, _REALS = types.float64, types.int64, types.CPointer(types.float64)
_TYPES = {
    float: _REAL,
    int: _WHOLE,
    bool: types.boolean,
    None: types.void,
    Floats: _REALS,
    Ints: types.CPointer(_WHOLE),
}
_GENERATED = _WHOLE(_REALS, _REALS, _REALS, _REALS, _REALS, _WHOLE, _REALS, _REALS)
_DOUBLE = ir.DoubleType()
LINE = 8  # numbers in a cache line


def _numba_type(annotation: Any) -> Any:
    is_struct = isinstance(annotation, type) and issubclass(annotation, Struct)
    return StructType(annotation, _numba_type) if is_struct else _TYPES[annotation]


def _signature(function: Callable[..., Any]) -> Any:
    annotations = inspect.get_annotations(function)
    returned = annotations.pop("return")
    return _numba_type(returned)(*map(_numba_type, annotations.values()))


def _operation(like: Callable[..., Any], names: list[str], signature: Any, emit: Callable[..., Any]) -> Any:
    """What a kernel can call. `emit(builder, *args)` writes the code of each call."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return emit(builder, *args) or context.get_dummy_value()

    def typer(typing_context: Any, *args: Any, **named: Any) -> Any:
        return signature(*args) if inspect.isfunction(signature) else signature, generate

    parameters = [inspect.Parameter(name, inspect.Parameter.POSITIONAL_OR_KEYWORD) for name in names]
    vars(typer)["__signature__"] = inspect.Signature(parameters)
    typer.__name__ = like.__name__
    return intrinsic(typer)


def kernel(function: Callable[..., Any]) -> Any:
    routine, names = entry(function), ["_builder", *inspect.signature(function).parameters]
    return _operation(function, names, routine.signature, routine.call)


def entry(function: Callable[..., Any]) -> Routine:
    return from_python(function, _signature(function))


def generated(function: Callable[..., Any]) -> Routine:
    return from_python(function, _GENERATED)


def _primitive(signature: Any) -> Callable[[Callable[..., Any]], Any]:
    """Turn `emit(builder, *args)` into an operation that is inlined wherever a kernel calls it."""
    return lambda emit: _operation(emit, list(inspect.signature(emit).parameters), signature, emit)


def _loop(signature: Any) -> Callable[[Callable[..., Any]], Any]:
    """A primitive whose last argument is a count. Where that is a constant, it is always inlined.

    Other calls share one copy of its long code, which is written and optimised once. LLVM may inline that.
    """

    def decorate(emit: Callable[..., Any]) -> Any:
        shared = Routine(f"{__name__}.{emit.__name__}", signature, emit)

        def call(builder: Any, *args: Any) -> Any:
            return (emit if isinstance(args[-1], ir.Constant) else shared.call)(builder, *args)

        return _operation(emit, list(inspect.signature(emit).parameters), signature, call)

    return decorate


@_primitive(lambda pointer, offset: pointer(pointer, _WHOLE))
def at(builder: Any, pointer: Any, offset: Any) -> Any:
    return builder.gep(pointer, [offset])


@_primitive(_REAL(types.boolean, _REAL, _REAL))
def choose(builder: Any, test: Any, first: Any, second: Any) -> Any:
    return builder.select(test, first, second)


def _extreme(builder: Any, sign: str, first: Any, second: Any) -> Any:
    picked = builder.select(builder.fcmp_ordered(sign, first, second), first, second)
    return builder.select(builder.fcmp_unordered("uno", first, first), first, picked)


@_primitive(_REAL(_REAL, _REAL))
def greater(builder: Any, first: Any, second: Any) -> Any:
    return _extreme(builder, ">", first, second)


@_primitive(_REAL(_REAL, _REAL))
def lesser(builder: Any, first: Any, second: Any) -> Any:
    return _extreme(builder, "<", first, second)


@_primitive(_REAL(_REAL, _REAL))
def power(builder: Any, base: Any, exponent: Any) -> Any:
    def call(name: str, *args: Any) -> Any:
        kind = ir.FunctionType(_DOUBLE, [_DOUBLE] * len(args))
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"{name}.f64"), args)

    def is_power(value: float) -> Any:
        return builder.fcmp_ordered("==", exponent, _DOUBLE(value))

    result = cgutils.alloca_once(builder, _DOUBLE)
    quick = builder.or_(builder.or_(is_power(0.5), is_power(0.75)), is_power(0.25))
    with builder.if_else(quick) as (by_roots, otherwise):
        with by_roots:
            root = call("llvm.sqrt", base)
            fourth = call("llvm.sqrt", root)
            other = builder.select(is_power(0.25), fourth, builder.fmul(root, fourth))
            builder.store(builder.select(is_power(0.5), root, other), result)
        with otherwise:
            builder.store(call("llvm.pow", base, exponent), result)
    return builder.load(result)


def _clip(builder: Any, value: Any, lower: Any, upper: Any) -> Any:
    value = builder.select(builder.fcmp_ordered(">", lower, value), lower, value)
    return builder.select(builder.fcmp_ordered("<", upper, value), upper, value)


@_primitive(_REAL(_REAL, _REAL, _REAL))
def clip(builder: Any, value: Any, lower: Any, upper: Any) -> Any:
    return _clip(builder, value, lower, upper)


@_primitive(types.boolean(_REAL))
def finite(builder: Any, value: Any) -> Any:
    return builder.fcmp_ordered("ord", builder.fsub(value, value), _DOUBLE(0))


def _lanes(width: int) -> Any:
    return ir.VectorType(_DOUBLE, width)


def _load(builder: Any, pointer: Any, start: Any, width: int) -> Any:
    return builder.load(builder.bitcast(builder.gep(pointer, [start]), _lanes(width).as_pointer()), align=8)


def _store(builder: Any, value: Any, pointer: Any, start: Any) -> None:
    builder.store(value, builder.bitcast(builder.gep(pointer, [start]), value.type.as_pointer()), align=8)


def _mix(builder: Any, left: Any, right: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(left, right, ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes))


def _pick(builder: Any, vector: Any, lanes: list[int]) -> Any:
    return _mix(builder, vector, vector, lanes)


def _spread(builder: Any, value: Any, width: int) -> Any:
    return _pick(builder, builder.insert_element(_lanes(1)(None), value, ir.IntType(32)(0)), [0] * width)


def _in_blocks(builder: Any, count: Any, visit: Callable[[Any, int], None]) -> None:
    """Cover `count` items with blocks of 8, then at most one each of 4, 2 and 1."""
    with cgutils.for_range(builder, builder.ashr(count, count.type(3))) as loop:
        visit(builder.shl(loop.index, count.type(3)), 8)
    for width in (4, 2, 1):
        with builder.if_then(
            builder.icmp_signed("!=", builder.and_(count, count.type(width)), count.type(0))
        ):
            visit(builder.and_(count, count.type(-2 * width)), width)


def _sum(builder: Any, count: Any, block: Callable[[Any, int], Any]) -> Any:
    # Minus zero, because the optimiser may drop an addition of it.
    sums = {
        width: cgutils.alloca_once_value(builder, _lanes(width)([-0.0] * width)) for width in (8, 4, 2, 1)
    }

    def visit(start: Any, width: int) -> None:
        builder.store(builder.fadd(builder.load(sums[width]), block(start, width)), sums[width])

    _in_blocks(builder, count, visit)
    folded = builder.load(sums[8])
    for width in (4, 2, 1):
        low, high = (_pick(builder, folded, list(range(first, first + width))) for first in (0, width))
        folded = builder.fadd(builder.fadd(low, builder.load(sums[width])), high)
    return builder.extract_element(folded, ir.IntType(32)(0))


@_loop(_REAL(_REALS, _REALS, _WHOLE))
def dot(builder: Any, first: Any, second: Any, count: Any) -> Any:
    def product(start: Any, width: int) -> Any:
        return builder.fmul(_load(builder, first, start, width), _load(builder, second, start, width))

    return _sum(builder, count, product)


@_primitive(_REAL(_REALS, _REALS, _REALS, _WHOLE))
def squared_distance(builder: Any, first: Any, second: Any, weights: Any, count: Any) -> Any:
    def square(start: Any, width: int) -> Any:
        gap = builder.fsub(_load(builder, first, start, width), _load(builder, second, start, width))
        return builder.fmul(builder.fmul(gap, gap), _load(builder, weights, start, width))

    return _sum(builder, count, square)


@_loop(_REAL(_REALS, _WHOLE))
def total(builder: Any, values: Any, count: Any) -> Any:
    return _sum(builder, count, lambda start, width: _load(builder, values, start, width))


@_loop(types.void(_REAL, _REALS, _REALS, _WHOLE))
def axpy(builder: Any, factor: Any, source: Any, target: Any, count: Any) -> None:
    def visit(start: Any, width: int) -> None:
        term = builder.fmul(_spread(builder, factor, width), _load(builder, source, start, width))
        _store(builder, builder.fadd(_load(builder, target, start, width), term), target, start)

    _in_blocks(builder, count, visit)


@_loop(types.void(_REALS, _REALS, _REALS, _WHOLE))
def clip_all(builder: Any, values: Any, lower: Any, upper: Any, count: Any) -> None:
    def visit(start: Any, width: int) -> None:
        blocks = (_load(builder, pointer, start, width) for pointer in (values, lower, upper))
        _store(builder, _clip(builder, *blocks), values, start)

    _in_blocks(builder, count, visit)


@_loop(types.void(_REAL, _REAL, _REALS, _REALS, _REALS, _REALS, _WHOLE))
def clipped_axpy(
    builder: Any, late: Any, early: Any, source: Any, target: Any, lower: Any, upper: Any, count: Any
) -> None:
    def visit(start: Any, width: int) -> None:
        change, old, least, most = (
            _load(builder, array, start, width) for array in (source, target, lower, upper)
        )
        for factor in (early, late):
            change = builder.fmul(_spread(builder, factor, width), change)
        moved = builder.fadd(old, change)
        _store(builder, _clip(builder, moved, least, most), target, start)

    _in_blocks(builder, count, visit)


@_loop(types.void(_REALS, _REALS, _WHOLE))
def copy(builder: Any, source: Any, target: Any, count: Any) -> None:
    _in_blocks(builder, count, lambda i, width: _store(builder, _load(builder, source, i, width), target, i))


@_primitive(types.void(_REALS, _REALS, _REALS, _REALS, _REALS, _WHOLE))
def transpose(builder: Any, first: Any, second: Any, third: Any, fourth: Any, rows: Any, width: Any) -> None:
    a, b, c, d = (_load(builder, column, width.type(0), 4) for column in (first, second, third, fourth))
    for row in range(4):
        pair, half = [row % 2, 4 + row % 2, 2 + row % 2, 6 + row % 2], row // 2 * 2
        line = _mix(
            builder,
            _mix(builder, a, b, pair),
            _mix(builder, c, d, pair),
            [half, half + 1, 4 + half, 5 + half],
        )
        _store(builder, line, rows, builder.mul(width, width.type(row)))


@_primitive(types.void(_REALS, _REALS, _WHOLE))
def copy_away(builder: Any, source: Any, target: Any, count: Any) -> None:
    word = count.type
    hint = builder.module.add_metadata([ir.IntType(32)(1)])
    source, target = (builder.bitcast(pointer, word.as_pointer()) for pointer in (source, target))
    with cgutils.for_range(builder, count) as loop:
        value = builder.load(builder.gep(source, [loop.index]))
        builder.store(value, builder.gep(target, [loop.index])).set_metadata("nontemporal", hint)


@_loop(types.void(_REALS, _REAL, _WHOLE))
def fill(builder: Any, target: Any, value: Any, count: Any) -> None:
    _in_blocks(builder, count, lambda i, width: _store(builder, _spread(builder, value, width), target, i))


@_primitive(_REALS(_WHOLE))
def on_stack(builder: Any, count: Any) -> Any:
    room = builder.alloca(_DOUBLE, count)
    room.align = 8 * LINE
    return room


@_primitive(types.void(_REALS))
def prefetch(builder: Any, pointer: Any) -> None:
    word, address = ir.IntType(32), builder.bitcast(pointer, ir.IntType(8).as_pointer())
    kind = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(function, [address, word(0), word(2), word(1)])


def _call(builder: Any, address: Any, returned: Any, *args: Any) -> Any:
    kind = ir.FunctionType(returned, [arg.type for arg in args])
    return builder.call(builder.inttoptr(address, kind.as_pointer()), args)


@_primitive(_WHOLE(_WHOLE, *_GENERATED.args))
def run(
    builder: Any,
    address: Any,
    x: Any,
    given: Any,
    averages: Any,
    rows: Any,
    weights: Any,
    count: Any,
    out: Any,
    work: Any,
) -> Any:
    return _call(builder, address, count.type, x, given, averages, rows, weights, count, out, work)


@_primitive(lambda address, struct: _WHOLE(_WHOLE, struct))
def enter(builder: Any, address: Any, struct: Any) -> Any:
    return _call(builder, address, address.type, struct)


@_primitive(_REAL(_REAL, _REALS, _REALS, _WHOLE))
def call_user(builder: Any, address: Any, args: Any, slopes: Any, count: Any) -> Any:
    return _call(builder, builder.fptosi(address, count.type), _DOUBLE, args, slopes, count)


@_primitive(_REALS(_WHOLE))
def floats_at(builder: Any, address: Any) -> Any:
    return builder.inttoptr(address, _DOUBLE.as_pointer())


@_primitive(_WHOLE(_REALS))
def address_of(builder: Any, pointer: Any) -> Any:
    return builder.ptrtoint(pointer, ir.IntType(64))
