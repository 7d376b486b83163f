import numpy as np
import pytest
from projections.random_sets import RandomSet, projected, region_of

from quasigrad.estimators.projections.region import project

FAMILIES = {
    "one constraint": (["==", "<=", 1, 2], 1),
    "rows": (["==", "<=", "<=", "<="], 12),
    "rows and L1 balls": (["==", "<=", "<=", 1], 8),
    "rows and both balls": (["==", "<=", "<=", 1, 2], 8),
}


def random_sets(family, count, **options):
    kinds, most = FAMILIES[family]
    for seed in range(count):
        rng = np.random.default_rng(seed)
        chosen = [kinds[at] for at in rng.integers(len(kinds), size=rng.integers(min(2, most), most + 1))]
        size = int(rng.choice([2, 3, 5, 10, 25]))
        yield rng, RandomSet(rng, size, chosen, tight=seed % 2, row_spread=8 * (seed % 3 == 0), **options)


@pytest.mark.parametrize("family", FAMILIES)
def test_no_point_of_the_set_is_nearer(family):
    for rng, feasible in random_sets(family, 40):
        point = feasible.inside + 3 * rng.normal(size=len(feasible.inside))
        x, expected = projected(region_of(feasible.problem), point), feasible.nearest(point)
        assert feasible.error(x) < 1e-12
        assert np.linalg.norm(x - point) == pytest.approx(np.linalg.norm(expected - point), abs=1e-6)
        assert x == pytest.approx(expected, abs=2e-3)  # the solver's error is the root of its tolerance


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("column_spread", [0, 2])
def test_constraints_hold_from_any_distance(family, column_spread):
    for rng, feasible in random_sets(family, 60, column_spread=column_spread):
        region, answers = region_of(feasible.problem), [(feasible.inside, feasible.inside)]
        for distance in (1e-9, 1, 1e4, 1e12):
            point = feasible.inside + distance * rng.normal(size=len(feasible.inside))
            answers.append((point, projected(region, point)))
            assert feasible.error(answers[-1][1]) < 2e-12
        # From a projection, the way back to its point makes an obtuse angle with the way to any member.
        for point, x in answers:
            for _, member in answers:
                slop = (
                    1e-6 * (1 + np.linalg.norm(point - x)) * (1 + np.linalg.norm(member) + np.linalg.norm(x))
                )
                assert (point - x) @ (member - x) <= slop


@pytest.mark.parametrize("family", FAMILIES)
def test_feasible_points_keep_their_bits_and_calls_leave_no_trace(family):
    for rng, feasible in random_sets(family, 40):
        region = region_of(feasible.problem)
        point = feasible.inside + rng.normal(size=len(feasible.inside))
        first = projected(region, point)
        assert np.array_equal(projected(region, first), first)
        projected(region, 1e6 * rng.normal(size=len(point)))
        assert projected(region, point).tobytes() == first.tobytes()


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_a_cut_just_beyond_the_set_empties_it(family):
    cut = 0
    for rng, feasible in random_sets(family, 30):
        normal = rng.normal(size=len(feasible.inside))
        lowest = feasible.solve(lambda w, normal=normal: normal @ w)
        if lowest is None:
            continue
        cut += 1
        formulas = [*feasible.problem.spec.subject_to, "dot(normal, w) <= level"]
        for gap in (-1e-3, 1e-3, 1):
            parameters = {"normal": normal, "level": normal @ lowest - gap}
            x = feasible.inside + rng.normal(size=len(normal))
            found = project(
                region_of(feasible.problem.updated(parameters=parameters, subject_to=formulas)), x
            )
            assert found == (gap < 0)
            assert np.all(np.isfinite(x) & (feasible.lower <= x) & (x <= feasible.upper))
    assert cut >= 10
