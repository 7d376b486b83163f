"""What `auto` pays along a stream, by default and with `track = true`, and how fast it tracks.

River's rate and our fixed half-life are each the best of several in hindsight. Tracking is not tuned.
"""

import time
from itertools import islice

import numpy as np
from river import datasets, linear_model, optim, preprocessing

import quasigrad

PREDICTION = "dot(w, a) + b"
LOSSES = {
    "squared": (f"mean((y - ({PREDICTION}))**2)", lambda y, guess: (y - guess) ** 2),
    "absolute": (f"mean(abs(y - ({PREDICTION})))", lambda y, guess: abs(y - guess)),
    "logistic": (
        f"mean(softplus((1 - 2 * y) * ({PREDICTION})))",
        lambda y, chance: -np.log(max(chance if y else 1 - chance, 1e-15)),
    ),
}
RATES, HALF_LIVES = (0.001, 0.01, 0.03, 0.1, 0.3, 1), (10, 30, 100, 300, 1000)
TURNS = 5


def problem(loss, size, **stream):
    variables, data = {"w": {"size": size}, "b": {}}, {"y": "y", "a": [f"a{index}" for index in range(size)]}
    return {"minimize": LOSSES[loss][0], "variables": variables, "data": data, "stream": stream}


def river_model(loss, rate):
    steps = {"optimizer": optim.SGD(rate), "intercept_lr": rate}
    if loss == "logistic":
        return preprocessing.StandardScaler() | linear_model.LogisticRegression(**steps)
    own = optim.losses.Absolute() if loss == "absolute" else optim.losses.Squared()
    return preprocessing.StandardScaler() | linear_model.LinearRegression(loss=own, **steps)


def paid_by_river(loss, rows, rate):
    model, total = river_model(loss, rate), 0.0
    for y, *values in rows.tolist():
        x = dict(enumerate(values))
        total += LOSSES[loss][1](
            y, model.predict_proba_one(x)[True] if loss == "logistic" else model.predict_one(x)
        )
        model.learn_one(x, y)
    return total / len(rows)


def paid_by_us(loss, rows, **stream):
    optimizer = quasigrad.Optimizer(problem(loss, rows.shape[1] - 1, **stream))
    optimizer.learn_many(rows)
    return optimizer.paid()


def table(dataset):
    return np.array([[y, *x.values()] for x, y in islice(dataset, 10_000)], float)


def seeded(pace, count=10_000, size=10):
    rng = np.random.default_rng(0)
    weights = rng.normal(size=size) + np.cumsum(pace * rng.normal(size=(count, size)), axis=0)
    a = rng.normal(size=(count, size))
    return np.column_stack([np.sum(a * weights, axis=1) + rng.normal(size=count), a])


def what_is_paid():
    shift = np.zeros((10_000, 1))
    shift[5000] = 1
    streams = {
        "Phishing": ("logistic", table(datasets.Phishing())),
        "Shuttle": ("logistic", table(datasets.Shuttle())),
        "TrumpApproval": ("absolute", table(datasets.TrumpApproval())),
        "ChickWeights": ("absolute", table(datasets.ChickWeights())),
        "steady": ("squared", seeded(0)),
        "one shift": ("squared", seeded(shift)),
        "drifting": ("squared", seeded(0.02)),
    }
    print(f"{'Mean cost paid':26}{'default':>10}{'track':>10}{'half-life':>10}{'River':>10}")
    for name, (loss, rows) in streams.items():
        ours = [paid_by_us(loss, rows), paid_by_us(loss, rows, track=True)]
        fixed = min(paid_by_us(loss, rows, half_life=life) for life in HALF_LIVES)
        river = np.nanmin([paid_by_river(loss, rows, rate) for rate in RATES])
        print(
            f"{name:16}{loss:10}" + "".join(f"{value:10.4g}" for value in (*ours, fixed, river)), flush=True
        )


def speed():
    rows = seeded(0.002, 50_000)
    pairs = [(dict(enumerate(values)), y) for y, *values in rows.tolist()]
    for loss in ("squared", "absolute"):
        ratios = []
        for _ in range(TURNS):
            model, optimizer = river_model(loss, 0.01), quasigrad.Optimizer(problem(loss, 10, track=True))
            start = time.process_time()
            for x, y in pairs:
                model.learn_one(x, y)
            middle = time.process_time()
            optimizer.learn_many(rows)
            ratios.append((middle - start) / (time.process_time() - middle))
        print(f"Tracking 10 weights, {loss}: {min(ratios):.2f} to {max(ratios):.2f} x scaled River")


if __name__ == "__main__":
    what_is_paid()
    speed()
