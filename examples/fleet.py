"""Choose a contracted power for each of 200 simulated meters, from one interleaved stream."""

import numpy as np

import quasigrad

fleet = quasigrad.Fleet(
    {
        "minimize": "price * contract + 4 * mean(max(0, usage - contract))",
        "variables": {"contract": {"lower": 0}},
        "data": {"usage": "kW"},
        "parameters": {"price": 1.0},
        "stream": {"by": "meter"},
    }
)
rng = np.random.default_rng(0)
peaks = rng.uniform(10, 100, 200)
meters = rng.integers(len(peaks), size=200_000)
fleet.learn_many({"meter": meters, "kW": rng.uniform(0, peaks[meters])})

# Usage is uniform up to each meter's peak, so the best contract is three quarters of that peak.
for meter in range(5):
    contract = fleet.result(meter).x["contract"]
    print(f"meter {meter}: contract {contract:.1f} kW, best {0.75 * peaks[meter]:.1f} kW")
