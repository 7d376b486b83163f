"""Confidence intervals against known optima. benchmarks/intervals.py runs more cases, on more streams."""

import numpy as np
import pytest
from auto.rig import fed, linear
from core.streams import reserve
from scipy.signal import lfilter
from scipy.stats import norm

from quasigrad import QuasigradError

QUANTILE = norm.ppf(0.9)
TAIL = {"minimize": "capacity", "subject_to": ["cvar(flow - capacity, 0.9) <= 0"]}
CASES = {
    "a kinked cost": (reserve(), 1000, 0, QUANTILE),
    "correlated records": (reserve(), 4000, 0.95, QUANTILE),
    "a binding limit": (reserve(**TAIL), 1000, 0.5, 10 * norm.pdf(QUANTILE)),
    "past the history": (reserve(stream={"history": 512}), 8000, 0.8, QUANTILE),
}


@pytest.mark.parametrize("name", CASES)
def test_intervals_cover_the_truth_and_are_not_too_wide(name):
    problem, count, correlation, truth = CASES[name]
    found = []
    for seed in range(80):
        noise = np.random.default_rng(seed).normal(size=count + 200)
        optimizer = fed(problem, lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise)[200:, None])
        found.append([*optimizer.interval()["capacity"], optimizer.result().x["capacity"]])
    low, high, x = np.array(found).T
    assert np.mean((low <= truth) & (truth <= high)) >= 0.88
    assert np.mean(high - low) < 1.5 * 2 * 1.96 * np.sqrt(np.mean((x - truth) ** 2))


def test_a_scheduled_method_gets_the_interval_of_the_same_records():
    flow = np.random.default_rng(0).normal(size=(2000, 1))
    plain, auto = (fed(reserve(method=method), flow) for method in ({"name": "quasi-gradient"}, {}))
    assert plain.interval(0.9)["capacity"] == pytest.approx(auto.interval(0.9)["capacity"], abs=0.01)


def test_an_undetermined_variable_has_no_interval_but_the_others_do():
    rows = np.random.default_rng(0).normal(size=(500, 5))
    rows[:, 2] = rows[:, 1]
    interval = fed(linear("squared"), rows).interval()
    low, high = interval["w"]
    assert low[:2] == high[:2] == [None, None] and low[2] < 0 < high[2] < 0.2
    assert "w[0], w[1]" in interval.notes[0]


@pytest.mark.parametrize(
    ("changes", "count", "words"),
    [({}, 5, "20 are needed"), ({"minimize": "mean((capacity**2 - 1)**2 + flow * capacity)"}, 100, "convex")],
)
def test_where_no_interval_is_valid_the_reason_is_given(changes, count, words):
    interval = fed(reserve(**changes), np.random.default_rng(0).normal(size=(count, 1))).interval()
    assert interval == {"capacity": (None, None)} and words in interval.notes[0]


def test_the_level_is_a_share():
    with pytest.raises(QuasigradError, match=r"such as 0\.95"):
        fed(reserve(), np.ones((3, 1))).interval(95)
