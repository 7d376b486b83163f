import numpy as np
import pytest

import quasigrad
from quasigrad import Optimizer, Problem, ProblemError
from quasigrad.problem.lowering import lower

NOISE = np.random.default_rng(0).normal(size=3000)


def reserve(limit, **variable):
    return {"minimize": "r", "subject_to": [limit], "variables": {"r": variable}, "data": {"u": "u"}}


def streamed(problem, readings):
    optimizer = Optimizer(problem)
    optimizer.learn_many({"u": readings})
    return optimizer.result()


@pytest.mark.parametrize(
    "readings",
    [
        1000 + 10 * NOISE,
        1e-6 * np.exp(NOISE),
        NOISE - 500,
        np.r_[np.full(300, 3.0), 20 + NOISE],
        np.r_[np.zeros(20), np.maximum(0, 40 * NOISE)],
    ],
    ids=["far above the start", "tiny", "far below the start", "stuck at first", "often zero"],
)
def test_a_stream_finds_the_least_reserve_in_any_units_and_reports_the_true_share(readings):
    result = streamed(reserve("share(u > r) <= 0.05"), readings)
    short = np.mean(readings > result.x["r"])
    assert result.status == "running"
    assert short == pytest.approx(0.05, abs=0.003)
    assert result.constraints[0]["slack"] == pytest.approx(0.05 - short, abs=1e-12)


def test_a_share_that_cannot_be_met_is_infeasible_until_the_bound_is_lifted():
    optimizer = Optimizer(reserve("share(u > r) <= 0.05", upper=55))
    optimizer.learn_many({"u": 50 + 10 * NOISE[:2000]})
    assert optimizer.result().status == "infeasible"
    optimizer.update(variables={"r": {"upper": 100}})
    optimizer.learn_many({"u": 50 + 10 * NOISE[2000:]})
    assert optimizer.result().status == "running"
    assert optimizer.result().x["r"] == pytest.approx(np.quantile(50 + 10 * NOISE, 0.95), abs=0.3)


def test_a_limit_whose_records_have_no_size_without_the_variables():
    """A share of losses, with the best mean: all of the riskier asset that the limit allows."""
    safe, risky = 1 + 0 * NOISE, 2 + 4 * NOISE
    optimizer = Optimizer(
        {
            "maximize": "mean(gains @ w)",
            "subject_to": ["sum(w) == 1e6", "share(gains @ w < 0) <= 0.1"],
            "variables": {"w": {"size": 2, "lower": 0}},
            "data": {"gains": ["safe", "risky"]},
        }
    )
    optimizer.learn_many({"safe": safe, "risky": risky})
    assert optimizer.result().status == "running"
    assert optimizer.result().x["w"][1] == pytest.approx(1e6 / (1 - np.quantile(risky, 0.1)), rel=0.02)


def test_one_limit_is_shared_among_many_variables():
    hour = np.arange(1500) % 24
    usual = 50 + 5 * hour
    optimizer = Optimizer(
        reserve("share(u > r[h]) <= 0.05", size=24, lower=0)
        | {"minimize": "sum(r)", "data": {"u": "u", "h": "h"}}
    )
    optimizer.learn_many({"u": usual + 10 * NOISE[:1500], "h": hour})
    result = optimizer.result()
    assert result.status == "running"
    assert 0 <= result.constraints[0]["slack"] < 0.02
    assert result.objective == pytest.approx(np.sum(usual[:24] + 16.45), rel=0.03)


def test_the_bits_do_not_depend_on_batching():
    problem, readings = reserve("share(u > r) <= 0.05"), 50 + 10 * NOISE[:600]
    optimizer = Optimizer(problem)
    for reading in readings:
        optimizer.learn_one({"u": reading})
    assert optimizer.result().x == streamed(problem, readings).x


def test_a_stream_limits_a_quantile():
    result = streamed(reserve("quantile(u - r, 0.9) <= 0"), 1000 + 10 * NOISE)
    exact = np.quantile(1000 + 10 * NOISE, 0.9, method="inverted_cdf")
    assert result.status == "running"
    assert result.x["r"] == pytest.approx(exact, abs=0.3)
    assert result.constraints[0]["slack"] == pytest.approx(result.x["r"] - exact)


@pytest.mark.parametrize(
    "limit",
    [
        "mean(where(u > r, 1, 0)) <= 0.0525",
        "share(not u > r or u < -1) >= 0.9475",
        "quantile(u - r, 0.9475) <= 0",
    ],
)
def test_solve_stops_at_the_record_that_the_limit_allows(limit):
    readings = 1e-6 * np.exp(NOISE[:200])
    solution = quasigrad.solve(reserve(limit), "shifted-penalty", data={"u": readings})
    assert solution.status == "converged"
    assert solution.violation == 0
    assert solution.x["r"] == pytest.approx(np.sort(readings)[-11], rel=1e-3)


def test_solve_finds_a_band_that_holds_a_share():
    readings = np.sort(20 + NOISE[:400])
    problem = {
        "minimize": "high - low",
        "subject_to": ["share(low <= u <= high) >= 0.9"],
        "variables": {"low": {}, "high": {}},
        "data": {"u": "u"},
    }
    solution = quasigrad.solve(problem, "shifted-penalty", data={"u": readings})
    assert solution.violation == 0
    assert solution.objective == pytest.approx(np.min(readings[359:] - readings[:41]), rel=0.03)


def test_a_scheduled_method_warns_of_a_count():
    problem = reserve("mean(where(u > r, 1, 0)) <= 0.1")
    assert not Problem(problem).warnings
    assert "no slope" in Problem(problem | {"method": {"name": "quasi-gradient"}}).warnings[0]


def test_a_where_that_only_makes_a_kink_is_left_as_it_is():
    problem = Problem(reserve("mean(where(u > r, 9, -1) * (u - r)) <= 5"))
    assert not lower([problem.constraints[0].excess], 1).ties


@pytest.mark.parametrize(
    ("problem", "words"),
    [
        (reserve("quantile(u - r, 95) <= 0"), "between 0 and 1"),
        (reserve("quantile(u, r) <= 0"), "one number or parameter"),
        (reserve("quantile(y, 0.5) <= r") | {"measured": ["y"]}, "not for a measured problem"),
        (reserve("share(u > r) <= 0.1") | {"method": {"name": "gradient"}}, "only auto"),
        (reserve("percentile(u, 95) <= r"), "Write quantile"),
    ],
)
def test_a_chance_limit_that_cannot_be_followed_is_refused(problem, words):
    with pytest.raises(ProblemError, match=words):
        Problem(problem)
