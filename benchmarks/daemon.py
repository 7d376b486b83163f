"""The daemon beside bare pyzmq and beside `learn_many`, in one run.

python benchmarks/daemon.py [--scale 1.0]
"""

import argparse
import json
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import orjson
import zmq

from quasigrad.services.client import Client

WEIGHTS = 10
COLUMNS = [*(f"a{index}" for index in range(WEIGHTS)), "y"]
PROBLEM = f"""
minimize = "mean(abs(dot(w, a) - y)) + ridge * dot(w, w)"
[variables]
w = {{ size = {WEIGHTS}, lower = -1, upper = 1 }}
[data]
a = {json.dumps(COLUMNS[:-1])}
y = "y"
[parameters]
ridge = 0.0
"""
QUASIGRAD = [sys.executable, "-P", "-c", "from quasigrad.services.cli.app import main; main()"]
ANY_PORT = "tcp://127.0.0.1:*"
LONG_STREAM = 2_000_000
TRIPS_PER_TURN = 500
BINARY_ROUNDS = 5


def regression_rows(count: int, seed: int = 0) -> np.ndarray:
    rng = np.random.default_rng(seed)
    rows = rng.standard_normal((count, WEIGHTS + 1))
    rows[:, -1] = rows[:, :-1] @ np.linspace(-1.2, 1.2, WEIGHTS) + 0.5 * rows[:, -1]
    return rows


class Served:
    """A daemon process on free loopback ports, which it takes again when restarted."""

    def __init__(self, folder: Path, *options: str, problem: str = PROBLEM) -> None:
        self.problem = folder / "problem.toml"
        self.problem.write_text(problem)
        self._options, self._log = options, folder / "daemon.log"
        self.endpoints = dict.fromkeys(("control", "data", "publish"), ANY_PORT)
        self.launch()
        self.wait_until_ready()

    def launch(self) -> None:
        endpoints = [part for name, at in self.endpoints.items() for part in (f"--{name}", at)]
        command = [*QUASIGRAD, "serve", str(self.problem), *endpoints, *self._options]
        with self._log.open("a") as log:
            self.process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=log)

    def wait_until_ready(self) -> None:
        line = self.process.stdout.readline()
        if not line:
            raise RuntimeError(f"the daemon did not start:\n{self._log.read_text()[-2000:]}")
        self.endpoints = {name: json.loads(line)[name] for name in self.endpoints}

    def kill(self) -> None:
        with self.process:
            self.process.kill()

    def client(self) -> Client:
        return Client(self.endpoints["control"], timeout=300)


@contextmanager
def served(*options: str, durable: bool, problem: str = PROBLEM) -> Iterator[Served]:
    with tempfile.TemporaryDirectory() as folder:
        state = ("--state", f"{folder}/state") if durable else ()
        daemon = Served(Path(folder), *state, *options, problem=problem)
        try:
            yield daemon
        finally:
            daemon.kill()


def connected(kind: int, endpoint: str) -> zmq.Socket:
    socket = zmq.Context.instance().socket(kind)
    socket.linger, socket.rcvtimeo, socket.sndtimeo = 0, 60_000, 60_000
    socket.connect(endpoint)
    if kind == zmq.SUB:
        socket.subscribe(b"")
    return socket


def _bare_peer(pipe, count: int, echo: bool) -> None:
    """Receives `count` messages and then publishes one; or, as an echo, publishes each."""
    pull, publish = (zmq.Context.instance().socket(kind) for kind in (zmq.PULL, zmq.XPUB))
    pipe.send([socket.bind(ANY_PORT).addr for socket in (pull, publish)])
    publish.recv()
    publish.send_multipart([b"iterate", b"subscribed"])
    for _ in range(count):
        message = pull.recv()
        if echo:
            publish.send(b"iterate", zmq.SNDMORE)
            publish.send(message)
    publish.send_multipart([b"iterate", b"done"])
    pipe.recv()


@contextmanager
def bare(count: int, echo: bool) -> Iterator[tuple[zmq.Socket, zmq.Socket]]:
    ours, theirs = multiprocessing.Pipe()
    peer = multiprocessing.get_context("spawn").Process(target=_bare_peer, args=(theirs, count, echo))
    peer.start()
    data, publish = ours.recv()
    try:
        with connected(zmq.PUSH, data) as push, connected(zmq.SUB, publish) as results:
            results.recv_multipart()
            yield push, results
    finally:
        peer.kill()
        peer.join()


