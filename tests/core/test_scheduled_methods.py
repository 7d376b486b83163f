import numba
import numpy as np
import pytest
from core.streams import regression, reserve

from quasigrad import Optimizer, Problem, ProblemError, StateError


def tracking(method, **tables):
    """Half the squared distance to each reading, whose gradient is x - flow."""
    return {
        "minimize": "mean((x - flow)**2) / 2",
        "variables": {"x": {}},
        "data": {"flow": "flow"},
        "method": method,
        **tables,
    }


def test_quasi_gradient_steps_are_the_textbook_ones():
    rows = np.random.default_rng(0).normal(size=(500, 5))
    method = {"name": "quasi-gradient", "step": "0.5 / k**0.75"}
    optimizer = Optimizer(regression(bounds={"lower": -0.1, "upper": 0.2}, method=method))
    optimizer.learn_many(rows)
    w, b = np.zeros(4), 0.0
    for k, (y, *a) in enumerate(rows, 1):
        move = 0.5 / k**0.75 * np.sign(y - w @ a - b)
        w, b = np.clip(w + move * np.array(a), -0.1, 0.2), b + move
    np.testing.assert_allclose([*optimizer.result().x["w"], optimizer.result().x["b"]], [*w, b], atol=1e-12)


def test_the_gradient_method_steps_on_the_mean_of_all_records_so_far():
    flow, x = np.random.default_rng(0).normal(size=50), 0.0
    optimizer = Optimizer(tracking({"name": "gradient", "step": "0.5 / k"}))
    optimizer.learn_many({"flow": flow})
    for k in range(1, 51):
        x -= 0.5 / k * (x - flow[:k].mean())
    assert optimizer.result().x["x"] == pytest.approx(x, abs=1e-12)


@pytest.mark.parametrize(
    ("stream", "weights"),
    [({}, np.ones(200)), ({"history": 64}, np.ones(200)), ({"half_life": 10}, 2 ** (np.arange(200) / 10))],
)
def test_the_history_draw_is_unbiased_for_the_current_function(stream, weights):
    # A step of 1 lands on the drawn record, and the sorted stream would show any bias towards new ones.
    problem = Problem(tracking({"name": "quasi-gradient", "draw": "history", "step": "1"}, stream=stream))
    flow, drawn = np.arange(200.0), []
    for seed in range(600):
        optimizer = Optimizer(problem, seed=seed)
        optimizer.learn_many({"flow": flow})
        drawn.append(optimizer.result().x["x"])
    assert np.mean(drawn) == pytest.approx(
        np.average(flow, weights=weights), abs=4 * np.std(drawn) / 600**0.5
    )


