"""The state of the scheduled methods."""

from quasigrad.estimators.core import Core
from quasigrad.problem.native.struct import Floats, Struct

# The clock's entries. Generated code reads and writes them too.
AGE, OLDEST, SQUARES, STRIDE, PAID, CLOCK_LENGTH = range(6)
# The generated `schedule` gives these, and 0 for those left to their defaults.
STEP, PENALTY, SMOOTHING = range(3)
FROM_ARRIVING, FROM_HISTORY, WHOLE_HISTORY = range(3)
NO_SEARCH, GAUSSIAN, SPHERE, SIMULTANEOUS = range(4)
LONGEST_STEP = 1e30


class Plain(Struct):
    core: Core
    schedule: int  # addresses of generated functions; `lean` may be 0
    lean: int
    source: int
    directions: int
    sums_cost: int  # whether it adds to `core.paid`; otherwise a ledger does
    own_step: int
    sums_length: int
    rows_length: int
    first_tie: int  # the row from which constraints tie a hidden variable to an average
    tied: Floats  # for each such row, the index of its variable

    clock: Floats
    origin: Floats
    reach: float  # the farthest that the iterate has been from `origin`
    least_reach: float
    next_review: int
    tracked: Floats  # running estimates of the averages
    multipliers: Floats
    prices: Floats
    pressure: Floats  # the running mean of the force with which the projection pushes back
    penalty: float
    previous: Floats
    baseline: Floats  # the running mean of random search's estimates
    next_audit: float
    audited_violation: float
    audited_price: float

    rates: Floats
    sums: Floats
    other_sums: Floats
    rows: Floats
    other_rows: Floats
    gradient: Floats
    direction: Floats
    probe: Floats
    other_probe: Floats
    shifted: Floats
