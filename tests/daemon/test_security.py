import logging
import socket
import stat
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest
import zmq
from daemon.harness import PATIENCE, Daemon, run, until
from zmq.auth import load_certificate

from quasigrad.problem.errors import QuasigradError
from quasigrad.services.client import Client, DaemonError, DaemonTimeout
from quasigrad.services.daemon.endpoints import bind, checked_endpoint
from quasigrad.services.daemon.keys import create_key_pair
from quasigrad.services.daemon.log import RepeatCap
from quasigrad.services.daemon.security import Security


@pytest.mark.parametrize("host", ["*", "0.0.0.0", "[::]", "192.0.2.1", "eth0", "127.0.0.1.example"])
def test_an_address_beyond_loopback_needs_keys_or_insecure(host):
    """Only the check is called. Nothing is bound."""
    with pytest.raises(QuasigradError, match=r"--key.*--insecure"):
        checked_endpoint("--data", f"tcp://{host}:7451", may_be_public=False)
    assert checked_endpoint("--data", f"tcp://{host}:7451", may_be_public=True).endswith(":7451")


@pytest.mark.parametrize(
    ("given", "bound"),
    [
        ("tcp://localhost:0", "tcp://127.0.0.1:*"),
        ("tcp://[::1]:80", "tcp://[::1]:80"),
        ("ipc:///a", "ipc:///a"),
    ],
)
def test_loopback_needs_nothing(given, bound):
    assert checked_endpoint("--data", given, may_be_public=False) == bound


@pytest.mark.parametrize(
    "endpoint",
    [
        "7451",
        "tcp://127.0.0.1",
        "tcp://127.0.0.1:70000",
        "tcp://127.0.0.1:1;0.0.0.0:2",
        "udp://a:1",
        "ipc:///" + "a" * 200,
    ],
)
def test_other_endpoints_are_refused(endpoint):
    with pytest.raises(QuasigradError, match="--data"):
        checked_endpoint("--data", endpoint, may_be_public=True)


def test_an_ipc_path_is_taken_only_from_a_dead_socket():
    def listen(path, resources):
        return bind(
            resources.enter_context(zmq.Context.instance().socket(zmq.PULL)),
            "--data",
            f"ipc://{path}",
            resources,
        )

    with tempfile.TemporaryDirectory() as short, ExitStack() as resources:
        notes, foreign, stale = (Path(short) / name for name in ("notes", "foreign", "stale"))
        notes.write_text("kept")
        other = resources.enter_context(socket.socket(socket.AF_UNIX))
        other.bind(str(foreign))
        other.listen()
        with socket.socket(socket.AF_UNIX) as dead:
            dead.bind(str(stale))
        assert listen(stale, resources) == f"ipc://{stale}"
        for path, message in (
            (notes, "not a socket"),
            (foreign, "another program"),
            (stale, "another daemon"),
        ):
            with pytest.raises(QuasigradError, match=message):
                listen(path, resources)
        assert notes.read_text() == "kept"


def test_keygen_keeps_the_secret_private_and_overwrites_nothing(tmp_path):
    assert run("keygen", tmp_path / "plant").returncode == 0
    secret = tmp_path / "plant.key_secret"
    before = secret.read_text()
    assert stat.S_IMODE(secret.stat().st_mode) == 0o600
    assert load_certificate(tmp_path / "plant.key") == (load_certificate(secret)[0], None)
    with pytest.raises(QuasigradError, match="exists"):
        create_key_pair(tmp_path / "plant")
    assert secret.read_text() == before


def test_wrong_key_files_are_explained(tmp_path):
    public, secret = create_key_pair(tmp_path / "plant")
    (tmp_path / "notes").write_text('public-key = "short"')
    for key, message in (
        (public, "only a public key"),
        (tmp_path / "notes", "not a key"),
        (tmp_path / "no", "read"),
    ):
        with pytest.raises(QuasigradError, match=message):
            Client("inproc://unused", key=key, server_key=public)
    with pytest.raises(QuasigradError, match="--may-feed"):
        Security(secret, {})


def test_each_key_may_do_only_what_it_is_listed_for(tmp_path):
    (tmp_path / "sensors").mkdir()
    keys = {
        name: create_key_pair(tmp_path / name)
        for name in ("server", "sensors/a", "operator", "screen", "other")
    }
    lists = [
        "--may-feed",
        tmp_path / "sensors",
        "--may-update",
        keys["operator"][0],
        "--may-read",
        keys["screen"][0],
    ]
    with Daemon(tmp_path, "--key", keys["server"][1], *lists) as daemon:

        def client(name, timeout=PATIENCE):
            return daemon.client(key=keys[name][1], server_key=keys["server"][0], timeout=timeout)

        def raw(kind, where, name):
            public, secret = load_certificate(keys[name][1])
            server = load_certificate(keys["server"][0])[0]
            return daemon.socket(
                kind, where, curve_publickey=public, curve_secretkey=secret, curve_serverkey=server
            )

        client("sensors/a").send({"usage": 1})
        assert client("operator").update(parameters={"price": 2}) == 1
        for name in ("sensors/a", "screen"):
            with pytest.raises(DaemonError, match="--may-update"):
                client(name).update(parameters={"price": 3})
        for name in ("operator", "screen"):
            with pytest.raises(DaemonError, match="--may-feed"):
                client(name).send({"usage": 1})
        for stranger in (client("other", timeout=0.3), daemon.client(timeout=0.3)):
            with pytest.raises(DaemonTimeout):
                stranger.status()

        raw(zmq.PUSH, "data", "operator").send_json([{"usage": 1}] * 100)
        raw(zmq.SUB, "publish", "other").subscribe(b"")
        for name in ("data", "publish"):
            until(lambda name=name: any(f"of the {name} socket" in line["message"] for line in daemon.log()))
        raw(zmq.PUSH, "data", "sensors/a").send_json({"usage": 2})
        results = client("screen").subscribe()
        until(lambda: next(results)["records"] > 1)
        final = client("screen").status()
        assert (final["records"], final["revision"]) == (2, 1)
        assert daemon.stop() == (0, b"")


def test_the_log_says_how_many_repeats_it_left_out():
    cap = RepeatCap()
    records = [logging.makeLogRecord({"event": "noise", "created": second}) for second in [*range(25), 61]]
    assert [cap.filter(record) for record in records] == [True] * 10 + [False] * 15 + [True]
    assert records[-1].left_out == 15
    assert cap.filter(logging.makeLogRecord({"event": "another", "created": 24}))
