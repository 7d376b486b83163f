"""Random search on a plant follows the user's schedules."""

import numpy as np
import pytest
from tuning.loops import flat, noisy_bowl, problem, run, tuned

from quasigrad import Optimizer

FREE = {"a": {"start": 1}, "b": {"start": 1}}
DIRECTIONS = pytest.mark.parametrize("directions", ["gaussian", "sphere", "simultaneous"])


def method(**settings):
    return {"name": "random-search"} | settings


@DIRECTIONS
def test_each_pair_makes_the_textbook_step(directions):
    settings = method(step="0.1 / k", smoothing="0.5 / k**0.25", directions=directions)
    optimizer, x = Optimizer(problem(variables=FREE, method=settings)), np.ones(2)
    plant = noisy_bowl(0)
    run(optimizer, plant, 1)
    for k in range(1, 6):
        plus, minus = run(optimizer, plant, 2)
        radius = 0.5 / k**0.25
        u = (flat(plus) - x) / radius
        assert flat(minus) == pytest.approx(x - radius * u)
        assert directions == "gaussian" or u @ u == pytest.approx(2)
        x = x - 0.1 / k * (plant(**plus)["y"] - plant(**minus)["y"]) / (2 * radius) * u
        assert flat(optimizer.result().x) == pytest.approx(x)


@DIRECTIONS
def test_the_mean_step_is_the_gradient(directions):
    content = problem(variables=FREE, method=method(step=1 / 500, smoothing=1, directions=directions))
    result = tuned(content, lambda a, b: {"y": 2 * a - b}, 1001)
    assert 1 - flat(result.x) == pytest.approx([2, -1], abs=0.35)


def test_a_measured_constraint_is_held_by_the_growing_penalty():
    settings = method(step="0.1 / k**0.8", smoothing=0.1, penalty="3 * k**0.4")
    content = problem(measured=["y", "load"], subject_to=["mean(load) <= 0.8"], method=settings)
    bowl, rng = noisy_bowl(), np.random.default_rng(1)
    result = tuned(content, lambda a, b: bowl(a, b) | {"load": a + b + rng.normal(0, 0.02)}, 2001)
    assert flat(result.x) == pytest.approx([0.5, 0.3], abs=0.05)
    assert result.penalty == pytest.approx(3 * 1000**0.4)


def test_steps_that_blow_up_are_reported_and_never_published():
    result = tuned(
        problem(variables=FREE, method=method(step=1e25, smoothing=1)), lambda a, b: {"y": 1e9 * a}, 20
    )
    assert result.status == "diverged"
    assert np.isfinite(flat(result.x)).all()
