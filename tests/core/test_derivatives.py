import numpy as np
import pytest

from quasigrad import Problem
from quasigrad.penalties.frozen.curvature import Hessian
from quasigrad.problem import derivatives, graph
from quasigrad.problem.evaluate import Linearization, evaluate
from quasigrad.problem.given import GivenLayout
from quasigrad.problem.native.library import interpreted, load

UNARY = ["abs({})", "exp(tanh({}))", "log(1 + ({})**2)", "sqrt(1 + abs({}))", "sin({})", "cos({})", "-({})"]
UNARY += ["tan(sigmoid({}))", "softplus({})", "(1 + abs({}))**0.75", "tanh({})**3"]
BINARY = ["({} + {})", "({} - {})", "({} * {})", "({} / (2 + sin({})))", "max({}, {})", "min({}, {})"]
BINARY += [
    "huber({}, 0.5 + abs({}))",
    "(2 + sin({}))**tanh({})",
    "where({0} < {1}, {0} * 2, log({0} - {1} + 1))",
]
REDUCING = ["sum({})", "norm({})", "max({})", "min({})", "({})[1]", "sum(({})[1:])", "dot({}, c)"]
REDUCING += ["logsumexp({})", "({})[n]", "sum(({})[places][:2])", "({} @ M @ v)", "(M * {})[n, 1]"]
UNARY += ["(({}) % (7 + s))", "(floor(e) + e // 0.3 + ({0}) * (0 < e < 1 or not {0} > 0))"]
# Each takes a vector of three, and gives one.
MIXING = ["(M @ {})", "({} @ M)", "(C @ ({}))", "cumsum({})", "({})[places]", "({})[[2, 0, 0]]"]
MIXING += ["[s, e, sum({})]", "(M * {})[n]", "(M @ [{}, c, v])[:, n]", "([{}, d] @ M)[1]", "(C[places] @ {})"]


def random_formula(rng, depth, vector):
    if depth == 0:
        return rng.choice(
            ["v", "u[1:]", "u[::-1][:3]", "c", "d", "M[n]", "u[places]"]
            if vector
            else ["s", "v[2]", "u[0]", "0.7", "e", "u[n + 1]"]
        )
    kind = rng.integers(3)
    if kind == 0:
        return rng.choice(UNARY).format(random_formula(rng, depth - 1, vector))
    if kind == 1 and not vector:
        return rng.choice(REDUCING).format(random_formula(rng, depth - 1, True))
    if kind == 1:
        return rng.choice(MIXING).format(random_formula(rng, depth - 1, True))
    sides = [
        random_formula(rng, depth - 1, vector),
        random_formula(rng, depth - 1, vector and rng.random() < 0.5),
    ]
    return rng.choice(BINARY).format(*rng.permutation(sides))


def bodies_of(formulas):
    """A problem that averages each formula, and the graphs under those means."""
    problem = Problem(
        {
            "minimize": "s",
            "subject_to": [f"mean({formula} + 0 * e) <= 0" for formula in formulas],
            "variables": {"s": {}, "v": {"size": 3}, "u": {"size": 4}, "M": {"size": [3, 3]}},
            "data": {"e": "e", "d": ["f", "e", "g"]},
            "parameters": {"c": [0.3, -1.1, 0.6], "C": [[0.2, 0, 1], [-1, 0.5, 0.4], [0.1, 0.9, -0.3]]},
            "definitions": {"places": "floor(10 * d) % 3", "n": "places[0]"},
            "method": {"name": "random-search"},  # which leaves conditions as they are written
        }
    )
    return problem, [constraint.excess.args[0].args[0] for constraint in problem.constraints]


def numpy_linearization(problem, bodies, x, rows, weights=None):
    inputs = {graph.VARIABLE: x, graph.CONSTANT: problem.constants, graph.COLUMN: rows}
    return Linearization(bodies, {graph.VARIABLE: problem.size})(inputs, weights)


