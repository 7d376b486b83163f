"""What a plant may rely on: where trials go, and what happens to awkward readings."""

import numpy as np
import pytest
from tuning.loops import flat, noisy_bowl, problem, run

from quasigrad import DataError, Optimizer, ProblemError
from quasigrad.stream.plant.session import LIFETIME

METHODS = pytest.mark.parametrize("method", [{"name": "auto"}, {"name": "random-search"}], ids=str)


@METHODS
def test_first_trial_is_the_start_and_all_obey_bounds_and_max_move(method):
    variables = {
        "a": {"lower": 0, "upper": 1, "start": 0, "max_move": 0.03},
        "b": {"lower": 0.1, "upper": 1, "start": 1, "max_move": 0.1},
    }
    optimizer = Optimizer(problem(variables=variables, method=method))
    settings = np.array([flat(x) for x in run(optimizer, noisy_bowl(0.001), 600)])
    assert settings[0].tolist() == [0, 1]
    assert np.all((settings >= [0, 0.1]) & (settings <= 1))
    assert np.all(np.abs(np.diff(settings, axis=0)) <= [0.03, 0.1])
    assert flat(optimizer.result().x) == pytest.approx([0.7, 0.4], abs=0.05)


@METHODS
def test_trials_obey_projected_constraints(method):
    rng, target = np.random.default_rng(0), np.array([0.9, 0.3, 0.1, -0.5])
    variables = {"w": {"size": 4, "lower": 0, "upper": 1, "start": 0.25, "max_move": 0.2}}
    content = problem(subject_to=["sum(w) == 1", "w[0] - w[1] <= 0.4"], variables=variables, method=method)
    optimizer = Optimizer(content)
    trials = run(optimizer, lambda w: {"y": np.sum((w - target) ** 2) + rng.normal(0, 0.003)}, 400)
    w = np.array([x["w"] for x in trials])
    assert np.abs(w.sum(axis=1) - 1).max() < 1e-9
    assert w.min() >= 0 and (w[:, 0] - w[:, 1]).max() <= 0.4
    assert np.abs(np.diff(w, axis=0)).max() <= 0.2
    assert optimizer.result().x["w"] == pytest.approx([0.7, 0.3, 0, 0], abs=0.04)


@pytest.mark.parametrize("limit", ["0.3 * a + 0.7 * b <= 0.3", "a * b <= 0.1"])
def test_trials_keep_to_a_known_inequality_without_rounding_past_it(limit):
    optimizer = Optimizer(problem(subject_to=[limit]))
    settings = [*run(optimizer, noisy_bowl(), 150), optimizer.result().x]
    slack = [0.1 - a * b if "a * b" in limit else 0.3 - (0.3 * a + 0.7 * b) for a, b in map(flat, settings)]
    assert min(slack) >= 0
    assert slack[-1] < 1e-6


@pytest.mark.parametrize("seed", range(8))
def test_wild_readings_never_give_a_wild_setting(seed):
    rng = np.random.default_rng(seed)
    lower = rng.choice([0, -1e-12, 1e9, -1e100])
    upper = lower + rng.choice([0, 1e-3, 1, 1e100, np.inf])
    variables = {"a": {"lower": lower, "upper": upper, "size": int(rng.integers(1, 4))}, "b": {}}
    content = problem("log(mean(y)) + cvar(y, 0.9)" if seed % 3 else "mean((y - b)**2)", variables=variables)
    optimizer = Optimizer(content | {"subject_to": ["mean(y) >= 1"] * (seed % 2)})
    pool = rng.choice([0, 1, -3, 1e-300, 1e-20, 9e29, -9e29], 3)
    settings = run(optimizer, lambda a, b: None if rng.random() < 0.2 else {"y": rng.choice(pool)}, 80)
    for x in [*settings, optimizer.result().x]:
        assert np.isfinite(flat(x)).all() and lower <= min(x["a"]) <= max(x["a"]) <= upper


@METHODS
def test_readings_may_come_late_out_of_order_or_never(method):
    optimizer, plant, rng = Optimizer(problem(method=method)), noisy_bowl(), np.random.default_rng(1)
    waiting, told = [], 0
    for _ in range(500):
        waiting.append(optimizer.ask())
        if len(waiting) > 8:
            trial = waiting.pop(rng.integers(len(waiting)))
            if rng.random() < 0.9:
                optimizer.tell(trial.id, plant(**trial.x))
                told += 1
    assert optimizer.result().records == told
    assert flat(optimizer.result().x) == pytest.approx([0.7, 0.4], abs=0.05)


