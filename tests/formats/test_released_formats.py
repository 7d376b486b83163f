"""What any released version stored opens whole, and goes on to the optimum."""

import json
import tarfile
from pathlib import Path

import numpy as np
import pytest
from daemon.harness import Daemon, run
from formats.samples import PLANTS, STREAMS, measure

from quasigrad import Client, Fleet, Optimizer

VERSIONS = sorted(Path(__file__).parent.glob("v*"))
MORE_FLOWS = np.random.default_rng(1).uniform(0, 100, 20_000)

pytestmark = pytest.mark.parametrize("version", VERSIONS, ids=lambda path: path.name)


def opened(version, name):
    optimizer = Optimizer.load(version / f"{name}.optimizer")
    saved = json.loads((version / "results.json").read_text())[name]
    assert {"x": optimizer.result().x, "records": optimizer.result().records} == saved
    return optimizer


@pytest.mark.parametrize("name", STREAMS)
def test_a_streams_optimizer(version, name):
    optimizer = opened(version, name)
    assert sorted(optimizer.history().rows[:, 0]) == list(range(100))
    optimizer.learn_many({"flow": MORE_FLOWS})
    assert optimizer.result().records == 20_100
    assert optimizer.result().x["capacity"] == pytest.approx(90, abs=4 if name == "quasi-gradient" else 2)


@pytest.mark.parametrize("name", PLANTS)
def test_a_plants_optimizer(version, name):
    optimizer = opened(version, name)
    measure(optimizer, 300)
    assert optimizer.result().x["gain"] == pytest.approx(3, abs=0.2)


def test_a_fleet(version):
    fleet = Fleet.load(version / "pumps.fleet")
    assert sorted(fleet["b"].history().rows[:, 0]) == list(range(0, 200, 2))
    fleet.learn_many({"flow": MORE_FLOWS}, ["a"] * len(MORE_FLOWS))
    capacities = {key: result.x["capacity"] for key, result in fleet.results().items()}
    assert capacities == pytest.approx({"a": 90, "b": 180}, abs=2.1)


def test_a_state_folder(version, tmp_path):
    with tarfile.open(version / "state.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    replayed = json.loads(run("replay", tmp_path / "state", "--json").stdout)
    with Daemon(tmp_path, "--state", tmp_path / "state") as daemon, Client(daemon.control) as client:
        live = client.status()
    assert (live["records"], live["revision"], live["x"]) == (5100, 1, replayed["x"])
    assert live["x"]["contract"] == pytest.approx(49.5, abs=1)  # the median, at the updated price
