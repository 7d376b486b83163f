"""Plateaus, bad valleys and costs that level out: what is claimed of them must be true."""

import numpy as np
import pytest
from frozen.known import problem, with_data
from scipy.optimize import least_squares

import quasigrad
from quasigrad.penalties.frozen.instance import Instance, Records
from quasigrad.penalties.frozen.names import METHOD_NAMES
from quasigrad.penalties.frozen.ranges import cost_floor
from quasigrad.services.daemon.solver import solve_apart
from quasigrad.stream.freeze import certify
from quasigrad.stream.result import History

T = np.linspace(1, 10, 30)
SATURATING, PEAK, DECAY = "a * (1 - exp(-b * t))", "a * exp(-((t - b) / c)**2)", "c + a * exp(-t / b)"
TRUTHS = {SATURATING: [200, 0.5], PEAK: [3, 6, 1], DECAY: [60, 3, 20], "a * t / (b + t)": [20, 3]}


def fit(curve, start):
    """The problem, its columns, and the least cost, which SciPy finds from the true parameters."""

    def heights(x):
        return eval(curve, dict(zip("abc", x, strict=False), t=T, exp=np.exp))

    y = heights(TRUTHS[curve])
    y = y + 0.02 * y.std() * np.random.default_rng(0).normal(size=len(T))
    variables = {name: {"start": value} for name, value in zip("abc", start, strict=False)}
    best = 2 * least_squares(lambda x: heights(x) - y, TRUTHS[curve], xtol=1e-14).cost / len(T)
    return *with_data(problem(f"mean((y - ({curve}))**2)", variables), t=T, y=y), pytest.approx(best)


@pytest.mark.parametrize("method", METHOD_NAMES[1:])
@pytest.mark.parametrize(("curve", "start"), [(SATURATING, [1, 60]), (DECAY, [1, 0.01, 1])])
def test_every_method_leaves_a_saturated_exponential(curve, start, method):
    content, columns, best = fit(curve, start)
    solution = quasigrad.solve(content, method, data=columns)
    assert (solution.status, solution.objective, solution.warnings) == ("converged", best, [])


@pytest.mark.parametrize("method", ["shifted-penalty", "morrison-c", "adaptive-cg"])
@pytest.mark.parametrize(
    ("curve", "start"),
    [(PEAK, [1, 1e4, 1e-3]), (PEAK, [1, 1, 0.1]), ("a * t / (b + t)", [1, -20])],
    ids=["a peak that misses", "a peak on one record", "a valley to infinity"],
)
def test_a_plateau_is_never_called_converged(curve, start, method):
    content, columns, best = fit(curve, start)
    solution = quasigrad.solve(content, method, data=columns)
    if solution.objective != best:
        assert solution.status == "stalled" and "plateau" in solution.warnings[0]
    assert (solution.status == "converged") == (solution.objective == best)


@pytest.mark.parametrize("method", ["shifted-penalty", "adaptive-cg"])
def test_a_wild_start_is_left(method):
    content, columns, best = fit(DECAY, [1e8, 1e10, -1e8])
    content["variables"]["b"]["lower"] = 1
    solution = quasigrad.solve(content, method, data=columns)
    assert (solution.status, solution.objective) == ("converged", best)


@pytest.mark.parametrize(
    "cost",
    ["mean((y - a * b * t)**2)", "mean((y - a * b * t / 1e9)**2)", "mean((y - a**3 * t - b * (t - t))**2)"],
)
def test_a_spare_variable_is_no_plateau(cost):
    content, columns = with_data(problem(cost, {"a": {"start": 1}, "b": {"start": 1}}), t=T, y=T**2)
    solution = quasigrad.solve(content, "shifted-penalty", data=columns)
    assert (solution.status, solution.warnings) == ("converged", [])
    assert solution.objective == pytest.approx(np.linalg.lstsq(T[:, None], T**2)[1][0] / len(T))


def test_a_plateau_that_no_start_beats_is_the_answer_with_a_warning():
    y = np.append(6.0, np.full(len(T) - 1, 5.0))  # a rise can only fit this worse than a level does
    variables = {"a": {"lower": 0, "start": 1}, "b": {"lower": 0, "start": 1}}
    content, columns = with_data(problem(f"mean((y - {SATURATING})**2)", variables), t=T, y=y)
    solution = quasigrad.solve(content, data=columns)
    assert (solution.status, solution.objective) == ("converged", pytest.approx(y.var()))
    assert "plateau, where b can change" in solution.warnings[0]


