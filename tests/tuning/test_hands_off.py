"""Trials cut from a sensor stream."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from tuning.loops import noisy_bowl, problem, run

from quasigrad import DataError, Optimizer

PERIODS = {"settle": 3, "average": 4}
ECHOED = problem(data={"running": "trial"}, tuning=PERIODS | {"echo": "running"})


def test_each_trial_is_the_mean_of_its_measuring_period():
    streamed, told = Optimizer(problem(tuning=PERIODS)), Optimizer(problem())
    for setting in run(told, lambda a, b: {"y": round(64 * noisy_bowl(0)(a, b)["y"])}, 30):
        assert streamed.result().trial["x"] == setting
        level = round(64 * noisy_bowl(0)(**setting)["y"])
        streamed.learn_many({"y": [1e6, -1e6, 1e6, level - 1, np.nan, level + 3, level - 2, level]})
    assert streamed.result().x == told.result().x
    assert (streamed.result().records, streamed.result().skipped_by) == (30, {"y": 30})


@pytest.mark.parametrize("content", [problem(tuning=PERIODS), ECHOED])
def test_batching_and_restarts_change_nothing(content):
    rng = np.random.default_rng(0)
    rows = np.column_stack([rng.normal(size=9000), np.arange(9000) // 300 + rng.integers(1, 3, 9000)])
    rows = rows if content is ECHOED else rows[:200, :1]
    whole, pieces = Optimizer(content), Optimizer(content)
    whole.learn_many(rows)
    for piece in np.split(rows, np.sort(rng.integers(0, len(rows), 40))):
        pieces.learn_many(piece)
        pieces = Optimizer.restore(pieces.snapshot())
    assert whole.result().records > 20
    assert whole.snapshot() == pieces.snapshot()


def test_records_from_an_earlier_trial_are_not_credited_to_the_next():
    optimizer = Optimizer(ECHOED)
    optimizer.learn_many({"y": np.ones(100), "trial": np.ones(100)})
    assert (optimizer.result().records, optimizer.result().trial["id"]) == (1, 2)


def test_an_update_ends_the_trial_only_if_its_setting_is_now_forbidden():
    optimizer = Optimizer(problem(tuning=PERIODS))
    optimizer.learn_many({"y": np.ones(5)})
    optimizer.update(variables={"a": {"upper": 0.9}})
    optimizer.learn_many({"y": np.ones(5)})
    assert (optimizer.result().records, optimizer.result().trial["id"]) == (1, 2)
    optimizer.update(variables={"a": {"upper": 0.1}})
    trial = optimizer.result().trial
    assert trial["id"] == 3 and trial["x"]["a"] <= 0.1
    optimizer.learn_many({"y": np.ones(6)})
    assert optimizer.result().trial == trial


def test_a_stream_needs_periods():
    with pytest.raises(DataError, match=r"\[tuning\] settle"):
        Optimizer(problem()).learn_many({"y": [1.0]})


def test_the_example_tunes_a_plant_with_lag_over_sockets():
    example = Path(__file__).parents[2] / "examples" / "hands_off.py"
    done = subprocess.run([sys.executable, example], capture_output=True, text=True, timeout=280)
    assert done.returncode == 0, done.stderr
    cost, moisture = map(float, re.search(r"tuned.*cost (\S+), true moisture (\S+)", done.stdout).groups())
    # On the moisture limit the burner follows from the fan.
    best = minimize_scalar(lambda fan: 175 * np.log(30 / 8) / fan**0.5 + 0.002 * fan**2, bounds=(10, 100))
    assert cost == pytest.approx(best.fun, rel=0.01)
    assert moisture < 8.05
