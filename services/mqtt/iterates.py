"""The daemon's results, kept as retained messages on the broker."""

import logging
import threading
import time
from collections.abc import Callable
from contextlib import closing
from typing import Any
from urllib.parse import quote

import orjson

from quasigrad.problem.errors import QuasigradError
from quasigrad.services.client import Client
from quasigrad.services.daemon.log import log
from quasigrad.services.mqtt.broker import Broker
from quasigrad.services.mqtt.settings import Settings


class Iterates:
    """Only each topic's newest result is kept, so a slow or absent broker costs no memory."""

    def __init__(self, settings: Settings, broker: Broker) -> None:
        self._settings, self._broker = settings, broker
        self._lock = threading.Lock()
        self._latest: dict[str, bytes] = {}
        self._unsent: dict[str, None] = {}
        self._connection: int | None = None

    def follow(self, connect: Callable[[], Client], stopping: threading.Event) -> None:
        """Runs on a thread of its own, with a client of its own."""
        with closing(connect()) as client:
            while not stopping.is_set():
                try:
                    if client.status()["daemon"].get("keys") == 0:  # an empty fleet has no heartbeat
                        self._offer(self._settings.status_topic, b"online")
                    for result in client.subscribe():
                        if stopping.is_set():
                            return
                        self._take(result)
                except QuasigradError as error:
                    if self._offer(self._settings.status_topic, b"no daemon"):
                        log(logging.WARNING, "daemon_silent", str(error))
                    time.sleep(0.1)

    def _take(self, result: dict[str, Any]) -> None:
        del result["time"]  # all that a heartbeat changes
        self._offer(_keyed(self._settings.iterate_topic, result.get("key")), orjson.dumps(result))
        self._offer(self._settings.status_topic, b"online")

    def offer_outputs(self, key: str | None, outputs: dict[str, Any]) -> None:
        self._offer(_keyed(self._settings.outputs_topic, key), orjson.dumps(outputs))

    def _offer(self, topic: str, payload: bytes) -> bool:
        with self._lock:
            changed = self._latest.get(topic) != payload
            if changed:
                self._latest[topic], self._unsent[topic] = payload, None
        if changed:
            self._broker.arrivals.put(None)
        return changed

    def publish(self) -> None:
        with self._lock:
            if self._connection != self._broker.connection:  # it may have restarted with nothing retained
                self._connection, self._unsent = self._broker.connection, dict.fromkeys(self._latest)
            while self._unsent and self._broker.has_room:
                topic = next(iter(self._unsent))
                del self._unsent[topic]
                self._broker.retain(topic, self._latest[topic])


def _keyed(topic: str, key: str | None) -> str:
    return topic if key is None else f"{topic}/{''.join(map(_escaped, key))}"


def _escaped(letter: str) -> str:
    """A key must make one level of a topic, and a broker drops a client that publishes on a wildcard."""
    return letter if letter.isprintable() and letter not in "/+#%" else quote(letter, safe="")
