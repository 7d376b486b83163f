"""Which addresses the daemon may listen on, and binding one without taking it from another program."""

import errno
import ipaddress
import re
import socket
from contextlib import ExitStack
from pathlib import Path

import zmq

from quasigrad.problem.errors import QuasigradError
from quasigrad.stream.journal.errors import PASSING_ERRNOS
from quasigrad.stream.journal.writer import hold_lock

_ADDRESS = re.compile(r"(?P<host>\[[^\]]+\]|[\w.*-]+):(?P<port>\*|[0-9]{1,5})")


class AddressUnavailable(QuasigradError):
    """Listening failed for a cause that may pass: the address is in use, or its interface is not up yet."""


def listening_error(place: str, number: int | None, cause: object) -> QuasigradError:
    may_pass = number in (errno.EADDRINUSE, errno.EADDRNOTAVAIL, errno.ENODEV, *PASSING_ERRNOS)
    return (AddressUnavailable if may_pass else QuasigradError)(f"{place}: cannot listen there: {cause}")


def split_address(address: str) -> tuple[str, int] | None:
    """The host and port of HOST:PORT. Port 0 stands for any free one."""
    parts = _ADDRESS.fullmatch(address)
    if parts is None or (port := 0 if parts["port"] == "*" else int(parts["port"])) > 65535:
        return None
    return {"localhost": "127.0.0.1", "*": "0.0.0.0"}.get(parts["host"], parts["host"].strip("[]")), port


def join_address(host: str, port: int) -> str:
    """The inverse of `split_address`."""
    return f"{f'[{host}]' if ':' in host else host}:{port or '*'}"


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def checked_endpoint(option: str, endpoint: str, may_be_public: bool) -> str:
    """The endpoint as ZeroMQ binds it."""
    transport, _, address = endpoint.partition("://")
    if transport == "ipc" and address not in ("", "*"):
        # Clients are told the endpoint, and may run in another folder.
        address = address if address.startswith("@") else str(Path(address).absolute())
        if len(address.encode()) > zmq.IPC_PATH_MAX_LEN:
            raise QuasigradError(f"{option} {endpoint}: the path is over {zmq.IPC_PATH_MAX_LEN} bytes long")
        return f"ipc://{address}"
    if transport != "tcp" or (parts := split_address(address)) is None:
        raise QuasigradError(f"{option} {endpoint}: expected tcp://ADDRESS:PORT or ipc://PATH")
    host, port = parts
    if not (may_be_public or is_loopback(host)):
        raise QuasigradError(
            f"{option} {endpoint}: other machines could reach this address. Give --key and the clients' keys "
            "(see `quasigrad keygen`), or --insecure to let anyone feed and change the problem"
        )
    return f"tcp://{join_address(host, port)}"


def bind(listener: "zmq.Socket[bytes]", option: str, endpoint: str, resources: ExitStack) -> str:
    """Bind, and return the endpoint as bound."""
    try:
        if endpoint.startswith("ipc://") and not endpoint.startswith("ipc://@"):
            _claim(Path(endpoint.removeprefix("ipc://")), resources)
        listener.ipv6 = endpoint.startswith("tcp://[")
        listener.bind(endpoint)
    except (OSError, zmq.ZMQError) as error:
        cause = zmq.strerror(error.errno or 0) if isinstance(error, zmq.ZMQError) else error.strerror or error
        raise listening_error(f"{option} {endpoint}", error.errno, cause) from None
    return listener.getsockopt_string(zmq.LAST_ENDPOINT)


def _claim(path: Path, resources: ExitStack) -> None:
    """ZeroMQ replaces whatever is at an ipc path, so allow it only nothing, or a socket left by a crash."""
    if path.is_symlink() or (path.exists() and not path.is_socket()):
        raise OSError("the path exists and is not a socket")
    lock = hold_lock(Path(f"{path}.lock"))
    if lock is None:
        raise OSError(errno.EADDRINUSE, "another daemon is using the path")
    resources.enter_context(lock)
    with socket.socket(socket.AF_UNIX) as probe:
        probe.settimeout(1)
        try:
            probe.connect(str(path))
        except (FileNotFoundError, ConnectionRefusedError):
            return
    raise OSError(errno.EADDRINUSE, "another program is listening on the path")
