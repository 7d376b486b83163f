import numpy as np
from control.problems import cart

from quasigrad.penalties.control.integrator import Dynamics, Integrator
from quasigrad.penalties.control.model import ControlProblem
from quasigrad.problem.native.library import interpreted


def test_both_forms_integrate_and_differentiate_alike():
    def swept():
        rng = np.random.default_rng(0)
        integrator = Integrator(Dynamics(ControlProblem(cart(wall=0.5), "plan.toml")), pieces=5, substeps=2)
        values = integrator.values(rng.normal(size=(6, 1)))
        return values.tolist(), integrator.gradient(rng.normal(size=len(values))).tolist()

    with interpreted():
        plain = swept()
    assert plain == swept()
