import numpy as np
import pytest

from quasigrad import Problem
from quasigrad.problem import graph
from quasigrad.problem.evaluate import Linearization, evaluate
from quasigrad.problem.given import GivenLayout
from quasigrad.problem.native.library import load

UNARY = ["abs({})", "exp(tanh({}))", "log(1 + ({})**2)", "sqrt(1 + abs({}))", "sin({})", "cos({})", "-({})"]
UNARY += ["tan(sigmoid({}))", "softplus({})", "(1 + abs({}))**0.75", "tanh({})**3"]
BINARY = ["({} + {})", "({} - {})", "({} * {})", "({} / (2 + sin({})))", "max({}, {})", "min({}, {})"]
BINARY += [
    "huber({}, 0.5 + abs({}))",
    "(2 + sin({}))**tanh({})",
    "where({0} < {1}, {0} * 2, log({0} - {1} + 1))",
]
REDUCING = ["sum({})", "norm({})", "max({})", "min({})", "({})[1]", "sum(({})[1:])", "dot({}, c)"]


def random_formula(rng, depth, vector):
    if depth == 0:
        return rng.choice(
            ["v", "u[1:]", "u[::-1][:3]", "c", "d"] if vector else ["s", "v[2]", "u[0]", "0.7", "e"]
        )
    kind = rng.integers(3)
    if kind == 0:
        return rng.choice(UNARY).format(random_formula(rng, depth - 1, vector))
    if kind == 1 and not vector:
        return rng.choice(REDUCING).format(random_formula(rng, depth - 1, True))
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
            "variables": {"s": {}, "v": {"size": 3}, "u": {"size": 4}},
            "data": {"e": "e", "d": ["f", "e", "g"]},
            "parameters": {"c": [0.3, -1.1, 0.6]},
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


def test_generated_code_agrees_with_numpy_on_random_formulas():
    rng = np.random.default_rng(99)
    formulas = [random_formula(rng, 3, index % 2) for index in range(6)]
    formulas += [form.format("v") for form in UNARY + REDUCING] + [form.format("v", "d") for form in BINARY]
    problem, bodies = bodies_of(formulas)
    layout = GivenLayout(problem)
    module = layout.module()
    module.add_sums("terms", bodies, (), {graph.VARIABLE: problem.size})
    x, rows, weights = rng.normal(size=problem.size), rng.normal(size=(5, 3)), rng.random(5)
    values, jacobian = numpy_linearization(problem, bodies, x, rows, weights)
    out, given, work = np.zeros(values.size + jacobian.size), layout.array(), np.zeros(module.work)
    library = load(module.source(), module.names)
    assert library.bind("terms", x, given, x, rows, weights, 5, out, work)() == 5
    np.testing.assert_allclose(out / weights.sum(), np.r_[values, jacobian.ravel()], rtol=1e-10, atol=1e-12)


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
