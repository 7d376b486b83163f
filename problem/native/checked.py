"""What a plain kernel sees of its arguments: flat pointers that check their bounds, and structs of them."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.array_utils import byte_bounds
from numpy.lib.stride_tricks import as_strided

from quasigrad.problem.native.arithmetic import to_int
from quasigrad.problem.native.struct import Floats, Ints, Struct, address_of

WORD = 8  # bytes in a float, an int or an address
_DTYPES = {Floats: np.dtype(np.float64), Ints: np.dtype(np.int64)}


class Pointer:
    """A place in a flat array. It may lie anywhere, but only what is in the array can be read or written."""

    __slots__ = ("_items", "array", "name", "owner", "start")

    def __init__(self, owner: Any, name: str) -> None:
        """At the first item of `owner`. The bounds of a strided array take in its gaps."""
        self.owner, self.name, self.start = owner, name, 0
        if owner.flags.c_contiguous:
            self.array = owner.reshape(-1)
        else:
            low, high = byte_bounds(owner)
            upwards = np.flip(owner, tuple(axis for axis, stride in enumerate(owner.strides) if stride < 0))
            self.array = as_strided(upwards, ((high - low) // WORD,), (WORD,))
            self.start = (address_of(owner) - low) // WORD
        self._items = memoryview(self.array.view(owner.dtype.type))  # it cannot read a spelled-out byte order

    @property
    def address(self) -> int:
        return address_of(self.array) + WORD * self.start

    def moved(self, offset: int) -> "Pointer":
        moved = object.__new__(Pointer)
        moved.owner, moved.array, moved.name, moved._items = self.owner, self.array, self.name, self._items
        moved.start = self.start + offset
        return moved

    def span(self, count: int) -> Any:
        """The next `count` items, to read or write."""
        if count and not 0 <= self.start < self.start + count <= len(self._items):
            raise self._outside(f"a stretch of {count}")
        return self._items[self.start : self.start + count]

    def __getitem__(self, index: int) -> Any:
        if index < 0 or not 0 <= self.start + index < len(self._items):
            raise self._outside(f"index {index}")
        return self._items[self.start + index]

    def __setitem__(self, index: int, value: Any) -> None:
        if index < 0 or not 0 <= self.start + index < len(self._items):
            raise self._outside(f"index {index}")
        items: Any = self._items
        items[self.start + index] = float(value) if items.format == "d" else to_int(value)

    def _outside(self, what: str) -> IndexError:
        origin = f" from item {self.start}" if self.start else ""
        return IndexError(f"{what}{origin} is outside {self.name}, which has {len(self._items)} items")

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        return np.array(self.array[self.start :] if self.start >= 0 else [], dtype, copy=copy)

    def __repr__(self) -> str:
        return f"{self.name}[{self.start}:] = {np.asarray(self)}"


class Fields:
    """A struct whose arrays are pointers. It keeps those it has made, so it serves for one call only."""

    _kind: type[Struct]
    _struct: Struct | None

    def __init__(self, kind: type[Struct], struct: Struct | None) -> None:
        vars(self).update(_kind=kind, _struct=struct)

    def __getattr__(self, name: str) -> Any:
        kind = self._kind_of(name)
        if kind is float or kind is int:
            return getattr(self._struct, name)
        value, label = vars(self._struct).get(name), f"{self._kind.__name__}.{name}"
        if kind in _DTYPES:
            vars(self)[name] = _pointer(kind, label, np.empty(0, _DTYPES[kind]) if value is None else value)
        else:
            vars(self)[name] = Fields(kind, value)
        return vars(self)[name]

    def __setattr__(self, name: str, value: Any) -> None:
        kind = self._kind_of(name)
        if kind is not float and kind is not int:
            raise TypeError(
                f"a kernel must not replace {self._kind.__name__}.{name}: Python would not see it"
            )
        setattr(self._struct, name, float(value) if kind is float else to_int(value))

    def _kind_of(self, name: str) -> Any:
        if name not in self._kind.fields:
            raise AttributeError(f"{self._kind.__name__} has no field {name}")
        if self._struct is None:
            raise IndexError(
                f"{name} is read through a field of type {self._kind.__name__} that was never set"
            )
        return self._kind.fields[name]

    def __repr__(self) -> str:
        names = self._kind.fields if self._struct else ()
        numbers = (f"{name}={getattr(self, name)}" for name in names if self._kind_of(name) in (int, float))
        return f"{self._kind.__name__}({', '.join([*numbers, '...'])})"


def struct_of(fields: Fields) -> Struct:
    if fields._struct is None:
        raise IndexError(f"a field of type {fields._kind.__name__} was never set")
    return fields._struct


def _pointer(kind: Any, name: str, value: Any) -> Pointer:
    array = value.array if type(value) is Pointer else value
    if not (isinstance(array, np.ndarray) and array.dtype == _DTYPES[kind] and array.flags.c_contiguous):
        raise TypeError(f"{name} must be a C-contiguous array of {_DTYPES[kind]}")
    return Pointer(array, name) if array is value else value


def _fields(kind: type[Struct], name: str, value: Any) -> Fields:
    if type(value) is Fields and issubclass(value._kind, kind):
        return value
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be a {kind.__name__}")
    return Fields(kind, value)


def converter(annotation: Any, name: str) -> Callable[[Any], Any]:
    """Turns a value into what a kernel with this annotation takes or returns."""
    if annotation in _DTYPES:
        dtype = _DTYPES[annotation]
        return lambda value: (
            value
            if type(value) is Pointer and value.array.dtype is dtype
            else _pointer(annotation, name, value)
        )
    if isinstance(annotation, type) and issubclass(annotation, Struct):
        return functools.partial(_fields, annotation, name)
    scalars: dict[Any, Callable[[Any], Any]] = {float: float, int: to_int, bool: bool, None: lambda _: None}
    if annotation not in scalars:
        raise TypeError(f"{name} must be annotated as int, float, bool, Floats, Ints or a Struct")
    return scalars[annotation]
