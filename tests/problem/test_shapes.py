"""Formulas with matrices, indices and conditions, against the same text evaluated by NumPy."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp

import quasigrad
from quasigrad import Problem, ProblemError
from quasigrad.problem import graph
from quasigrad.problem.definitions import outputs_of_record, outputs_of_rows
from quasigrad.problem.evaluate import evaluate

PARAMETERS = {"A": [[1, -2, 0.5], [4, 0, 3]], "order": [2, 0, 0], "n": 1}
BASE = {
    "minimize": "x",
    "variables": {"x": {}, "v": {"size": 3}, "M": {"size": [3, 3]}},
    "data": {"i": "i", "u": "u", "pair": ["a", "b"]},
    "parameters": PARAMETERS,
}
ROWS = np.array([[0, 1.5, 1, 0], [2, -7.25, 1, 1], [1, 4, 2, 0]])


def defined(formula, rows, x):
    return outputs_of_rows(Problem(BASE | {"definitions": {"y": formula}}), rows, x)["y"]


@pytest.mark.parametrize(
    "formula",
    [
        *("A @ v", "v @ M", "v @ v", "A @ M", "v @ M @ v", "dot(A, v)", "pair @ A", "M[:, :1] @ M[:1]"),
        *("M * v - x", "M[:, 1:2] + v", "sum(M) + max(M) - min(A)", "norm(M)", "abs(M)[1:, ::-1]"),
        *("M[1]", "M[-1, 0]", "M[:, n]", "M[1][2]", "v[order]", "M[order, order]", "M[order]", "v[n - 2]"),
        *("v[i]", "M[i]", "M[i, 2 - i]", "M[1:, i]", "M[i, ::2]", "M[pair]", "M[pair, i]", "M[:, pair]"),
        *("exp(v * x)[i]", "(M @ v)[i]", "(A @ v)[1]", "v[pair][1]", "v[order[i]]", "v[(i + 2) % 3]"),
        *("cumsum(v)", "cumsum(M)", "cumsum(v)[i]", "logsumexp(1000 * v)", "logsumexp(M)", "logsumexp(x)"),
        *("floor(u)", "u // 2", "u % -2", "v % x", "(u > v) * v", "where(i, v, M)", "2 * (0 < i < 2)"),
    ],
)
def test_a_formula_means_what_it_does_in_numpy(formula):
    points = np.random.default_rng(0).normal(size=(len(ROWS), 13))
    functions = vars(np) | {"logsumexp": logsumexp, "norm": np.linalg.norm}
    expected = []
    for (i, u, *pair), x in zip(ROWS, points, strict=True):
        names = {
            "x": x[0],
            "v": x[1:4],
            "M": x[4:].reshape(3, 3),
            "i": int(i),
            "u": u,
            "pair": np.int64(pair),
        }
        expected.append(eval(formula, functions, names | {key: np.array(v) for key, v in PARAMETERS.items()}))
    np.testing.assert_allclose(defined(formula, ROWS, points), np.array(expected, float), strict=True)


def test_lists_hold_formulas():
    x = np.arange(13.0)
    assert defined("[u, v[1] + 1, -2, i > 0][::-1]", ROWS[:1], x).tolist() == [[0, -2, 3, 1.5]]
    assert defined("[v, [1, x, u]] @ v", ROWS[:1], x).tolist() == [[14, 5.5]]


def test_outputs_are_those_that_the_record_allows():
    definitions = {"own": "v[:2] + k", "high": "u > 0", "chosen": "v[i] > 0", "average": "mean(u)"}
    problem, x = Problem(BASE | {"definitions": definitions}), np.arange(13.0)
    assert outputs_of_record(problem, ROWS[0], x, 5) == {"own": [6, 7], "high": 1, "chosen": 1}
    assert outputs_of_record(problem, np.array([3, np.nan, 0, 0]), x) == {"own": [2, 3]}


@pytest.mark.parametrize("method", ["auto", "quasi-gradient", "solve"])
def test_a_record_whose_index_is_out_of_range_is_set_aside(method):
    rng = np.random.default_rng(0)
    index = rng.choice([0, 1, 2, 3, -1, 0.5, 1e20], 6000, p=[0.3, 0.3, 0.3, *[0.025] * 4])
    good = np.isin(index, [0, 1, 2])
    data = {"i": index, "u": np.where(good, index, 100) + rng.normal(0, 0.1, len(index))}
    problem = {
        "minimize": "mean((v[i] - u)**2)",
        "variables": {"v": {"size": 3}},
        "data": {"i": "i", "u": "u"},
    }
    if method == "solve":
        result = quasigrad.solve(problem, data=data)
    else:
        optimizer = quasigrad.Optimizer(problem | {"method": {"name": method}})
        optimizer.learn_many(data)
        result = optimizer.result()
    assert result.records == good.sum()
    np.testing.assert_allclose(result.x["v"], [data["u"][index == at].mean() for at in range(3)], atol=0.03)


def test_matrices_and_names_in_results():
    variables = {"M": {"size": [2, 2], "upper": [[1, 2], [3, 9]]}, "s": {"names": ["low", "high"]}}
    problem = Problem({"minimize": "sum((M - 5)**2) + sum((s - M[1])**2)", "variables": variables})
    x = quasigrad.solve(problem).x
    np.testing.assert_allclose(x["M"], [[1, 2], [3, 5]], atol=1e-5)
    np.testing.assert_allclose(problem.flat(x), [1, 2, 3, 5, 3, 5], atol=1e-5)
    assert problem.labels("M")[1:3] + problem.labels("s") == ["M[0, 1]", "M[1, 0]", "s[low]", "s[high]"]
    assert Problem(problem.to_dict()).spec == problem.spec
    assert repr(problem) == "<Problem: minimize sum((M - 5)**2) + sum((s - M[1])**2) over M[2, 2], s[2]>"


def test_var_and_std_divide_by_the_count():
    problem = Problem(BASE | {"minimize": "var(2 * u) + 10 * std(pair)[0]"})
    inputs = {graph.COLUMN: ROWS, graph.CONSTANT: problem.constants}
    value = evaluate([problem.cost], inputs)[0].item()
    assert value == pytest.approx(np.var(2 * ROWS[:, 1]) + 10 * np.std(ROWS[:, 2]))


def test_what_a_notebook_has_at_hand_is_taken():
    frame = pd.DataFrame({"a": [1.0, 2], "b": [3.0, 5]})
    notebook = {
        "minimize": "mean(dot(w, r)) + w @ S @ w + dot(m, w)",
        "variables": {"w": {"size": np.int64(2), "names": frame.columns, "lower": -frame.max()}},
        "data": {"r": frame.columns},
        "parameters": {"m": frame.mean(), "S": frame.cov()},
        "stream": {"window": np.int32(5)},
    }
    assert Problem(notebook).to_dict() == notebook | {
        "variables": {"w": {"size": 2, "names": ["a", "b"], "lower": [-2, -5]}},
        "data": {"r": ["a", "b"]},
        "parameters": {"m": [1.5, 4], "S": [[0.5, 1], [1, 2]]},
    }


def test_doubtful_indices_get_a_warning():
    assert "lag(" in Problem(BASE | {"minimize": "mean((x * u[-1] - u)**2)"}).warnings[0]
    assert not Problem(BASE | {"minimize": "mean(x * u[-1])", "data": {"u": ["u"]}}).warnings
    crossed = {
        "variables": {"v": {"names": ["b", "a"]}},
        "data": {"i": {"column": "i", "levels": ["a", "b"]}},
    }
    assert "another order" in Problem(crossed | {"minimize": "mean(v[i])"}).warnings[0]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"minimize": "sum(v @ A)"}, ["vector of size 3", "2 by 3 matrix"]),
        ({"minimize": "sum(A + M)"}, ["2 by 3 matrix", "3 by 3 matrix"]),
        ({"minimize": "sum(x @ v)"}, ["Write *"]),
        ({"minimize": "v[0, 1]"}, ["one index too many"]),
        ({"minimize": "v[x]"}, ["cannot depend on the unknowns"]),
        ({"minimize": "v[n + 2]"}, ["from 0 to 2"]),
        ({"minimize": "v[0.5]"}, ["whole number"]),
        ({"minimize": "sum(v[n:])"}, ["ends of a slice"]),
        ({"minimize": "sum([v, 1])"}, ["cannot hold both"]),
        ({"minimize": "sum([M, M])"}, ["three dimensions"]),
        ({"minimize": "oops + u * sinh(x)"}, ["no function 'sinh'", "The functions are"]),
        ({"minimize": "mean(x * lead(u, 1))"}, ["no function 'lead'", "The functions are"]),
        ({"minimize": "mean(x * shift(u, 1))"}, ["lag(a, 1)"]),
        ({"minimize": "mean(v[hour(u)])"}, ["on its own"]),
        ({"minimize": "mena(u)"}, ["Did you mean 'mean'"]),
        ({"definitions": {"a": "b", "b": "x"}}, ["definitions.a", "above this formula"]),
        ({"definitions": {"v": "x"}}, ["already declared"]),
        ({"parameters": {"A": [[1, 2], [3]]}}, ["parameters.A", "same length"]),
        ({"parameters": {"A": np.zeros((1000, 1000))}}, ["parameters.A", "100,000"]),
        ({"variables": {"x": {"size": [1000, 1000]}}}, ["variables.x.size", "100000"]),
        ({"variables": {"x": {"size": [2, 2], "start": [1, 2, 3, 4]}}}, ["size = 4"]),
        ({"variables": {"x": {"size": 3, "names": ["a", "b"]}}}, ["size 2"]),
        ({"variables": {"x": {"size": [1000, 1]}}, "minimize": "sum(x * x[:, 0])"}, ["100,000 entries"]),
        ({"variables": {"x": {"size": [300, 300]}}, "minimize": "sum(x @ x)"}, ["10,000,000"]),
    ],
)
def test_wrong_shapes_and_names_are_refused(changes, words):
    with pytest.raises(ProblemError) as caught:
        Problem(BASE | changes)
    assert all(word in str(caught.value) for word in words), caught.value


@pytest.mark.parametrize("opening", ["(", "abs(", "[", "order["])
def test_the_deepest_nesting_that_is_allowed_parses(opening):
    closing = {"[": "][0]", "order[": "]"}.get(opening, ")")
    assert Problem(BASE | {"minimize": f"x + {opening * 100}0{closing * 100}"}).cost.size == 1


def test_a_solve_passes_the_warnings_on():
    problem = {"minimize": "mean((x * u[-1] - u)**2)", "variables": {"x": {}}, "data": {"u": "u"}}
    assert "lag(" in quasigrad.solve(problem, data={"u": [1.0, -1, 1]}).warnings[0]
    assert "lag(" in quasigrad.Optimizer(problem | {"method": {"name": "gradient"}}).result().warnings[0]
