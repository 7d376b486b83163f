"""Teaches Numba to read and write the fields of a `Struct` through its address."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
)

from quasigrad.problem.native.struct import Struct


class StructType(types.Type):  # type: ignore[misc]
    def __init__(self, struct: type[Struct], field_type: Callable[[Any], Any]) -> None:
        self.members = {name: field_type(kind) for name, kind in struct.fields.items()}
        super().__init__(f"{struct.__module__}.{struct.__qualname__}")


class _Members(AttributeTemplate):  # type: ignore[misc]
    key = StructType

    def generic_resolve(self, struct: StructType, name: str) -> Any:
        return struct.members.get(name)


def _field(context: Any, builder: Any, struct: StructType, address: Any, name: str) -> Any:
    start = builder.gep(address, [ir.IntType(64)(8 * list(struct.members).index(name))])
    return builder.bitcast(start, context.get_value_type(struct.members[name]).as_pointer())


def _get(context: Any, builder: Any, struct: StructType, address: Any, name: str) -> Any:
    return builder.load(_field(context, builder, struct, address, name))


def _set(context: Any, builder: Any, signature: Any, args: Any, name: str) -> None:
    struct, given = signature.args
    value = context.cast(builder, args[1], given, struct.members[name])
    builder.store(value, _field(context, builder, struct, args[0], name))


register_model(StructType)(models.OpaqueModel)
infer_getattr(_Members)
lower_getattr_generic(StructType)(_get)
lower_setattr_generic(StructType)(_set)
