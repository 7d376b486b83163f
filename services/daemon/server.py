"""The daemon's sockets and its loop. What the messages mean is the core's business."""

import logging
import os
import signal
import socket
import time
from contextlib import ExitStack, suppress
from typing import Any

import zmq

from quasigrad.services.daemon.core import Core
from quasigrad.services.daemon.endpoints import bind
from quasigrad.services.daemon.limits import MOST_MESSAGE_BYTES
from quasigrad.services.daemon.log import log
from quasigrad.services.daemon.messages import Permission
from quasigrad.services.daemon.security import Security
from quasigrad.services.daemon.systemd import Supervisor

_EVERY_PERMISSION = frozenset(Permission)
_NOBLOCK, _EVENTS, _POLLIN = int(zmq.NOBLOCK), int(zmq.EVENTS), int(zmq.POLLIN)  # Enums are slow here.
_MORE = int(zmq.SNDMORE)

_MESSAGES_PER_TURN = {"control": 256, "data": 2048, "publish": 64}
_BYTES_PER_TURN = 2**20
_UNCOPIED_BYTES = 2**16
_TRICKLE_SECONDS = 0.025
_LONGEST_WAIT_SECONDS = 0.25
_STOP_SECONDS = 5.0
_LINGER_MILLISECONDS = 500


class Server:
    """Binds on creation, so that a taken address shows before anything is compiled."""

    def __init__(
        self, endpoints: dict[str, str], security: Security | None, topics: int, resources: ExitStack
    ) -> None:
        self._security = security
        self._stopping = False
        self._control_paused_until = 0.0
        self._wakeups, self._waker = map(resources.enter_context, socket.socketpair())
        self._waker.setblocking(False)

        context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
        resources.callback(context.term)
        if security:
            security.start(context, resources)
        self._control, self._data, self._publish = (
            resources.enter_context(context.socket(kind)) for kind in (zmq.ROUTER, zmq.PULL, zmq.XPUB)
        )
        # ZeroMQ disconnects without a word past its limit, so leave room to say what ours is.
        self._control.maxmsgsize = self._data.maxmsgsize = 2 * MOST_MESSAGE_BYTES
        self._control.rcvhwm, self._control.sndhwm = 32, 10_000
        self._control.router_handover = True
        self._data.rcvhwm = 256
        self._publish.maxmsgsize = 4096
        self._publish.sndhwm = 1000 + topics  # A new subscriber gets every topic at once.
        self._publish.xpub_verbose = True
        self.endpoints = {}
        for name, listener in (("control", self._control), ("data", self._data), ("publish", self._publish)):
            listener.linger = _LINGER_MILLISECONDS
            listener.tcp_keepalive = 1  # Frees what vanished peers hold.
            if security:
                security.protect(listener, name)
            self.endpoints[name] = bind(listener, f"--{name}", endpoints[name], resources)

    def wake(self, *_: Any) -> None:
        """Interrupt the loop's wait, from any thread."""
        with suppress(OSError):
            self._waker.send(b"\0")

    def stop_on_signals(self) -> None:
        def stop(*_: Any) -> None:
            self._stopping = True

        signal.set_wakeup_fd(self._waker.fileno(), warn_on_full_buffer=False)
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, stop)

    def run(self, core: Core) -> None:
        supervisor = Supervisor(os.environ)
        supervisor.tell("READY=1")
        while not self._stopping:
            self._turn(core, reading=True)
            supervisor.keep_alive()
        supervisor.tell("STOPPING=1")
        log(logging.INFO, "stopping", "finishing the inputs that have arrived")
        deadline = time.monotonic() + _STOP_SECONDS
        core.stop_requests()
        # Pushed records are not resent, so take in those that are here already, for part of the time.
        while time.monotonic() < deadline - _STOP_SECONDS * 0.8 and self._data.poll(10):
            self._turn(core, reading=True)
        while not core.close(time.monotonic()) and time.monotonic() < deadline:
            self._turn(core, reading=False)
        self._send(core)
        signal.set_wakeup_fd(-1)

    def _turn(self, core: Core, reading: bool) -> None:
        now = time.monotonic()
        wait = min(core.seconds_to_spare(now), _LONGEST_WAIT_SECONDS)
        watched: list[tuple[Any, int]] = [(self._wakeups.fileno(), _POLLIN), (self._publish, _POLLIN)]
        if reading and not core.is_full:
            watched += [(self._control, _POLLIN), (self._data, _POLLIN)]
        elif reading:
            # ZeroMQ takes from each peer in turn, so a trickle reaches every one behind a flood.
            pause = self._control_paused_until - now
            if pause <= 0:
                watched.append((self._control, _POLLIN))
            else:
                wait = min(wait, pause)
        for ready, _ in zmq.zmq_poll(watched, int(wait * 1000 + 0.999)):
            if ready is self._data:
                core.receive_data(self._drain_data())
            elif ready is self._control:
                self._read_control(core)
            elif ready is self._publish:
                self._read_subscriptions(core)
            else:
                self._wakeups.recv(4096)
        core.advance(time.monotonic())
        self._send(core)

    def _drain_data(self) -> list[bytes]:
        receive = self._data.recv
        frames = [receive(_NOBLOCK)]
        size = len(frames[0])
        # For a lone record, asking is quicker than an exception. For many, it is slower.
        if self._data.getsockopt(_EVENTS):
            with suppress(zmq.Again):
                for _ in range(_MESSAGES_PER_TURN["data"]):
                    if size > _BYTES_PER_TURN:
                        break
                    frames.append(frame := receive(_NOBLOCK))
                    size += len(frame)
        return frames

    def _read_control(self, core: Core) -> None:
        size = 0
        for _ in range(_MESSAGES_PER_TURN["control"]):
            peer, *parts = self._control.recv_multipart(_NOBLOCK, copy=False)
            permissions = _EVERY_PERMISSION
            if self._security:
                permissions = self._security.permissions(str(parts[-1].get("User-Id")))
            frames = [part.bytes if len(part) < _UNCOPIED_BYTES else part.buffer for part in parts]
            queued = core.queued
            core.receive_request(peer.bytes, frames, permissions)
            if core.queued > queued and core.is_full:
                self._control_paused_until = time.monotonic() + _TRICKLE_SECONDS
                break
            size += sum(map(len, frames))
            if size > _BYTES_PER_TURN or not int(self._control.getsockopt(_EVENTS)) & _POLLIN:
                break

    def _read_subscriptions(self, core: Core) -> None:
        with suppress(zmq.Again):
            for _ in range(_MESSAGES_PER_TURN["publish"]):
                notice = self._publish.recv(_NOBLOCK)
                if notice.startswith(b"\1"):
                    core.publisher.welcome(notice[1:])

    def _send(self, core: Core) -> None:
        """Neither socket blocks: each drops what a peer has no room for."""
        for topic, payload in core.publisher.take():
            self._publish.send(topic, _MORE)
            self._publish.send(payload)
        for frames in core.take_answers():
            self._control.send_multipart(frames)
