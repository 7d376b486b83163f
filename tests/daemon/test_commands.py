"""The commands and the client, against one daemon where they can share it."""

import csv
import datetime
import json
import math
import os
import pty
import socket
import subprocess
import sys
import time
from contextlib import suppress

import polars
import pytest
from daemon.harness import COMMAND, CONTRACT, Daemon, as_records, assert_same, run, unbroken, usage

from quasigrad.problem.errors import DataError
from quasigrad.services.client import Client, DaemonError

ROWS = usage(300)
CHANGES = {
    "parameters": {"price": 2},
    "variables": {"contract": {"upper": 60}},
    "subject_to": ["contract >= 5"],
}


def printed(*arguments, **options):
    done = run(*arguments, **options)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.fixture(scope="module")
def fed(tmp_path_factory):
    """A daemon that was sent a log, an update, and standard input."""
    folder = tmp_path_factory.mktemp("fed")
    lines = [f"{value!r};{2 * value!r}".replace(".", ",") for value in ROWS[:200, 0].tolist()]
    (folder / "log.csv").write_text("\n".join(["Usage;double", *lines, ""]))
    (folder / "changes.toml").write_text('subject_to = ["contract >= 5"]')
    with Daemon(folder, "--state", folder / "state") as daemon:
        daemon.folder, at = folder, ("--control", daemon.control)
        printed("send", folder / "log.csv", "--also", "double", "--json", *at)
        done = run("update", folder / "changes.toml", "--set", "price=2", "--upper", "contract=60", *at)
        assert done.stdout == "Revision 1 is in force.\n", done.stderr
        text = "".join(json.dumps(record) + "\n" for record in as_records(ROWS[200:]))
        began = time.monotonic()
        printed("send", "-", "--rate", 50, "--json", *at, input=text)
        daemon.paced_seconds = time.monotonic() - began
        yield daemon


def test_send_and_update_give_the_bits_of_the_library(fed):
    result = printed("status", "--json", env=os.environ | {"QUASIGRAD_CONTROL": fed.control})
    assert_same(result, unbroken(ROWS[:200], CHANGES, ROWS[200:]))
    assert fed.paced_seconds > 99 / 50
    summary = run("status", "--control", fed.control).stdout
    assert "300 used" in summary and "Revision" in summary


def test_replay_of_a_live_state_folder_reproduces_every_iterate(fed, tmp_path):
    state, live = fed.folder / "state", fed.client().status()
    assert_same(
        live, printed("replay", state, "--json", "--trace", tmp_path / "trace.csv", "--trace-every", 50)
    )
    assert_same(live, printed("replay", CONTRACT, state, "--json"))
    with (tmp_path / "trace.csv").open() as file:
        iterates = {int(row["records"]): float(row["contract"]) for row in csv.DictReader(file)}
    assert iterates[150] == unbroken(ROWS[:150])["x"]["contract"]
    assert iterates[249] == unbroken(ROWS[:200], CHANGES, ROWS[200:249])["x"]["contract"]


def test_another_problem_replays_on_the_same_records_and_their_other_columns(fed, tmp_path):
    other = tmp_path / "other.toml"
    other.write_text(CONTRACT.read_text().replace('usage = "usage"', 'usage = "double"'))
    result = printed("replay", other, fed.folder / "state", "--json")
    assert (result["x"], result["skipped"]) == (unbroken(2 * ROWS[:200])["x"], 100)
    other.write_text(CONTRACT.read_text().replace('usage = "usage"', 'usage = "doubel"'))
    assert "Did you mean 'double'" in run("replay", other, fed.folder / "state").stderr


def test_watch_prints_json_lines_when_piped_and_a_view_on_a_terminal(fed):
    lines = run("watch", "--count", 2, "--control", fed.control).stdout.splitlines()
    assert [json.loads(line)["sequence"] for line in lines] == [301, 301]
    screen, terminal = pty.openpty()
    shown = b""
    with subprocess.Popen([*COMMAND, "watch", "--count", "1", "--control", fed.control], stdout=terminal):
        os.close(terminal)
        with suppress(OSError):
            while chunk := os.read(screen, 4096):
                shown += chunk
    os.close(screen)
    assert b"300 used" in shown and b"Last heard" in shown


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--set", "prise=2"], "Did you mean 'price'"),
        (["--set", "price"], "NAME=NUMBER"),
        (["--upper", "contract=nan"], "nan"),
    ],
)
def test_a_wrong_update_exits_with_2_and_changes_nothing(fed, arguments, message):
    done = run("update", *arguments, "--control", fed.control)
    assert done.returncode == 2 and message in done.stderr and "Traceback" not in done.stderr
    assert fed.client().status()["revision"] == 1


def test_a_client_takes_frames_and_odd_values_and_refuses_what_the_daemon_could_not_read(tmp_path):
    values = ROWS[:, 0]
    with Daemon(tmp_path) as daemon:
        client = daemon.client()
        client.send({"usage": values[:100], "note": ["ok"] * 100})
        client.send(polars.DataFrame({"usage": [*values[100:200], None]}))
        odd = [{"usage": 10**40}, {"usage": math.nan}, {"usage": object()}]
        client.send([*({"usage": value, "at": datetime.date(2020, 1, 1)} for value in values[200:]), *odd])
        with pytest.raises(DataError, match="nested"):
            client.send({"usage": 1, "deep": json.loads("[" * 70 + "]" * 70)})
        with pytest.raises(DaemonError, match="minimize"):
            client.update(minimize="\ud800")
        result = client.status()
    assert (result["x"], result["records"], result["skipped"]) == (unbroken(ROWS)["x"], 300, 4)


def test_a_refused_batch_does_not_cost_those_behind_it(tmp_path):
    with Daemon(tmp_path) as daemon:
        client = daemon.client()
        refusals = []
        for start, name in zip(range(0, 300, 100), ("usage", "wrong", "usage"), strict=True):
            try:
                client.send(ROWS[start : start + 100], columns=[name], wait=start == 200)
            except DaemonError as error:
                refusals.append(str(error))
        client.flush()
        assert len(refusals) == 1 and "no column 'usage'" in refusals[0]
        assert_same(client.status(), unbroken(ROWS[:100], ROWS[200:]))


def test_send_and_status_do_not_import_the_heavy_libraries(fed, tmp_path):
    (tmp_path / "empty.csv").write_text("usage\n")
    for arguments in (["status"], ["send", tmp_path / "empty.csv"]):
        command = [sys.executable, "-X", "importtime", *COMMAND[1:], *arguments, "--control", fed.control]
        done = subprocess.run(command, capture_output=True, text=True)
        imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
        assert done.returncode == 0 and "zmq" in imported and not imported & {"numba", "river", "scipy"}


def test_a_client_with_no_daemon_times_out_says_so_and_exits():
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        endpoint = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        done = run("status", "--control", endpoint, "--timeout", 0.2)
        assert done.returncode == 2 and f"no answer from {endpoint}" in done.stderr
        client = Client(endpoint, timeout=0.1)
        for call in (client.ask, lambda: next(client.subscribe()), lambda: client.send({"usage": 1})):
            with pytest.raises(TimeoutError):
                call()
        assert client.unacknowledged == 1
        client.close()
