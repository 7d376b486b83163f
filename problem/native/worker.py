"""The compiler's process: Numba source in, a self-contained object file out, one JSON line each way."""

import base64
import importlib
import json
import os
import sys
import traceback
from typing import Any

import llvmlite.binding as llvm

from quasigrad.problem.native.library import INTRINSICS, PRIMITIVES, target_machine


def compile_source(source: str, entries: list[str]) -> bytes:
    namespace: dict[str, Any] = {"__name__": __name__}
    exec(compile(source, "<generated>", "exec"), namespace)  # our own code; see codegen.py
    module = None
    for name in entries:
        part = llvm.parse_assembly(namespace[name].inspect_llvm().replace("{ noinline }", "{ nounwind }"))
        for value in [*part.functions, *part.global_variables]:
            if value.name == namespace[name].native_name:
                value.name = name
            elif not value.is_declaration:
                value.linkage = "internal"
        # Inlined, a kernel that cannot fail leaves its wrapper no need for Python's error handling.
        part.get_function(namespace[name].native_name.removeprefix("cfunc.")).add_function_attribute(
            "alwaysinline"
        )
        if module is None:
            module = part
        else:
            module.link_in(part)
    machine = target_machine()
    passes = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=2))
    pipeline = passes.getModulePassManager()
    # That a kernel cannot fail may show only once it is optimised, so its callers look again.
    pipeline.add_ipsccp_pass()
    pipeline.add_simplify_cfg_pass()
    pipeline.add_strip_dead_prototype_pass()
    pipeline.run(module, passes)
    assert module is not None
    needed = [function.name for function in module.functions if function.is_declaration]
    if runtime := [name for name in needed if name.startswith(("numba_", "NRT_", "Py"))]:
        raise RuntimeError(f"a kernel allocates or raises, since it needs {runtime}")
    return bytes(machine.emit_object(module))


def main() -> None:
    replies = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    sys.modules[PRIMITIVES] = importlib.import_module(INTRINSICS)
    for line in sys.stdin:
        try:
            reply = {"code": base64.b64encode(compile_source(**json.loads(line))).decode()}
        except Exception:
            reply = {"error": traceback.format_exc()}
        try:
            print(json.dumps(reply), file=replies, flush=True)
        except BrokenPipeError:
            break
    os._exit(0)  # tearing Numba down in order takes longer than a compile


if __name__ == "__main__":
    main()