@pytest.mark.parametrize("seed", range(6))
def test_derivatives_match_finite_differences_on_random_formulas(seed):
    rng = np.random.default_rng(seed)
    problem, bodies = bodies_of([random_formula(rng, 4, index % 2) for index in range(25)])
    x, rows = rng.normal(size=problem.size), rng.normal(size=(3, 3))

    def values(point):
        inputs = {graph.VARIABLE: point, graph.CONSTANT: problem.constants, graph.COLUMN: rows}
        return np.concatenate([value.mean(axis=0) for value in evaluate(bodies, inputs)])

    differences = [(values(x + step) - values(x - step)) / 2e-7 for step in 1e-7 * np.eye(problem.size)]
    _, jacobian = numpy_linearization(problem, bodies, x, rows)
    np.testing.assert_allclose(jacobian, np.transpose(differences), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_generated_code_agrees_with_numpy_and_stays_in_bounds(seed):
    rng = np.random.default_rng(seed)
    formulas = [random_formula(rng, 3, index % 2) for index in range(15)]
    with interpreted():
        assert_generated_code_agrees(*bodies_of(formulas), rng.normal(size=(3, 3)))


@pytest.mark.parametrize(
    "formulas",
    [
        [form.format("v") for form in UNARY + REDUCING] + [form.format("v", "d") for form in BINARY],
        ["norm(cumsum(v @ M)[places])", "logsumexp(M @ [M[n], v, d])", "(M @ v)[[0, 0, 2]]"],
    ],
    ids=["functions", "linear"],
)
def test_compiled_code_agrees_with_numpy(formulas):
    assert_generated_code_agrees(*bodies_of(formulas), np.random.default_rng(99).normal(size=(5, 3)))


def test_generated_code_walks_large_matrices():
    rng = np.random.default_rng(0)
    problem = Problem(
        {
            "minimize": "0",
            "subject_to": ["A @ sin(v[:40]) <= 0", "cumsum(sin(v)) <= 0"],
            "variables": {"v": {"size": 450}},
            "parameters": {"A": rng.normal(size=(30, 40))},
        }
    )
    assert_generated_code_agrees(problem, [limit.excess for limit in problem.constraints], np.zeros((1, 0)))


def assert_generated_code_agrees(problem, bodies, rows):
    layout, rng = GivenLayout(problem), np.random.default_rng(0)
    module = layout.module()
    module.add_sums("terms", bodies, (), {graph.VARIABLE: problem.size})
    x, weights = rng.normal(size=problem.size), rng.random(len(rows))
    values, jacobian = numpy_linearization(problem, bodies, x, rows, weights)
    out, given, work = np.zeros(values.size + jacobian.size), layout.array(), np.zeros(module.work)
    library = load(module.source(), module.names)
    assert library.bind("terms", x, given, x, rows, weights, len(rows), out, work)() == len(rows)
    np.testing.assert_allclose(out / weights.sum(), np.r_[values, jacobian.ravel()], rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("seed", range(4))
def test_blocks_with_known_positions_add_up_to_the_jacobian(seed):
    rng = np.random.default_rng(seed)
    problem, bodies = bodies_of([random_formula(rng, 3, True) for _ in range(25)])
    x, row = rng.normal(size=problem.size), rng.normal(size=(1, 3))
    inputs = {graph.VARIABLE: x, graph.CONSTANT: problem.constants, graph.COLUMN: row}
    for body in bodies:
        matrix, rows = np.zeros((3, problem.size)), np.arange(3)
        for leaf, down, across in derivatives.jacobian(body):
            left, right = (value[0] for value in evaluate([down, across or graph.ONE], inputs))
            if across is None:
                np.add.at(matrix, (rows, list(leaf.index)), left)
            else:
                np.add.at(matrix, (rows[:, None], list(leaf.index)), np.outer(left, right))
        np.testing.assert_allclose(matrix, numpy_linearization(problem, [body], x, row)[1], atol=1e-10)


@pytest.mark.parametrize("seed", range(4))
def test_second_derivatives_match_differences_of_the_first(seed):
    rng = np.random.default_rng(seed)
    formulas = [f"sin({rng.choice(MIXING).format(random_formula(rng, 2, True))})" for _ in range(12)]
    problem, bodies = bodies_of(formulas)
    x, rows, weights = rng.normal(size=problem.size), rng.normal(size=(4, 3)), rng.normal(size=36)
    inputs = {graph.VARIABLE: x, graph.CONSTANT: problem.constants, graph.COLUMN: rows}
    slopes = Linearization(bodies, {graph.VARIABLE: problem.size})

    def gradient(point):
        return weights @ slopes(inputs | {graph.VARIABLE: point})[1]

    differences = [(gradient(x + step) - gradient(x - step)) / 2e-7 for step in 1e-7 * np.eye(problem.size)]
    hessian = Hessian(bodies, {graph.VARIABLE: problem.size})(inputs, None, weights)
    np.testing.assert_allclose(hessian, differences, rtol=1e-4, atol=1e-4)


def test_an_indexed_term_has_no_loop_over_its_vector():
    variables = {"v": {"size": 77_777}}
    problem = Problem(
        {"minimize": "mean(exp(2 * v)[i] - v[i + 1])", "variables": variables, "data": {"i": "i"}}
    )
    module = GivenLayout(problem).module()
    module.add_sums("terms", [problem.cost.args[0]], (), {graph.VARIABLE: problem.size})
    assert module.work < 10
    assert module.source().count("for ") == 1
    assert "axpy(" not in module.source()


@pytest.mark.parametrize(
    "formula",
    ["abs(s)", "max(s, -2 * s, v[0])", "max(v)", "norm(v)", "sqrt(dot(v, v))", "-min(u)", "huber(s, 0)"],
)
def test_the_slope_at_a_kink_is_a_subgradient(formula):
    problem, bodies = bodies_of([formula])
    rows = np.zeros((1, 3))
    value, slope = numpy_linearization(problem, bodies, np.zeros(problem.size), rows)
    for point in np.random.default_rng(0).normal(size=(50, problem.size)):
        assert numpy_linearization(problem, bodies, point, rows)[0] >= value + slope @ point - 1e-12


def test_generated_source_holds_none_of_the_users_names_or_numbers():
    sources = []
    for name, number in (("boiler_gain", "0.1234"), ("other", "-77")):
        problem = Problem({"minimize": f"{number} * exp({name})", "variables": {name: {}}})
        module = GivenLayout(problem).module()
        module.add_sums("outer", [problem.cost], (), {graph.VARIABLE: 1})
        sources.append(module.source())
    assert sources[0] == sources[1]
