"""Whole-process timings of `quasigrad replay`: beside Vowpal Wabbit, at start-up, and on long logs."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

RECORDS = 2_000_000
WEIGHTS = 10
REPEATS = 3
QUASIGRAD = str(Path(sys.executable).with_name("quasigrad"))

PROBLEM = """minimize = "mean({loss})"
[variables]
w = {{ size = {size}, lower = -1, upper = 1 }}
[data]
y = "y"
x = {columns}
"""
# Each of these changes the formula's structure, so none finds a kernel in the cache.
NEW_LOSSES = (
    "huber(y - dot(w, x), 1)",
    "softplus(y - dot(w, x)) + softplus(dot(w, x) - y)",
    "(y - dot(w, x))**2",
)

ONE_KERNEL = """import numba, polars
@numba.njit(cache=True)
def total(count):
    value = 0.0
    for index in range(count):
        value += index
    return value
total(10)
"""

# Written by another process: a child's peak memory starts from its parent's, so this one has to stay small.
WRITE_LOGS = f"""import numpy as np, polars as pl
rng = np.random.default_rng(0)
x = rng.normal(size=({RECORDS}, {WEIGHTS}))
y = x @ rng.uniform(-1.2, 1.2, {WEIGHTS}) + rng.laplace(size={RECORDS})
frame = pl.DataFrame(x, schema=[f"x{{at}}" for at in range({WEIGHTS})]).with_columns(y=y)
frame = frame.select(pl.all().round(6))
frame.write_csv("long.csv")
frame.head(1000).write_csv("small.csv")
features = [pl.format(f"x{{at}}:{{{{}}}}", f"x{{at}}") for at in range({WEIGHTS})]
frame.select("y", pl.lit("|"), *features).write_csv("long.vw", separator=" ", include_header=False)
"""


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    megabytes: float


def measure(*command: str, records: int | None = None) -> Cost:
    began = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - began
    if status or (records and json.loads(output)["records"] != records):
        raise SystemExit(f"this failed: {' '.join(command)}")
    return Cost(
        seconds,
        usage.ru_utime + usage.ru_stime,
        usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10),
    )


def replay(*logs: str, records: int, loss: str = "abs(y - dot(w, x))") -> Cost:
    columns = json.dumps([f"x{at}" for at in range(WEIGHTS)])
    Path("problem.toml").write_text(PROBLEM.format(loss=loss, size=WEIGHTS, columns=columns))
    return measure(QUASIGRAD, "replay", "problem.toml", *logs, "--json", records=records)


def show(label: str, cost: Cost, remark: str = "") -> None:
    print(
        f"{label:46}{cost.seconds:7.2f} s{cost.cpu_seconds:7.2f} s CPU{cost.megabytes:6.0f} MB  {remark}",
        flush=True,
    )


def start_up() -> None:
    Path("one_kernel.py").write_text(ONE_KERNEL)
    measure(sys.executable, "one_kernel.py")
    show("first replay, empty cache", replay("small.csv", records=1000))
    peer = min(measure(sys.executable, "one_kernel.py") for _ in range(REPEATS))
    warm = min(replay("small.csv", records=1000) for _ in range(REPEATS))
    new = min(replay("small.csv", records=1000, loss=loss) for loss in NEW_LOSSES)
    show("import Numba and Polars, load a cached kernel", peer)
    show("replay 1,000 records, warm", warm, f"{warm.seconds / peer.seconds:.2f} times that (bar: 2)")
    show("replay 1,000 records, new formula", new, f"{new.seconds / peer.seconds:.2f} times that (aim: 3)")


def throughput() -> None:
    # The quantile loss at one half is half the absolute error. Vowpal Wabbit has no bounds on weights.
    wabbit = [
        sys.executable,
        "-m",
        "vowpalwabbit",
        "-d",
        "long.vw",
        "--loss_function",
        "quantile",
        "--noconstant",
    ]
    rounds = [(measure(*wabbit, "--quiet"), replay("long.csv", records=RECORDS)) for _ in range(REPEATS)]
    peer, ours = map(min, zip(*rounds, strict=True))
    show(f"Vowpal Wabbit, {RECORDS:,} records", peer)
    show(f"replay, {RECORDS:,} records", ours, f"{peer.seconds / ours.seconds:.2f} times as fast (bar: 1.5)")
    tenfold = replay(*["long.csv"] * 10, records=10 * RECORDS)
    longer, larger = tenfold.seconds / ours.seconds, tenfold.megabytes / ours.megabytes
    growth = f"{longer:.1f} times the time (bar: 10), {larger:.2f} times the memory"
    show(f"replay, {10 * RECORDS:,} records", tenfold, growth)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        os.environ["QUASIGRAD_CACHE"] = str(Path(folder, "cache"))
        # Installed packages have bytecode. An editable checkout gets its own only if it may write it.
        os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
        measure(sys.executable, "-c", WRITE_LOGS)
        start_up()
        throughput()
