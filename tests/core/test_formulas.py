import json
import math

import numpy as np
import pytest

from quasigrad import Problem, ProblemError
from quasigrad.problem import graph
from quasigrad.problem.evaluate import evaluate

V = np.array([1.0, -2.0, 3.0])
BASE = {
    "variables": {"x": {"start": 2}, "v": {"size": 3, "start": list(V)}, "u": {"size": 2}},
    "data": {"usage": "Usage"},
    "parameters": {"price": 1.5},
}


def value_of(problem):
    column = np.array([[1.0], [2], [3], [10]])
    inputs = {graph.VARIABLE: problem.start, graph.CONSTANT: problem.constants, graph.COLUMN: column}
    return evaluate([problem.cost], inputs | {graph.NEWEST: column[-1], graph.STEP: np.array([4.0])})[
        0
    ].item()


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("-x**2", -4),
        ("-2**2 + x", -2),
        ("x**-1", 0.5),
        ("x**3**2", 512),
        ("8 / x / 2 - 1 - 1", 0),
        ("1_000.5e-1 + .5 + 2. * x", 104.55),
        ("(x +  # a comment\n price)", 3.5),
        ("v[-1] + sum(v[:2]) + sum((v * v)[::2])", 12),
        ("max(v) + min(v) + max(x, 0, 5) + min(x, 7)", 8),
        ("dot([1, 0, -1], v) + norm(v)**2", 12),
        ("sum(where(v > 0, v, 10))", 14),
        ("huber(x, 1) + huber(x, 3)", 3.5),
        ("sigmoid(x) + softplus(x) + pi", 1 / (1 + math.exp(-2)) + math.log(1 + math.exp(2)) + math.pi),
        ("mean(usage * x) + last(usage) + k", 22),
        ("cvar(usage, 0.625) + x", (10 + 0.5 * 3) / 1.5 + 2),
        ("mean((usage - mean(usage))**2) * x", 25),
        ("mean(usage * v)[1]", -8),
    ],
)
def test_formulas_mean_what_they_would_in_python(formula, expected):
    assert value_of(Problem(BASE | {"minimize": formula})) == pytest.approx(expected)


@pytest.mark.parametrize("name", ["E", "I", "pi", "k", "lambda", "np", "in", "max", "température"])
def test_any_name_keeps_the_users_meaning(name):
    problem = Problem({"minimize": f"max({name}, 0) * 2", "variables": {name: {"start": 7}}})
    assert value_of(problem) == 14


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"minimize": "x^2"}, ["minimize", "character 2", "**"]),
        ({"minimize": "prize * x"}, ["'prize'", "Did you mean 'price'"]),
        ({"minimize": "sqr(x)"}, ["Did you mean 'sqrt'"]),
        ({"minimize": "usage - x"}, ["mean(", "cvar(", "last("]),
        ({"minimize": "2 x"}, ["* for a product"]),
        ({"minimize": "(x + 1"}, ["')'", "ends"]),
        ({"minimize": "v"}, ["vector of size 3"]),
        ({"minimize": "sum(v + u)"}, ["sizes 2 and 3"]),
        ({"minimize": "v[3]"}, ["from 0 to 2"]),
        ({"minimize": "sum(v[2:1])"}, ["empty"]),
        ({"minimize": "np.exp(x)"}, ["no prefix"]),
        ({"minimize": "__import__('os')"}, ["no function"]),
        ({"minimize": "cvar(usage - x, 95)"}, ["level", "0.95"]),
        ({"minimize": "-cvar(usage - x, 0.9)"}, ["-cvar(-e, level)"]),
        ({"minimize": "x +\n  1e999"}, ["line 2", "too large"]),
        ({"subject_to": ["x >= 0", "0 <= x <= 1"]}, ["subject_to[1]", "two constraints"]),
        ({"subject_to": ["x < 1"]}, ["<="]),
        ({"subject_to": ["x = 1"]}, ["=="]),
        ({"maximize": "x"}, ["exactly one"]),
        ({"minimise": "x"}, ["Did you mean 'minimize'"]),
        ({"variables": {"x": {"lowr": 0}}}, ["variables.x.lowr", "Did you mean 'lower'"]),
        ({"variables": {"x": {"min": 0}}}, ["Did you mean 'lower'"]),
        ({"variables": {"x": {"lower": 2, "upper": 1}}}, ["variables.x", "no value lies"]),
        ({"variables": {"x": {"start": [1, 2]}}}, ["size = 2"]),
        ({"variables": {"x": 3}}, ["a variable is a table"]),
        ({"variables": {"x": {}, "subject_to": ["x >= 0"]}}, ["above the first table"]),
        ({"parameters": {"x": 1}}, ["already declared"]),
        ({"parameters": {"price": "1"}}, ["parameters.price", "without quotes"]),
        ({"parameters": {"price": math.nan}}, ["nan"]),
        ({"stream": {"window": 5, "half_life": 5}}, ["not both"]),
        ({"method": {"step": "1 / x"}}, ["method.step", "'x'"]),
        ({"minimize": "(" * 500 + "x" + ")" * 500}, ["limit of 100"]),
        ({"minimize": "-" * 5000 + "x"}, ["limit of 100"]),
        ({"minimize": "x+" * 200_000 + "x"}, ["limit is 200,000"]),
        ({"variables": {"x": {"size": 10**9}}}, ["variables.x.size", "100000"]),
    ],
)
def test_a_wrong_problem_gets_the_place_the_cause_and_the_mend(changes, words):
    with pytest.raises(ProblemError) as caught:
        Problem(BASE | {"minimize": "x"} | changes)
    assert all(word in str(caught.value) for word in words), caught.value


def test_broken_toml_names_the_file_and_shows_the_line(tmp_path):
    path = tmp_path / "plan.toml"
    path.write_text("minimize = x**2\n")
    with pytest.raises(ProblemError, match=r"(?s)plan\.toml.*line 1.*minimize = x\*\*2"):
        Problem(path)


def test_a_very_long_sum_is_ordinary():
    formula = " + ".join(f"{index} * x" for index in range(5000))
    assert value_of(Problem(BASE | {"minimize": formula})) == 5000 * 4999


def test_a_problem_survives_json_with_infinite_bounds():
    problem = Problem({"minimize": "sum(v)", "variables": {"v": {"size": 2, "lower": [0, -math.inf]}}})
    assert Problem(json.loads(json.dumps(problem.to_dict(), allow_nan=False))).spec == problem.spec


@pytest.mark.parametrize(
    ("constraint", "projected"),
    [
        ("price * sum(v) / 2 == x", True),
        ("sum(v) == last(usage)", True),
        ("abs(v[1:] - v[:-1]) <= 1", True),
        ("min(v) >= x", True),
        ("1 >= 2 * norm(v - 1)", True),
        ("dot(v, v) <= 4", True),
        ("sum(abs(v)) - 1 <= 0", True),
        ("norm(v) >= 1", False),
        ("norm(v) <= x", False),
        ("x * v[0] <= 1", False),
        ("mean(usage) <= x", False),
    ],
)
def test_constraints_with_an_exact_projection_are_recognised(constraint, projected):
    assert Problem(BASE | {"minimize": "x", "subject_to": [constraint]}).constraints[0].projected is projected
