"""The state of `auto`, and the numbers that govern it."""

from quasigrad.estimators.core import Core
from quasigrad.problem.native.struct import Floats, Ints, Struct

FIRST_PENALTY, LAST_PENALTY = 1e3, 1e7
WIDEST_ROUNDING = 0.1
NARROWEST_WIDTH = 1e-150
NEGLIGIBLE = 1e-100  # a value this small comes from that width, and is no scale
FEASIBLE = 1e-3  # as a share of a constraint's size
FEWEST_PASSES, MOST_PASSES = 16, 200  # over the history, in one refresh
METRIC_BLOCK = 32
OPINION_MARGIN = 4.0  # how much larger a second opinion must be before it counts
SAMPLED_RECORDS = 48
SIFTED_RECORDS = 64  # at a time
PROBES, FIT_LENGTH = 4, 7  # the points at which tangents are tested, and the sums that the test takes


class Point(Struct):
    x: Floats
    sums: Floats  # what the generated `terms` gives, averaged
    rows: Floats  # the cost and each excess, then their gradients in the variables and in the averages


class Subproblem(Struct):
    """Minimise gradient . u + |u|^2 / 2 with each normal . u between its low and high.

    A miss is allowed at the price `cap`. The constraints' rows come first, then a row for each variable's
    bounds. Those last rows are the metric's factor J: the step is J u, and J J' is the inverse curvature.
    """

    size: int
    count: int
    normals: Floats
    gradient: Floats
    low: Floats
    high: Floats
    cap: Floats
    slop: Floats  # a miss this small is rounding
    multipliers: Floats
    u: Floats
    step: Floats
    dots: int  # work done, in vector products

    lengths: Floats
    most_active: int
    active: int
    members: Ints
    settled: Ints
    floors: Floats
    ceilings: Floats
    basis: Floats
    triangle: Floats
    residual: Floats
    shares: Floats


class Auto(Struct):
    core: Core
    subproblem: Subproblem
    here: Point  # the anchor, at which arriving records are evaluated
    trial: Point
    sums_length: int
    rows_length: int
    kinks: int
    cones: int
    first_lift: int
    needs_settling: int
    linear: Ints  # for each constraint
    certain: Ints  # whether it is known that it can hold
    fallbacks: Floats
    widths: Floats  # of the kinks, then their inverses, then the cones' tips

    totals: Floats  # weighted sums at the anchor, over every record that the history stands for
    fresh: Floats  # sums over records not yet in `totals`
    unpaid: Floats
    unpaid_records: int
    prices: Floats
    merit_weights: Floats
    row_scales: Floats
    dispersions: Floats  # how much each average's term differs between records
    built_factor: Floats  # the metric's factor before any update
    silent: Ints  # variables in which no record had a slope then
    last_settled: Floats
    rounding: float
    penalty: float
    cost_scale: float  # what tolerances are shares of
    cost_spread: float
    metric_scale: float
    metric_spread: float
    least_scale: float
    progress: float  # how far the cost lies from that at the start
    refreshed_cost: float
    stuck_gain: float  # gains that the last refresh could not collect, and so are no reason for another
    stuck_opinion: float
    credit: float  # work that may still be spent, in evaluations of one record
    credited: int
    upset_at: int  # the record at which the stream became a new one, and work was earned as at its start
    next_check: int
    next_thorough: int
    next_metric: int
    unfinished: int
    fresh_metric: int
    read_signs: int  # the address of the generated `signs`; 0 if the history is not sifted
    sign_count: int
    appraised: int  # whether the next four suit the anchor
    sign_scales: Floats
    nearness: Floats
    centres: Floats  # each column's mean, and the inverse of its variance
    precisions: Floats

    laxity: float  # tolerances widen by this factor while work is scarce
    passes_left: int
    least_credit: float
    corrected: int
    correction: Floats  # the whole stream's sums less the history's, at `origin`
    origin: Floats
    moments: Floats
    block: Floats
    reach: Floats
    change: Floats
    whitened: Floats
    sensitivity: Floats
    samples: Floats
    signs: Floats
    sign_sums: Floats
    fit: Floats
    distances: Floats  # how far a typical record is from each kink
    width_units: Floats  # what `rounding` is a share of
    term_units: Floats
    widest_distance: float
    least_spread: float
    has_rare_term: int
    has_repeats: int  # whether most records are equally far from some kink
