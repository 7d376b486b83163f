"""Kernels for the search along one multiplier, which single constraints and groups both use."""

import math

from quasigrad.estimators.projections.structs import L1_BALL, Region
from quasigrad.problem.native.primitives import choose, clip, kernel
from quasigrad.problem.native.struct import Floats

# A constraint holds if its excess is within this share of the size of its terms.
ROUNDING = 1e-14
# Without a floor, a row such as a == b could be refined towards zero for ever.
FLOOR = 1e-18
FARTHEST = 1e300
_ULPS = 4.5e-16


@kernel
def centre(scale: float, shift: float) -> float:
    return float(choose(scale != 0.0, 0.0 - shift / scale, 0.0))


@kernel
def set_floor(region: Region, group: int) -> None:
    """In a group, the rounding of large variables spills over into the small ones."""
    pattern, largest = region.pattern, 0.0
    for m in range(pattern.member_start[group], pattern.member_start[group + 1]):
        j = pattern.member[m]
        largest = max(largest, abs(clip(region.point[j], region.shape.lower[j], region.shape.upper[j])))
    region.floor = FLOOR + 1e-12 * largest


@kernel
def probe(region: Region, i: int, base: Floats, multiplier: float) -> float:
    """Move the variables of constraint i from `base` as this multiplier bids, and return the excess.

    Sets `region.tolerance`, and `region.slope`, the rate at which a greater multiplier lowers the excess.
    """
    pattern, shape, point, loose = region.pattern, region.shape, region.point, region.loose
    column, scale, lower, upper = pattern.column, shape.scale, shape.lower, shape.upper
    kind, limit, floor = pattern.kind[i], shape.limit[i], region.floor
    total = lost = gross = slope = 0.0
    for e in range(pattern.start[i], pattern.start[i + 1]):
        j, a = column[e], scale[e]
        if kind < L1_BALL:
            moved = base[j] - multiplier * a
            x = clip(moved, lower[j], upper[j])
            term, size, rate = a * x, abs(a) * (abs(x) + floor), a * a
        else:
            shift = shape.shift[e]
            middle = centre(a, shift)
            if kind == L1_BALL:
                moved = clip(middle, base[j] - multiplier * abs(a), base[j] + multiplier * abs(a))
                x = clip(moved, lower[j], upper[j])
                term, size, rate = (
                    abs(a * x + shift),
                    abs(a * x) + abs(shift),
                    choose(x != middle, a * a, 0.0),
                )
            else:
                stiffness = clip(multiplier * a * a, 0.0, FARTHEST)
                kept = 1.0 / (1.0 + stiffness)
                moved = base[j] * kept + middle * (stiffness * kept)
                x = clip(moved, lower[j], upper[j])
                u = a * x + shift
                term, size, rate = u * u, abs(u) * (abs(a * x) + abs(shift)), u * u * kept * a * a
        loose[j], point[j] = moved, x
        slope += choose(x == moved, rate, 0.0)
        gross += size
        lost += (total - (total + term)) + term  # compensated, so that long rows are as exact as short ones
        total += term
    total += choose(lost == lost, lost, 0.0)
    if kind > L1_BALL and total > 0.0:
        # The slope of the reciprocal norm, on which Newton's method is exact for a round ball.
        slope *= limit / total
        total = math.sqrt(total)
        gross /= total
    region.slope, region.tolerance = slope, clip(ROUNDING * (gross + abs(limit)), 0.0, FARTHEST)
    return float(total - limit)


@kernel
def next_trial(last: float, step: float, low: float, high: float, count: int) -> float:
    """Where to look next for the root of a falling function, or 0 if no number is left in the bracket.

    Takes Newton's `step` while that works. Otherwise it finds the root's magnitude, and then bisects.
    """
    if high - low <= 4 * _ULPS * low:
        return 0.0
    trial = last + choose(abs(step) < _ULPS * last, math.copysign(_ULPS * last, step), step)
    if low < trial < high and (count < 12 or count & 1 == 1):
        return float(trial)
    leap = float(2 << min(count * count, 60))
    if high > FARTHEST:
        return float(choose(low < FARTHEST, clip(low * leap, 0.0, FARTHEST), 0.0))
    if low == 0.0:
        return high / leap
    return float(choose(high > 8 * low, math.sqrt(low) * math.sqrt(high), low + 0.5 * (high - low)))
