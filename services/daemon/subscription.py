"""A client's end of the publish socket: every message in order, or only the newest of each topic."""

import re
from collections.abc import Callable, Iterator
from typing import Any

import zmq

from quasigrad.services.daemon.connection import milliseconds

_QUEUED_MESSAGES = 1000
_QUEUED_PER_KEY = 4  # A new subscriber gets every key at once, and that must not pass for a backlog.
_SILENT_HEARTBEATS = 3


class Subscription:
    """`connect` takes an endpoint and a queue's length. `figures` asks the daemon, or raises."""

    def __init__(
        self,
        connect: Callable[[str, int], "zmq.Socket[bytes]"],
        figures: Callable[[], dict[str, Any]],
        topic: str,
        timeout: float,
    ) -> None:
        self._connect, self._figures, self._topic, self._timeout = connect, figures, topic.encode(), timeout
        # ZeroMQ matches by prefix, which would give the key "a/b" to a subscriber of "a".
        self._is_exact = re.fullmatch("iterate/.+/", topic, re.DOTALL) is not None
        self._open(figures())

    def _open(self, daemon: dict[str, Any]) -> None:
        self._daemon = daemon
        self._room = _QUEUED_MESSAGES + _QUEUED_PER_KEY * (0 if self._is_exact else daemon.get("keys", 0))
        self._socket = self._connect(daemon["publish"], self._room)
        self._socket.subscribe(self._topic)

    def close(self) -> None:
        self._socket.close()

    def each(self) -> Iterator[bytes]:
        while True:
            self._wait()
            yield from self._receive().values()

    def newest(self) -> Iterator[bytes]:
        """Topics take turns, so that a busy key does not starve a quiet one."""
        due: dict[bytes, bytes | None] = {}  # None keeps a topic's turn until a fresh message comes.
        while True:
            if not self._take_queued(due):
                # Behind a full queue wait more old messages, and the newest were dropped. The daemon repeats
                # the current results for a new socket.
                due = dict.fromkeys(due)
                self.close()
                self._open(self._figures())
            if turn := next(((topic, text) for topic, text in due.items() if text is not None), None):
                del due[turn[0]]
                yield turn[1]
            else:
                self._wait()

    def _take_queued(self, due: dict[bytes, bytes | None]) -> bool:
        """False if the queue may have been full, which ZeroMQ may hold it to be from half its length on."""
        for _ in range(self._room // 2):
            if not self._socket.poll(0):
                return True
            due.update(self._receive())
        return False

    def _receive(self) -> dict[bytes, bytes]:
        topic, text = self._socket.recv_multipart()
        return {topic: text} if topic == self._topic or not self._is_exact else {}

    def _wait(self) -> None:
        patience = milliseconds(min(self._timeout, _SILENT_HEARTBEATS * self._daemon["heartbeat"]))
        while not self._socket.poll(patience):
            if (daemon := self._figures())["publish"] != self._daemon["publish"]:
                self.close()
                self._open(daemon)
