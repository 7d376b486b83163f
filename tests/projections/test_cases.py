import numpy as np
import pytest
from projections.random_sets import problem_of, projected, region_of
from scipy.optimize import isotonic_regression

from quasigrad.estimators.projections.region import RegionPlan, project
from quasigrad.problem.errors import ProblemError
from quasigrad.problem.given import NEWEST_AT, STEP_AT, GivenLayout


def simplex_by_sorting(point, total):
    ranked = np.sort(point)[::-1]
    return np.maximum(point - np.max((np.cumsum(ranked) - total) / np.arange(1, len(point) + 1)), 0)


@pytest.mark.parametrize(
    ("formulas", "bounds", "point", "expected"),
    [
        ([], {"lower": 0, "upper": 1}, [-1, 0.5, 2], [0, 0.5, 1]),
        (["abs(w) <= 2", "w[0] == 1"], {}, [5, 5, -5], [1, 2, -2]),
        (["sum(w) == 1"], {"lower": 0}, [-1, 2e12, 2e12 + 0.5], [0, 0.25, 0.75]),
        (["sum(w) == 1"], {"lower": 0}, [-1e100, 3e99, 1e99], [0, 1, 0]),
        (["sum(w) == 3"], {"upper": 1}, [-7, 0, 9], [1, 1, 1]),
        (["abs(sum(w)) <= 1"], {}, [-2, -1, -1], [-1, 0, 0]),
        (["norm(w[1:] - 1) <= 5"], {}, [99, 7, 9], [99, 4, 5]),
        (["sum(w**2) <= 25"], {"upper": 3}, [1e12, 0, -1e12], [3, 0, -4]),
        (["norm(3 * w - 1) <= 0"], {}, [5, -5, 0], [1 / 3] * 3),
        (["sum(abs(w - 2)) <= 0", "sum(w) == 6"], {}, [5, -5, 0], [2, 2, 2]),
        (["sum(abs(w)) <= 1"], {}, [3e12, -3e12, 1], [0.5, -0.5, 0]),
        (["sum(w) == 3", "2 * sum(w) == 6", "1e9 * sum(w) <= 3e9"], {}, [0, 0, 0], [1, 1, 1]),
        (["w[0] == w[1]", "w[1] == w[2]", "w[0] == -w[2]"], {}, [0.1, 0.7, 0.3], [0, 0, 0]),
        (["w[0] + w[1] == 2", "w[0] + 1.00001 * w[1] == 2.00001"], {}, [9, 0, 0], [1, 1, 0]),
        (["w - w <= 1", "0 * sum(w) <= 0"], {}, [1, 2, 3], [1, 2, 3]),
        (["w <= sum(w) / 2"], {}, [3, 0, 0], [2, 1, 1]),
    ],
)
def test_known_projections(formulas, bounds, point, expected):
    x = projected(region_of(problem_of(formulas, 3, **bounds)), point)
    assert x == pytest.approx(expected, abs=1e-9)


def test_balls_that_only_touch_meet_in_their_one_point():
    region = region_of(problem_of(["norm(w - c) <= 1", "norm(w + c) <= 1"], 2, {"c": [1, 0]}))
    assert projected(region, [0.3, 2]) == pytest.approx([0, 0], abs=1e-5)


@pytest.mark.parametrize(
    ("formulas", "nearest"),
    [
        (["sum(w) == 5"], [1, 1]),
        (["w >= 2"], [1, 1]),
        (["norm(w - 5) <= 1"], [1, 1]),
        (["norm(w - 0.5) <= -1"], [0.5, 0.5]),
        (["w[0] - w[1] >= 0.25", "w[0] - w[1] <= -0.25"], [0.2, 0.2]),
        (["0 * sum(w) >= 1"], [0.1, 0.3]),
    ],
)
def test_an_empty_set_leaves_the_nearest_miss(formulas, nearest):
    x = np.array([0.1, 0.3])
    assert not project(region_of(problem_of(formulas, 2, lower=0, upper=1)), x)
    assert x == pytest.approx(nearest)


def test_only_a_box_compiles_nothing_and_hidden_variables_are_left_alone():
    box, simplex = (region_of(problem_of(rows, 2, lower=0)) for rows in (["exp(w) <= 9"], ["sum(w) == 1"]))
    assert box.entry == 0 != simplex.entry
    assert projected(box, [-1, 3, -7]).tolist() == [0, 3, -7]
    assert projected(simplex, [-1, 3, -7]).tolist() == [0, 1, -7]


@pytest.mark.parametrize("formulas", [["sum(w) == 1"], ["sum(w) == 1", "w[1:] >= w[:-1]"]])
def test_a_wild_point_comes_back_feasible(formulas):
    x = projected(region_of(problem_of(formulas, 3, lower=0)), [np.nan, np.inf, -np.inf])
    assert x.min() >= 0 and x.sum() == pytest.approx(1)


