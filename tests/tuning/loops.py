"""Loops that the tuning tests share."""

import numpy as np

from quasigrad import Optimizer


def problem(cost="mean(y)", *, measured=("y",), subject_to=(), variables=None, **tables):
    unit = {"lower": 0, "upper": 1, "start": 0.2}
    content = {"minimize": cost, "measured": list(measured), "subject_to": list(subject_to)}
    return content | {"variables": variables or {"a": unit, "b": unit}} | tables


def noisy_bowl(noise=0.01, seed=0, at=(0.7, 0.4)):
    rng = np.random.default_rng(seed)
    return lambda a, b: {"y": (a - at[0]) ** 2 + 2 * (b - at[1]) ** 2 + noise * rng.standard_normal()}


def run(optimizer, plant, count):
    """Make trials one after another, and return their settings."""
    settings = []
    for _ in range(count):
        trial = optimizer.ask()
        settings.append(trial.x)
        optimizer.tell(trial.id, plant(**trial.x))
    return settings


def tuned(content, plant, count, seed=0):
    optimizer = Optimizer(content, seed=seed)
    run(optimizer, plant, count)
    return optimizer.result()


def flat(point):
    return np.hstack(list(point.values()))
