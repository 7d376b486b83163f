"""Sequences of functions: k, optimum, last, functions of averages, drift and updates."""

import numpy as np
import pytest
from core.streams import reserve

from quasigrad import Optimizer, ProblemError

PLAIN = {"name": "quasi-gradient"}
QUANTILE = 1.2816  # of the standard normal distribution, at 90%


@pytest.mark.parametrize("method", [{}, {"name": "gradient"}, {"name": "random-search"}])
def test_a_sequence_of_functions_leads_to_the_optimum_of_its_limit(method):
    problem = {"minimize": "sum(abs(v - [2, -1] + 9 / k))", "variables": {"v": {"size": 2, "lower": 0}}}
    optimizer = Optimizer(problem | {"method": method})
    optimizer.step(50_000)
    assert optimizer.result().x["v"] == pytest.approx([2, 0], abs=0.02)


@pytest.mark.parametrize("method", [{}, {"name": "gradient", "step": "0.3 / k**0.75"}])
def test_a_compromise_shares_the_regret_equally(method):
    first, second = "(x - 3)**2 + 10", "4 * x**2 - 7"
    cost = f"max({first} - optimum({first}), {second} - optimum({second}))"
    optimizer = Optimizer({"minimize": cost, "variables": {"x": {"lower": -5, "upper": 5}}, "method": method})
    optimizer.step(20_000)
    assert optimizer.result().x["x"] == pytest.approx(1, abs=5e-3)
    assert optimizer.result().objective == pytest.approx(4, abs=0.05)


@pytest.mark.parametrize("method", [{}, PLAIN | {"step": "1 / k**0.75"}])
def test_a_ratio_of_means_is_not_a_mean_of_ratios(method):
    rng = np.random.default_rng(0)
    fixed, made = rng.uniform(1, 7, 100_000), rng.uniform(0.1, 2, 100_000)
    optimizer = Optimizer(
        {
            "minimize": "mean(fixed * made + rate**2) / mean(made * rate)",
            "variables": {"rate": {"lower": 0.1, "upper": 10}},
            "data": {"fixed": "fixed", "made": "made"},
            "method": method,
        }
    )
    optimizer.learn_many({"fixed": fixed, "made": made})
    assert optimizer.result().x["rate"] == pytest.approx(np.sqrt(np.mean(fixed * made)), rel=0.02)


@pytest.mark.parametrize("method", [{}, PLAIN | {"step": "0.1 / k**0.75"}])
def test_a_mean_inside_a_mean_gives_the_least_variance(method):
    rows = np.random.default_rng(0).normal([3, -2], [1, 2], (50_000, 2))
    optimizer = Optimizer(
        {
            "minimize": "mean((dot(w, r) - mean(dot(w, r)))**2)",
            "subject_to": ["sum(w) == 1"],
            "variables": {"w": {"size": 2, "lower": 0}},
            "data": {"r": ["first", "second"]},
            "method": method,
        }
    )
    optimizer.learn_many(rows)
    result = optimizer.result()
    assert result.x["w"] == pytest.approx([0.8, 0.2], abs=0.02)
    assert result.objective == pytest.approx(np.var(rows @ result.x["w"]), rel=1e-9)


@pytest.mark.parametrize("method", [{}, PLAIN])
def test_dispatch_meets_the_newest_demand_at_every_record(method):
    optimizer = Optimizer(
        {
            "minimize": "dot([1, 3], power**2)",
            "subject_to": ["sum(power) == last(demand)"],
            "variables": {"power": {"size": 2, "lower": 0, "upper": 60}},
            "data": {"demand": "demand"},
            "method": method,
        }
    )
    for demand in np.random.default_rng(0).uniform(10, 110, 200):
        optimizer.learn_one({"demand": demand})
        power = optimizer.result().x["power"]
        assert sum(power) == pytest.approx(demand, abs=1e-9)
        assert method or power[0] == pytest.approx(min(60, 0.75 * demand), abs=1e-4)
    optimizer.learn_one({"demand": 500})
    assert optimizer.result().status == "infeasible"
    optimizer.learn_one({"demand": 40})
    assert optimizer.result().status == "running"


