"""Records a second through the Python API, beside River, scikit-learn and a hand-written Numba loop.

The workload is absolute-error regression with bounded weights. Each rate is the best of a few runs.
"""

import math
import time

import numba
import numpy as np
from river import linear_model, optim, preprocessing
from sklearn.linear_model import SGDRegressor

import quasigrad

QUASI_GRADIENT = {"name": "quasi-gradient", "step": "0.5 / k**0.75"}
SINGLE_RECORDS = 200_000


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

    def rate(self, make, feed, records=None):
        """Times `feed(make())` without the making."""
        seconds = []
        for _ in range(5):
            learner = make()
            start = time.perf_counter()
            feed(learner)
            seconds.append(time.perf_counter() - start)
        return (records or len(self.rows)) / min(seconds)

    def batch_rate(self, method, frame):
        return self.rate(lambda: self.optimizer(method), lambda optimizer: optimizer.learn_many(frame))

    def hand_written_rate(self):
        hand_written(self.rows[:1], np.zeros(self.size))
        return self.rate(lambda: np.zeros(self.size), lambda weights: hand_written(self.rows, weights))


def show(name, rate, **peers):
    ratios = ", ".join(f"{rate / other:.2f} x {peer.replace('_', ' ')}" for peer, other in peers.items())
    print(f"{name:52}{rate / 1e6:8.3f} M/s  {ratios}", flush=True)
    return rate


def single_records(work):
    """Returns River's bare rate."""
    rows = work.rows[:SINGLE_RECORDS].tolist()
    pairs = [(dict(zip(work.names, row[1:], strict=True)), row[0]) for row in rows]
    records = [features | {"y": target} for features, target in pairs]

    def regression():
        return linear_model.LinearRegression(loss=optim.losses.Absolute())

    def feed_river(model):
        for features, target in pairs:
            model.learn_one(features, target)

    def far_along():
        optimizer = work.optimizer({})
        optimizer.learn_many(work.rows)
        return optimizer

    def feed_ours(optimizer):
        for record in records:
            optimizer.learn_one(record)
        optimizer.result()

    bare = show("River learn_one", work.rate(regression, feed_river, SINGLE_RECORDS))
    scaled = work.rate(lambda: preprocessing.StandardScaler() | regression(), feed_river, SINGLE_RECORDS)
    show("River learn_one, with a scaler", scaled)
    show("auto learn_one", work.rate(far_along, feed_ours, SINGLE_RECORDS), River=bare, scaled_River=scaled)
    return bare


def ten_weights():
    work = Workload(2_000_000, 10)
    river = single_records(work)
    features, target = np.ascontiguousarray(work.rows[:, 1:]), work.rows[:, 0].copy()
    sklearn = work.rate(
        lambda: SGDRegressor(loss="epsilon_insensitive", epsilon=0, penalty=None, shuffle=False),
        lambda model: model.partial_fit(features, target),
    )
    show("scikit-learn partial_fit", sklearn)
    for name, method in (("auto", {}), ("quasi-gradient", QUASI_GRADIENT)):
        for form, frame in (("matrix", work.rows), ("columns", work.columns)):
            show(
                f"{name} learn_many, {form}",
                work.batch_rate(method, frame),
                River=river,
                scikit_learn=sklearn,
            )


def beside_the_hand_written_loop():
    for records, size in ((2_000_000, 10), (400_000, 100), (100_000, 1000)):
        work = Workload(records, size)
        loop = show(f"hand-written loop, {size} weights", work.hand_written_rate())
        for form, frame in (("matrix", work.rows), ("columns", work.columns)):
            show(
                f"quasi-gradient, {size} weights, {form}",
                work.batch_rate(QUASI_GRADIENT, frame),
                the_loop=loop,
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
    beside_the_hand_written_loop()
    auto_at_a_thousand_weights()