@pytest.mark.parametrize(
    ("directions", "blur"),
    # The estimate's mean for exp(x) is exp(x) E[u sinh(u)], which is its slope once smoothed.
    [("gaussian", np.exp(0.5)), ("simultaneous", np.sinh(1)), ("sphere", 1.2717)],
)
def test_random_search_is_unbiased_for_the_smoothed_gradient(directions, blur):
    steps, rate = 400_000, 1e-12
    method = {"name": "random-search", "step": rate, "smoothing": 1, "directions": directions}
    optimizer = Optimizer({"minimize": "exp(x) - 2 * y", "variables": {"x": {}, "y": {}}, "method": method})
    optimizer.step(steps)
    estimate = -np.array(list(optimizer.result().x.values())) / (steps * rate)
    np.testing.assert_allclose(estimate, [blur, -2], rtol=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_random_search_comes_to_rest_on_a_binding_constraint(seed):
    problem = {"minimize": "x + 2 * y", "subject_to": ["x**2 + y**2 <= 5"], "variables": {"x": {}, "y": {}}}
    optimizer = Optimizer(problem | {"method": {"name": "random-search"}}, seed=seed)
    optimizer.step(50_000)
    assert optimizer.result().x == pytest.approx({"x": -1, "y": -2}, abs=1e-3)


def test_random_search_uses_one_record_for_both_sides_of_a_pair():
    method = {"name": "random-search", "step": "1 / k", "directions": "simultaneous", "smoothing": 1e-3}
    flow, optimizer = np.random.default_rng(0).normal(0, 100, 300), Optimizer(tracking(method))
    optimizer.learn_many({"flow": flow})
    assert optimizer.result().x["x"] == pytest.approx(flow.mean(), abs=1e-5)


def test_a_growing_penalty_finds_the_point_and_its_price():
    optimizer = Optimizer(
        {
            "minimize": "x + 2 * y",
            "subject_to": ["x * y >= 2"],
            "variables": {"x": {"lower": 0.1, "start": 3}, "y": {"lower": 0.1, "start": 3}},
            "method": {"name": "gradient", "step": "0.3 / k**0.6", "penalty": "k**0.3"},
        }
    )
    optimizer.step(50_000)
    result = optimizer.result()
    assert result.x == pytest.approx({"x": 2, "y": 1}, abs=1e-3)
    assert result.constraints[0]["price"] == pytest.approx(1, abs=1e-2)
    assert result.penalty == pytest.approx(50_000**0.3)
    assert (result.status, result.warnings) == ("running", [])


@pytest.mark.parametrize("name", ["quasi-gradient", "random-search"])
def test_a_limit_on_a_mean_binds_the_mean_and_not_each_record(name):
    problem = tracking({"name": name, "step": "1 / k**0.75"}, subject_to=["mean(max(0, flow - x)) <= 0.02"])
    optimizer = Optimizer(problem | {"method": problem["method"] | {"penalty": "5 * k**0.25"}})
    optimizer.learn_many({"flow": np.random.default_rng(0).uniform(0, 1, 300_000)})
    assert optimizer.result().x["x"] == pytest.approx(0.8, abs=0.01)
    assert optimizer.result().status == "running"


def test_a_projected_constraint_gets_a_price():
    problem = {
        "minimize": "sum((v - [1, 2, 6])**2)",
        "subject_to": ["sum(v) <= 3"],
        "variables": {"v": {"size": 3}},
    }
    optimizer = Optimizer(problem | {"method": {"name": "gradient", "step": "0.4 / k**0.6"}})
    optimizer.step(3000)
    assert optimizer.result().x["v"] == pytest.approx([-1, 0, 4], abs=1e-6)
    assert optimizer.result().constraints[0]["price"] == pytest.approx(4, abs=1e-3)


@pytest.mark.parametrize(
    ("method", "words"),
    [
        ({"step": "0.1"}, "never settle"),
        ({"step": "1 / k**2"}, "stop short"),
        ({"step": "1 / k**0.3"}, "noise"),
        ({"penalty": "10"}, "does not grow"),
        ({"step": "1 / k**0.75", "penalty": "k"}, "blow up"),
        ({"name": "random-search", "smoothing": "0.1"}, "blurred"),
    ],
)
def test_schedules_that_break_a_convergence_condition_get_a_warning(method, words):
    from quasigrad.penalties.schedules import schedule_warnings

    problem = Problem(tracking({"name": "quasi-gradient"} | method, subject_to=["mean(x * flow) <= 1"]))
    assert [words in warning for warning in schedule_warnings(problem)] == [True]


@pytest.mark.parametrize(
    ("method", "place"),
    [
        ({"name": "gradient", "penalty": "0"}, "method.penalty"),
        ({"name": "gradient", "penalty": "1e300"}, "method.penalty"),
        ({"name": "gradient", "step": "1 / log(k)"}, "method.step"),
        ({"step": "1 / k"}, "method.step"),
    ],
)
def test_unusable_schedules_are_refused_by_name(method, place):
    with pytest.raises(ProblemError, match=place):
        Optimizer(tracking(method))


def test_steps_that_blow_up_stay_finite_and_say_so():
    optimizer = Optimizer(tracking({"name": "quasi-gradient", "step": "1000"}))
    optimizer.learn_many({"flow": np.ones(1000)})
    assert optimizer.result().status == "diverged"
    assert np.isfinite(optimizer.result().x["x"])


def test_the_default_step_needs_no_tuning_on_a_plain_stream():
    flow, optimizer = (
        np.random.default_rng(0).normal(500, 20, 200_000),
        Optimizer(reserve(method={"name": "quasi-gradient"})),
    )
    optimizer.learn_many({"flow": flow})
    assert optimizer.result().x["capacity"] == pytest.approx(np.quantile(flow, 0.9), abs=5)


@numba.njit
def log_cosh(arguments, slopes):
    residual = arguments[0] - arguments[1]
    slopes[0], slopes[1] = np.tanh(residual), -np.tanh(residual)
    return np.log(np.cosh(residual))


def test_a_users_own_numba_function_is_a_formula_function(tmp_path):
    content = tracking({}) | {"minimize": "mean(loss(x, flow))"}
    optimizer = Optimizer(Problem(content, functions={"loss": log_cosh}))
    flow = np.random.default_rng(0).exponential(size=500)
    optimizer.learn_many({"flow": flow})
    assert abs(np.tanh(optimizer.result().x["x"] - flow).mean()) < 0.01
    optimizer.save(tmp_path / "saved")
    assert Optimizer.load(tmp_path / "saved", functions={"loss": log_cosh}).result() == optimizer.result()
    with pytest.raises(StateError, match="'loss'"):
        Optimizer.load(tmp_path / "saved")
