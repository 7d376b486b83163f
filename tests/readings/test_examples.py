import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from river import datasets

from quasigrad import Optimizer

EXAMPLES = Path(__file__).parents[2] / "examples"
FLOWS = pd.read_csv(datasets.WaterFlow().path)
TIMES, FLOW = FLOWS.Time, FLOWS["Water flow [l/s]"]


def test_the_margin_for_the_next_hour_is_a_quantile_of_the_changes():
    changes = FLOW.diff()[TIMES.str[11:13].astype(int) >= 18]
    low, high = FLOW.iloc[-1] + changes.quantile([0.75, 0.85])
    assert low <= runpy.run_path(str(EXAMPLES / "hourly_flow.py"))["ready"] <= high


def test_the_contract_is_a_quantile_of_the_daily_peaks():
    optimizer = Optimizer(EXAMPLES / "daily_peak.toml")
    optimizer.learn_many(FLOWS)
    peaks = FLOW.groupby(TIMES.str[:10]).max()[:-1]
    low, high = peaks.quantile([0.75, 0.85])
    assert optimizer.result().records == len(peaks) and low <= optimizer.result().x["contract"] <= high


def test_the_heat_pumps_rule_is_recovered_from_held_readings():
    rng, optimizer = np.random.default_rng(0), Optimizer(EXAMPLES / "heat_pump.toml")
    rows, outside, mode = [], 0, "eco"
    for period in range(600):
        if period % 5 == 0:
            rows.append(("sensor.outside_temperature", outside := rng.uniform(-5, 10), 1800 * period))
        if period % 48 == 0:
            rows.append(("select.heat_pump_mode", mode := "eco" if period % 96 else "comfort", 1800 * period))
        power = {"eco": 900, "comfort": 1500}[mode] - 70 * outside + rng.laplace(0, 10)
        rows.append(("sensor.heat_pump_power", power, 1800 * period + 60))
    optimizer.learn_many(pd.DataFrame(rows, columns=["entity_id", "state", "last_changed"]))
    x = optimizer.result().x
    assert [*x["base"], x["slope"]] == pytest.approx([900, 1500, -70], rel=0.01)
