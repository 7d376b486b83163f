"""The shipped planning models against a transcription that shares nothing with ours but the parameters."""

import tomllib
from pathlib import Path
from types import SimpleNamespace

import casadi
import numpy as np
import pytest
from control.problems import solved

from quasigrad.penalties.control.integrator import Dynamics, Integrator
from quasigrad.penalties.control.model import ControlProblem

EXAMPLES = Path(__file__).parents[2] / "examples"


def example(growth):
    return tomllib.loads((EXAMPLES / f"planning_{growth}.toml").read_text(encoding="utf-8"))


def by_collocation(content, saturating, intervals=100):
    """The welfare and the capital at each time, by the implicit midpoint rule and IPOPT."""
    p = SimpleNamespace(**{name: casadi.DM(value) for name, value in content["parameters"].items()})
    table = content["control"]
    leontief = casadi.horzcat(p.industry_inputs, p.farm_inputs, p.service_inputs)
    plant = casadi.horzcat(p.industry_plant, p.farm_plant, p.service_plant)
    step, initial = table["horizon"] / intervals, table["states"]["capital"]["initial"]
    opti = casadi.Opti()
    capital, investment, labour = (opti.variable(3, intervals + extra) for extra in (1, 0, 0))
    welfare = 0
    for i in range(intervals):
        t, k = (i + 0.5) * step, (capital[:, i] + capital[:, i + 1]) / 2
        invested, working = investment[:, i], labour[:, i]
        mix = p.capital_share / k**p.rho + (1 - p.capital_share) / working**p.rho
        output = p.efficiency * casadi.exp(p.progress * t) / mix ** (p.returns / p.rho)
        consumption = output - leontief @ output - plant @ invested
        welfare += step * casadi.exp(-p.discount * t) * casadi.dot(p.taste, consumption**p.satiation)
        built = invested
        if saturating:
            strain = 1 + p.friction * invested / (p.top_growth * k)
            built = p.top_growth * k * (1 - 1 / strain ** (1 / p.friction))
        opti.subject_to(capital[:, i + 1] - capital[:, i] == step * (built - p.depreciation * k))
        opti.subject_to(casadi.sum1(working) == p.workforce * casadi.exp(p.workforce_growth * t))
    opti.subject_to(capital[:, 0] == initial)
    opti.subject_to(capital[:, -1] == p.target)
    opti.subject_to(opti.bounded(0, casadi.vec(investment), table["controls"]["investment"]["upper"]))
    opti.subject_to(casadi.vec(labour) >= 0)
    opti.minimize(-welfare)
    opti.set_initial(capital, np.tile(initial, (intervals + 1, 1)).T)
    opti.set_initial(investment, 0.4)
    opti.set_initial(labour, 1)
    opti.solver("ipopt", {"print_time": False, "expand": True}, {"print_level": 0, "sb": "yes", "tol": 1e-10})
    found = opti.solve()
    return found.value(welfare), np.linspace(0, table["horizon"], intervals + 1), found.value(capital)


# With linear growth, welfare hardly depends on which sector is built up first, so the paths are less certain.
@pytest.mark.parametrize(("growth", "path_tolerance"), [("linear", 2e-2), ("saturating", 1e-3)])
def test_the_plan_agrees_with_collocation(growth, path_tolerance):
    content = example(growth)
    solution = solved(content)
    welfare, times, capital = by_collocation(content, growth == "saturating")
    assert solution.status == "converged" and solution.violation < 1e-5
    assert solution.objective == pytest.approx(welfare, rel=1e-4)
    for ours, theirs in zip(np.transpose(solution.states["capital"]), capital, strict=True):
        assert np.interp(times, solution.times, ours) == pytest.approx(theirs, rel=path_tolerance)
    for key in ("grid", "pieces"):
        sizes = [row[key] for row in solution.rounds]
        assert sizes == sorted(sizes) and sizes[-1] >= 4 * sizes[0]


def test_the_adjoint_gradient_is_that_of_the_computed_values():
    rng = np.random.default_rng(0)
    problem = ControlProblem(example("saturating"), "plan.toml")
    integrator = Integrator(Dynamics(problem), pieces=3, substeps=2)
    controls = problem.start * rng.uniform(0.8, 1.2, size=(4, 6))
    weights = rng.normal(size=len(integrator.values(controls)))
    gradient = integrator.gradient(weights)
    for nudge in 1e-6 * np.eye(controls.size).reshape(-1, 4, 6):
        change = weights @ (integrator.values(controls + nudge) - integrator.values(controls - nudge))
        assert change / 2e-6 == pytest.approx(gradient[nudge > 0].item(), abs=1e-7)


def test_the_integration_is_of_fourth_order():
    problem = ControlProblem(example("saturating"), "plan.toml")
    dynamics, controls = Dynamics(problem), problem.start * np.array([[0.5], [1.5]])
    coarse, fine, exact = (Integrator(dynamics, 1, steps).values(controls)[0] for steps in (16, 32, 2048))
    assert (coarse - exact) / (fine - exact) == pytest.approx(16, rel=0.15)
