"""Users' own Numba functions, given the C signature that generated code calls."""

import ctypes
import functools
import math
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core.errors import NumbaError

from quasigrad.problem.errors import ProblemError
from quasigrad.problem.native.library import USER_FUNCTION, is_interpreting
from quasigrad.problem.native.struct import Floats

_POINTER = types.CPointer(types.float64)


@functools.cache
def _compiled(function: Any) -> Any:
    jitted = function if numba.extending.is_jitted(function) else numba.njit(function, error_model="numpy")

    def guarded(args: Any, slopes: Any, count: int) -> Any:
        try:
            return jitted(numba.carray(args, count), numba.carray(slopes, count))
        except Exception:
            return math.nan  # the record is then set aside, like any that gives no value

    try:
        return numba.cfunc(types.float64(_POINTER, _POINTER, types.int64))(guarded)
    except (NumbaError, TypeError) as error:
        raise ProblemError(
            f"functions: Numba cannot compile {function.__name__}(arguments, slopes) -> float: {error}"
        ) from None


@functools.cache
def _plain(function: Any) -> Any:
    written = getattr(function, "py_func", function)

    def guarded(args: Any, slopes: Any, count: int) -> float:
        pointers = (ctypes.cast(address, ctypes.POINTER(ctypes.c_double)) for address in (args, slopes))
        try:
            with np.errstate(all="ignore"):
                return float(written(*(np.ctypeslib.as_array(pointer, (count,)) for pointer in pointers)))
        except Exception:
            return math.nan

    return USER_FUNCTION(guarded)


def address_of(function: Any) -> int:
    if is_interpreting():
        return int(ctypes.cast(_plain(function), ctypes.c_void_p).value or 0)
    return int(_compiled(function).address)


def _each_row(function: Any, packed: Floats, slopes: Floats, values: Floats) -> None:
    for row in range(len(packed)):
        values[row] = function(packed[row].ctypes, slopes[row].ctypes, packed.shape[1])


_compiled_each_row = numba.njit(_each_row)


def call_on_rows(function: Any, packed: Floats, slopes: Floats) -> Floats:
    values = np.empty(len(packed))
    if is_interpreting():
        _each_row(_plain(function), packed, slopes, values)
    else:
        _compiled_each_row(_compiled(function).ctypes, packed, slopes, values)
    return values
