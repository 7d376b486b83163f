"""Searches along a direction whose path bends at the bounds. Each gives None if it finds no better point."""

import math
from typing import NamedTuple

from quasigrad.penalties.merit import Merit, Probe
from quasigrad.problem.evaluate import Floats

MOST_TRIALS = 40
FAR = 1e20
# Values that differ by less than this share are told apart by their slopes, which rounding harms less.
_ROUNDING = 1e-12
_SUFFICIENT = 1e-4


class Step(NamedTuple):
    length: float
    probe: Probe
    slope: float


def _step(merit: Merit, origin: Probe, direction: Floats, length: float) -> Step:
    probe = merit.at(merit.clip(origin.x + length * direction))
    return Step(length, probe, float(probe.gradient @ merit.unblocked(probe.x, direction)))


def backtrack(merit: Merit, origin: Probe, direction: Floats, length: float) -> Step | None:
    """Armijo's rule: halve the step until it gains half of what the slope promises."""
    for _ in range(MOST_TRIALS):
        step = _step(merit, origin, direction, length)
        promised = float(origin.gradient @ (step.probe.x - origin.x))
        if step.probe.value - origin.value <= 0.5 * promised < 0:
            return step
        length /= 2
    return None


def flatten(merit: Merit, origin: Probe, direction: Floats, length: float, share: float) -> Step | None:
    """A lower point at which the slope has shrunk to this share of its size: the strong Wolfe conditions."""
    start = before = low = Step(0.0, origin, float(origin.gradient @ direction))
    high: Step | None = None
    noise = _ROUNDING * max(abs(origin.value), abs(origin.cost))
    widths = [math.inf, math.inf]
    for _ in range(MOST_TRIALS):
        step = _step(merit, origin, direction, length)
        promised = min(float(origin.gradient @ (step.probe.x - origin.x)), 0.0)
        lower = step.probe.value <= min(origin.value + _SUFFICIENT * promised, low.probe.value) + noise
        if lower and (abs(step.slope) <= -share * start.slope or step.probe.value < -FAR):
            return step
        if lower and step.slope < 0:
            before, low = low, step
        else:
            high = step
        if high is None:
            guess = _root_of_slope(before, low) if low.slope > before.slope else math.inf
            length = min(max(guess, 1.1 * low.length), 10 * low.length)
            continue
        width = high.length - low.length
        if width <= 1e-9 * high.length:
            break
        # Interpolation creeps at a kink, so bisect unless two trials have halved the bracket.
        guess = _between(low, high, noise) if width < 0.5 * widths[-2] or not low.length else math.nan
        widths.append(width)
        inside = min(max(guess, low.length + 1e-3 * width), high.length - 1e-3 * width)
        length = inside if math.isfinite(guess) else low.length + (0.5 if low.length else 0.1) * width
    best = high if high is not None and high.probe.value < low.probe.value else low
    return best if best.probe.value < origin.value else None


def _root_of_slope(first: Step, second: Step) -> float:
    return first.length - first.slope * (second.length - first.length) / (second.slope - first.slope)


def _between(low: Step, high: Step, noise: float) -> float:
    """The minimum of the cubic through both ends, or NaN if there is none."""
    width, rise = high.length - low.length, high.probe.value - low.probe.value
    if abs(rise) <= 100 * noise and high.slope > 0:
        return _root_of_slope(low, high)
    bend = low.slope + high.slope - 3 * rise / width
    square = bend * bend - low.slope * high.slope
    if not 0 <= square < math.inf:
        return math.nan
    root = math.sqrt(square)
    divisor = high.slope - low.slope + 2 * root
    return high.length - width * (high.slope + root - bend) / divisor if divisor else math.nan
