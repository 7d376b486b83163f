"""Simulated plants whose optima are known in closed form, for the tests and the benchmark."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np


def gaussian(rng, cost):
    return rng.standard_normal()


@dataclass
class Plant:
    """`cost(x)` is least, at `best`, subject to `limit(x) <= 0` if there is one."""

    cost: Callable
    start: list
    best: float
    noise: float
    lower: float | list | None = 0
    upper: float | list | None = 1
    draw: Callable = gaussian
    drift: Callable = lambda n: 0.0
    limit: Callable | None = None
    limit_noise: float = 0.0
    extra: dict = field(default_factory=dict)

    def problem(self):
        entries = {"size": len(self.start), "start": self.start, "lower": self.lower, "upper": self.upper}
        variable = {key: value for key, value in entries.items() if value is not None} | self.extra
        problem = {"minimize": "mean(cost)", "measured": ["cost"], "variables": {"x": variable}}
        if self.limit:
            problem |= {"measured": ["cost", "over"], "subject_to": ["mean(over) <= 0"]}
        return problem

    def measure(self, x, rng, n):
        x = np.asarray(x)
        cost = self.cost(x)
        readings = {"cost": cost + self.noise * self.draw(rng, cost) + self.drift(n)}
        if self.limit:
            readings["over"] = self.limit(x) + self.limit_noise * rng.standard_normal()
        return readings

    def excess(self, x):
        """The share of the start's excess cost that is left at x."""
        return (self.cost(np.asarray(x)) - self.best) / abs(self.cost(np.asarray(self.start)) - self.best)


def bowl(size, condition=1.0):
    """A turned quadratic bowl, least at 0 inside the unit box."""
    turn = np.linalg.qr(np.random.default_rng(size).standard_normal((size, size)))[0]
    scales, middle = np.geomspace(1, condition, size), np.linspace(0.35, 0.75, size)
    return lambda x: scales @ (turn @ (x - middle)) ** 2


def valley(x):
    return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def queues(x):
    """Waiting grows without bound as a service rate falls to its arrival rate."""
    return np.sum(np.array([1, 4, 0.25]) / np.maximum(x - [1, 2, 3], 1e-3) + 4 * (x - [1, 2, 3]))


def lopsided(x):
    return np.sum(np.maximum(x - [0.3, 0.6, 0.5], 6 * ([0.3, 0.6, 0.5] - x)))


def ridge(x):
    return 5 * abs(x[0] + x[1] - 1.1) + (x[0] - x[1] - 0.3) ** 2


def units(x):
    u = np.log(x / [3e-6, 4e5, 20])
    return 1e9 + 1e6 * (u @ u + u[0] * u[1])


def hill(x):
    return -math.exp(-np.sum((x - [0.7, 0.6]) ** 2 / [0.06, 0.15]))


def corner(x):
    return np.sum((x - [-0.3, 1.4, 0.5, 0.2, 1.05, -1]) ** 2)


def wall(x):
    return np.sum(np.exp(12 * (x - 0.6)) / 12 - (x - 0.6))


def ripples(x):
    return np.sum((x - 0.6) ** 2 + 0.004 * (1 - np.cos(60 * (x - 0.6))))


def swing(n):
    return math.sin(2 * math.pi * n / 48)


PLANTS = {
    "valley": Plant(valley, [-1.2, 1], 0, 0.1, -2, 2),
    "exact valley": Plant(valley, [-1.2, 1, -1.2, 1], 0, 0, -2, 2),
    "poles": Plant(queues, [9, 9, 9], 14, 0.3, [1, 2, 3], 10),
    "noisy poles": Plant(queues, [1.1, 8, 5], 14, 0.05, [0, 1, 2], 10, lambda rng, y: y * rng.normal()),
    "kinks": Plant(lopsided, [0.9, 0.1, 0.9], 0, 0.05),
    "exact kinks": Plant(lopsided, [0.9, 0.1, 0.9], 0, 0),
    "ridge": Plant(ridge, [0.1, 0.8], 0, 0.03),
    "trend": Plant(bowl(4, 10), [0.1] * 4, 0, 0.05, drift=lambda n: 0.02 * n),
    "fast swing": Plant(bowl(3, 3), [0.1] * 3, 0, 0.03, drift=lambda n: 2 * swing(n)),
    "units": Plant(units, [2e-5, 1e5, 80], 1e9, 5e4, [1e-7, 1e4, 1], [3e-5, 5e6, 100]),
    "plateau": Plant(hill, [0.15, 0.1], -1, 0.05),
    "on bounds": Plant(corner, [0.8, 0.2, 0, 1, 0.3, 0.7], 1.2525, 0.05),
    "wall": Plant(wall, [0.05, 0.1, 0.2, 0.1], 1 / 3, 0.03),
    "ripples": Plant(ripples, [0.1, 0.2], 0, 0.002),
    "heavy tails": Plant(bowl(4, 10), [0.1] * 4, 0, 0.05, draw=lambda rng, y: rng.standard_cauchy()),
    "loud": Plant(bowl(3, 3), [0.1] * 3, 0, 1.0),
    "unbounded": Plant(lambda x: np.sum(((x - [300, -0.02]) / [100, 0.01]) ** 2), [0, 0], 0, 0.2, None, None),
    "narrow": Plant(bowl(8, 1000), [0.1] * 8, 0, 0.1),
    "slow moves": Plant(bowl(3, 5), [0.0] * 3, 0, 0.03, extra={"max_move": 0.02}),
    "thirty": Plant(bowl(30, 10), [0.1] * 30, 0, 0.2),
    "cheaper outside": Plant(
        lambda x: x.sum(), [0.9] * 3, 1.8 - 0.4 * 3**0.5, 0.03,
        limit=lambda x: np.sum((x - 0.6) ** 2) - 0.16, limit_noise=0.01,
    ),
}  # fmt: skip
