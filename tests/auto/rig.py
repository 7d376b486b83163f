"""Ways to look at `auto` along a stream, and at its parts."""

import numpy as np

from quasigrad import Optimizer
from quasigrad.estimators.auto.refresh import open_anchor

RESIDUAL = "y - dot(w, a) - b"
MARGIN = "(1 - 2 * y) * (dot(w, a) + b)"
# Each loss as a formula, and in NumPy from the target and the prediction.
LOSSES = {
    "squared": (f"mean(({RESIDUAL})**2)", lambda y, guess: (y - guess) ** 2),
    "absolute": (f"mean(abs({RESIDUAL}))", lambda y, guess: np.abs(y - guess)),
    "logistic": (f"mean(softplus({MARGIN}))", lambda y, guess: np.logaddexp(0, (1 - 2 * y) * guess)),
    "hinge": (f"mean(max(0, 1 + {MARGIN}))", lambda y, guess: np.maximum(0, 1 + (1 - 2 * y) * guess)),
}


def linear(loss, **tables):
    variables, data = {"w": {"size": 4}, "b": {}}, {"y": "y", "a": ["a0", "a1", "a2", "a3"]}
    return {"minimize": LOSSES[loss][0], "variables": variables, "data": data, **tables}


def fed(problem, rows):
    optimizer = Optimizer(problem)
    optimizer.learn_many(rows)
    return optimizer


def followed(problem, rows):
    """The optimizer, and the published variables before each record."""
    optimizer, path = Optimizer(problem), []
    for row in np.reshape(rows, (len(rows), -1)):
        path.append(np.hstack(list(optimizer.result().x.values())))
        optimizer.learn_many(row[None])
    return optimizer, np.array(path)


def guesses(rows, path):
    return np.sum(rows[:, 1:] * path[..., :4], axis=1) + path[..., 4]


def parts(problem, rows):
    """The state of `auto` after these records, with its anchor evaluated, for kernels to be called on."""
    auto = fed(problem, rows)._session.team.main.auto
    assert open_anchor(auto.refresh)
    return auto
