import runpy
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"


def test_each_meter_gets_three_quarters_of_its_peak():
    names = runpy.run_path(str(EXAMPLES / "fleet.py"))
    contracts = [names["fleet"].result(meter).x["contract"] for meter in range(200)]
    assert contracts == pytest.approx(0.75 * names["peaks"], rel=0.1)


def test_the_polls_are_blended_in_shares():
    weights = runpy.run_path(str(EXAMPLES / "poll_blend.py"))["model"].weights
    assert sum(weights.values()) == pytest.approx(1)
    assert min(weights.values()) >= 0 and weights["rasmussen"] <= 0.15
