"""Prices for constraints that a projection enforces, and that therefore have no multiplier of their own."""

import numpy as np

from quasigrad.estimators.core import Core
from quasigrad.estimators.descent import split
from quasigrad.estimators.program import Program
from quasigrad.problem import graph
from quasigrad.problem.evaluate import Floats, Linearization

_NEARLY_ACTIVE = 0.02


def projected_prices(program: Program, core: Core, pressure: Floats) -> list[Floats]:
    """Split the projection's mean push among the nearly active constraints, by least squares."""
    limits = [limit for limit in program.constraints if limit.projected]
    if not limits:
        return []
    roots = [limit.excess for limit in limits]
    x, pressure = core.x[: core.visible], pressure[: core.visible]
    inputs = program.layout.inputs(core.given) | {graph.VARIABLE: x}
    excess, slopes = Linearization(roots, {graph.VARIABLE: core.visible})(inputs)
    equality = np.repeat([limit.equality for limit in limits], [root.size for root in roots])
    active = equality | (excess > -_NEARLY_ACTIVE * (np.abs(slopes) @ np.abs(x)))
    margin = _NEARLY_ACTIVE * np.abs(x).max()
    free = (x > program.problem.lower + margin) & (x < program.problem.upper - margin)
    prices = np.zeros(len(excess))
    if active.any() and free.any() and np.isfinite(slopes).all() and np.isfinite(pressure).all():
        prices[active] = np.linalg.lstsq(slopes[active][:, free].T, pressure[free])[0]
    return split(np.where(equality, prices, np.maximum(prices, 0)), roots)
