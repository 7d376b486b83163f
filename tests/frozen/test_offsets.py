"""Columns with large offsets, against independent solvers on the same columns without them."""

import cvxpy as cp
import numpy as np
import pytest
from frozen.known import problem, with_data
from scipy.optimize import least_squares

import quasigrad
from quasigrad.penalties.frozen.names import METHOD_NAMES

COUNT, EPOCH = 300, 1.6e9
RNG = np.random.default_rng(0)
T, PRESSURE = EPOCH + 10 * np.sort(RNG.random(COUNT)), -3e8 + RNG.normal(size=COUNT)
U, Q = T - EPOCH, PRESSURE + 3e8
Y = 7 + 0.5 * U + 0.3 * Q + 0.1 * RNG.normal(size=COUNT)
GROUPS = np.eye(3)[RNG.integers(3, size=COUNT)]
ONES = np.ones(COUNT)


def solved(content, method="auto", **arrays):
    content, columns = with_data(content, **arrays)
    solution = quasigrad.solve(content, method, data=columns)
    assert (solution.status, solution.warnings) == ("converged", []) and solution.violation <= 1e-6
    return solution


def least(cost, *constraints):
    return pytest.approx(cp.Problem(cp.Minimize(cost), list(constraints)).solve(solver="CLARABEL"), rel=1e-5)


def least_squares_cost(*columns, y=Y):
    return pytest.approx(np.linalg.lstsq(np.column_stack(columns), y)[1].sum() / COUNT, rel=1e-6)


@pytest.mark.parametrize("method", METHOD_NAMES)
def test_a_line_in_unix_time(method):
    solution = solved(problem("mean((y - slope * t - c)**2)", "slope c"), method, t=T, y=Y)
    assert solution.objective == least_squares_cost(U, ONES)
    assert solution.x["slope"] == pytest.approx(np.polyfit(U, Y, 1)[0], rel=1e-7)
    assert solution.is_bound and 0.9999 * solution.objective < solution.lower_value <= solution.objective


@pytest.mark.parametrize(
    ("columns", "plain"),
    [
        ([T, PRESSURE, ONES], [U, Q, ONES]),
        ([1000 * T, ONES, T, ONES, PRESSURE], [U, Q, ONES]),
        ([T, GROUPS], [U, GROUPS]),
        ([GROUPS * T[:, None], T, GROUPS], [GROUPS * U[:, None], GROUPS]),
        ([T, T + Q], [T / EPOCH, T + Q - T]),
        ([(2000 + U)[:, None] ** [0, 1, 2, 3]], [U[:, None] ** [0, 1, 2, 3]]),
    ],
    ids=["several", "repeated", "one-hot intercept", "a slope for each group", "no intercept", "cubic"],
)
def test_columns_of_a_vector(columns, plain):
    x = np.column_stack(columns)
    solution = solved(problem("mean((y - dot(w, x))**2)", {"w": {"size": x.shape[1]}}), x=x, y=Y)
    assert solution.objective == least_squares_cost(*plain)


def test_a_vector_of_residuals():
    content = problem("mean(sum((y - w * t - v)**2))", {"v": {"size": 2}, "w": {"size": 2}})
    y = np.column_stack([Y, Q])
    assert solved(content, t=T, y=y).objective == least_squares_cost(U, ONES, y=y)


def test_a_kinked_cost_from_a_given_start_with_an_offset_in_the_target():
    content = problem("mean(abs(y - a * t - b * p - c))", {"a": {"start": 1}, "b": {}, "c": {"start": 5}})
    errors = Y - cp.Variable() * U - cp.Variable() * Q - cp.Variable()
    assert solved(content, t=T, p=PRESSURE, y=Y + 1e9).objective == least(cp.mean(cp.abs(errors)))


def test_constraints_and_their_prices():
    line = cp.Variable() * U + cp.Variable()
    limits = [cp.cvar(Y - line, 0.9) <= 0, line[-1] <= 12]
    content = problem("mean(a * t + c)", "a c", "cvar(y - a * t - c, 0.9) <= 0", "a * last(t) + c <= 12")
    solution = solved(content, t=T, y=Y)
    assert solution.objective == least(cp.mean(line), *limits)
    prices = [row["price"] for row in solution.constraints]
    assert prices == pytest.approx([limit.dual_value for limit in limits], rel=1e-3)


def test_bounds_on_the_slope_and_on_the_intercept():
    def bounded(slope, intercept):
        return solved(problem("mean((y - a * t - c)**2)", {"a": slope, "c": intercept}), t=T, y=Y)

    assert bounded({"upper": 0.3}, {}).objective == least_squares_cost(ONES, y=Y - 0.3 * U)
    assert bounded({}, {"lower": -1e10, "upper": 1e10}).objective == least_squares_cost(U, ONES)
    held = bounded({}, {"lower": 0})
    assert held.objective == least_squares_cost(T) and 0 <= held.x["c"] < 1e-6 and not held.constraints


def test_a_peak_on_a_slope_in_unix_time():
    def errors(x):
        return y - x[0] * U - x[1] - x[2] * np.exp(-(((U - x[3]) / x[4]) ** 2))

    y = Y - 0.3 * Q + 4 * np.exp(-(((U - 6) / 2) ** 2))
    variables = {"a": {}, "c": {}, "h": {"start": 1}, "at": {}, "width": {"start": 3}}
    content = problem("mean((y - a * t - h * exp(-((t - at) / width)**2) - c)**2)", variables)
    solution, best = solved(content, "shifted-penalty", t=T, y=y), least_squares(errors, [0.5, 7, 4, 6, 2])
    assert solution.objective == pytest.approx(2 * best.cost / COUNT, rel=1e-6)
    assert solution.x["at"] - EPOCH == pytest.approx(best.x[3], abs=1e-4)


def test_an_answer_that_rounding_spoils_is_said_to_be():
    t = 1.6e18 + 256 * np.arange(COUNT)
    y = 1000 * np.arange(COUNT) + RNG.normal(size=COUNT)
    content, columns = with_data(problem("mean((y - a * t - c)**2)", "a c"), t=1e-2 * t, y=y)
    assert "large offset" in quasigrad.solve(content, data=columns).warnings[0]


def test_a_variance_needs_no_intercept():
    content = problem("mean((y - a * t - b * p - mean(y - a * t - b * p))**2)", "a b")
    assert solved(content, t=T, p=PRESSURE, y=Y).objective == least_squares_cost(U, Q, ONES)


def test_a_stall_names_a_column_whose_offset_stays():
    content, columns = with_data(problem("mean((y - exp(g) * t - c)**2)", "g c"), t=T, y=Y)
    solution = quasigrad.solve(content, "shifted-penalty", data=columns)
    assert solution.status == "stalled" and "from 't'" in solution.warnings[-1]


@pytest.mark.parametrize(
    ("line", "slopes"), [("v[g] + w[0] * t", U), ("v[g] + w[g] * t", GROUPS * U[:, None])]
)
def test_intercepts_indexed_by_data(line, slopes):
    content = problem(f"mean((y - ({line}))**2)", {"v": {"size": 3}, "w": {"size": 3}})
    assert solved(content, t=T, g=GROUPS @ [0, 1, 2], y=Y).objective == least_squares_cost(slopes, GROUPS)


def test_a_matrix_of_weights():
    content = problem("mean(sum((y - W @ x)**2))", {"W": {"size": [2, 3]}})
    x, y = np.column_stack([T, PRESSURE, ONES]), np.column_stack([Y, Y**2])
    assert solved(content, x=x, y=y).objective == least_squares_cost(U, Q, ONES, y=y)
