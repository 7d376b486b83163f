"""What the projection kernels work on."""

from quasigrad.problem.native.struct import Floats, Ints, Struct

# The kinds of constraint. With u = scale * x + shift over a constraint's entries, they hold sum(u) equal to
# the limit, sum(u) at most the limit, or a norm of u at most the limit. Rows have no shifts.
EQUAL, AT_MOST, L1_BALL, L2_BALL = range(4)


class Pattern(Struct):
    """Which constraint reads which variable. The first `bounds` constraints are rows with one entry.

    The rest come in groups. No two groups share a variable, so each is projected on its own.
    """

    size: int
    bounds: int
    groups: int
    own_lower: Floats  # the problem's own bounds
    own_upper: Floats
    kind: Ints
    start: Ints  # of each constraint's entries
    column: Ints  # of each entry
    sibling: Ints  # links the L1 entries of each variable in a ring
    group_start: Ints  # of each group's constraints
    member_start: Ints  # of each group's variables
    member: Ints


class Refresh(Struct):
    """How to recompute the coefficients that change: each is a sum of products of two factors."""

    code: int  # generated; writes the factors that change
    terms: int
    target: Ints
    left: Ints
    right: Ints
    zeros: Floats
    factors: Floats
    work: Floats


class Shape(Struct):
    """The set at one moment. Regions share it unless it changes."""

    stale: int  # the bounds and the verdict have to be worked out
    verdict: int
    coefficients: Floats  # scale, shift and limit are its parts
    scale: Floats
    shift: Floats
    limit: Floats
    lower: Floats  # with the one-entry rows folded in
    upper: Floats
    refresh: Refresh


UNDEFINED, EMPTY, POSSIBLE = range(3)


class Dual(Struct):
    """Scratch for a group of several constraints. See `joint.py`."""

    entry: int
    group: int
    working: int  # how many constraints `chosen` lists
    curvature: float
    rounds: int  # taken by the last climb
    # For each constraint
    multiplier: Floats
    direction: Floats
    residual: Floats
    tolerance: Floats
    # For each chosen constraint
    chosen: Ints
    first: Ints
    offset: Ints
    diagonal: Floats
    pivot: Floats
    solution: Floats
    factor: Floats
    # For each variable
    earliest: Ints
    pull: Floats
    pull_rate: Floats
    gross_rate: Floats
    weight: Floats
    anchor: Floats
    ease: Floats
    speed: Floats
    inside: Floats
    # For each entry
    gradient: Floats
    kink_pull: Floats
    kink_rate: Floats


class Region(Struct):
    """A feasible set, with room to project one point onto it."""

    point: Floats
    given: Floats
    entry: int  # 0 if the set is only the problem's box
    pattern: Pattern
    shape: Shape
    dual: Dual
    origin: Floats
    base: Floats
    loose: Floats  # the point before it is clipped
    floor: float  # what counts as a negligible value of a variable
    slope: float  # this and the next are left by `probe`
    tolerance: float
