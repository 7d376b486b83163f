"""Records a second through the Python API, beside River, scikit-learn and a hand-written Numba loop.

The workload is absolute-error regression with bounded weights. Rivals take turns, since a machine's pace
wanders, and each rate is the median of its turns.
"""

import math
import time
from functools import partial
from operator import methodcaller

import numba
import numpy as np
from river import linear_model, optim, preprocessing
from sklearn.linear_model import SGDRegressor

import quasigrad

QUASI_GRADIENT = {"name": "quasi-gradient", "step": "0.5 / k**0.75"}
SINGLE_RECORDS = 200_000
TURNS = 7


@numba.njit
def hand_written(rows, weights):
    for k in range(len(rows)):
        residual = rows[k, 0]
        for j in range(len(weights)):
            residual -= weights[j] * rows[k, 1 + j]
        root = math.sqrt(k + 1.0)
        move = np.sign(residual) * 0.5 / (root * math.sqrt(root))
        for j in range(len(weights)):
            weights[j] = min(max(weights[j] + move * rows[k, 1 + j], -1.0), 1.0)


class Workload:
    def __init__(self, records, size):
        rng = np.random.default_rng(0)
        self.size, self.names = size, [f"a{index}" for index in range(size)]
        self.rows = rng.normal(size=(records, 1 + size))
        self.rows[:, 0] += self.rows[:, 1:] @ rng.uniform(-1, 1, size)
        self.columns = dict(zip(["y", *self.names], np.ascontiguousarray(self.rows.T), strict=True))

    def optimizer(self, method):
        variables = {"w": {"size": self.size, "lower": -1, "upper": 1}}
        problem = {"minimize": "mean(abs(y - dot(w, a)))", "variables": variables, "method": method}
        return quasigrad.Optimizer(problem | {"data": {"y": "y", "a": self.names}})

    # A rival is the number of records, a function that makes a learner, and one that feeds it.
    def in_batches(self, name, method):
        return {
            f"{name}, {form}": (
                len(self.rows),
                partial(self.optimizer, method),
                methodcaller("learn_many", frame),
            )
            for form, frame in (("matrix", self.rows), ("columns", self.columns))
        }

    def by_hand(self):
        hand_written(self.rows[:1], np.zeros(self.size))
        return {"the loop": (len(self.rows), partial(np.zeros, self.size), partial(hand_written, self.rows))}

    def by_scikit_learn(self):
        features, target = np.ascontiguousarray(self.rows[:, 1:]), self.rows[:, 0].copy()
        make = partial(SGDRegressor, loss="epsilon_insensitive", epsilon=0, penalty=None, shuffle=False)
        return {"scikit-learn": (len(self.rows), make, methodcaller("partial_fit", features, target))}

    def one_by_one(self):
        rows = self.rows[:SINGLE_RECORDS].tolist()
        pairs = [(dict(zip(self.names, row[1:], strict=True)), row[0]) for row in rows]
        records = [features | {"y": target} for features, target in pairs]

        def regression():
            return linear_model.LinearRegression(loss=optim.losses.Absolute())

        def feed_river(model):
            for features, target in pairs:
                model.learn_one(features, target)

        def far_along():
            optimizer = self.optimizer({})
            optimizer.learn_many(self.rows)
            return optimizer

        def feed_ours(optimizer):
            for record in records:
                optimizer.learn_one(record)
            optimizer.result()

        return {
            "River": (len(rows), regression, feed_river),
            "scaled River": (len(rows), lambda: preprocessing.StandardScaler() | regression(), feed_river),
            "auto, learn_one": (len(rows), far_along, feed_ours),
        }


def race(title, rivals, peers):
    """Print each rival's rate, and ours as multiples of the peers'. Making a learner is not timed."""
    turns = {name: [] for name in rivals}
    for _ in range(TURNS):
        for name, (records, make, feed) in rivals.items():
            learner, start = make(), time.perf_counter()
            feed(learner)
            turns[name].append(records / (time.perf_counter() - start))
    rates = {name: np.median(own) for name, own in turns.items()}
    print(title)
    for name, rate in rates.items():
        ratios = [f"{rate / rates[peer]:.2f} x {peer}" for peer in peers if name not in peers]
        print(f"  {name:26}{rate / 1e6:8.3f} M/s  {', '.join(ratios)}", flush=True)


def ten_weights():
    work = Workload(2_000_000, 10)
    rivals = work.one_by_one() | work.by_scikit_learn() | work.by_hand()
    rivals |= work.in_batches("auto", {}) | work.in_batches("quasi-gradient", QUASI_GRADIENT)
    race("10 weights", rivals, ["River", "scaled River", "scikit-learn", "the loop"])


def more_weights():
    for records, size in ((400_000, 100), (100_000, 1000)):
        work = Workload(records, size)
        race(
            f"{size} weights",
            work.by_hand() | work.in_batches("quasi-gradient", QUASI_GRADIENT),
            ["the loop"],
        )


def auto_at_a_thousand_weights():
    work = Workload(20_000, 1000)
    optimizer, start = work.optimizer({}), time.perf_counter()
    optimizer.learn_many(work.rows)
    seconds = time.perf_counter() - start
    error = np.abs(work.rows[:, 0] - work.rows[:, 1:] @ optimizer.result().x["w"]).mean()
    noise = math.sqrt(2 / math.pi)
    print(
        f"auto, 1000 weights, 20,000 records: {seconds:.1f} s, error {error:.3f} (true weights: {noise:.3f})"
    )


if __name__ == "__main__":
    ten_weights()
    more_weights()
    auto_at_a_thousand_weights()
