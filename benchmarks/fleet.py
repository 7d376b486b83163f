"""A fleet of 10,000 keys, beside a dict of River models and a lone optimizer on the same records."""

import resource
import sys
import time

import numpy as np
from river import linear_model, optim

import quasigrad

KEYS, RECORDS_PER_KEY, RIVER_RECORDS = 10_000, 100, 200_000
PROBLEM = {
    "minimize": "contract + 4 * mean(max(0, usage - contract))",
    "variables": {"contract": {"lower": 0, "upper": 500}},
    "data": {"usage": "usage"},
    "stream": {"by": "device"},
}


def timed(work):
    began = time.process_time()
    answer = work()
    return answer, time.process_time() - began


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def river_seconds_per_record(devices, usage):
    models = {}

    def learn():
        for device, value in zip(devices[:RIVER_RECORDS].tolist(), usage.tolist(), strict=False):
            if device not in models:
                models[device] = linear_model.LinearRegression(loss=optim.losses.Quantile(0.75))
            models[device].learn_one({}, value)

    return timed(learn)[1] / RIVER_RECORDS


def measure(method, devices, usage):
    problem = quasigrad.Problem(PROBLEM | {"method": {"name": method}})
    fleet, before = quasigrad.Fleet(problem), peak_megabytes()
    _, first = timed(lambda: fleet.learn_many({"device": devices, "usage": usage}))
    grown = peak_megabytes() - before
    results, reading = timed(fleet.results)
    saved, saving = timed(fleet.snapshot)
    restored, restoring = timed(lambda: quasigrad.Fleet.restore(saved))
    lone = quasigrad.Optimizer(problem)
    lone.learn_many({"usage": usage[devices == 7]})
    assert lone.result() == results["7"] == restored.result(7)
    _, later = timed(lambda: fleet.learn_many({"device": devices, "usage": usage}))
    print(f"{method}: {len(fleet):,} keys, {len(usage):,} interleaved records a batch")
    print(f"  first batch, which makes the keys  {first:6.2f} s")
    print(f"  second batch                       {later:6.2f} s, {len(usage) / later:,.0f} records/s")
    print(f"  all results                        {reading:6.2f} s")
    print(f"  snapshot and restore               {saving:6.2f} s and {restoring:.2f} s")
    print(f"  snapshot's size                    {len(saved) / 2**20:6.0f} MB")
    print(f"  memory                             {grown:6.0f} MB, {1024 * grown / len(fleet):.1f} kB a key")
    return later / len(usage), (fleet, restored, saved, results)


def main():
    rng = np.random.default_rng(0)
    devices = np.tile(np.arange(KEYS), RECORDS_PER_KEY)
    usage = rng.uniform(5, 100, KEYS)[devices] * rng.lognormal(0, 0.3, len(devices))
    # Each run's objects are kept, so that the next one's peak memory is all its own.
    runs = {method: measure(method, devices, usage) for method in ("quasi-gradient", "auto")}
    river = river_seconds_per_record(devices, usage)
    for method, (seconds, _) in runs.items():
        print(f"{method}: {river / seconds:.2f} times the rate of a dict of River quantile regressions")


if __name__ == "__main__":
    main()