def test_the_largest_simplex_and_l1_ball():
    point = np.random.default_rng(0).normal(size=100_000)
    simplex = region_of(problem_of(["sum(w) == 1000"], len(point), lower=0))
    assert np.abs(projected(simplex, point) - simplex_by_sorting(point, 1000)).max() < 1e-12
    even = np.full(len(point), 0.01)
    assert np.array_equal(projected(simplex, even), even)
    ball = projected(region_of(problem_of(["sum(abs(w)) <= 1000"], len(point))), point)
    assert np.abs(ball - np.sign(point) * simplex_by_sorting(np.abs(point), 1000)).max() < 1e-12


def test_disjoint_simplexes_are_each_projected():
    point = np.random.default_rng(1).normal(size=(50, 4))
    formulas = [f"sum(w[{4 * at}:{4 * at + 4}]) == {at + 1}" for at in range(50)]
    x = projected(region_of(problem_of(formulas, 200, lower=0)), point.ravel()).reshape(50, 4)
    assert x == pytest.approx(np.array([simplex_by_sorting(row, at + 1) for at, row in enumerate(point)]))


@pytest.mark.parametrize("size", [1000, 20_000])
def test_a_long_chain_is_isotonic_regression(size):
    point = np.random.default_rng(2).normal(size=size) + np.linspace(-3, 3, size)
    rising = isotonic_regression(point).x
    chain = region_of(problem_of(["w[1:] >= w[:-1]"], size, lower=-2, upper=2))
    assert np.abs(projected(chain, point) - np.clip(rising, -2, 2)).max() < 1e-9


def test_a_rising_simplex_from_far_away():
    point = np.random.default_rng(3).normal(size=1000) + np.linspace(0, 1, 1000)
    region = region_of(problem_of(["w[1:] >= w[:-1]", "sum(w) == 1"], 1000, lower=0))
    for distance in (1, 1e12):
        rising = distance * isotonic_regression(point).x
        expected = simplex_by_sorting(rising - rising.max(), 1)
        assert np.abs(projected(region, distance * point) - expected).max() < 1e-9


CHANGING = ["dot(last(gain), w) == last(demand)", "w <= k", "norm(w) <= last(demand)"]
DATA = {"gain": ["a", "b"], "demand": "demand"}


def test_coefficients_follow_k_and_the_newest_record():
    problem = problem_of(CHANGING, 2, data=DATA, lower=0)
    plan = RegionPlan(problem)
    first, second = (plan.region(GivenLayout(problem).array()) for _ in range(2))
    assert plan.changing and not RegionPlan(problem_of(["sum(w) == 1"], 2)).changing
    first.given[NEWEST_AT : NEWEST_AT + 3], first.given[STEP_AT] = [3, 4, 25], 10
    second.given[NEWEST_AT : NEWEST_AT + 3], second.given[STEP_AT] = [1, 0, 2], 3
    assert projected(first, [0, 0]) == pytest.approx([3, 4])
    assert projected(second, [0, 0]) == pytest.approx([2, 0])
    first.given[STEP_AT] = 3.7
    assert projected(first, [0, 0]) == pytest.approx([3.4, 3.7])

    first.given[NEWEST_AT], x = np.nan, np.array([-1.0, 5.0])
    assert not project(first, x)
    assert x.tolist() == [0, 5]
    first.given[NEWEST_AT] = 3
    assert projected(first, [0, 0]) == pytest.approx([3.4, 3.7])


def test_new_parameters_compile_nothing():
    formulas = ["dot(mask, w) <= cap * k", "sum(w[1:]) <= 1"]
    problem = problem_of(formulas, 3, {"mask": [1, 0, 0], "cap": 1})
    region = region_of(problem)
    updated = region_of(problem.updated(parameters={"mask": [1, 1, 0], "cap": 0}))
    assert (updated.shape.refresh.code, updated.dual.entry) == (region.shape.refresh.code, region.dual.entry)
    assert projected(region, [2, 2, 2]) == pytest.approx([1, 0.5, 0.5])
    assert projected(updated, [2, 2, 2]) == pytest.approx([1 / 3, -1 / 3, 4 / 3])


def test_size_limits_name_the_constraint():
    with pytest.raises(ProblemError, match=r"subject_to\[1\].*2,000,000 coefficients"):
        RegionPlan(problem_of(["sum(w) == 1", "w <= 0.1 * sum(w)"], 50_000))
    with pytest.raises(ProblemError, match=r"subject_to\[0\].*2,999 rows.*2,000"):
        RegionPlan(problem_of(["w[1:] <= w[0]"], 3000))
