"""Tuning beside its peers: the share of the start's excess cost that is left after 1,000 measurements.

Usage: python benchmarks/tuning.py [SEEDS [PLANT...]]
"""

import runpy
import sys
import time
import warnings
from pathlib import Path

import cma
import nevergrad
import numpy as np

import quasigrad

PLANTS = runpy.run_path(str(Path(__file__).parents[1] / "tests" / "tuning" / "plants.py"))["PLANTS"]
BUDGET = 1000


class Bench:
    """A plant that counts the cost paid. Peers see each bounded variable scaled to run from 0 to 1."""

    def __init__(self, plant, seed):
        self._plant, self._rng, self.paid = plant, np.random.default_rng(seed + 100), []
        self.bounded = plant.lower is not None
        self._lower = np.asarray(plant.lower if self.bounded else 0.0)
        self._span = plant.upper - self._lower if self.bounded else 1.0
        self.start = (plant.start - self._lower) / self._span

    def measure(self, x):
        self.paid.append(self._plant.excess(x))
        return self._plant.measure(x, self._rng, len(self.paid))

    def setting(self, u):
        return self._lower + self._span * (np.clip(u, 0, 1) if self.bounded else u)

    def cost(self, u):
        return float(self.measure(self.setting(u))["cost"])


def ours(plant, bench, seed):
    return quasigrad.minimize(bench.measure, plant.problem(), trials=BUDGET, seed=seed).x["x"]


def cma_es(plant, bench, seed):
    options = {"seed": seed + 1, "verbose": -9, "bounds": [0, 1] if bench.bounded else [None, None]}
    search = cma.CMAEvolutionStrategy(bench.start, 0.2, options)
    for _ in range(BUDGET // search.popsize):
        points = search.ask()
        search.tell(points, [bench.cost(u) for u in points])
    return bench.setting(search.result.xfavorite)


def from_nevergrad(name):
    def tune(plant, bench, seed):
        space = nevergrad.p.Array(init=bench.start).set_mutation(sigma=0.2)
        if bench.bounded:
            space.set_bounds(0, 1, full_range_sampling=False)
        space.random_state.seed(seed)
        search = nevergrad.optimizers.registry[name](space, budget=BUDGET)
        return bench.setting(search.minimize(bench.cost).value)

    return tune


PEERS = {"CMA-ES": cma_es, "TBPSA": from_nevergrad("TBPSA"), "SPSA": from_nevergrad("SPSA")}


def medians(tune, plant, seeds):
    """The excess left, the mean excess paid on the way, and the seconds taken."""
    runs = []
    for seed in range(seeds):
        bench, began = Bench(plant, seed), time.process_time()
        left = plant.excess(tune(plant, bench, seed))
        runs.append((left, np.mean(bench.paid), time.process_time() - began))
    return np.median(runs, axis=0)


def main():
    warnings.simplefilter("ignore")
    seeds = int(sys.argv[1]) if len(sys.argv) > 1 else 1
    print(f"{'plant':16}{'left':>9}{'best peer':>18}{'ratio':>9}{'paid':>7}{'by peer':>9}{'seconds':>9}")
    for name in sys.argv[2:] or PLANTS:
        plant = PLANTS[name]
        if plant.limit or plant.extra:
            continue  # the peers cannot state measured constraints or move limits
        left, paid, seconds = medians(ours, plant, seeds)
        peers = {peer: medians(tune, plant, seeds) for peer, tune in PEERS.items()}
        best = min(peers, key=lambda peer: peers[peer][0])
        theirs, their_paid, _ = peers[best]
        figures = f"{left:9.1e}{best:>9}{theirs:9.1e}{left / theirs:9.2g}{paid:7.1%}{their_paid:9.1%}"
        print(f"{name:16}{figures}{seconds:9.1f}", flush=True)


if __name__ == "__main__":
    main()
