"""Sets the pull from the survey, so that it is free of units and vanishes where the records suffice.

A variable's plausible move is the one that changes a predictor, over the range of its slopes, by as much as
the start is off. That move costs as much as one record's noise. An intercept is left free, so a column's
offset makes no difference, and a lone mean or quantile is never pulled at all.
"""

import math

import numpy as np

from quasigrad.estimators.auto.model import Model, linearize, slopes, slopes_in_averages
from quasigrad.estimators.auto.predictors import LOG_ODDS, NONLINEAR, RESIDUAL
from quasigrad.estimators.auto.scales import Scales
from quasigrad.estimators.auto.survey import NEGLIGIBLE, Survey
from quasigrad.problem.native.primitives import at, copy, fill, kernel
from quasigrad.problem.native.struct import Floats, Ints, Struct

_LOG_ODDS_MOVE = 5.0  # over a column's whole range: from a chance of 8% to one of 92%
_START_MOVE = 3.0  # a start that the user gave says how large the variable is, to about this factor
# Until there are more records than variables, the fit says nothing of the noise, and the start's misfit
# stands in for it. Each further record leaves this share of that.
_START_NOISE_KEPT = 0.1
_RANGE_DOUBT = 0.5  # a range is taken as at least the column's size, times this for each change seen
_FINEST_SHARE = 0.1  # of one record's noise over k: no tolerance needs a finer scale
DETERMINED = 0.2  # a variable is released as the pull's share of its curvature falls below this
UNDETERMINED = 0.4  # two copies of one column each have a share of a half


class Prior(Struct):
    kinds: Ints  # of each predictor
    reads: Ints  # for each predictor and variable: 0 if it is absent, 2 for an intercept, and otherwise 1
    given_start: Floats  # 0 where the user gave none
    shares: Floats  # for each variable, the part of its curvature that no record supplies

    SAVED = ("shares",)


def new_prior(kinds: Ints, reads: Ints, given_start: Floats) -> Prior:
    return Prior(kinds=kinds, reads=reads, given_start=given_start, shares=np.zeros(len(given_start)))


@kernel
def intercept(prior: Prior, model: Model, survey: Survey, line: int) -> int:
    """A variable in which this predictor has always had the same slope, by its form if possible; or -1."""
    size, found = model.core.size, -1
    for k in range(size):
        index = line * size + k
        if survey.changes[index] == 0 and survey.highest[index] != 0:
            if prior.reads[index] == 2:
                return k
            found = k if found < 0 and survey.sample.distinct > 1 else found
    return found


@kernel
def _is_margin(survey: Survey, line: int) -> bool:
    """Whether every record starts equally far from the kink, as under a hinge loss."""
    return bool(survey.kinks[line] >= 0 and survey.start_smallest[line] == survey.start_largest[line] > 0)


@kernel
def _plausible_change(prior: Prior, survey: Survey, line: int, centred: bool) -> float:
    change = survey.start_largest[line]
    if _is_margin(survey, line):
        return float(_LOG_ODDS_MOVE * change)
    if centred:
        change = max(survey.start_spread[line], change * _RANGE_DOUBT ** (survey.sample.distinct - 1.0))
    if prior.kinds[line] == LOG_ODDS:
        return float(max(change, _LOG_ODDS_MOVE))
    return float(max(change, survey.typical[line]))


@kernel
def _noise(prior: Prior, survey: Survey, line: int, change: float, spare: float) -> float:
    """How far one record's term scatters about its least, given `spare` more records than variables."""
    steepness = survey.start_steepness[line]
    if prior.kinds[line] == LOG_ODDS:
        return float(2 * steepness)  # 1 for a log-likelihood
    if _is_margin(survey, line):  # separable classes leave no scatter, and would go unheld
        return float(steepness * survey.start_largest[line])
    at_start = 0.5 * steepness * change
    fitted = 2 * survey.dispersions[survey.averages[line]] * survey.sample.distinct / max(spare, 1.0)
    guessed = at_start * _START_NOISE_KEPT ** max(spare, 0.0)
    return float(min(fitted + guessed, at_start) if at_start > 0 else fitted)


@kernel
def _in_cost(model: Model, survey: Survey, scales: Scales, line: int, change: float, noise: float) -> float:
    """The noise in units of the cost. A constraint's price answers to the pull, so it must not feed on it."""
    average, size, worth = survey.averages[line], model.core.size, 0.0
    for k in range(size):
        if survey.squares[line * size + k] > 0:
            worth += (
                abs(slopes(model, model.here, 0)[k]) * change / math.sqrt(survey.squares[line * size + k])
            )
    direct = slopes_in_averages(model, model.here, 0)[average]
    return float(abs(direct) * noise + min(abs(scales.sensitivity[average] - direct) * noise, worth))


@kernel
def _precision(prior: Prior, survey: Survey, line: int, index: int, variable: int, change: float) -> float:
    size = max(abs(survey.lowest[index]), abs(survey.highest[index]))
    if prior.kinds[line] == NONLINEAR:
        start = prior.given_start[variable]
        return float(1 / (_START_MOVE * start) ** 2 if start != 0 else (size / change) ** 2)
    extent = max(survey.highest[index] - survey.lowest[index], size * _RANGE_DOUBT ** survey.changes[index])
    return float((extent / change) ** 2)


@kernel
def set_pull(prior: Prior, model: Model, survey: Survey, scales: Scales) -> None:
    """At its full strength; `release` then weakens it."""
    core, pull, size = model.core, model.pull, model.core.size
    fill(pull.stiffness, 0.0, size)
    fill(pull.precisions, 0.0, size)
    fill(pull.normal_stiffness, 0.0, pull.directions)
    linearize(model, model.here)
    direction, total_noise = 0, 0.0
    for line in range(survey.count):
        kind, first = prior.kinds[line], line * size
        if kind < RESIDUAL:
            continue
        free, spare = (
            intercept(prior, model, survey, line) if kind != NONLINEAR else -1,
            float(survey.sample.distinct),
        )
        for k in range(size):
            spare -= survey.squares[first + k] > 0 and core.lower[k] < model.here.x[k] < core.upper[k]
        change = _plausible_change(prior, survey, line, free >= 0)
        noise = _in_cost(model, survey, scales, line, change, _noise(prior, survey, line, change, spare))
        total_noise += noise
        for k in range(core.visible):
            is_free = k == free or (prior.reads[first + k] == 2 and kind != NONLINEAR)
            if prior.reads[first + k] and not is_free:
                precision = _precision(prior, survey, line, first + k, k, change)
                if NEGLIGIBLE < precision < 1 / NEGLIGIBLE:
                    pull.stiffness[k] += noise * precision
                    pull.precisions[k] = max(pull.precisions[k], precision)
        if kind == LOG_ODDS:
            copy(at(survey.means, first), at(pull.normals, direction * size), size)
            pull.normal_stiffness[direction] = noise / max(change, survey.start_largest[line]) ** 2
            direction += 1
    scales.least = _FINEST_SHARE * total_noise * pull.fading


@kernel
def release(stiffness: float, share: float) -> float:
    """What is left of a pull that supplies this share of the curvature. Its bias then falls as 1 / k**2."""
    return stiffness * min(share / DETERMINED, 1.0)
