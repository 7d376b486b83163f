"""Learn a rule from the water meter's log that River ships, and ask it about the next hour."""

from pathlib import Path

import polars as pl
from river import datasets

import quasigrad

log = pl.read_csv(datasets.WaterFlow().path)
optimizer = quasigrad.Optimizer(Path(__file__).with_suffix(".toml"))
optimizer.learn_many(log)

ready = optimizer.evaluate({"Time": "2022-05-16 23:00"})["ready"]
print(f"The last flow was {log[-1, 1]} l/s. Have {ready:.1f} l/s ready for 23:00.")
