"""A real daemon on a disk whose syncs fail, and the other faults of a start that may pass."""

import configparser
import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import zmq
from daemon.harness import (
    CONTRACT,
    EXAMPLES,
    Daemon,
    as_records,
    assert_same,
    endpoint_options,
    run,
    unbroken,
    usage,
)

pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or not shutil.which("cc"), reason="needs Linux and cc"
)

ROWS = usage(50)
UPDATE = {"op": "update", "parameters": {"price": 3}}


@pytest.fixture
def failing(tmp_path):
    """The environment in which syncs of one path fail, while the file `fault` exists."""
    library = tmp_path / "failing_sync.so"
    subprocess.run(
        ["cc", "-shared", "-fPIC", "-o", library, Path(__file__).with_name("failing_sync.c")], check=True
    )
    fixed = os.environ | {"LD_PRELOAD": str(library), "FAULT": str(tmp_path / "fault")}
    return lambda path: fixed | {"FAULT_PATH": str(path)}


def test_an_update_whose_sync_fails_is_not_in_force_after_a_crash_or_was_answered_as_unknown(
    tmp_path, failing
):
    with Daemon(tmp_path, "--state", tmp_path / "state", env=failing("-wal")) as daemon:
        client, control = daemon.client(), daemon.socket(zmq.REQ, "control")
        client.send(as_records(ROWS[:25]))
        (tmp_path / "fault").touch()
        control.send_json(UPDATE)
        answer = control.recv_json()
        assert answer["code"] == "storage" and answer["error"].startswith("not stored")
        daemon.kill()
        daemon.start()
        assert client.status()["revision"] == 0

        (tmp_path / "fault").write_text("lasting")
        control.send_json(UPDATE)
        assert control.recv_json()["code"] == "unknown"
        (tmp_path / "fault").unlink()
        client.send(as_records(ROWS[25:]))  # A commit that succeeds settles the doubt.
        daemon.kill()
        daemon.start()
        assert_same(client.status(), unbroken(ROWS) | {"revision": 0})


def test_a_parent_folder_that_cannot_be_synced_does_not_stop_the_start(tmp_path, failing):
    (tmp_path / "fault").touch()
    with Daemon(tmp_path, "--state", tmp_path / "state", env=failing(tmp_path)) as daemon:
        assert not (tmp_path / "fault").exists() and daemon.client().status()["daemon"]["durable"]


def test_the_unit_retries_a_failing_disk_and_a_busy_port_but_not_a_wrong_problem(tmp_path, failing):
    unit = configparser.ConfigParser(interpolation=None)
    unit.read(EXAMPLES / "quasigrad.service")
    assert (unit["Service"]["Restart"], unit["Unit"]["StartLimitIntervalSec"]) == ("on-failure", "0")
    final = list(map(int, unit["Service"]["RestartPreventExitStatus"].split()))
    state = ("--state", tmp_path / "state")
    (tmp_path / "fault").write_text("lasting")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        passing = [
            run("serve", CONTRACT, *state, *endpoint_options(), env=failing("-wal")),
            run("serve", CONTRACT, *state, *endpoint_options(data=f"tcp://127.0.0.1:{port}")),
            run("serve", CONTRACT, *state, *endpoint_options(), "--metrics", port),
        ]
    for done, cause in zip(passing, ("I/O error", "in use", "in use"), strict=True):
        assert done.returncode == 75 and 75 not in final and cause in done.stderr
    (tmp_path / "wrong.toml").write_text("minimize = ")
    assert run("serve", tmp_path / "wrong.toml", *state, *endpoint_options()).returncode in final
    with Daemon(tmp_path, *state) as daemon:  # The failed starts left nothing that needs a repair.
        assert daemon.client().status()["records"] == 0
