"""Calls between compiled kernels, and what the compiler refuses."""

import textwrap

import numpy as np
import pytest

from quasigrad.problem.native.library import GENERATED, load

HEADER = """
from quasigrad.problem.native.primitives import dot, generated, kernel
from quasigrad.problem.native.struct import Floats
"""
ENTRY = """
@generated
def main(x, given, averages, rows, weights, count, out, work):
    out[0] = {}
    return 0
"""


def computed(kernels, expression):
    library = load(HEADER + textwrap.dedent(kernels) + ENTRY.format(expression), ["main"])
    x, out = np.arange(1.0, 16.0), np.zeros(1)
    GENERATED(library.addresses["main"])(x.ctypes.data, 0, 0, 0, 0, len(x), out.ctypes.data, 0)
    return out[0]


def test_arguments_and_results_are_converted_and_may_be_named():
    kernels = """
        @kernel
        def is_odd(value: int) -> bool:
            return value % 2

        @kernel
        def pick(first: bool, left: float, right: float) -> float:
            return left if first else right
    """
    assert computed(kernels, "pick(is_odd(count), right=2, left=count) + pick(is_odd(4), 100, 200)") == 215


def test_two_kernels_of_one_name_stay_apart():
    kernels = """
        def times(factor):
            @kernel
            def scale(value: float) -> float:
                return factor * value
            return scale

        twice, thrice = times(2), times(3)
    """
    assert computed(kernels, "twice(x[0]) + 10 * thrice(x[0])") == 32


def test_a_loop_gives_the_same_sum_inlined_and_called():
    assert computed("", "dot(x, x, 15) + 10_000 * dot(x, x, count)") == 10_001 * (15 * 16 * 31 // 6)


@pytest.mark.parametrize(
    ("body", "call", "message"),
    [
        ("assert values[0] > 0; return 1.0", "faulty(x)", r"allocates or raises.*\.faulty"),
        ("return [values[0], 1.0][int(values[1])]", "faulty(x)", "NRT"),
        ("return values[0]", "faulty(x[0])", r"Cannot cast float64 to float64\*"),
        ("return values[0]", "faulty(x, x)", "too many"),
        ("return values[0]", "faulty()", "missing"),
    ],
)
def test_a_faulty_kernel_or_call_is_refused(body, call, message):
    with pytest.raises(RuntimeError, match=message):
        computed(f"@kernel\ndef faulty(values: Floats) -> float:\n    {body}\n", call)
