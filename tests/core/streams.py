"""Problems and records that several test files share, so that each formula is compiled once."""

import numpy as np

FEATURES = ["a0", "a1", "a2", "a3"]
RESIDUAL = "y - dot(w, a) - b"


def regression(cost=f"mean(abs({RESIDUAL}))", *subject_to, bounds=None, **tables):
    return {
        "minimize": cost,
        "subject_to": list(subject_to),
        "variables": {"w": {"size": 4, **(bounds or {})}, "b": {}},
        "data": {"y": "y", "a": FEATURES},
        **tables,
    }


def reserve(**tables):
    """Its optimum is the 90% quantile of `flow`."""
    return {
        "minimize": "mean(max(shortfall * (flow - capacity), capacity - flow))",
        "variables": {"capacity": {}},
        "data": {"flow": "flow"},
        "parameters": {"shortfall": 9},
        **tables,
    }


def sensor_rows(count, seed=0):
    """Columns y, a0..a3: far from zero, nearly collinear, and drifting in time."""
    rng = np.random.default_rng(seed)
    load = rng.normal(size=count) + np.sin(np.linspace(0, 7, count))
    a = (
        load[:, None] * [1, 5, 0, 0.01]
        + rng.normal(size=(count, 4)) * [0.1, 0.3, 2, 0.01]
        + [20, 1000, 0, 0.5]
    )
    y = (a - a.mean(axis=0)) @ [1.5, -0.4, 0.8, 30] + 60 + rng.standard_t(4, count)
    return np.column_stack([y, a])


def residuals(rows, x):
    return rows[:, 0] - rows[:, 1:] @ x["w"] - x["b"]
