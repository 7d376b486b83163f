"""Accuracy on awkward plants, with no settings."""

import numpy as np
import pytest
from tuning.loops import flat, noisy_bowl, problem, run
from tuning.plants import PLANTS

from quasigrad import Optimizer, minimize

# The share of the start's excess cost that may be left after 500 measurements.
BARS = {
    "exact valley": 1e-4,
    "poles": 2e-3,
    "kinks": 1e-2,
    "trend": 2e-3,
    "fast swing": 3e-3,
    "units": 3e-3,
    "on bounds": 1e-3,
    "heavy tails": 3e-3,
    "unbounded": 1e-2,
    "thirty": 4e-2,
}


@pytest.mark.parametrize("name", BARS)
def test_the_optimum_is_found(name):
    plant, rng, clock = PLANTS[name], np.random.default_rng(7), iter(range(500))
    result = minimize(lambda x: plant.measure(x, rng, next(clock)), plant.problem(), trials=500)
    assert plant.excess(result.x["x"]) < BARS[name]


def test_units_change_nothing():
    def trials(length, money):
        unit = {"lower": 0, "upper": length, "start": 0.25 * length}
        plant, optimizer = noisy_bowl(), Optimizer(problem(variables={"a": unit, "b": unit}))
        made = run(optimizer, lambda a, b: {"y": money * plant(a / length, b / length)["y"]}, 60)
        return np.array([flat(x) for x in made]) / length

    assert trials(2.0**-20, 2.0**30) == pytest.approx(trials(1, 1), abs=1e-4)


def test_bounds_that_stand_for_no_limit():
    variables = {"a": {"lower": -1e12, "upper": 1e12, "start": 5}}
    assert minimize(lambda a: abs(a - 3) ** 1.5, variables, trials=150).x["a"] == pytest.approx(3, abs=0.01)


@pytest.mark.parametrize("memory", [{"window": 100}, {"half_life": 30}])
def test_a_changed_plant_is_followed(memory):
    optimizer = Optimizer(problem(stream=memory))
    run(optimizer, noisy_bowl(), 300)
    run(optimizer, noisy_bowl(at=(0.3, 0.8)), 250)
    assert flat(optimizer.result().x) == pytest.approx([0.3, 0.8], abs=0.05)
