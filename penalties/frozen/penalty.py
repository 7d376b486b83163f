"""The penalty method, and the shifted penalty (augmented Lagrangian) method."""

import numpy as np

from quasigrad.penalties.frozen.merits import ShiftedPenalty
from quasigrad.penalties.frozen.newton import descend
from quasigrad.penalties.frozen.run import MOST_ROUNDS, NARROWING, Outcome, Run
from quasigrad.problem.evaluate import Floats

FIRST_PENALTY = 10.0
_LARGEST_PENALTY = 1e20
_DOUBTFUL_PENALTY = 1e6
_ACCURACY = 1e-9


def penalise(
    run: Run, x: Floats, method: str, multipliers: Floats | None = None, penalty: float = FIRST_PENALTY
) -> Outcome:
    """Rounds until the point is feasible and stationary. Only "penalty" keeps its shifts at zero."""
    model, shifted = run.model, method != "penalty"
    shifts = np.zeros(len(model.equality)) if multipliers is None else multipliers
    multipliers = shifts
    before, mismatch, tolerance, failures, doubted = x, np.inf, 0.0, 0, False
    for _ in range(MOST_ROUNDS):
        scales = model.scales
        merit = ShiftedPenalty(model.equality, penalty * scales[0] / scales[1:] ** 2, shifts)
        # Minima move in step with the smoothing and the inverse penalty, so the last move foretells the next.
        guess = model.clip(x + NARROWING * (x - before))
        if before is not x and (model.has_kinks or not shifted):
            guess = guess if merit(model.values(guess)) < merit(model.values(x)) else x
        else:
            guess = x
        descent = descend(model, merit, guess, tolerance + 1e-17 * min(scales[0], 1.0))
        if descent.end == "ran off":
            if run.is_unbounded(descent.x, model.values(x)[0]):
                run.record(method, descent.x, penalty=penalty)
                return Outcome("unbounded", descent.x)
            penalty *= 100
            if penalty > _LARGEST_PENALTY:
                break
            continue

        before, x, here = x, descent.x, descent.here
        true = run.record(method, x, here, penalty=penalty)
        weights, felt = merit.slopes(here.values).first, np.abs(merit.felt(here.values))
        multipliers, blur, allowed = weights[1:], model.blur(x, here.values), run.allowances(here)
        size, error = run.cost_size(here.values[0]), float(np.abs(weights) @ blur)
        loose = (felt > allowed) & (model.violations(here.values) > allowed)
        loose |= (felt > allowed) & (felt * (np.abs(multipliers) + np.abs(shifts)) > 0.1 * _ACCURACY * size)
        unavoidable = 0 if model.can_narrow else 1e-11 * scales[0]
        sharp = error <= _ACCURACY * size + unavoidable and run.holds(model.instance.violations(true), here)
        failures = failures + 1 if descent.end == "stuck" else 0
        if _rescaled(run, x):
            penalty, mismatch = min(penalty, 100 * FIRST_PENALTY), np.inf
            shifts = multipliers if shifted else shifts
            continue
        faithful = (
            abs(true[0] - here.values[0]) <= 1e3 * _ACCURACY * size + 1e-13 * here.magnitudes[0] + unavoidable
        )
        if (
            descent.end == "minimum"
            and not loose.any()
            and tolerance <= _ACCURACY * size
            and sharp
            and faithful
        ):
            return Outcome("converged", x, multipliers)
        # Narrow kinks make long moves slow, so they wait while the constraints are the larger error.
        waiting = float(np.abs(multipliers) @ (felt * loose)) > 30 * error
        blurred = (not sharp and not waiting) or np.any((blur[1:] > 0.1 * felt) & loose)
        narrowed = blurred and model.narrow(NARROWING)
        if failures > 3 or not (narrowed or loose.any() or failures or tolerance):
            break
        tolerance = 1e-5 * min(error, scales[0]) if narrowed or waiting else 0.0

        earlier, mismatch = (
            mismatch,
            float(np.max(felt * (loose & (felt > blur[1:])) / scales[1:], initial=0)),
        )
        if not doubted and penalty >= _DOUBTFUL_PENALTY and mismatch > 0.5 * earlier:
            doubted, (infeasible, least) = True, run.infeasibility(x)
            if infeasible and run.best is None:
                return Outcome("infeasible", least)
        if mismatch > 0.1 * earlier or (not shifted and loose.any()):
            if penalty >= _LARGEST_PENALTY:
                break
            penalty *= 30 if mismatch > 0.25 * earlier else 10
        if shifted and descent.end == "minimum":
            shifts = multipliers
    return conclude(run, x, multipliers)


def _rescaled(run: Run, x: Floats) -> bool:
    """Measure the scales again, and keep them if those of a distant start were far too large."""
    model, old = run.model, run.model.scales
    if np.all(np.abs(x - model.scaled_at) <= 0.1 * model.reach(x)):
        return False
    model.rescale(x)
    # Where the cost only creeps towards its infimum, its scale would shrink without end.
    scales = np.clip(model.scales, np.minimum(old, 1e-6 * np.minimum(run.first_scales, 1)), 1e6 * old)
    changed = np.abs(np.log10(scales / old)) > 3
    model.scales = np.where(changed, scales, old)
    return bool(changed.any())


def conclude(run: Run, x: Floats, multipliers: Floats | None = None) -> Outcome:
    """The verdict on a method that has stopped short: infeasible, or stalled at the best point known."""
    infeasible, least = run.infeasibility(x)
    if infeasible and run.best is None:
        return Outcome("infeasible", least)
    if not infeasible and least is not x and len(run.model.equality):
        run.record("least violation", least, run.model.expand(least))
    return Outcome("stalled", least if run.best is None else run.best[1], multipliers)
