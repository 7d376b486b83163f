import numpy as np
import pytest
from cli.conftest import cli  # noqa: F401 (a fixture)

SITES = """
minimize = "price * contract + 4 * mean(max(0, usage - contract))"
[variables]
contract = { lower = 0, upper = 500 }
[data]
usage = "usage"
[parameters]
price = 1.0
[stream]
"""


@pytest.fixture
def meters(tmp_path):
    """Write fleet.toml, lone.toml and log.csv, and give the log's columns. Some cells are empty."""
    rng = np.random.default_rng(0)
    numbers = rng.integers(5, size=3000)
    usage = 10.0 * (numbers + 1) * rng.lognormal(0, 0.2, len(numbers))
    usage[::97] = np.nan
    devices = [None if at % 101 == 50 else f"m{number}" for at, number in enumerate(numbers)]
    rows = "".join(f"{key or ''},{value!r}\n" for key, value in zip(devices, usage.tolist(), strict=True))
    (tmp_path / "log.csv").write_text("device,usage\n" + rows)
    (tmp_path / "lone.toml").write_text(SITES)
    (tmp_path / "fleet.toml").write_text(SITES + 'by = "device"\n')
    return {"device": np.array(devices, dtype=object), "usage": usage}
