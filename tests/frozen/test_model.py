"""Derivatives of the smooth model against differences, and convexity against what is known."""

import numpy as np
import pytest
from frozen.known import problem, with_data

import quasigrad
from quasigrad.penalties.frozen.instance import Instance, Records
from quasigrad.penalties.frozen.model import Model, Tally

VARIABLES = {"v": {"size": 3}, "a": {}, "p": {"lower": 0, "start": 1}}


def model_of(cost, *constraints, count=40):
    rng = np.random.default_rng(0)
    content, columns = with_data(
        problem(cost, VARIABLES, *constraints),
        x=rng.normal(size=(count, 3)),
        on=1.0 * (rng.random(count) < 0.5),
    )
    stated, rows = quasigrad.Problem(content), np.column_stack(list(columns.values()))
    records = Records(rows, rng.random(count), rows[-1], count)
    with np.errstate(all="ignore"):
        return Model(Instance(stated, records, stated.cost, range(len(constraints)), {}), Tally(10_000))


@pytest.mark.parametrize(
    "formulas",
    [
        ("mean(softplus(dot(v, x) + a) * p**1.5)", "mean(v * x * a) <= sum(v) * v"),
        ("mean(huber(dot(v, x), p)) / mean(exp(a * on))", "cvar(abs(x - v), 0.8) <= a**3"),
        ("mean((dot(v, x) - mean(max(dot(v, x), a)))**2)", "norm(v) + max(v * p) == min(a, p)"),
        (
            "mean(where(dot(v, x) > a, log(dot(v, x) - a + 0.1), sin(a) * p))",
            "v[1:] * v[:-1] <= last(x[0]) * a",
        ),
    ],
)
@pytest.mark.parametrize("count", [40, 9000])
def test_slopes_and_second_derivatives(formulas, count):
    model, rng = model_of(*formulas, count=count), np.random.default_rng(1)
    with np.errstate(all="ignore"):
        x = model.begin(rng.uniform(0.5, 1, 5))
    x += rng.uniform(0, 0.01, len(x))
    model.smoothing = 1e-9 if "where" in formulas[0] else 0.1
    here, move = model.expand(x), 1e-7 * rng.normal(size=len(x))
    ahead, behind, weights = model.expand(x + move), model.expand(x - move), rng.normal(size=len(here.values))
    assert model.values(x) == pytest.approx(here.values)
    assert here.slopes @ move == pytest.approx((ahead.values - behind.values) / 2, rel=1e-5, abs=1e-14)
    change = weights @ (ahead.slopes - behind.slopes) / 2
    assert model.hessian(here, weights) @ move == pytest.approx(change, rel=1e-4, abs=1e-13)


@pytest.mark.parametrize(
    ("formulas", "convex"),
    [
        (("mean((1 - on) * softplus(dot(v, x)))", "cvar(abs(dot(v, x)), 0.9) <= sqrt(p)"), True),
        (("sqrt(mean((dot(v, x) - a)**2)) + 1 / p + p**3 + a**4", "mean(dot(v, x)) == a"), True),
        (("-mean(min(a, x[0])) + p * log(p) + max(0, a)**2 + 2**a", "norm(v) <= log(p)"), True),
        (("mean(x[0] * softplus(a))",), False),
        (("a**3",), False),
        (("1 / a",), False),
        (("a * p",), False),
        (("(abs(a) - 1)**2",), False),
        (("sqrt(abs(a))",), False),
        (("sqrt(a**2 - 1)",), False),
        (("where(a < 0, 1, a)",), False),
        (("a", "norm(v) == 1"), False),
        (("a", "norm(v) >= 1"), False),
    ],
)
def test_convexity_is_claimed_only_where_it_holds(formulas, convex):
    assert model_of(*formulas).convex == convex
