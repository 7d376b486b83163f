"""Kernels for the point that minimises a group's Lagrangian, which is found one variable at a time.

A variable wants to be at (pull + anchor) / weight. Rows and L1 balls change its pull, which is a
different one to the right of each L1 kink. Euclidean balls give the anchor and the weight. Pulls are
updated step by step and never recomputed, so the rounding of a far-off start is refined away.
"""

from quasigrad.estimators.projections.probe import centre
from quasigrad.estimators.projections.structs import L1_BALL, L2_BALL, Region
from quasigrad.problem.native.primitives import choose, clip, kernel

# In a flat direction, a rate that cancels to this share of its terms is meant to be zero.
_CANCELLED = 1e-11


@kernel
def set_rates(region: Region, flat: bool) -> None:
    """Find how fast each pull changes along the direction."""
    pattern, shape, dual = region.pattern, region.shape, region.dual
    rate, gross, column = dual.pull_rate, dual.gross_rate, pattern.column
    members = range(pattern.member_start[dual.group], pattern.member_start[dual.group + 1])
    constraints = range(pattern.group_start[dual.group], pattern.group_start[dual.group + 1])
    cancelled = choose(flat, _CANCELLED, 0.0)
    for m in members:
        rate[pattern.member[m]] = gross[pattern.member[m]] = 0.0
    for i in constraints:
        kind, direction = pattern.kind[i], dual.direction[i]
        if kind == L1_BALL or (kind < L1_BALL and direction != 0.0):
            for e in range(pattern.start[i], pattern.start[i + 1]):
                term = direction * choose(kind == L1_BALL, abs(shape.scale[e]), -shape.scale[e])
                rate[column[e]] += term
                gross[column[e]] += abs(term)
                if kind == L1_BALL:
                    dual.gradient[e] = term
    for i in constraints:
        for e in range(pattern.start[i], pattern.start[i + 1] if pattern.kind[i] == L1_BALL else 0):
            kink = centre(shape.scale[e], shape.shift[e])
            beyond, other = rate[column[e]] - 2 * dual.gradient[e], pattern.sibling[e]
            while other != e:
                if centre(shape.scale[other], shape.shift[other]) <= kink:
                    beyond -= 2 * dual.gradient[other]
                other = pattern.sibling[other]
            dual.kink_rate[e] = choose(abs(beyond) > cancelled * gross[column[e]], beyond, 0.0)
    for m in members:
        j = pattern.member[m]
        rate[j] = choose(abs(rate[j]) > cancelled * gross[j], rate[j], 0.0)


@kernel
def respond(region: Region, step: float) -> None:
    """Set the point, each variable's ease and the dual's curvature, this far along the direction."""
    pattern, shape, dual = region.pattern, region.shape, region.dual
    weight, anchor, ease, speed, point = dual.weight, dual.anchor, dual.ease, dual.speed, region.point
    members = range(pattern.member_start[dual.group], pattern.member_start[dual.group + 1])
    constraints = range(pattern.group_start[dual.group], pattern.group_start[dual.group + 1])
    for m in members:
        weight[pattern.member[m]], anchor[pattern.member[m]] = 1.0, 0.0
    for i in constraints:
        for e in range(pattern.start[i], pattern.start[i + 1] if pattern.kind[i] == L2_BALL else 0):
            force = max(dual.multiplier[i] + step * dual.direction[i], 0.0) * shape.scale[e]
            weight[pattern.column[e]] += force * shape.scale[e]
            anchor[pattern.column[e]] -= force * shape.shift[e]
    for m in members:
        j = pattern.member[m]
        ease[j], speed[j] = 1.0 / weight[j], dual.pull_rate[j]
        point[j] = (dual.pull[j] + step * speed[j] + anchor[j]) * ease[j]
    for i in constraints:
        for e in range(pattern.start[i], pattern.start[i + 1] if pattern.kind[i] == L1_BALL else 0):
            j, kink = pattern.column[e], centre(shape.scale[e], shape.shift[e])
            inverse = 1.0 / weight[j]
            beyond = (dual.kink_pull[e] + step * dual.kink_rate[e] + anchor[j]) * inverse
            if max(beyond, kink) < point[j]:
                point[j], speed[j] = max(beyond, kink), dual.kink_rate[e]
                ease[j] = choose(beyond >= kink, inverse, 0.0)
    for i in constraints:
        for e in range(pattern.start[i], pattern.start[i + 1] if pattern.kind[i] == L2_BALL else 0):
            j = pattern.column[e]
            speed[j] -= dual.direction[i] * shape.scale[e] * (shape.scale[e] * point[j] + shape.shift[e])
    curvature = 0.0
    for m in members:
        j = pattern.member[m]
        x = clip(point[j], shape.lower[j], shape.upper[j])
        ease[j] = choose((x == point[j]) & (shape.lower[j] < shape.upper[j]), ease[j], 0.0)
        point[j] = x
        curvature += ease[j] * speed[j] * speed[j]
    dual.curvature = curvature


@kernel
def move_pulls(region: Region, step: float) -> None:
    pattern, dual = region.pattern, region.dual
    for m in range(pattern.member_start[dual.group], pattern.member_start[dual.group + 1]):
        dual.pull[pattern.member[m]] += step * dual.pull_rate[pattern.member[m]]
    for i in range(pattern.group_start[dual.group], pattern.group_start[dual.group + 1]):
        for e in range(pattern.start[i], pattern.start[i + 1] if pattern.kind[i] == L1_BALL else 0):
            dual.kink_pull[e] += step * dual.kink_rate[e]
