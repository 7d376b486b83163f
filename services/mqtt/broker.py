"""The connection to the broker. Paho runs it on a thread of its own, and renews it when it breaks."""

import contextlib
import hashlib
import logging
import queue
import socket
import threading
import time
from pathlib import Path
from typing import Any

from paho.mqtt import client as mqtt
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from quasigrad.problem.errors import QuasigradError
from quasigrad.services.daemon.log import log
from quasigrad.services.mqtt.readings import Decoder
from quasigrad.services.mqtt.receipts import WINDOW, Arrival
from quasigrad.services.mqtt.settings import Settings, read_password, tls_context

MOST_QUEUED = 100_000
SESSION_SECONDS = 7 * 24 * 3600
_KEEPALIVE_SECONDS = 30
_MOST_UNCONFIRMED = 100


class Broker:
    def __init__(self, settings: Settings, path: Path) -> None:
        self.arrivals: queue.SimpleQueue[Arrival | None] = queue.SimpleQueue()  # None only wakes the reader
        self.connection: int | None = None  # None while there is none
        self._settings, self._path = settings, path
        self._connections = self._sessions = 0
        self._lock = threading.Lock()
        self._subscribed = threading.Event()
        self._failure: str | None = None
        self._published = self._confirmed = 0
        self._modern = settings.protocol == "5"
        # The broker keeps messages for an id while it is away, so the id must outlast this process.
        place = f"{socket.gethostname()} {path.resolve()}".encode(errors="replace")
        self.client_id = settings.client_id or f"quasigrad{hashlib.sha256(place).hexdigest()[:14]}"
        self._client = client = mqtt.Client(
            CallbackAPIVersion.VERSION2,
            self.client_id,
            clean_session=None if self._modern else False,
            protocol=mqtt.MQTTv5 if self._modern else mqtt.MQTTv311,
            manual_ack=True,
        )
        password: Any = read_password(settings, path)
        client.username_pw_set(settings.username, password)
        if settings.address.tls:
            client.tls_set_context(tls_context(settings, path))
        elif password and settings.address.host not in ("localhost", "127.0.0.1", "::1"):
            log(logging.WARNING, "plain_password", "the password travels in the clear; use mqtts://")
        client.will_set(settings.status_topic, "offline", qos=1, retain=True)
        client.reconnect_delay_set(1, 15)
        client.on_connect, client.on_disconnect = self._on_connect, self._on_disconnect
        client.on_subscribe, client.on_message = self._on_subscribe, self._on_message
        client.on_publish, client.on_connect_fail = self._on_publish, self._on_connect_fail

    def open(self, decoder: Decoder, timeout: float) -> None:
        """Connect and subscribe. A failure now is most likely a wrong setting, so it is not retried."""
        self._decoder = decoder
        host, port, _ = self._settings.address
        options: dict[str, Any] = {}
        if self._modern:
            properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            properties.SessionExpiryInterval, properties.ReceiveMaximum = SESSION_SECONDS, WINDOW
            options = {"clean_start": False, "properties": properties}
        self._client.connect_timeout = timeout
        try:
            self._client.connect(host, port, _KEEPALIVE_SECONDS, **options)
        except (OSError, UnicodeError) as error:
            raise self._error(f"cannot connect: {error}") from None
        self._client.loop_start()
        deadline = time.monotonic() + timeout
        while not self._subscribed.wait(0.05):
            self.check()
            if time.monotonic() > deadline:
                raise self._error(f"no answer in {timeout:g} s")

    def check(self) -> None:
        if self._failure is not None:
            raise self._error(self._failure)

    def close(self) -> None:
        if self.connection is not None:
            # The broker confirms this after it has taken every acknowledgement sent before.
            farewell = self._client.publish(self._settings.status_topic, "offline", qos=1, retain=True)
            with contextlib.suppress(RuntimeError):
                farewell.wait_for_publish(5)
        self._client.on_disconnect = None
        self._client.disconnect()
        self._client.loop_stop()

    def acknowledge(self, arrival: Arrival) -> None:
        with self._lock:
            if arrival.id is not None and arrival.connection == self.connection:
                self._client.ack(arrival.id, 1)

    @property
    def has_room(self) -> bool:
        """Whether to publish now. Paho would queue without limit what a newer result soon replaces."""
        return self.connection is not None and self._published - self._confirmed < _MOST_UNCONFIRMED

    def retain(self, topic: str, payload: bytes | str) -> None:
        self._published += 1
        self._client.publish(topic, payload, qos=1, retain=True)

    def _error(self, cause: str) -> QuasigradError:
        return QuasigradError(f"{self._path}: broker: {self._settings.broker}: {cause.rstrip('.')}.")

    def _trouble(self, event: str, message: str) -> None:
        if self._subscribed.is_set():
            log(logging.WARNING, event, f"{message}; trying again")
        else:
            self._failure = self._failure or message

    def _on_connect(self, client: mqtt.Client, _: Any, flags: Any, reason: ReasonCode, *__: Any) -> None:
        if reason.is_failure:
            old = reason == "Unsupported protocol version"
            mend = 'Try protocol = "3.1.1"' if old else "Check the username, password and client_id"
            self._trouble("broker_refused", f"the broker refused the connection: {reason}. {mend}")
            return
        if self._connections and not flags.session_present:
            log(
                logging.WARNING, "session_lost", "the broker forgot the session, and any readings kept for it"
            )
        self._sessions += not flags.session_present
        self._connections += 1
        self.connection = self._connections
        client.subscribe([(topic, 1) for topic in self._settings.topics])

    def _on_subscribe(self, _: mqtt.Client, __: Any, ___: int, reasons: list[ReasonCode], *____: Any) -> None:
        for topic, reason in zip(self._settings.topics, reasons, strict=False):
            if reason.is_failure:
                self._failure = f"the broker refused a subscription to {topic!r}: {reason}"
                return
        log(logging.INFO, "broker_connected", f"subscribed at {self._settings.broker}")
        self._subscribed.set()

    def _on_disconnect(self, _: mqtt.Client, __: Any, ___: Any, reason: ReasonCode, *____: Any) -> None:
        with self._lock:
            self.connection = None
        mend = "" if self._subscribed.is_set() else ". Check whether this port needs mqtts:// or cert_file"
        self._trouble("broker_lost", f"the connection to the broker ended: {reason}{mend}")

    def _on_connect_fail(self, *_: Any) -> None:
        self._trouble("broker_absent", "the broker cannot be reached")

    def _on_publish(self, _: mqtt.Client, __: Any, ___: int, reason: ReasonCode, *____: Any) -> None:
        self._confirmed += 1
        if reason.is_failure:
            log(logging.ERROR, "publish_refused", f"the broker refused what the bridge published: {reason}")

    def _on_message(self, _: mqtt.Client, __: Any, message: mqtt.MQTTMessage) -> None:
        if not message.qos and self.arrivals.qsize() >= MOST_QUEUED:
            log(
                logging.WARNING,
                "overflow",
                f"{MOST_QUEUED:,} messages are waiting, so those at QoS 0 are lost",
            )
            return
        now, topic, payload = time.monotonic(), "", bytes(message.payload)
        with contextlib.suppress(UnicodeDecodeError):
            topic = message.topic
        self.arrivals.put(
            Arrival(
                readings=self._decoder.readings(topic, payload, message.retain, now),
                time=now,
                id=message.mid if message.qos else None,
                connection=self._connections,
                session=self._sessions,
                resent=message.dup,
                fingerprint=hash((topic, payload)),
            )
        )
