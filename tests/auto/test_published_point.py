"""What stands between a method and the user: `max_move`, and the account of what was paid."""

import numpy as np
import pytest
from auto.rig import fed, followed
from core.streams import reserve

from quasigrad import Optimizer

METHODS = [{}, {"name": "quasi-gradient"}]
FLOW = np.random.default_rng(0).lognormal(2, 0.5, 1500) + np.linspace(0, 10, 1500)


@pytest.mark.parametrize("tables", [{}, {"method": METHODS[1]}, {"stream": {"track": True}}])
def test_no_record_moves_the_published_value_by_more_than_max_move(tables):
    problem = reserve(variables={"capacity": {"max_move": 0.25}}, **tables)
    optimizer, path = followed(problem, FLOW[:400])
    assert np.abs(np.diff(path[:, 0])).max() == pytest.approx(0.25)
    assert path[-1, 0] > np.quantile(FLOW[:400], 0.6)
    gap = FLOW[:400] - path[:, 0]
    assert optimizer.paid() == pytest.approx(np.maximum(9 * gap, -gap).mean())
    assert fed(problem, FLOW[:400, None]).result() == optimizer.result()
    assert Optimizer.restore(optimizer.snapshot()).result() == optimizer.result()


def test_a_mistyped_price_moves_the_setpoint_slowly_but_a_new_bound_at_once():
    optimizer = fed(reserve(variables={"capacity": {"max_move": 1}}), FLOW[:, None])
    before = optimizer.result().x["capacity"]
    optimizer.update(parameters={"shortfall": 0.01})
    assert optimizer.result().x["capacity"] == before
    gap = FLOW - before
    assert optimizer.result().objective == pytest.approx(np.maximum(0.01 * gap, -gap).mean())
    optimizer.learn_many(FLOW[:3, None])
    assert optimizer.result().x["capacity"] == pytest.approx(before - 3)
    optimizer.update(variables={"capacity": {"upper": 6}})
    assert optimizer.result().x["capacity"] == 6


@pytest.mark.parametrize(("limits", "first"), [([], [0.4, -1]), (["sum(v) == 1"], [0.6, 0.4])])
def test_tied_variables_move_together_and_free_ones_alone(limits, first):
    variables = {"v": {"size": 2, "start": 0.5 if limits else [0.3, 0], "max_move": [0.1, 10]}}
    optimizer = Optimizer({"minimize": "sum((v - [2, -1])**2)", "subject_to": limits, "variables": variables})
    optimizer.step()
    assert optimizer.result().x["v"] == pytest.approx(first)
    optimizer.step(20)
    assert optimizer.result().x["v"] == pytest.approx([2, -1])


POOLED = {
    "capacity + cvar(abs(flow - capacity), 0.9) * 3": lambda x: (
        x.mean() + 3 * np.sort(abs(FLOW - x))[-150:].mean()
    ),
    "mean(flow + capacity**2) / mean(flow * capacity)": lambda x: np.mean(FLOW + x**2) / np.mean(FLOW * x),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("cost", POOLED)
def test_what_is_paid_is_that_of_the_pooled_outcomes(cost, method):
    problem = reserve(minimize=cost, variables={"capacity": {"lower": 1, "upper": 50}}, method=method)
    optimizer, path = followed(problem, FLOW)
    assert optimizer.paid() == pytest.approx(POOLED[cost](path[:, 0]), rel=1e-3)
    assert fed(problem, FLOW[:, None]).paid() == optimizer.paid()


def test_a_new_price_does_not_change_what_was_paid_before_it():
    cost = "capacity + shortfall * mean(max(0, flow - capacity))"
    optimizer, costs = Optimizer(reserve(minimize=cost)), []
    for index, flow in enumerate(FLOW[:300]):
        if index == 100:
            optimizer.update(parameters={"shortfall": 3})
        if index == 200:
            optimizer.update(minimize="capacity + shortfall * mean(max(flow - capacity, 0 * flow))")
        x = optimizer.result().x["capacity"]
        costs.append(x + (9 if index < 100 else 3) * max(0, flow - x))
        optimizer.learn_one({"flow": flow})
    assert optimizer.paid() == pytest.approx(np.mean(costs))


def test_a_record_that_ruins_the_decision_in_force_is_counted():
    gains = np.r_[np.random.default_rng(0).normal(0.02, 0.01, 200), -0.9]
    bet = {"capacity": {"lower": 0, "upper": 1.2}}
    optimizer = fed(reserve(minimize="-mean(log(1 + capacity * flow))", variables=bet), gains[:-1, None])
    assert optimizer.paid() < 0
    optimizer.learn_one({"flow": gains[-1]})
    assert optimizer.paid() is None and optimizer.result().records == 201
    assert "On 1 record(s), the decision in force" in optimizer.result().warnings[0]
