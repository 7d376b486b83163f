"""Frozen solves beside the stream."""

import json

import numpy as np
import psutil
import pytest
import zmq
from daemon.harness import CONTRACT, Bench, Daemon, as_records, assert_same, run, started, until, usage

from quasigrad.problem.model import read_toml
from quasigrad.services.daemon import solver, solves
from quasigrad.services.daemon.solves import Schedule

ROWS = usage(401)
BEST = np.sort(ROWS[:, 0])[300]  # A price of 1 against a penalty of 4 leaves a quarter of the usage above.
# Steps too small to get anywhere, so that the frozen optimum is surely better.
SLUGGISH = read_toml(CONTRACT) | {"method": {"name": "quasi-gradient", "step": "1e-9 / k"}}


@pytest.fixture
def in_process(monkeypatch):
    monkeypatch.setattr(solves, "solve_apart", solver._solve)


def cost(contract):
    return contract + 4 * np.maximum(0, ROWS - contract).mean()


def test_a_solve_certifies_without_moving_and_an_adopted_point_is_replayed(tmp_path, in_process):
    with started(tmp_path, SLUGGISH) as bench:
        assert "no records" in bench.ask({"op": "solve"})["error"]
        bench.push(as_records(ROWS))
        before = bench.result()
        assert "morrison-a" in bench.ask({"op": "solve", "method": "morison-a"})["error"]
        answer = bench.ask({"op": "solve"})
        assert answer["result"]["x"]["contract"] == pytest.approx(BEST, rel=1e-3) and not answer["adopted"]
        assert answer["certificate"]["gap"] == pytest.approx(cost(100) - cost(BEST), rel=1e-4)
        assert bench.result() == before | {"certificate": answer["certificate"]}
        assert bench.ask({"op": "solve", "adopt": True})["adopted"]
        assert not bench.ask({"op": "solve", "adopt": True})["adopted"]
        bench.push(as_records(ROWS))
        live = bench.result()
        assert live["x"]["contract"] == pytest.approx(BEST, rel=1e-3)
    with started(tmp_path, SLUGGISH) as bench:
        assert_same(live, bench.result())


@pytest.mark.parametrize(
    ("stream", "meanwhile", "adopted"),
    [
        ({}, {"op": "records", "records": as_records(ROWS[:30])}, True),
        ({}, {"op": "records", "records": as_records(ROWS[:50])}, False),
        ({"window": 200}, {"op": "records", "records": as_records(ROWS[:30])}, False),
        ({}, {"op": "update", "parameters": {"price": 3}}, False),
    ],
)
def test_the_stream_goes_on_during_a_solve_whose_point_may_go_out_of_date(
    in_process, stream, meanwhile, adopted
):
    bench = Bench(SLUGGISH | {"stream": stream})
    bench.push(as_records(ROWS))
    bench.workers.solver.held = True
    bench.submit({"op": "solve", "adopt": True}, peer=b"operator")
    assert bench.settle() == [] and bench.ask(meanwhile)["ok"]
    bench.workers.solver.release()
    assert [answer["adopted"] for answer in bench.settle()] == [adopted]
    assert ("certificate" in bench.result()) == (meanwhile["op"] != "update")


def test_scheduled_solves_run_only_when_there_is_something_new(in_process):
    bench = Bench(schedule=Schedule(every=10.0))
    counts = []
    for records, seconds in ((0, 0), (0, 11), (50, 5), (0, 6), (0, 11), (1, 11)):
        bench.push(as_records(ROWS[:records]))
        bench.settle(seconds)
        counts.append(len(bench.published("event/solve")))
    assert counts == [0, 0, 0, 1, 0, 1]


def test_a_real_daemon_solves_in_another_process_which_does_not_outlive_it(tmp_path):
    problem = tmp_path / "sluggish.toml"
    problem.write_text(CONTRACT.read_text() + '[method]\nname = "quasi-gradient"\nstep = "1e-9 / k"\n')
    options = ("--state", tmp_path / "state", "--adopt", "--solve-every", 0.05)
    with Daemon(tmp_path, *options, problem=problem) as daemon:
        client = daemon.client()
        client.send(ROWS, columns=["usage"])
        results = client.subscribe()
        live = until(
            lambda: (result := next(results)).get("certificate", {}).get("records") == 401 and result
        )
        assert live["x"]["contract"] == pytest.approx(BEST, rel=1e-3) and live["sequence"] > 401
        assert_same(live, json.loads(run("replay", tmp_path / "state", "--json").stdout))

        def solvers():
            children = psutil.Process(daemon.process.pid).children()
            return [child for child in children if solver.__name__ in child.cmdline()]

        daemon.socket(zmq.DEALER, "control").send_json({"op": "solve"})
        (child,) = until(solvers)
        daemon.kill()
        until(lambda: not child.is_running() or child.status() == psutil.STATUS_ZOMBIE)