@pytest.mark.parametrize(
    ("stream", "method", "before"),
    [
        ({"window": 500}, {}, 10_000_000),
        ({"half_life": 250}, {}, 200_000),
        ({"window": 500}, PLAIN, 10_000_000),
        ({"half_life": 250}, PLAIN | {"step": "2 / k**0.75"}, 10_000_000),
        ({"drift": True}, {}, 50_000),
        ({"drift": True}, PLAIN, 50_000),
    ],
)
def test_tracking_reaches_a_new_regime_within_a_few_windows(stream, method, before):
    rng, optimizer = np.random.default_rng(0), Optimizer(reserve(stream=stream, method=method))
    optimizer.learn_many({"flow": rng.normal(20, 1, before)})
    assert optimizer.result().drifts == 0
    optimizer.learn_many({"flow": rng.normal(14, 1, 2500)})
    result = optimizer.result()
    assert result.x["capacity"] == pytest.approx(14 + QUANTILE, abs=0.5)
    assert (result.records, result.drifts) == (before + 2500, int("drift" in stream))


def test_a_window_holds_exactly_the_newest_records():
    flow, optimizer = np.random.default_rng(0).normal(size=1234), Optimizer(reserve(stream={"window": 100}))
    optimizer.learn_many({"flow": flow})
    gap = flow[-100:] - optimizer.result().x["capacity"]
    assert sorted(optimizer.history().rows[:, 0]) == sorted(flow[-100:])
    assert optimizer.result().objective == pytest.approx(np.maximum(9 * gap, -gap).mean())


@pytest.mark.parametrize("method", [{}, PLAIN])
def test_the_very_next_iterate_obeys_tightened_limits(method):
    optimizer = Optimizer(reserve(method=method))
    optimizer.learn_many({"flow": np.random.default_rng(0).normal(10, 1, 2000)})
    optimizer.update(variables={"capacity": {"upper": 8}})
    assert optimizer.result().x["capacity"] == 8
    optimizer.update(subject_to=["2 * capacity <= 10"])
    assert optimizer.result().x["capacity"] == pytest.approx(5, abs=1e-12)
    assert (optimizer.revision, optimizer.result().records) == (2, 2000)


@pytest.mark.parametrize("history", [None, 2000])
def test_an_update_is_judged_on_the_records_already_seen(history):
    flow, optimizer = (
        np.random.default_rng(0).normal(10, 1, 5000),
        Optimizer(reserve(stream={"history": history})),
    )
    optimizer.learn_many({"flow": flow})
    optimizer.update(parameters={"shortfall": 1})
    assert optimizer.result().x["capacity"] == pytest.approx(np.median(flow), abs=0.1)
    optimizer.update(maximize="-mean((capacity - 2 * flow)**2)")
    assert optimizer.result().x["capacity"] == pytest.approx(2 * flow.mean(), abs=0.15)
    assert optimizer.result().objective == pytest.approx(-4 * flow.var(), rel=0.1)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"parameters": {"shortfall": 2}, "minimize": "capacity +"}, "minimize"),
        ({"parameters": {"shortfal": 2}}, "Did you mean 'shortfall'"),
        ({"parameters": {"shortfall": float("nan")}}, "nan"),
        ({"variables": {"capacity": {"lower": 3, "upper": 2}}}, "no value lies"),
    ],
)
def test_a_wrong_update_changes_nothing(changes, words):
    optimizer = Optimizer(reserve())
    optimizer.learn_many({"flow": np.arange(50.0)})
    before = optimizer.snapshot()
    with pytest.raises(ProblemError, match=words):
        optimizer.update(**changes)
    assert optimizer.snapshot() == before
