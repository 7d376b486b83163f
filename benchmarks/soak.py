"""Long runs of a real daemon. Each exits with an error if what it checks does not hold.

python benchmarks/soak.py kills [100]          SIGKILL at random moments under load; compare the final bits
python benchmarks/soak.py damage [500]         harm a state folder's files; check each restart and repair
python benchmarks/soak.py memory [100000000]   resident memory from a tenth of the records to all of them
python benchmarks/soak.py updates [1000]       resident memory over structurally different updates
"""

import argparse
import itertools
import json
import os
import random
import subprocess
import tempfile
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import patch

import numpy as np
import psutil
from _damage import damage
from daemon import COLUMNS, QUASIGRAD, Served, regression_rows, served

from quasigrad.services.client import Client, DaemonTimeout
from quasigrad.stream.optimizer import Optimizer

MOST_GROWTH_MB = 32


def inputs() -> Iterator[np.ndarray | dict]:
    """Batches of every size, and now and then an update. The same each time."""
    rng, pool = random.Random(0), regression_rows(50_000)
    for index in itertools.count(1):
        size = int(10 ** rng.uniform(0, 4))
        start = rng.randrange(len(pool) - size)
        yield pool[start : start + size] if index % 100 else {"parameters": {"ridge": rng.uniform(0, 0.1)}}


def feed(client: Client, enough: threading.Event) -> int:
    revision = 0
    for count, item in enumerate(inputs(), 1):
        if isinstance(item, dict):
            revision += 1
            client.flush()
            while client.status()["revision"] < revision:
                try:
                    client.update(**item)
                except DaemonTimeout:  # It restarted, with or without the update.
                    continue
        elif len(item) < 300:
            client.send([dict(zip(COLUMNS, row, strict=True)) for row in item.tolist()], wait=False)
        else:
            client.send(item, columns=COLUMNS, wait=False)
        if enough.is_set():
            client.flush()
            return count
    raise AssertionError("the inputs never end")


def kills(count: int) -> None:
    rng, enough = random.Random(1), threading.Event()
    restarts = []
    # A small --retain makes for many checkpoints and prunings, so that some kills land in them.
    with (
        served("--retain", "64MB", durable=True) as daemon,
        daemon.client() as sender,
        daemon.client() as probe,
    ):
        with ThreadPoolExecutor(1) as pool:
            feeding = pool.submit(feed, sender, enough)
            try:
                for kill in range(1, count + 1):
                    start = probe.status()["sequence"]
                    while probe.status()["sequence"] == start and not feeding.done():
                        time.sleep(0.01)
                    time.sleep(rng.uniform(0, 0.5))
                    shown = probe.status()["sequence"]
                    time.sleep(rng.uniform(0, 0.02))
                    daemon.kill()
                    if kill % 4 == 0:  # Once more, while it recovers.
                        daemon.launch()
                        time.sleep(rng.uniform(0.5, 1) * restarts[-1])
                        daemon.kill()
                    began = time.monotonic()
                    daemon.launch()
                    daemon.wait_until_ready()
                    restarts.append(time.monotonic() - began)
                    require(probe.status()["sequence"] >= shown, "a restart went back behind a result shown")
            finally:
                enough.set()
            sent = feeding.result()
        live = probe.status()
        state = daemon.problem.with_name("state")
        replayed = json.loads(subprocess.check_output([*QUASIGRAD, "replay", str(state), "--json"]))
        optimizer = Optimizer(daemon.problem)
    for item in itertools.islice(inputs(), sent):
        optimizer.update(**item) if isinstance(item, dict) else optimizer.learn_many(item)
    expected = optimizer.result().to_dict()
    for name, result in (("the daemon", live), ("the replay of its state folder", replayed)):
        require({key: result[key] for key in expected} == expected, f"{name} differs from an unbroken run")
    print(
        f"{count} kills under load and {count // 4} during restarts: {live['records']:,} records and "
        f"{live['revision']} updates, the same bits as an unbroken run. "
        f"Restart: median {np.median(restarts):.1f} s, longest {max(restarts):.1f} s"
    )


def resident_mb(daemon: Served) -> float:
    return psutil.Process(daemon.process.pid).memory_info().rss / 2**20


def memory(count: int) -> None:
    rows = regression_rows(min(200_000, count // 100))
    with served(durable=True) as daemon, daemon.client() as client:
        peaks = []
        for tenth in range(1, 11):
            peaks.append(0.0)
            for _ in range(count // 10 // len(rows)):
                client.send(rows, columns=COLUMNS, wait=False)
                peaks[-1] = max(peaks[-1], resident_mb(daemon))
            client.flush()
            files = daemon.problem.with_name("state").rglob("*.*")
            stored = sum(path.stat().st_size for path in files) / 2**20
            if tenth in (1, 2, 5, 10):
                records = client.status()["records"]
                print(f"{records:>13,} records: {peaks[-1]:.0f} MB resident, {stored:.0f} MB stored")
    require(max(peaks) - peaks[0] < MOST_GROWTH_MB, "resident memory grew")


def formulas() -> Iterator[str]:
    """Each has a different graph, so each needs its own machine code."""
    names = ("sin", "cos", "tanh", "abs", "sigmoid", "softplus")
    for depth in itertools.count(1):
        for chain in itertools.product(names, repeat=depth):
            yield f"mean(abs(dot(w, a) - y)) + 0.01 * {'('.join(chain)}(w[0]{')' * depth}"


def updates(count: int) -> None:
    rows = regression_rows(100)
    with (
        tempfile.TemporaryDirectory() as cache,
        patch.dict(os.environ, QUASIGRAD_CACHE=cache),  # An empty one, so that every formula is compiled.
        served(durable=True) as daemon,
        daemon.client() as client,
    ):
        client.send(regression_rows(200_000), columns=COLUMNS)  # Fills the history, which would grow too.
        sizes, helpers, began = [], 0.0, time.monotonic()
        for done, formula in enumerate(itertools.islice(formulas(), count), 1):
            client.update(minimize=formula)
            client.send(rows, columns=COLUMNS)
            sizes.append(resident_mb(daemon))
            children = psutil.Process(daemon.process.pid).children()
            helpers = max(helpers, sum(child.memory_info().rss for child in children) / 2**20)
            if done in (count // 10, count // 2, count):
                print(f"{done:>6,} updates: {sizes[-1]:.0f} MB resident, compiler at most {helpers:.0f} MB")
        print(f"{(time.monotonic() - began) / count:.2f} s an update")
    require(sizes[-1] - sizes[count // 10] < MOST_GROWTH_MB, "resident memory grew")


def require(condition: bool, failure: str) -> None:
    if not condition:
        raise SystemExit(f"FAILED: {failure}")


def main() -> None:
    runs = {
        "kills": (kills, 100),
        "damage": (damage, 500),
        "memory": (memory, 100_000_000),
        "updates": (updates, 1000),
    }
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("run", choices=runs, nargs="?", help="all by default")
    parser.add_argument("size", type=int, nargs="?")
    arguments = parser.parse_args()
    for name in [arguments.run] if arguments.run else runs:
        run, full_size = runs[name]
        run(arguments.size or full_size)


if __name__ == "__main__":
    main()
