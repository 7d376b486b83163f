"""A regression on 1,000 levels, five to a record, indexed by data: time a record, beside River's."""

import time

import numpy as np
from river import linear_model

import quasigrad

GROUPS, LEVELS = 5, 200
PREDICTION = " + ".join(f"w[{group}, level[{group}]]" for group in range(GROUPS))
PROBLEM = {
    "minimize": f"mean((y - ({PREDICTION}))**2)",
    "variables": {"w": {"size": [GROUPS, LEVELS]}},
    "data": {"y": "y", "level": [f"level{group}" for group in range(GROUPS)]},
}


def compare(count):
    rng = np.random.default_rng(0)
    levels = rng.integers(LEVELS, size=(count, GROUPS))
    places = levels + LEVELS * np.arange(GROUPS)
    y = rng.normal(size=GROUPS * LEVELS)[places].sum(axis=1) + rng.normal(size=count)
    pairs = [
        (dict.fromkeys(own, 1.0), target) for own, target in zip(places.tolist(), y.tolist(), strict=True)
    ]
    model, start = linear_model.LinearRegression(), time.process_time()
    for x, target in pairs:
        model.learn_one(x, target)
    river = time.process_time() - start
    for method in ("auto", "quasi-gradient"):
        optimizer, start = quasigrad.Optimizer(PROBLEM | {"method": {"name": method}}), time.process_time()
        optimizer.learn_many(np.column_stack([y, levels]))
        seconds = time.process_time() - start
        print(f"{count:,} records, {method}: {1e6 * seconds / count:.1f} us, {seconds / river:.2f} x River's")


if __name__ == "__main__":
    for records in (10_000, 100_000, 500_000):
        compare(records)
