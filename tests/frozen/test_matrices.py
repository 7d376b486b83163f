"""Solves with matrices and indices, against SciPy and closed forms."""

import numpy as np
import pytest
from scipy.optimize import linprog, minimize
from scipy.special import logsumexp

import quasigrad

COSTS = np.array([[4.0, 6, 9], [5, 3, 7]])
TRANSPORT = {
    "minimize": "sum(costs * X)",
    "subject_to": ["X @ [1, 1, 1] <= supply", "[1, 1] @ X >= demand", "cumsum(X[1])[:2] <= [10, 18]"],
    "variables": {"X": {"size": [2, 3], "lower": 0}},
    "parameters": {"costs": COSTS, "supply": [40, 30], "demand": [15, 25, 20]},
}


def least_transport_cost():
    rows = [*np.kron(np.eye(2), np.ones(3)), *-np.kron(np.ones(2), np.eye(3)), *np.tri(6)[3:5] - np.tri(6)[2]]
    return linprog(COSTS.ravel(), rows, [40, 30, -15, -25, -20, 10, 18]).fun


def test_a_transport_problem_is_solved_and_known_to_be_convex():
    solution = quasigrad.solve(TRANSPORT)
    assert (solution.status, solution.is_bound) == ("converged", True)
    assert solution.objective == pytest.approx(least_transport_cost(), rel=1e-7)


def test_its_rows_are_projected_in_a_stream():
    optimizer = quasigrad.Optimizer(TRANSPORT)
    optimizer.step(200)
    result = optimizer.result()
    assert all(constraint["projected"] for constraint in result.constraints)
    assert result.objective == pytest.approx(least_transport_cost(), rel=1e-3)


def test_multinomial_regression():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(300, 2))
    kind = np.argmax(features @ rng.normal(size=(2, 3)) + rng.gumbel(size=(300, 3)), axis=1)
    problem = {
        "minimize": "mean(logsumexp(scores) - scores[kind]) + 0.01 * sum(W**2)",
        "definitions": {"scores": "W @ features"},
        "variables": {"W": {"size": [3, 2]}},
        "data": {"features": ["a", "b"], "kind": "kind"},
    }

    def cost(w):
        scores = features @ w.reshape(3, 2).T
        return np.mean(logsumexp(scores, axis=1) - scores[np.arange(300), kind]) + 0.01 * w @ w

    solution = quasigrad.solve(problem, data={"a": features[:, 0], "b": features[:, 1], "kind": kind})
    assert solution.is_bound
    np.testing.assert_allclose(solution.x["W"], minimize(cost, np.zeros(6)).x.reshape(3, 2), atol=1e-4)


def test_optimal_control_shares_the_definitions_and_the_matrices():
    """Moving a unit mass by 1 in unit time, from rest to rest, takes 12 units of squared force."""
    problem = {
        "minimize": "integral(effort)",
        "subject_to": ["final(z) == [1, 0]"],
        "definitions": {"effort": "weights[t >= 2] * push**2", "drift": "A @ z"},
        "parameters": {"A": [[0, 1], [0, 0]], "weights": [1, 100]},
        "control": {
            "horizon": 1,
            "states": {"z": {"size": 2, "initial": 0, "rate": "drift + [0, push]"}},
            "controls": {"push": {}},
        },
    }
    assert quasigrad.solve(problem).objective == pytest.approx(12, rel=1e-3)
