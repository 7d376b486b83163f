"""Problems with no data, measured problems and drift, through the core and across a restart."""

import numpy as np
import pytest
from daemon.harness import CONTRACT, Daemon, as_records, assert_same, started, usage

from quasigrad.problem.model import read_toml
from quasigrad.stream.optimizer import Optimizer

NO_DATA = {"minimize": "(x - 2 - 1 / k)**2", "variables": {"x": {"lower": -5, "upper": 5}}}
MEASURED = {
    "minimize": "mean(power)",
    "measured": ["power"],
    "variables": {"valve": {"lower": 0, "upper": 10, "start": 2}},
}
MEASURED_FILE = """
minimize = "mean(power)"
measured = ["power"]
variables.valve = { lower = 0, upper = 10, start = 2 }
"""


def power(x):
    return {"power": (x["valve"] - 6) ** 2}


def test_steps_are_inputs_like_any_other(tmp_path):
    with started(tmp_path, NO_DATA) as bench:
        for _ in range(2):
            assert bench.ask({"op": "step", "count": 5000, "source": "clock", "seq": 1})["ok"]
        assert "step" in bench.ask({"op": "records", "records": [{"x": 1}]})["error"]
    expected = Optimizer(NO_DATA)
    expected.step(5000)
    with started(tmp_path, NO_DATA) as bench:
        assert_same(bench.result(), expected.result().to_dict() | {"sequence": 5000})
        assert bench.result()["x"]["x"] == pytest.approx(2, abs=0.05)


def test_trials_stay_open_across_a_restart_and_each_is_used_once(tmp_path):
    expected = Optimizer(MEASURED)
    with started(tmp_path, MEASURED) as bench:
        trials = [bench.ask({"op": "ask"}) for _ in range(4)]
        assert [(trial["id"], trial["x"]) for trial in trials] == [tuple(expected.ask()) for _ in range(4)]
        assert "ask" in bench.ask({"op": "records", "records": [{"power": 1}]})["error"]
        assert "frozen" in bench.ask({"op": "solve"})["error"]
    with started(tmp_path, MEASURED) as bench:
        for trial in reversed(trials):
            readings = None if trial is trials[1] else power(trial["x"])
            tell = {"op": "tell", "id": trial["id"], "readings": readings}
            assert [bench.ask(tell)["ok"] for _ in range(2)] == [True, False]
            expected.tell(trial["id"], readings)
    with started(tmp_path, MEASURED) as bench:
        assert_same(bench.result(), expected.result().to_dict())
        assert bench.ask({"op": "ask"})["x"] == expected.ask().x


def test_a_client_tunes_a_plant(tmp_path):
    (tmp_path / "plant.toml").write_text(MEASURED_FILE)
    with Daemon(tmp_path, problem=tmp_path / "plant.toml") as daemon:
        client = daemon.client()
        for _ in range(60):
            trial = client.ask()
            client.tell(np.int64(trial["id"]), power(trial["x"]))
        assert client.status()["x"]["valve"] == pytest.approx(6, abs=0.3)


def test_hands_off_each_new_trial_is_published_at_once(tmp_path):
    problem = MEASURED | {"tuning": {"settle": 2, "average": 3}}
    with started(tmp_path, problem) as bench:
        bench.settle()
        trial = bench.published()[-1]["trial"]
        assert trial["x"] == {"valve": 2}
        for _ in range(10):
            bench.push(*[power(trial["x"])] * 5)
            previous, trial = trial, bench.published()[-1]["trial"]
            assert trial["id"] == previous["id"] + 1
    with started(tmp_path, problem) as bench:
        bench.settle()
        assert bench.published()[0]["trial"] == trial


def test_a_drift_is_announced_once_and_not_again_after_a_restart(tmp_path):
    problem = read_toml(CONTRACT) | {"stream": {"drift": True}}
    with started(tmp_path, problem) as bench:
        bench.push(as_records(usage(3000)))
        assert bench.published("event") == []
        bench.push(as_records(usage(3000, seed=1) + 300))
        events = bench.published("event/drift")
        drifts = [event["drifts"] for event in events]
        assert drifts == sorted(set(drifts)) and drifts[-1] == bench.result()["drifts"] > 0
    with started(tmp_path, problem) as bench:
        bench.settle(seconds=2)
        assert bench.published("event") == []
