"""A real daemon on a disk whose syncs fail."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import zmq
from daemon.harness import Daemon, as_records, assert_same, unbroken, usage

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
