"""Finds what a bare address points into, so that a plain kernel can check its bounds there too.

The search is made here, and late, so that taking an address costs the compiled form nothing.
"""

import gc
import inspect
import weakref
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.lib.array_utils import byte_bounds

from quasigrad.problem.native.checked import WORD, Pointer
from quasigrad.problem.native.struct import Floats, Struct, address_of

_given_out: weakref.WeakValueDictionary[int, Floats] = weakref.WeakValueDictionary()
_structs: weakref.WeakValueDictionary[int, Struct] = weakref.WeakValueDictionary()


def give_out(pointer: Pointer) -> int:
    """The pointer's address, which a later call may bring back."""
    _given_out[pointer.address] = pointer.owner
    return pointer.address


def pointer_at(address: int) -> Pointer:
    """Into an array that the nearest caller holds, or that a kernel gave out.

    Views overlap, so one that starts at the address comes first, and then the one that reaches furthest.
    """
    holders: list[Floats] = []
    frame = inspect.currentframe()
    while not holders and frame and (frame := frame.f_back):
        holders = [array for value in list(frame.f_locals.values()) for array in _holders(value, address)]
    holders += _holders(_given_out.get(address), address)
    if not holders:
        return Pointer(np.empty(0), f"address {address:#x}, where no caller holds an array")
    holder = max(holders, key=lambda array: (address_of(array) == address, byte_bounds(array)[1]))
    first = Pointer(holder, f"the array around {address:#x}")
    return first.moved((address - first.address) // WORD)


def _holders(value: Any, address: int) -> Iterator[Floats]:
    parts = value.values() if type(value) is dict else value if type(value) in (list, tuple) else [value]
    for part in list(parts):
        if isinstance(part, np.ndarray) and part.dtype == np.float64 and part.size:
            low, high = byte_bounds(part)
            if low <= address < high:
                yield part


def struct_at(address: int) -> Struct:
    if address not in _structs:
        structs = (value for value in gc.get_objects() if issubclass(type(value), Struct))
        _structs.update({vars(struct).get("address", 0): struct for struct in structs})
    if not (address and address in _structs):
        raise IndexError(f"there is no struct at address {address:#x}")
    return _structs[address]
