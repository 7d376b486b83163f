import signal
import sys
from typing import NamedTuple

import numpy as np
import pytest

from quasigrad.services.cli.app import main
from quasigrad.services.cli.replay import DEMO_PROBLEM


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def cli(monkeypatch, capsys, tmp_path):
    """Run the command line in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}

    def run(*words):
        monkeypatch.setattr(sys, "argv", ["quasigrad", *map(str, words)])
        with pytest.raises(SystemExit) as ended:
            main()
        return Outcome(ended.value.code or 0, *capsys.readouterr())

    yield run
    for number, handler in handlers.items():
        signal.signal(number, handler)


@pytest.fixture
def flows(tmp_path):
    """Write pump.toml, which is the demo's problem, and log.csv, and give the log's flows."""
    flows = np.random.default_rng(0).normal(100, 5, 3000)
    problem = DEMO_PROBLEM.read_text().replace("Water flow [l/s]", "flow")
    (tmp_path / "pump.toml").write_text(problem)
    rows = "".join(f"{time},{flow!r}\n" for time, flow in enumerate(flows.tolist()))
    (tmp_path / "log.csv").write_text("time,flow\n" + rows)
    return flows
