"""How often 95% intervals cover a known optimum, and their width over what the true spread calls for."""

import numpy as np
from scipy.signal import lfilter
from scipy.stats import norm

import quasigrad

STREAMS = 200
QUANTILE = norm.ppf(0.9)
RESIDUAL = "y + 2 * p - q - x * p - z * q"
# The cost, the limits, and the true x. The columns y, p and q are independent, and standard normal.
PROBLEMS = {
    "a quantile": ("mean(max(9 * (y - x), x - y)) + z**2", [], QUANTILE),
    "a binding cvar": ("x + z**2", ["cvar(y - x, 0.9) <= 0"], 10 * norm.pdf(QUANTILE)),
    "absolute error, a binding row": (f"mean(abs({RESIDUAL}))", ["x - z <= 2"], 1.5),
}
# Records, the correlation between neighbours, and the memory.
SETTINGS = [
    (1000, 0, {}),
    (4000, 0.95, {}),
    (20_000, 0.9, {"history": 1024}),
    (2000, 0.5, {"half_life": 200}),
]


def columns(seed, count, correlation):
    noise = np.random.default_rng(seed).normal(size=(count + 500, 3))
    return lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise, axis=0)[500:]


if __name__ == "__main__":
    for name, (cost, limits, truth) in PROBLEMS.items():
        problem = {"minimize": cost, "subject_to": limits, "variables": {"x": {}, "z": {}}}
        for count, correlation, stream in SETTINGS:
            found = []
            for seed in range(STREAMS):
                optimizer = quasigrad.Optimizer(
                    problem | {"data": dict(zip("ypq", "ypq", strict=True)), "stream": stream}
                )
                optimizer.learn_many(columns(seed, count, correlation))
                found.append([*optimizer.interval()["x"], optimizer.result().x["x"]])
            low, high, x = np.array(found, float).T
            covered = np.mean((low <= truth) & (truth <= high))
            width = np.nanmean(high - low) / (2 * norm.ppf(0.975) * np.sqrt(np.mean((x - truth) ** 2)))
            setting = f"{count:,} records, correlation {correlation} {stream or ''}"
            print(f"{name:31}{setting:54}covered {covered:.1%}, width {width:.2f}", flush=True)
