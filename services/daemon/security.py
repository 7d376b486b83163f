"""CURVE encryption, with a list of the clients' keys and what each may do."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path

import zmq
from zmq.auth.thread import ThreadAuthenticator

from quasigrad.problem.errors import QuasigradError
from quasigrad.services.daemon.keys import public_key, use_key_pair
from quasigrad.services.daemon.log import log
from quasigrad.services.daemon.messages import Permission

# The permission needed to connect to each socket. On the control socket, each request has its own as well.
_TO_CONNECT = {"control": Permission.READ, "data": Permission.FEED, "publish": Permission.READ}


class Security:
    def __init__(self, key: Path, allowed: Mapping[Permission, Sequence[Path] | None]) -> None:
        self._key = key
        self._permissions: dict[str, frozenset[Permission]] = {}
        for permission, paths in allowed.items():
            for client in (public_key(file).decode() for path in paths or () for file in _key_files(path)):
                self._permissions[client] = self.permissions(client) | {permission, Permission.READ}
        if not self._permissions:
            raise QuasigradError("--key needs the clients' keys too: --may-feed, --may-update or --may-read")

    def permissions(self, client: str) -> frozenset[Permission]:
        return self._permissions.get(client, frozenset())

    def start(self, context: "zmq.Context[zmq.Socket[bytes]]", resources: ExitStack) -> None:
        quiet = logging.Logger("authenticator", logging.CRITICAL)  # `callback` logs the refusals.
        authenticator = ThreadAuthenticator(context, log=quiet)
        authenticator.start()
        resources.callback(authenticator.stop)
        for name in _TO_CONNECT:
            authenticator.configure_curve_callback(name, self)

    def protect(self, socket: "zmq.Socket[bytes]", name: str) -> None:
        use_key_pair(socket, self._key)
        socket.curve_server = True
        socket.zap_domain = name.encode()
        # Without this, a stopped authenticator would let everyone in.
        socket.setsockopt(zmq.ZAP_ENFORCE_DOMAIN, 1)

    def callback(self, domain: str, key: bytes) -> bool:
        """The authenticator's question: may this key connect to this socket?"""
        allowed = _TO_CONNECT[domain] in self.permissions(key.decode())
        if not allowed:
            log(logging.WARNING, "key_refused", f"refused a client of the {domain} socket", key=key.decode())
        return allowed


def _key_files(path: Path) -> list[Path]:
    return sorted(path.glob("*.key")) if path.is_dir() else [path]
