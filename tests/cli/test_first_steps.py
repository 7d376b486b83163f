"""`init` and `check`."""

import json
import os
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest


def test_init_writes_a_problem_that_runs_and_fits(cli):
    awkward = 'Temp "in"\\°C'
    inputs = np.random.default_rng(0).normal(size=2000).round(3)
    rows = [f"{at};{value};1;north;{2 * value + 1}".replace(".", ",") for at, value in enumerate(inputs)]
    rows[5] = "5;-999;1;north;3"
    Path("log.csv").write_text("\n".join(['n;"Temp ""in""\\°C";flag;site;out', *rows, ""]), encoding="cp1252")
    status, out, _ = cli("init", "log.csv")
    assert (status, out) == (0, Path("problem.toml").read_text(encoding="utf-8"))
    assert tomllib.loads(out)["data"] == {"target": "out", "inputs": [awkward]}
    result = json.loads(cli("replay", "problem.toml", "log.csv", "--json").out)
    assert result["skipped"] == 1
    assert [*result["x"]["weights"], result["x"]["bias"]] == pytest.approx([2, 1], abs=0.02)


@pytest.mark.parametrize("target", [[], ["--target", "TIME"]])
def test_the_lines_that_init_comments_out_are_valid(cli, flows, target):
    text = cli("init", "log.csv", "-o", "-", *target).out
    for key in ("subject_to", "missing", "half_life"):
        text = text.replace(f"# {key} =", f"{key} =")
    assert not Path("problem.toml").exists()
    Path("problem.toml").write_text(text)
    findings = json.loads(cli("check", "problem.toml", "--json").out)
    assert findings["columns"] == (["time", "flow"] if target else ["flow"])
    assert findings["constraints"]


def test_init_keeps_an_existing_file(cli, flows):
    before = Path("pump.toml").read_text()
    assert cli("init", "log.csv", "-o", "pump.toml").status == 2
    assert Path("pump.toml").read_text() == before


def test_init_takes_the_setting_that_an_ambiguous_log_needs(cli):
    Path("log.csv").write_text("a;b\n1,234;5\n2,345;6\n")
    assert "--decimal" in cli("init", "log.csv").err
    assert tomllib.loads(cli("init", "log.csv", "--decimal", ",").out)["stream"] == {"decimal": ","}


def test_check_explains_sizes_constraints_and_schedules(cli):
    Path("p.toml").write_text(
        """
        minimize = "mean(abs(dot(w, r)))"
        subject_to = ["sum(w) == 1", "norm(w) <= 2", "mean(dot(w, r)) >= 1"]
        variables.w = { size = 2, lower = 0 }
        data.r = ["a", "b"]
        method = { name = "quasi-gradient", step = "1 / k**2" }
        """
    )
    Path("log.csv").write_text("a,b\n1,2\n3,\n")
    status, out, _ = cli("check", "p.toml", "log.csv")
    text = " ".join(out.split())
    assert status == 0
    for part in (
        "2 variables, 3 constraints, 2 columns",
        "Method quasi-gradient",
        "sum(w) == 1 1 projection (linear)",
        "norm(w) <= 2 1 projection (Euclidean ball)",
        ">= 1 1 penalty",
        "Logs 2 records",
        "Records with no reading b 1",
        "Warning:",
    ):
        assert part in text


def test_check_explains_a_control_problem(cli, flows):
    planning = Path(__file__).parents[2] / "examples" / "planning_linear.toml"
    text = " ".join(cli("check", planning).out.split())
    for part in (
        "6 controls, 3 states, 4 constraints",
        "investment 3 0 1.2",
        "target 3 penalty, at the horizon",
    ):
        assert part in text
    findings = json.loads(cli("check", planning, "--json").out)
    assert [limit["along_path"] for limit in findings["constraints"]] == [True, False]
    assert "nothing to find in a log" in cli("check", planning, "log.csv").err


@pytest.mark.parametrize(("rows", "cause"), [("", "no records"), ("1,NA\n2,1e300\n", "2 for 'flow'")])
def test_check_fails_on_a_log_that_replay_could_not_use(cli, flows, rows, cause):
    Path("log.csv").write_text("time,flow\n" + rows)
    for command in ("check", "replay"):
        status, _, err = cli(command, "pump.toml", "log.csv")
        assert status == 2 and cause in err


@pytest.mark.parametrize(
    ("words", "mend"),
    [
        ("replay log.csv pump.toml", "the problem file comes first"),
        ("check log.csv", "quasigrad init"),
        ("replay pump.toml log.csv --trace -", "Name a file"),
        ("sweep pump.toml log.cs --serial", "Did you mean 'log.csv'"),
        ("sweep pump.toml log.csv --serial --grid bought_in=nan", "pump.toml: with bought_in = nan"),
        ("init log.csv --target zzz", "There are 'time', 'flow'"),
    ],
)
def test_a_slip_on_the_command_line_gets_its_mend(cli, flows, words, mend):
    status, _, err = cli(*words.split())
    assert status == 2 and mend in err


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_disk_under_standard_output_gives_one_message(flows, tmp_path):
    program = "from quasigrad.services.cli.app import main; main()"
    with open("/dev/full", "w") as full:
        ran = subprocess.run(
            [sys.executable, "-c", program, "check", tmp_path / "pump.toml"],
            stdout=full,
            stderr=subprocess.PIPE,
            env=os.environ | {"PYTHONUNBUFFERED": ""},
        )
    assert (ran.returncode, ran.stderr.count(b"\n")) == (2, 1)