@pytest.mark.parametrize("method", ["auto", "morrison-b", "adaptive-cg"])
@pytest.mark.parametrize(
    "cost",
    [
        "x**-0.05 + (y / x - 2)**2",
        "(x**0.95 + 1) / x + (y - 1)**2 - y",  # no floor can be read from this formula
        "1 / log(1 + x) + (y - x)**2 / x**2",
    ],
)
def test_a_cost_that_levels_out_is_not_unbounded(cost, method):
    solution = quasigrad.solve(problem(cost, {"x": {"lower": 1}, "y": {}}), method, budget=1500)
    assert solution.status != "unbounded" and not any("limit" in each for each in solution.warnings)


@pytest.mark.parametrize(
    "content",
    [
        problem("(y - 1)**2 - log(x)", {"x": {"lower": 1}, "y": {}}),
        problem("-x**0.1", {"x": {"lower": 1}}),
        problem("-x", {"x": {"lower": 1}, "y": {}}, "x <= sqrt(y)"),
    ],
)
def test_a_slow_fall_without_end_is_unbounded(content):
    assert quasigrad.solve(content).status == "unbounded"


@pytest.mark.parametrize(
    ("cost", "floor"),
    [
        ("mean((y - x * t)**2) - 3", -3),
        ("log(1 + x**2) + mean(t * abs(y)) - 2 * sin(x)", -2),
        ("-1 / p + sum(sigmoid([1, 2] * x)) - tanh(y)", -1.5),
        ("max(x, -4) + where(x > y, p**-0.5, 7) + norm([1, 2] * p) * x**4", -4),
        ("cvar(t * p, 0.5) - exp(-p)", 2 - np.exp(-2)),
        ("x**3", -np.inf),
        ("log(x**2)", -np.inf),
        ("1 / x", -np.inf),
        ("mean((t - 2) * x**2)", -np.inf),
    ],
)
def test_the_floor_of_a_cost(cost, floor):
    stated = quasigrad.Problem(problem(cost, {"x": {}, "y": {}, "p": {"lower": 2}}, data={"t": "t"}))
    instance = Instance(stated, Records(T[:, None], None, T[-1:], len(T)), stated.cost, [], {})
    with np.errstate(all="ignore"):
        assert cost_floor(instance) == pytest.approx(floor)


def decay_history():
    content, columns, best = fit(DECAY, [50, 2, 10])
    content["variables"]["b"]["lower"] = 0.1
    rows = np.column_stack([columns["t"], columns["y"]])
    return quasigrad.Problem(content), History(rows, np.ones(len(T)), True, rows[-1], len(T)), best


@pytest.mark.parametrize("wild", [(1e8, 1e8, -1e8), (1e200, -1e-200, 0)])
def test_a_wild_iterate_does_not_narrow_a_certificate(wild):
    stated, history, best = decay_history()
    facts = certify(stated, history, dict(zip("abc", wild, strict=True)))
    assert facts["optimum"] == best and facts["better"] and not facts["is_bound"]
    assert "best local optimum found" in facts["summary"] and "frozen optimum" not in facts["summary"]


def test_an_iterate_in_a_valley_that_restarts_miss_is_kept():
    stated = quasigrad.Problem(problem("x**2 / (1 + x**2) - 2 * exp(-(x - 5000)**2)", "x"))
    history = History(np.zeros((0, 0)), np.zeros(0), True, np.zeros(0), 1)
    assert certify(stated, history, {"x": 5000.5})["optimum"] == pytest.approx(-1)


def test_the_daemon_certifies_widely_whatever_the_method():
    variables = {"x": {"lower": -3, "upper": 3, "start": 1}}
    stated = quasigrad.Problem(problem("(x**2 - 1)**2 + x / 2", variables))
    history = History(np.zeros((0, 0)), np.zeros(0), True, np.zeros(0), 1)
    worse, _, best = np.sort(np.roots([4, 0, -4, 0.5]).real)[::-1]
    reply = solve_apart(stated, history, "penalty", {"x": worse})
    assert reply["certificate"]["optimum"] == pytest.approx((best**2 - 1) ** 2 + best / 2)
    assert reply["result"]["x"]["x"] == pytest.approx(worse) and not reply["certificate"]["better"]