def timed(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def round_trips(push: zmq.Socket, results: zmq.Socket, messages: list[bytes], sequence: int | None) -> list:
    """Seconds from sending each record until a result that includes it arrives."""
    seconds = []
    for sent, message in enumerate(messages, 1):
        began = time.perf_counter()
        push.send(message)
        while True:
            results.recv()
            text, ended = results.recv(), time.perf_counter()
            if sequence is None or orjson.loads(text)["sequence"] >= sequence + sent:
                break
        seconds.append(ended - began)
    return seconds


def latencies(push: zmq.Socket, results: zmq.Socket, messages: list[bytes], sequence: int) -> np.ndarray:
    """The median and p99 of a bare echo, and of the daemon. They take turns, as a machine's pace wanders."""
    echo, ours = [], []
    with bare(len(messages), echo=True) as peer:
        for start in range(0, len(messages), TRIPS_PER_TURN):
            turn = messages[start : start + TRIPS_PER_TURN]
            echo += round_trips(*peer, turn, None)
            ours += round_trips(push, results, turn, sequence + start)
    return np.percentile([echo, ours], [50, 99], axis=1).T


def single_records(rows: np.ndarray, scale: float) -> None:
    count, trips = int(500_000 * scale), int(5000 * scale)
    distinct = [orjson.dumps(dict(zip(COLUMNS, row, strict=True))) for row in rows[:10_000].tolist()]
    messages = [distinct[index % len(distinct)] for index in range(count)]

    def push_all(push: zmq.Socket) -> None:
        for message in messages:
            push.send(message)

    with bare(count, echo=False) as (push, results):
        bare_rate = count / timed(lambda: (push_all(push), results.recv_multipart()))
    print(f"bare PULL loop: {bare_rate:,.0f} messages/s")

    for durable in (False, True):
        with served(durable=durable) as daemon, daemon.client() as client:
            client.send(rows, columns=COLUMNS)
            with connected(zmq.PUSH, daemon.endpoints["data"]) as push:

                def wait(client: Client = client) -> None:
                    while client.status()["records"] < len(rows) + count:
                        time.sleep(0.002)

                rate = count / timed(lambda push=push: (push_all(push), wait()))
                with connected(zmq.SUB, daemon.endpoints["publish"]) as results:
                    results.recv_multipart()
                    echo, trip = latencies(push, results, messages[:trips], len(rows) + count)
        print(f"daemon {'with' if durable else 'without'} --state, after {len(rows):,} records:")
        print(f"  single JSON records: {rate:,.0f}/s, {rate / bare_rate:.0%} of bare PULL (target 25%)")
        print(f"  bare echo: median {echo[0] * 1e6:.0f} us, p99 {echo[1] * 1e6:.0f} us")
        print(
            f"  to a result: median {trip[0] * 1e6:.0f} us, {trip[0] / echo[0]:.1f} x echo (target 5); "
            f"p99 {trip[1] * 1e6:.0f} us, {trip[1] / echo[1]:.1f} x echo"
        )


def binary_round(rows: np.ndarray) -> list[float]:
    """Seconds for `learn_many` and the daemon on a new stream, then on an old one, and for the bare disk."""
    from quasigrad.stream.optimizer import Optimizer

    def feed(client: Client) -> None:
        for start in range(0, len(rows), 10_000):
            client.send(rows[start : start + 10_000], columns=COLUMNS, wait=False)
        client.flush()

    seconds = []
    with served(durable=True) as daemon, daemon.client() as client:
        optimizer = Optimizer(daemon.problem)
        for _ in range(2):
            seconds += [timed(lambda: optimizer.learn_many(rows)), timed(lambda: feed(client))]
        if client.status()["x"] != optimizer.result().x:
            raise SystemExit("the daemon and learn_many disagree")
        with daemon.problem.with_name("rows").open("wb", buffering=0) as file:
            return [*seconds, timed(lambda: (file.write(rows.data), os.fsync(file.fileno())))]


def binary_batches(rows: np.ndarray) -> None:
    *rates, disk = len(rows) / np.median([binary_round(rows) for _ in range(BINARY_ROUNDS)], axis=0)
    for stage, direct, durable in (("first", *rates[:2]), ("next", *rates[2:])):
        print(
            f"durable binary batches, the {stage} {len(rows):,} records: {durable:,.0f}/s, "
            f"{durable / direct:.0%} of learn_many at {direct:,.0f}/s (target 30%)"
        )
    print(f"this disk, one write and one sync of the same rows: {disk:,.0f}/s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies every count")
    scale = parser.parse_args().scale
    rows = regression_rows(int(LONG_STREAM * scale))
    single_records(rows, scale)
    binary_batches(rows)


if __name__ == "__main__":
    main()
