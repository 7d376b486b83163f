"""`quasigrad replay` on a log with times and lags, beside the same records written out as plain numbers."""

import contextlib
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import polars as pl

RECORDS = 2_000_000
REPEATS = 3
REPLAY = [sys.executable, "-P", "-c", "from quasigrad.services.cli.app import main; main()", "replay"]
SPELLINGS = {
    "ISO 8601, UTC": ("%Y-%m-%dT%H:%M:%S%.3fZ", {}),
    "ISO 8601, local times in a zone": ("%Y-%m-%d %H:%M:%S", {"timezone": "Asia/Tokyo"}),
    "day first, with time_format": ("%d/%m/%Y %H:%M:%S", {"time_format": "%d/%m/%Y %H:%M:%S"}),
    "month's name and AM or PM": ("%b %d, %Y %I:%M:%S %p", {}),
    "Unix seconds": ("%s", {}),
}
PROBLEM = """minimize = "mean(abs(y - dot(w, x) - a * {before} - b * {earlier} - c * hour))"
variables = {{ w = {{ size = 3 }}, a = {{}}, b = {{}}, c = {{}} }}
[data]
y = "y"
x = ["x0", "x1", "x2"]
{rest}
"""


def write_logs() -> None:
    rng = np.random.default_rng(0)
    x = rng.normal(size=(RECORDS, 3))
    frame = pl.DataFrame(x, schema=["x0", "x1", "x2"]).with_columns(
        y=x.sum(axis=1) + rng.laplace(size=RECORDS)
    )
    frame = frame.select(pl.all().round(4))
    times = pl.Series("t", 1_700_000_000_000 + 10_000 * np.arange(RECORDS)).cast(pl.Datetime("ms"))
    frame.with_columns(
        before=pl.col("y").shift(1), earlier=pl.col("y").shift(24), hour=times.dt.hour()
    ).write_csv("plain.csv")
    rest = 'hour = "hour"\nbefore = "before"\nearlier = "earlier"'
    Path("plain.toml").write_text(PROBLEM.format(before="before", earlier="earlier", rest=rest))
    for place, (pattern, settings) in enumerate(SPELLINGS.values()):
        frame.select(times.dt.strftime(pattern), pl.all()).write_csv(f"{place}.csv")
        rest = "\n".join(
            ["[stream]", *(f'{key} = "{value}"' for key, value in ({"time": "t"} | settings).items())]
        )
        Path(f"{place}.toml").write_text(PROBLEM.format(before="lag(y, 1)", earlier="lag(y, 24)", rest=rest))


def replay(name: object) -> tuple[float, float, dict[str, object]]:
    """The seconds, the processor's seconds and the decision."""
    began, used = time.perf_counter(), sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    printed = subprocess.check_output([*REPLAY, f"{name}.toml", f"{name}.csv", "--json"])
    seconds, busy = time.perf_counter() - began, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - used
    return seconds, busy, json.loads(printed)["x"]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
        write_logs()
        names = {"plain numbers": "plain"} | {label: place for place, label in enumerate(SPELLINGS)}
        rounds = [[replay(name) for name in names.values()] for _ in range(REPEATS + 1)][1:]
        for label, runs in zip(names, zip(*rounds, strict=True), strict=True):
            seconds, busy = (min(run[part] for run in runs) for part in (0, 1))
            if label == "plain numbers":
                plain = seconds, busy, runs[0][2]
            elif runs[0][2] != plain[2]:
                raise SystemExit(f"{label}: the decision differs from that on plain numbers")
            ratios = f"{plain[0] / seconds:.2f} times as fast (bar: 0.5), {plain[1] / busy:.2f} by CPU"
            print(f"{label:34}{seconds:6.2f} s{busy:6.2f} s CPU  {ratios}", flush=True)
