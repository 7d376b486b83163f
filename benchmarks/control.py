"""What adaptive precision saves: each problem solved from a coarse start, and on fixed grids.

One fixed run gets a grid that is safely fine. The other gets the one that the adaptive run ended on, which
nobody knows beforehand.
"""

import time
import tomllib
from pathlib import Path

from quasigrad.penalties.control.integrator import Dynamics, Integrator
from quasigrad.penalties.control.model import ControlProblem
from quasigrad.penalties.control.solve import solve_from
from quasigrad.penalties.control.start import first_integrator
from quasigrad.services.cli.output import table

EXAMPLES = Path(__file__).parents[1] / "examples"
FINE_PIECES, FINE_SUBSTEPS = 256, 4
OSCILLATOR = {
    "minimize": "integral(x**2 + y**2 + u**2)",
    "control": {
        "horizon": 10,
        "states": {"x": {"initial": 0, "rate": "(1 - y**2) * x - y + u"}, "y": {"initial": 1, "rate": "x"}},
        "controls": {"u": {"lower": -1, "upper": 1}},
    },
}


def timed(dynamics, begin):
    dynamics.steps = 0
    started = time.process_time()
    solution = solve_from(begin())
    return solution, time.process_time() - started


def compare(name, content):
    dynamics = Dynamics(ControlProblem(content, name))
    first_integrator(dynamics).gradient(0.0)  # loads the kernels
    adaptive, seconds = timed(dynamics, lambda: first_integrator(dynamics))
    grid, pieces = adaptive.rounds[-1]["grid"], adaptive.rounds[-1]["pieces"]
    steps, rows = adaptive.evaluations["steps"], []
    runs = {
        "adaptive": (adaptive, seconds),
        "fixed, in hindsight": timed(dynamics, lambda: Integrator(dynamics, pieces, grid // pieces)),
        "fixed, fine": timed(dynamics, lambda: Integrator(dynamics, FINE_PIECES, FINE_SUBSTEPS)),
    }
    for kind, (solution, taken) in runs.items():
        last, work = solution.rounds[-1], solution.evaluations["steps"]
        facts = [f"{last['grid']:,} / {last['pieces']:,}", f"{work:,}", f"{work / steps:.1f}x"]
        facts += [f"{taken:.2f}", f"{taken / seconds:.1f}x", f"{solution.objective:.6f}", solution.status]
        rows.append([name, kind, *facts])
    return rows


def main():
    problems = {
        f"planning, {growth}": tomllib.loads((EXAMPLES / f"planning_{growth}.toml").read_text("utf-8"))
        for growth in ("linear", "saturating")
    }
    problems["Van der Pol oscillator"] = OSCILLATOR
    rows = [row for name, content in problems.items() for row in compare(name, content)]
    heading = [
        "Problem",
        "Precision",
        "Grid / pieces",
        "Steps",
        "Ratio",
        "CPU s",
        "Ratio",
        "Objective",
        "Status",
    ]
    print("\n".join(table([heading, *rows])))


if __name__ == "__main__":
    main()
