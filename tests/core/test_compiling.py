import gc
import os
import subprocess
import sys
import textwrap

import numpy as np
import psutil
import pytest
from core.streams import reserve

from quasigrad import Optimizer
from quasigrad.problem.native import library

KERNELS = {
    "callee.py": """
        from quasigrad.problem.native.primitives import kernel

        @kernel
        def scaled(value: int) -> int:
            return 2 * value
    """,
    "box.py": """
        from quasigrad.problem.native.struct import Struct

        class Box(Struct):
            value: int
    """,
    "caller.py": """
        from quasigrad.box import Box
        from quasigrad.callee import scaled
        from quasigrad.problem.native.primitives import entry

        @entry
        def answer(box: Box) -> int:
            return scaled(box.value)
    """,
    "sitecustomize.py": """
        import os, quasigrad
        quasigrad.__path__.append(os.path.dirname(__file__))
    """,
}
PROGRAM = """
from quasigrad.box import Box
from quasigrad.problem.native.library import Entry
print(Entry("quasigrad.caller", "answer")(Box(value=21)))
"""


@pytest.fixture
def start(tmp_path):
    """Starts a process that compiles and calls a small kernel of its own."""
    for name, text in KERNELS.items():
        (tmp_path / name).write_text(textwrap.dedent(text))

    def started(cache=tmp_path / "cache"):
        settings = {
            "QUASIGRAD_CACHE": str(cache),
            "PYTHONPATH": os.pathsep.join(filter(None, [str(tmp_path), os.environ.get("PYTHONPATH")])),
            "PYTHONDONTWRITEBYTECODE": "1",
        }
        return subprocess.Popen(
            [sys.executable, "-c", PROGRAM], env=os.environ | settings, stdout=subprocess.PIPE
        )

    return started


def answer(process):
    return int(process.communicate(timeout=120)[0])


def test_racing_compiles_a_truncated_file_and_an_upgraded_callee(start, tmp_path):
    assert [answer(process) for process in (start(), start())] == [42, 42]
    (cached,) = (tmp_path / "cache").glob("*.kernel")
    whole = cached.read_bytes()
    cached.write_bytes(whole[:100])
    assert answer(start()) == 42
    assert len(cached.read_bytes()) == len(whole)
    callee = tmp_path / "callee.py"
    callee.write_text(callee.read_text().replace("2 *", "3 *"))
    assert answer(start()) == 63


def test_an_unwritable_cache_is_passed_by(start, tmp_path):
    assert answer(start(cache=tmp_path / "box.py" / "cache")) == 42


def test_a_warm_start_imports_no_compiler():
    Optimizer(reserve())
    program = f"import sys, quasigrad; quasigrad.Optimizer({reserve()}); print('numba' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "False"


def test_parameters_bounds_and_constants_never_recompile(monkeypatch):
    optimizer = Optimizer(reserve(subject_to=["mean(flow * capacity) <= 3"]))
    monkeypatch.setattr(library.cache, "fetch", lambda *args: pytest.fail("new code was asked for"))
    optimizer.update(parameters={"shortfall": -0.5}, variables={"capacity": {"lower": 0}})
    optimizer.update(subject_to=["mean(flow * capacity) <= -4.5"])
    assert optimizer.revision == 2


def test_a_thousand_updates_keep_memory_and_code_bounded():
    formulas = ["mean((capacity - flow)**2)", "mean(abs(capacity - flow))"]
    optimizer, sizes = Optimizer(reserve()), []
    optimizer.learn_many({"flow": np.arange(20.0)})
    for index in range(1000):
        optimizer.update(minimize=formulas[index % 2])
        if index in (200, 999):
            gc.collect()
            sizes.append((psutil.Process().memory_info().rss, len(library._loaded)))
    assert sizes[1][0] - sizes[0][0] < 20e6
    assert sizes[1][1] == sizes[0][1]