def test_a_large_batch_moves_the_plant_no_further_than_its_readings_support():
    optimizer, plant = Optimizer(problem()), noisy_bowl()
    for _ in range(6):
        batch = [optimizer.ask() for _ in range(60)]
        before = flat(optimizer.result().x)
        for trial in batch:
            optimizer.tell(trial.id, plant(**trial.x))
        reach = max(np.linalg.norm(flat(trial.x) - before) for trial in batch)
        assert np.linalg.norm(flat(optimizer.result().x) - before) < 2 * reach
    assert flat(optimizer.result().x) == pytest.approx([0.7, 0.4], abs=0.02)


def test_a_reading_is_used_once_and_an_old_trial_expires():
    optimizer = Optimizer(problem())
    old, told = optimizer.ask(), optimizer.ask()
    optimizer.tell(told.id, {"y": 1})
    with pytest.raises(DataError, match="told already"):
        optimizer.tell(told.id, {"y": 1})
    for _ in range(LIFETIME - 1):
        optimizer.ask()
    with pytest.raises(DataError, match="expired"):
        optimizer.tell(old.id, {"y": 1})
    assert (optimizer.result().records, optimizer.result().skipped) == (1, 1)


@pytest.mark.parametrize(
    ("id", "readings", "message"),
    [
        (7, {"power": 1}, "no trial has the id 7"),
        ("1", {"power": 1}, "no trial has the id '1'"),
        (1, {"Power": 1}, "'power' is missing. Is it misspelled as 'Power'"),
        (1, {"power": float("nan")}, "'power' is nan"),
        (1, {"power": 1e300}, "below 1e30"),
        (1, {"power": 10**400}, "below 1e30"),
        (1, {"power": "3"}, "'power' is '3'"),
        (1, {"power": None}, "'power' is None"),
        (1, {"power": [1, 2]}, "2 value"),
        (1, {"power": -200}, "lists as missing"),
        (1, 3.0, "readings are a table"),
    ],
)
def test_unusable_readings_change_nothing(id, readings, message):
    optimizer = Optimizer(problem("mean(power)", measured=["power"], stream={"missing": [-200]}))
    optimizer.ask()
    before = optimizer.snapshot()
    with pytest.raises(DataError, match=message):
        optimizer.tell(id, readings)
    assert optimizer.snapshot() == before
    optimizer.tell(1, {"power": np.float32(2), "remark": "ignored"})
    assert optimizer.result().records == 1


def test_a_vector_reading_goes_by_name_or_by_columns():
    content = problem("mean(sum(y))", data={"y": ["left", "right"]})
    by_name, by_column = Optimizer(content), Optimizer(content)
    run(by_name, lambda a, b: {"y": np.array([a * a, b])}, 20)
    run(by_column, lambda a, b: {"left": a * a, "right": b}, 20)
    assert by_name.snapshot() == by_column.snapshot()


def test_readings_for_which_a_formula_has_no_value_are_skipped():
    optimizer = Optimizer(problem("mean(log(y))"))
    run(optimizer, lambda a, b: {"y": -1}, 2)
    assert (optimizer.result().records, optimizer.result().skipped) == (0, 2)


@METHODS
def test_tightened_bounds_hold_for_the_very_next_trial_and_iterate(method):
    optimizer = Optimizer(problem(method=method))
    run(optimizer, noisy_bowl(), 101)
    late = optimizer.ask()
    optimizer.update(variables={"a": {"upper": 0.5}})
    assert optimizer.result().x["a"] == 0.5
    optimizer.tell(late.id, noisy_bowl()(**late.x))
    assert max(x["a"] for x in run(optimizer, noisy_bowl(seed=1), 100)) <= 0.5
    assert optimizer.result().records == 202


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"method": {"name": "gradient"}}, 'Use "auto" or "random-search"'),
        ({"variables": {"a": {"size": 201}}}, "at most 200"),
        ({"cost": "mean(y) - optimum(a**2)"}, "optimum"),
        ({"tuning": {"settle": 5}}, "also give average"),
        ({"tuning": {"average": 5, "echo": "trial"}}, r"one column under \[data\]"),
    ],
)
def test_what_cannot_be_tuned_is_refused_with_the_mend(changes, message):
    with pytest.raises(ProblemError, match=message):
        Optimizer(problem(**changes))
