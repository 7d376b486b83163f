"""Streams that outgrow the history: what it keeps, and how well the rest is stood in for."""

import numpy as np
import pytest
from core.streams import RESIDUAL, regression, reserve, residuals, sensor_rows

from quasigrad import Optimizer

SMALL = {"history": 512}
COUNT = 60_000


def fed(problem, rows, seed=0):
    optimizer = Optimizer(problem | {"stream": SMALL}, seed=seed)
    optimizer.learn_many(rows)
    return optimizer


def test_the_weights_make_the_history_stand_for_the_stream():
    flows = np.sort(np.random.default_rng(0).lognormal(size=(20, 1000)), axis=1).reshape(-1, 1)
    bands = np.quantile(flows, [0.5, 0.9, 0.99])
    estimates = []
    for seed in range(40):
        history = fed(reserve(), flows, seed).history()
        estimates.append(np.bincount(np.searchsorted(bands, history.rows[:, 0]), history.weights))
    assert np.mean(estimates, axis=0) == pytest.approx([10_000, 8000, 1800, 200], rel=0.04)


def test_the_extremes_of_a_long_stream_are_kept_and_count_once():
    flows = np.random.default_rng(0).normal(size=(100_000, 1))
    spikes = 1000.0 + np.arange(10)
    flows[5000::10_000, 0] = spikes
    history = fed(reserve(), flows).history()
    kept = history.rows[:, 0] >= 1000
    assert history.rows[kept, 0].tolist() == spikes.tolist()
    assert history.weights[kept].tolist() == [1] * 10


def thin_tail(rng):
    flows = rng.standard_t(3, COUNT) * np.linspace(1, 3, COUNT) + np.linspace(0, 4, COUNT)
    return flows, np.ones(COUNT), 0.02


def rare_class(rng):
    return rng.normal(size=COUNT) + np.linspace(0, 3, COUNT), 1.0 * (rng.random(COUNT) < 0.001), 1e-4


def far_move(rng):
    return rng.normal(size=COUNT) + 100 * (np.arange(COUNT) > COUNT / 2), np.ones(COUNT), 0.01


@pytest.mark.parametrize("stream", [thin_tail, rare_class, far_move])
def test_a_limit_holds_for_a_stream_a_hundred_times_the_history(stream):
    """The cheapest capacity is the one at which the limit just holds."""
    misses = []
    for seed in range(10):
        flows, counts, limit = stream(np.random.default_rng(seed))
        problem = reserve(
            minimize="capacity",
            subject_to=["mean(counts * max(0, flow - capacity)) <= limit"],
            variables={"capacity": {"lower": -1000}},
            data={"flow": "flow", "counts": "counts"},
            parameters={"limit": limit},
        )
        capacity = fed(problem, {"flow": flows, "counts": counts}, seed).result().x["capacity"]
        misses.append(np.mean(counts * np.maximum(0, flows - capacity)) / limit - 1)
    assert np.mean(np.abs(misses)) < 0.06


def test_a_linear_average_stays_exact_however_far_the_optimum_moves():
    rows = sensor_rows(30_000)
    rows[15_000:, 0] += 500
    problem = regression(f"mean(huber({RESIDUAL}, 1))", "sum(abs(w)) <= 1", f"mean({RESIDUAL}) == 0.5")
    assert residuals(rows, fed(problem, rows).result().x).mean() == pytest.approx(0.5, abs=0.05)


def test_the_history_stays_fair_while_no_formula_averages():
    flows = np.arange(40_000.0)[:, None]
    optimizer = fed(reserve(), flows[:10_000])
    optimizer.update(minimize="(capacity - last(flow))**2")
    optimizer.learn_many(flows[10_000:])
    optimizer.update(minimize=reserve()["minimize"])
    assert optimizer.result().x["capacity"] == pytest.approx(36_000, rel=0.03)


def test_a_history_too_small_for_the_variables_is_pointed_out_once_it_overflows():
    rows = np.random.default_rng(0).normal(size=(513, 1))
    problem = reserve(minimize="mean(sum((capacity - flow)**2))", variables={"capacity": {"size": 60}})
    optimizer = fed(problem, rows[:512])
    assert optimizer.result().warnings == []
    optimizer.learn_many(rows[512:])
    (warning,) = optimizer.result().warnings
    assert "history = 600" in warning
