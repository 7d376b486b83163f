"""Tune a simulated dryer with lag, hands-off, over real sockets.

The plant only streams its sensors and runs at whatever setting the daemon last published.
"""

import json
import math
import random
import subprocess
import sysconfig
import threading
from contextlib import suppress
from pathlib import Path

from quasigrad import Client
from quasigrad.services.client import DaemonTimeout

PROBLEM = Path(__file__).with_suffix(".toml")
TRIALS = 300
LAG = 4  # the time constant, in records


def steady_state(burner, fan):
    return {"fuel": 0.5 * burner, "moisture": 30 * math.exp(-burner * math.sqrt(fan) / 350)}


class Dryer:
    def __init__(self, trial):
        self.trial = trial
        self._state = steady_state(**trial["x"])
        self._noise, self._ticks = random.Random(0), 0

    def sense(self):
        trial = self.trial
        for name, target in steady_state(**trial["x"]).items():
            self._state[name] += (target - self._state[name]) / LAG
        self._ticks += 1
        weather = 3 * math.sin(self._ticks / 300)
        return {
            "fuel_kg_h": self._state["fuel"] + weather + self._noise.gauss(0, 0.5),
            "moisture_percent": self._state["moisture"] + self._noise.gauss(0, 0.3),
            "trial": trial["id"],
        }


def follow(control, dryer):
    """Put each published trial setting into force, until the daemon stops."""
    with suppress(DaemonTimeout), Client(control, timeout=60) as client:
        for result in client.subscribe(latest=True):
            dryer.trial = result["trial"]


def show(label, x):
    readings = steady_state(**x)
    cost = readings["fuel"] + 0.002 * x["fan"] ** 2
    setting = f"burner {x['burner']:.1f}, fan {x['fan']:.1f}"
    print(f"{label}: {setting}, true cost {cost:.2f}, true moisture {readings['moisture']:.2f}")


def main():
    ports = [word for name in ("control", "data", "publish") for word in (f"--{name}", "tcp://127.0.0.1:*")]
    serve = [Path(sysconfig.get_path("scripts"), "quasigrad"), "serve", PROBLEM, *ports]
    with subprocess.Popen(serve, stdout=subprocess.PIPE) as daemon:
        try:
            control = json.loads(daemon.stdout.readline())["control"]
            with Client(control, timeout=60) as client:
                dryer = Dryer(client.status()["trial"])
                show("start", dryer.trial["x"])
                threading.Thread(target=follow, args=(control, dryer), daemon=True).start()
                while dryer.trial["id"] <= TRIALS:
                    client.send([dryer.sense() for _ in range(10)])
                show("tuned", client.status()["x"])
        finally:
            daemon.terminate()


if __name__ == "__main__":
    main()
