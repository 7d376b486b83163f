"""Formulas over readings reach the optimum that calculus gives."""

import numpy as np
import pytest
from scipy.stats import norm
from tuning.loops import flat, noisy_bowl, problem, tuned

ONE = {"a": {"lower": 0, "upper": 4, "start": 3.5}}


@pytest.fixture
def noise():
    return np.random.default_rng(5).standard_normal


def test_readings_mixed_with_variables(noise):
    content = problem(None, variables=ONE, parameters={"cost": 1}) | {"maximize": "mean((a - cost) * y)"}
    result = tuned(content, lambda a: {"y": 10 - 2.5 * a + 0.3 * noise()}, 400)
    assert result.x["a"] == pytest.approx(2.5, abs=0.05)
    assert result.objective == pytest.approx(5.625, abs=0.1)


def test_a_ratio_of_means(noise):
    content = problem("mean(y) / mean(made)", measured=["y", "made"], variables=ONE)
    result = tuned(content, lambda a: {"y": 2 + a * a + 0.2 * noise(), "made": a + 0.1 * noise()}, 500)
    assert result.x["a"] == pytest.approx(2**0.5, abs=0.1)
    assert result.objective == pytest.approx(8**0.5, abs=0.05)


def test_a_squared_error_counts_the_variance(noise):
    result = tuned(problem("mean((y - 3)**2)", variables=ONE), lambda a: {"y": a * (1 + 0.5 * noise())}, 900)
    assert result.x["a"] == pytest.approx(3 / 1.25, abs=0.2)


def test_a_variance(noise):
    content = problem("mean((y - mean(y))**2)", variables=ONE)
    result = tuned(content, lambda a: {"y": 9 * a + (0.3 + (a - 1.5) ** 2) * noise()}, 600)
    assert result.x["a"] == pytest.approx(1.5, abs=0.2)


def test_a_limit_on_the_tail(noise):
    content = problem("-a", subject_to=["cvar(y, 0.9) <= 2"], variables=ONE)
    result = tuned(content, lambda a: {"y": a * (1 + 0.2 * noise())}, 800)
    assert result.x["a"] == pytest.approx(2 / (1 + 0.2 * norm.pdf(norm.ppf(0.9)) / 0.1), rel=0.04)


def test_a_limit_on_a_rare_event():
    rng = np.random.default_rng(0)
    content = problem("-a", subject_to=["mean(y) <= 0.1"], variables=ONE)
    result = tuned(content, lambda a: {"y": rng.random() < a * a / 40}, 1000)
    assert 1.6 < result.x["a"] < 2.1


def test_a_measured_equality_and_its_price(noise):
    content = problem("a**2 + b**2", subject_to=["mean(y) == 2"])
    result = tuned(content, lambda a, b: {"y": a + 3 * b + 0.05 * noise()}, 400)
    assert flat(result.x) == pytest.approx([0.2, 0.6], abs=0.02)
    assert abs(result.constraints[0]["price"]) == pytest.approx(0.4, rel=0.1)


@pytest.mark.parametrize("seed", range(2))
def test_cheaper_infeasible_settings_are_not_recommended(seed):
    noise = np.random.default_rng(seed).standard_normal
    content = problem(measured=["y", "purity"], subject_to=["mean(purity) >= 0.25"])
    result = tuned(content, lambda a, b: {"y": a + b + 0.05 * noise(), "purity": a * b + 0.02 * noise()}, 500)
    assert result.x["a"] * result.x["b"] > 0.249
    assert result.x["a"] + result.x["b"] < 1.02
    assert result.constraints[0]["price"] == pytest.approx(2, rel=0.25)
    assert (result.status, result.violation) == ("running", 0)


def test_a_limit_that_cannot_hold_is_reported():
    result = tuned(problem("a", subject_to=["mean(y) <= -1"]), noisy_bowl(), 300)
    assert result.status == "infeasible"
    assert result.violation == pytest.approx(1, abs=0.02)


def test_a_cost_with_no_lower_bound_is_reported(noise):
    result = tuned(problem(variables={"a": {}}), lambda a: {"y": a + noise()}, 450)
    assert result.status == "unbounded"


def test_a_constraint_on_the_newest_reading_holds_for_the_recommendation(noise):
    content = problem(measured=["y", "room"], subject_to=["a + b <= last(room)"])
    bowl = noisy_bowl()
    result = tuned(content, lambda a, b: bowl(a, b) | {"room": 0.8}, 300)
    assert flat(result.x) == pytest.approx([0.5, 0.3], abs=0.03)


def test_constant_readings_and_fixed_variables_are_harmless():
    assert tuned(problem(), lambda a, b: {"y": 3}, 100).objective == 3
    fixed = {"a": {"lower": 2, "upper": 2}}
    assert tuned(problem(variables=fixed), lambda a: {"y": a}, 30).objective == 2
