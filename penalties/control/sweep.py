"""What the integration kernels share with Python."""

from quasigrad.problem.native.struct import Floats, Struct

STAGES = 4


class Formulas(Struct):
    """Generated code for a vector function of a point, which is [time, controls, states]."""

    size: int
    values: int
    # Gives [weighted sum of the values, its gradient in the controls, its gradient in the states].
    pullback: int


class Sweep(Struct):
    """Controls are linear between `pieces + 1` evenly spaced knots. A piece takes `substeps` steps."""

    rates: Formulas
    path: Formulas
    final: Formulas  # the cost, then the constraints at the horizon
    constants: Floats
    work: Floats
    one: Floats
    control_count: int
    pieces: int
    substeps: int
    step: float
    initial: Floats
    controls: Floats  # by knot
    points: Floats  # by step and stage, and then the one at the horizon
    # The final values, then those along the path by knot. `weights` has the same layout.
    values: Floats
    weights: Floats
    gradient: Floats  # by knot
    state: Floats  # the costate, on the way back
    slope: Floats
    change: Floats
    pulled: Floats
