import runpy
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from river import datasets

from quasigrad import Optimizer

EXAMPLES = Path(__file__).parents[2] / "examples"


def test_the_portfolio_example_finds_the_least_tail_loss():
    names = runpy.run_path(str(EXAMPLES / "portfolio.py"))
    gains = np.array([[day[stock] for stock in names["STOCKS"]] for day, _ in datasets.SP500Stocks()])
    share = cp.Variable(10, bounds=[0, 0.4])
    limits = [cp.sum(share) == 1, gains.mean(axis=0) @ share >= 0.1]
    best = cp.Problem(cp.Minimize(cp.cvar(-gains @ share, 0.9)), limits).solve(solver="CLARABEL")
    assert names["result"].objective == pytest.approx(best, rel=1e-3)


def test_the_compromise_example_equalises_the_regrets():
    optimizer = Optimizer(EXAMPLES / "compromise.toml")
    optimizer.step(1000)
    # (p - 9)**2 == 4 * (p - 3)**2 - 4, since the second user's best pressure is the bound, 4.
    assert optimizer.result().x["pressure"] == pytest.approx(1 + np.sqrt(52 / 3))
