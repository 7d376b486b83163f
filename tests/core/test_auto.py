"""The default method against CVXPY and closed forms, along the stream as well as at its end."""

import cvxpy as cp
import numpy as np
import pytest
from core.streams import FEATURES, RESIDUAL, regression, reserve, residuals, sensor_rows

from quasigrad import Optimizer


def mean(values):
    return cp.sum(values) / values.size


def cvar(values, level):
    return cp.sum_largest(values, round((1 - level) * values.size)) / ((1 - level) * values.size)


# Each case has our problem, and the same for CVXPY: the cost and the limits, from the residuals r and w.
CASES = {
    "absolute": (regression(), lambda r, w: (mean(cp.abs(r)), [])),
    "active bounds": (
        regression(bounds={"lower": -0.2, "upper": 1}),
        lambda r, w: (mean(cp.abs(r)), [w >= -0.2, w <= 1]),
    ),
    "lasso": (
        regression(f"mean(({RESIDUAL})**2) + 0.5 * sum(abs(w))"),
        lambda r, w: (mean(r**2) + 0.5 * cp.norm1(w), []),
    ),
    "a norm in the cost": (
        regression(f"mean(abs({RESIDUAL})) + 0.7 * norm(w)"),
        lambda r, w: (mean(cp.abs(r)) + 0.7 * cp.norm(w), []),
    ),
    "l1 ball and an unbiased fit": (
        regression(f"mean(huber({RESIDUAL}, 1))", "sum(abs(w)) <= 1", f"mean({RESIDUAL}) == 0.5"),
        lambda r, w: (mean(cp.huber(r, 1)) / 2, [cp.norm1(w) <= 1, mean(r) == 0.5]),
    ),
    "tail limit in a curved set": (
        regression(
            f"mean(abs({RESIDUAL}))", f"cvar({RESIDUAL}, 0.9) <= 1", "w[0]**2 + (w[2] + w[0])**2 <= 1"
        ),
        lambda r, w: (mean(cp.abs(r)), [cvar(r, 0.9) <= 1, w[0] ** 2 + (w[2] + w[0]) ** 2 <= 1]),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_every_prefix_is_near_its_own_optimum(name):
    problem, model = CASES[name]
    rows, optimizer, taken = sensor_rows(1500), Optimizer(problem), 0
    for count in (130, 610, 1500):
        optimizer.learn_many(rows[taken:count])
        taken, result = count, optimizer.result()
        w, b = cp.Variable(4), cp.Variable()
        centre = rows[:count, 1:].mean(axis=0)
        cost, limits = model(rows[:count, 0] - (rows[:count, 1:] - centre) @ w - b, w)
        best = cp.Problem(cp.Minimize(cost), limits).solve(solver="CLARABEL")
        prices = [abs(limit.dual_value) for limit in limits]
        w.value, b.value = np.array(result.x["w"]), result.x["b"] + centre @ result.x["w"]
        assert cost.value == pytest.approx(best, rel=3e-3)
        assert result.objective == pytest.approx(cost.value, rel=1e-9)
        assert all(np.max(limit.violation()) <= 5e-3 for limit in limits)
        assert result.status == "running"
    for ours, theirs in zip(result.constraints, prices, strict=False):
        assert abs(ours["price"]) == pytest.approx(theirs, rel=0.1)


def test_constraints_on_the_variables_alone_hold_at_every_record():
    optimizer = Optimizer(CASES["tail limit in a curved set"][0])
    for row in sensor_rows(300):
        optimizer.learn_many(row[None])
        w = optimizer.result().x["w"]
        assert w[0] ** 2 + (w[2] + w[0]) ** 2 <= 1 + 1e-9


def test_a_rare_class_is_held_to_its_limit():
    rows = sensor_rows(3000)
    rows[:, 0] = rows[:, 0] > np.quantile(rows[:, 0], 0.98)
    cost, limit = "mean((1 - y) * softplus(dot(w, a) + b))", "mean(y * softplus(-dot(w, a) - b)) <= 0.004"
    optimizer = Optimizer(regression(cost, limit))
    optimizer.learn_many(rows)
    y, score = rows[:, 0], (rows[:, 1:] - rows[:, 1:].mean(axis=0)) @ cp.Variable(4) + cp.Variable()
    misses = mean(cp.multiply(y, cp.logistic(-score))) <= 0.004
    best = cp.Problem(cp.Minimize(mean(cp.multiply(1 - y, cp.logistic(score)))), [misses]).solve(
        solver="CLARABEL"
    )
    assert optimizer.result().objective == pytest.approx(best, rel=5e-3)
    assert optimizer.result().violation < 0.004 * 0.01


def least_squares_cost(rows):
    design = np.column_stack([rows[:, 1:] - rows[:, 1:].mean(axis=0), np.ones(len(rows))])
    design /= np.maximum(np.abs(design).max(axis=0), 1e-300)
    return np.mean((rows[:, 0] - design @ np.linalg.lstsq(design, rows[:, 0])[0]) ** 2)


SQUARES = regression(f"scale * mean(({RESIDUAL})**2)", parameters={"scale": 1})


@pytest.mark.parametrize(
    ("units", "scale"),
    [([1, 1e6, 1e-6, 1, 1e6], 1), ([1e6, 1, 1, 1e-6, 1], 1e6), ([1e-6] * 5, 1e-6), ([1, 0, 1, 1, 0], 1)],
)
def test_units_and_empty_columns_make_no_difference(units, scale):
    rows, optimizer = sensor_rows(2000) * units, Optimizer(SQUARES | {"parameters": {"scale": scale}})
    optimizer.learn_many(rows)
    assert np.mean(residuals(rows, optimizer.result().x) ** 2) < 1.001 * least_squares_cost(rows)


def test_constant_and_copied_columns_make_no_difference():
    rows, optimizer = sensor_rows(2000), Optimizer(SQUARES)
    rows[:, 4], rows[:, 1] = 7, rows[:, 2]
    optimizer.learn_many(rows)
    assert optimizer.result().objective < 1.001 * least_squares_cost(rows)


@pytest.mark.parametrize("history", [None, 500])
def test_a_column_that_wakes_late_is_used(history):
    rows, optimizer = sensor_rows(6000), Optimizer(SQUARES | {"stream": {"history": history}})
    rows[:, 4] = 1e-6 * (np.arange(6000) >= 5000)
    rows[5000:, 0] += 20
    optimizer.learn_many(rows)
    assert np.mean(residuals(rows, optimizer.result().x) ** 2) < 1.01 * least_squares_cost(rows)


@pytest.mark.parametrize("risk", [0.02, 100])
def test_a_thin_tail_with_every_record_on_its_kink_at_the_start(risk):
    # While the gains are negative the best portfolio is the empty one, at the tip of the cvar's cone.
    rng = np.random.default_rng(0)
    gains = rng.standard_t(3, (400, 4)) + np.where(np.arange(400) < 50, -1, 0.6)[:, None]
    optimizer = Optimizer(
        {
            "minimize": "risk * cvar(-dot(w, a), 0.99) - mean(dot(w, a))",
            "subject_to": ["sum(w) <= 1", "sum(w) >= least"],
            "variables": {"w": {"size": 4, "lower": 0}},
            "data": {"a": FEATURES},
            "parameters": {"risk": risk, "least": float(risk > 1)},
        }
    )
    optimizer.learn_many(gains)
    w = cp.Variable(4, nonneg=True)
    cost = cp.Minimize(risk * cvar(-gains @ w, 0.99) - mean(gains @ w))
    best = cp.Problem(cost, [cp.sum(w) <= 1, cp.sum(w) >= float(risk > 1)]).solve(solver="CLARABEL")
    assert optimizer.result().objective == pytest.approx(best, rel=5e-3)


@pytest.mark.parametrize("stuck_at", [0.0, 1.0])
def test_a_sensor_that_was_stuck_for_most_of_the_log(stuck_at):
    """The optimum fits the repeated record exactly, which fixes b."""
    live = sensor_rows(20_000)[-2000:]
    rows = np.vstack([np.full((60_000, 5), stuck_at), live])
    optimizer, w = Optimizer(regression()), cp.Variable(4)
    optimizer.learn_many(rows)
    errors = (live[:, 0] - stuck_at) - (live[:, 1:] - stuck_at) @ w
    best = cp.Problem(cp.Minimize(cp.norm1(errors))).solve(solver="CLARABEL")
    assert np.abs(residuals(rows, optimizer.result().x)).sum() == pytest.approx(best, rel=0.01)


def test_records_beyond_the_history_still_count():
    rows, optimizer = sensor_rows(60_000), Optimizer(SQUARES | {"stream": {"history": 256}})
    optimizer.learn_many(rows)
    result, history = optimizer.result(), optimizer.history()
    cost = np.mean(residuals(rows, result.x) ** 2)
    assert len(history.rows) <= 256 and not history.complete
    assert cost < 1.001 * least_squares_cost(rows)  # a fit to 256 records would be 2% worse
    assert result.objective == pytest.approx(cost, rel=2e-3)


@pytest.mark.parametrize("seed", range(3))
def test_hundreds_of_variables_on_a_simplex(seed):
    rng, size = np.random.default_rng(seed), 500
    a = rng.normal(size=(400, size))
    y = a[:, :5].mean(axis=1) + 0.05 * rng.normal(size=400)
    optimizer = Optimizer(
        {
            "minimize": "mean((y - dot(w, a))**2)",
            "subject_to": ["sum(w) == 1"],
            "variables": {"w": {"size": size, "lower": 0}},
            "data": {"y": "y", "a": [f"a{index}" for index in range(size)]},
        }
    )
    optimizer.learn_many(np.column_stack([y, a]))
    w = np.array(optimizer.result().x["w"])
    assert w.min() >= 0 and w.sum() == pytest.approx(1, abs=1e-12)
    assert np.mean((y - a @ w) ** 2) < np.mean((y - a[:, :5].mean(axis=1)) ** 2)


@pytest.mark.parametrize("method", [{}, {"name": "quasi-gradient"}])
def test_wild_readings_are_counted_and_leave_no_trace(method):
    flow = np.random.default_rng(0).normal(10, 1, 500)
    clean, spoilt = (Optimizer(reserve(method=method, stream={"missing": [-200]})) for _ in range(2))
    clean.learn_many({"flow": flow})
    spoilt.learn_many({"flow": np.insert(flow, [0, 9, 99, 300, 500], [1e300, np.inf, np.nan, -200, 9.9e37])})
    assert spoilt.result().x == clean.result().x
    assert (spoilt.result().records, spoilt.result().skipped_by) == (500, {"flow": 5})


@pytest.mark.parametrize("changes", [{}, {"minimize": "capacity + 10 * mean(max(0, flow - capacity))"}])
def test_one_huge_reading_does_not_move_a_quantile(changes):
    flow, optimizer = np.random.default_rng(0).normal(10, 1, 5000), Optimizer(reserve(**changes))
    flow[2000] = 1e12
    optimizer.learn_many({"flow": flow[:1900]})
    for end in range(2000, 5001, 100):
        optimizer.learn_many({"flow": flow[end - 100 : end]})
        assert optimizer.result().x["capacity"] == pytest.approx(np.quantile(flow[:end], 0.9), abs=0.15)


@pytest.mark.parametrize("method", [{}, {"name": "quasi-gradient"}])
def test_a_record_with_no_value_is_set_aside_and_the_formula_named(method):
    cost = "mean((log(x) - log(flow))**2)"  # the default start, 0, has no value either
    flow = np.random.default_rng(0).lognormal(1, 0.3, 4000)
    optimizer = Optimizer(
        {"minimize": cost, "variables": {"x": {}}, "data": {"flow": "flow"}, "method": method}
    )
    optimizer.learn_many({"flow": np.insert(flow, [0, 50, 700], -1)})
    result = optimizer.result()
    assert (result.records, result.skipped_by) == (4000, {cost: 3})
    assert cost in result.warnings[0]
    assert result.x["x"] == pytest.approx(np.exp(np.log(flow).mean()), rel=0.05)


LIMITED = {
    "minimize": "slope * x",
    "subject_to": ["mean(max(0, flow - x)) <= 0.1"],
    "variables": {"x": {}},
    "data": {"flow": "flow"},
    "parameters": {"slope": 1},
}


def test_the_status_follows_a_problem_in_and_out_of_trouble():
    flow, optimizer = np.random.default_rng(0).uniform(0, 1, 300), Optimizer(LIMITED)
    assert optimizer.result().status == "waiting"
    for changes, status in [
        ({"variables": {"x": {"upper": 0.2}}}, "infeasible"),
        ({"variables": {"x": {"upper": None}}}, "running"),
        ({"parameters": {"slope": -1}}, "unbounded"),
        ({"parameters": {"slope": 1}}, "running"),
    ]:
        optimizer.update(**changes)
        optimizer.learn_many({"flow": flow})
        result = optimizer.result()
        assert result.status == status and abs(result.x["x"]) < 1
    assert np.maximum(0, flow - result.x["x"]).mean() == pytest.approx(0.1, rel=0.01)


def test_data_can_make_a_problem_feasible_again():
    optimizer = Optimizer(LIMITED | {"variables": {"x": {"upper": 1}}})
    optimizer.learn_many({"flow": np.full(20, 3.0)})
    assert (optimizer.result().status, optimizer.result().x["x"]) == ("infeasible", 1)
    optimizer.learn_many({"flow": np.zeros(980)})
    assert optimizer.result().status == "running"
    assert optimizer.result().x["x"] == pytest.approx(-0.04, abs=2e-3)


@pytest.mark.parametrize("method", [{}, {"name": "gradient"}])
@pytest.mark.parametrize("limits", [["x >= 2", "x <= 1"], ["exp(x) <= -1"]])
def test_constraints_that_cannot_hold_are_reported(limits, method):
    variables = {"x": {"lower": -5, "upper": 5}}
    optimizer = Optimizer(
        {"minimize": "x**2", "subject_to": limits, "variables": variables, "method": method}
    )
    optimizer.step(2000)
    assert optimizer.result().status == "infeasible"
    assert optimizer.result().violation >= 0.5


@pytest.mark.parametrize(
    ("goal", "limits", "expected"),
    [
        ({"minimize": "dot(v, v)"}, ["v[0] * v[1] >= 4"], [2, 2]),  # no slope at the start
        ({"maximize": "dot([1, 2], sqrt(v))"}, ["sum(v) <= 5"], [1, 4]),  # an infinite one
        ({"maximize": "dot([1, 2], log(v))"}, ["sum(v) <= 6"], [2, 4]),  # no value
        ({"minimize": "norm(v) + 3 * norm(v - 1)"}, [], [1, 1]),  # from one tip to another
    ],
)
def test_the_default_start_is_no_trap(goal, limits, expected):
    optimizer = Optimizer(goal | {"subject_to": limits, "variables": {"v": {"size": 2, "lower": 0}}})
    optimizer.step(100)
    assert optimizer.result().x["v"] == pytest.approx(expected, abs=1e-4)


def test_paid_is_the_cost_of_each_decision_before_its_record():
    flow, optimizer, costs = np.random.default_rng(0).normal(10, 1, 400), Optimizer(reserve()), []
    for value in flow:
        capacity = optimizer.result().x["capacity"]
        costs.append(max(9 * (value - capacity), capacity - value))
        optimizer.learn_one({"flow": value})
    assert optimizer.paid() == pytest.approx(np.mean(costs), rel=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_an_envelope_that_is_best_kept_flat(seed):
    """Most readings sit on a ceiling, so at the optimum no term differs much between records."""
    rows = sensor_rows(20_000, seed)
    ceiling = np.quantile(rows[:, 0], 0.4)
    rows[:, 0] = np.minimum(rows[:, 0], ceiling)
    optimizer = Optimizer(regression("mean(dot(w, a) + b)", f"cvar({RESIDUAL}, 0.99) <= 3"))
    optimizer.learn_many(rows[:5000])
    for part in np.split(rows[5000:], 30):
        optimizer.learn_many(part)
        result = optimizer.result()
        assert result.objective < 1.002 * (ceiling - 3) and result.violation < 0.06


def test_an_ordering_of_weights_holds_on_columns_of_very_different_sizes():
    rows = sensor_rows(3000)
    rows[:, 1:] *= [1e5, 1e-6, 1e5, 1]
    optimizer = Optimizer(regression(f"mean(({RESIDUAL})**2)", "w[0] >= w[1]", "w[1] >= w[2]"))
    optimizer.learn_many(rows)
    # Both limits bind, which leaves least squares with one weight for three columns.
    tied = np.column_stack([rows[:, 1:4].sum(axis=1), rows[:, 4], np.ones(len(rows))])
    best = np.mean((rows[:, 0] - tied @ np.linalg.lstsq(tied, rows[:, 0])[0]) ** 2)
    assert np.mean(residuals(rows, optimizer.result().x) ** 2) == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_a_linear_cost_leaves_its_vertex_when_another_becomes_slightly_better(seed):
    gains = np.random.default_rng(seed).normal(size=(12_000, 3))
    gains += [0.05, 0.045, 0] - gains[:9000].mean(axis=0)
    gains[9000:] = [0.05, 0.08, 0]
    problem = {"maximize": "mean(dot(w, gain))", "subject_to": ["sum(w) == 1"], "data": {"gain": list("abc")}}
    optimizer = Optimizer(problem | {"variables": {"w": {"size": 3, "lower": 0}}})
    optimizer.learn_many(gains[:9000])
    for end in range(9050, 12_001, 50):
        optimizer.learn_many(gains[end - 50 : end])
        assert optimizer.result().objective > 0.995 * gains[:end].mean(axis=0).max()


@pytest.mark.parametrize("seed", range(3))
def test_a_class_that_first_appears_late_is_held_to_its_limit(seed):
    rows = sensor_rows(8000, seed)
    rows[:, 0] = np.arange(8000) >= 7800
    misses = "mean(y * max(0, 1 - dot(w, a) - b))"
    cost, bounds = "mean((1 - y) * max(0, 1 + dot(w, a) + b))", {"lower": -0.02, "upper": 0.02}
    optimizer = Optimizer(regression(cost, f"{misses} <= 0.002", bounds=bounds))
    optimizer.learn_many(rows)
    y, w = rows[:, 0], cp.Variable(4)
    score = rows[:, 1:] @ w + cp.Variable()
    limits = [cp.abs(w) <= 0.02, cp.pos(1 - score) @ y / 8000 <= 0.002]
    best = cp.Problem(cp.Minimize(cp.pos(1 + score) @ (1 - y) / 8000), limits).solve(solver="CLARABEL")
    assert optimizer.result().objective == pytest.approx(best, rel=0.01)
    assert optimizer.result().violation < 4e-5


@pytest.mark.parametrize(
    ("cost", "limits"),
    [
        (f"cvar(abs({RESIDUAL}), 0.8)", []),
        ("mean(dot(w, a) + b)", [f"mean(max(0, {RESIDUAL})) <= 0.02"]),
        (f"mean(({RESIDUAL})**2)", [f"mean(max(0, {RESIDUAL})) <= 0.1"]),
    ],
)
def test_a_projected_start_that_is_wildly_off_is_left_behind(cost, limits):
    """The weight of a tiny column must be huge, and the start spreads that over all of them."""
    rows = sensor_rows(2000)
    plain, scaled = (Optimizer(regression(cost, *limits, pin)) for pin in ("w[3] == 30", "sum(w) == 3e8"))
    plain.learn_many(rows)
    scaled.learn_many(rows * [1, 1, 1, 1, 1e-7])
    assert scaled.result().objective == pytest.approx(plain.result().objective, rel=0.005)
