"""Each primitive and each operator gives the same bits as machine code and as plain Python."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from quasigrad.problem.native import primitives
from quasigrad.problem.native.library import interpreted, load

LONGEST = 40
# These read the arrays x, y and z and the count n, and write to `out`.
ON_ARRAYS = [
    "out[0] = dot(x, y, n)",
    "out[0] = squared_distance(x, y, z, n)",
    "out[0] = total(at(x, 3), n)",
    "axpy(y[0], x, out, n)",
    "axpy(y[0], out, at(out, 3), n)",
    "clip_all(out, x, y, n)",
    "clipped_axpy(x[0], x[1], x, out, y, z, n)",
    "copy(x, out, n)",
    "copy(out, at(out, 3), n)",
    "copy(at(out, 3), out, n)",
    "copy_away(x, out, n)",
    "fill(out, x[0], n)",
    "transpose(x, y, z, at(x, n), out, 5)",
    "room = on_stack(64); copy(x, room, n); out[0] = total(room, n)",
    "prefetch(at(x, 1 << 40)); out[0] = floats_at(address_of(at(x, n)) + 8)[1]",
]
# These read the floats a, b and c, and the integers i and j.
ON_NUMBERS = [
    *("choose(a < c, a, b)", "choose(i, 1, j)", "greater(a, b)", "lesser(a, b)", "clip(a, b, c)"),
    *("finite(a)", "power(a, b)", "power(a, 0.25)", "power(a, 0.5)", "power(a, 0.75)"),
    *("a / b", "i / j", "1 / a", "i // j", "i % j", "a // 0.0", "a % 0.0", "max(a, b, c)", "min(a, b)"),
    *("a**b", "a**2", "a**3", "a**7", "a**-2.0", "a**2.0", "a**0.5", "a**-1.0", "a**-0.75", "i**3"),
    *(f"math.{name}(a)" for name in ("sqrt", "exp", "expm1", "log", "log1p", "log2", "log10")),
    *(f"math.{name}(a)" for name in ("sin", "cos", "tan", "tanh", "sinh", "cosh", "asin", "acos", "atan")),
    *("math.hypot(a, b)", "math.copysign(1.0, 0.0 * i)", "math.floor(i / 7)", "~(a < b)"),
    *("wrapping(i)", "wrapping(i) >> 40", "i * 0x1E3779B97F4A7C15 % 1000", "np.uint64(i) >> np.uint64(11)"),
    *("truncating(i / 7)", "halving(i)", "dividing(a, b)", "is_set(a)"),
]
PRELUDE = """
import math
import numpy as np
from quasigrad.problem.native.primitives import {names}

@kernel
def wrapping(value: int) -> int:
    return value * 0x1E3779B97F4A7C15 + 1

@kernel
def truncating(value: int) -> int:
    return value

@kernel
def halving(value: float) -> int:
    return value / 2

@kernel
def dividing(value: float, by: float) -> float:
    value /= by
    return value

@kernel
def is_set(value: bool) -> float:
    return value

@generated
def chosen(x, y, z, case, weights, n, out, work):
    a, b, c, i, j = x[0], x[1], x[2], int(case[1]), int(case[2])
"""
CASES = ON_ARRAYS + [f"out[0] = {expression}" for expression in ON_NUMBERS]
NAMES = [
    name
    for name, value in vars(primitives).items()
    if getattr(value, "__module__", None) == primitives.__name__ and name.islower() and name[0] != "_"
]
EDGES = [0.0, -0.0, 1.0, -1.0, 0.5, 2.0, math.inf, -math.inf, math.nan, 1e308, -1e308, 5e-324, 710.0]


@pytest.fixture(scope="module")
def library():
    branches = (f"    if case[0] == {index}:\n        {case}\n" for index, case in enumerate(CASES))
    return load(PRELUDE.format(names=", ".join(NAMES)) + "".join(branches) + "    return 0\n", ["chosen"])


def assert_forms_agree(library, case, arrays, count=0, integers=(0, 0)):
    results = []
    for on in (False, True):
        x, y, z, out = arrays.copy()
        choice = np.array([CASES.index(case), *integers], float)
        with interpreted(on):
            library.bind("chosen", x, y, z, choice, x, count, out, x)()
        results.append([value.hex() for value in out.tolist()])  # tells the zeros apart, but not the NaNs
    assert results[0] == results[1], (case, arrays[0, :3], count, integers)


@pytest.mark.parametrize("case", ON_ARRAYS)
def test_primitives_on_arrays(library, case):
    rng = np.random.default_rng(0)
    for count in range(LONGEST + 1):
        arrays = rng.normal(size=(4, LONGEST + 4)) * 10.0 ** rng.integers(-3, 4, (4, LONGEST + 4))
        assert_forms_agree(library, case, arrays, count)
        assert_forms_agree(library, case, -0.0 * np.abs(arrays), count)
        arrays.flat[rng.integers(arrays.size, size=12)] = rng.choice(EDGES, 12)
        assert_forms_agree(library, case, arrays, count)


@pytest.mark.parametrize("expression", ON_NUMBERS)
def test_arithmetic_at_the_edges(library, expression):
    for i, a in enumerate(EDGES):
        for j, b in enumerate(EDGES):
            arrays = np.tile([a, b, EDGES[(i + 2 * j) % len(EDGES)]], (4, 1))
            assert_forms_agree(library, f"out[0] = {expression}", arrays, integers=(i - 6, j - 6))


@settings(derandomize=True, deadline=None, max_examples=100, database=None)
@given(
    numbers=st.tuples(*[st.floats() | st.floats(-9, 9)] * 3),
    integers=st.tuples(st.integers(-(2**53), 2**53), st.integers(-70, 70)),
)
def test_arithmetic_anywhere(library, numbers, integers):
    for expression in ON_NUMBERS:
        assert_forms_agree(library, f"out[0] = {expression}", np.tile(numbers, (4, 1)), integers=integers)


def test_no_primitive_is_left_out():
    elsewhere = {"kernel", "entry", "generated", "run", "enter", "call_user"}  # the whole runs use these
    assert {name for name in NAMES if not any(f"{name}(" in case for case in CASES)} == elsewhere
