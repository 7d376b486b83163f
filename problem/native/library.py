"""Loads compiled kernels without Numba. The code is unloaded when its `Library` is dropped."""

import ctypes
import functools
import hashlib
import re
import time
import weakref
from collections.abc import Callable, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm

from quasigrad.problem.errors import QuasigradError
from quasigrad.problem.native import cache
from quasigrad.problem.native.compiler import compile_source
from quasigrad.problem.native.struct import Floats, Struct

_ENTRY = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p)
_GENERATED = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_void_p] * 5, ctypes.c_int64, *[ctypes.c_void_p] * 2)
_IMPORTED_AT = time.time()
_loaded: weakref.WeakValueDictionary[str, "Library"] = weakref.WeakValueDictionary()


@functools.cache
def _processor() -> tuple[str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        return llvm.get_host_cpu_name(), ""


def target_machine() -> Any:
    name, features = _processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    relocation = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(name, features, 2, relocation, "jitdefault", jit=True)


class Library:
    """Keep it for as long as any of its addresses may be called."""

    def __init__(self, code: bytes, entries: Sequence[str]) -> None:
        machine = target_machine()
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        self._engine.finalize_object()
        self.addresses: dict[str, int] = {name: self._engine.get_function_address(name) for name in entries}

    def bind(self, name: str, *args: Floats | int) -> Callable[[], int]:
        """A call of a generated function on C-contiguous arrays, which must outlive it."""
        words = (arg if isinstance(arg, int) else arg.ctypes.data for arg in args)
        return functools.partial(_GENERATED(self.addresses[name]), *words)


class Entry:
    """An `@entry` function of one of our modules, loaded for good on first use. Calls release the GIL."""

    def __init__(self, module: str, name: str) -> None:
        self._module, self._name = module, name

    @functools.cached_property
    def address(self) -> int:
        self._library = load(f"from {self._module} import {self._name}\n", [self._name], ours=True)
        return self._library.addresses[self._name]

    @functools.cached_property
    def _function(self) -> Callable[[int], int]:
        return _ENTRY(self.address)

    def __call__(self, struct: Struct) -> int:
        return self._function(struct.address)


def load(source: str, entries: Sequence[str], ours: bool = False) -> Library:
    """The library for this source, from memory, the disk cache or the compiler."""
    modules = _imported_modules(source + _TOOLCHAIN)
    texts = [source, *entries, *map(_text_of, modules), *_processor(), llvmlite.__version__]
    key = hashlib.sha256("\0".join(texts).encode()).hexdigest()[:40]
    library = _loaded.get(key)
    if library is None:

        def compiled() -> bytes:
            code = compile_source(source, entries)
            _refuse_if_upgraded(modules)
            return code

        _refuse_if_upgraded(modules if ours else [])
        code = cache.fetch(key, compiled, ours)
        library = _loaded[key] = Library(code, entries)
    return library


_TOOLCHAIN = "from quasigrad.problem.native.worker import main\n"


def _imported_modules(source: str) -> list[str]:
    """Our modules that the source imports, directly or through kernels and structs.

    Their text is part of the cache key, so an upgrade that changes a kernel recompiles all its callers.
    """
    found: set[str] = set()
    pending = [source]
    while pending:
        for module in set(re.findall(r"^from (quasigrad[\w.]+) import", pending.pop(), re.MULTILINE)) - found:
            found.add(module)
            if "quasigrad.problem.native" in _text_of(module):
                pending.append(_text_of(module))
    return sorted(found)


def _refuse_if_upgraded(modules: list[str]) -> None:
    """New kernels would not match the structs that this process has already imported."""
    if any(_IMPORTED_AT < _path_of(module).stat().st_mtime <= time.time() for module in modules):
        raise QuasigradError("quasigrad was upgraded while this program ran. Start the program again.")


@functools.cache
def _path_of(module: str) -> Path:
    spec = find_spec(module)
    assert spec is not None and spec.origin is not None
    return Path(spec.origin)


@functools.cache
def _text_of(module: str) -> str:
    return _path_of(module).read_text(encoding="utf-8")
