"""The bridge's loop: readings to the daemon, then acknowledgements and results to the broker."""

import contextlib
import logging
import queue
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from quasigrad.problem.errors import QuasigradError, suggestion
from quasigrad.services.client import Client, DaemonTimeout
from quasigrad.services.daemon.log import log
from quasigrad.services.mqtt.broker import Broker
from quasigrad.services.mqtt.iterates import Iterates
from quasigrad.services.mqtt.join import Joiner
from quasigrad.services.mqtt.readings import Decoder
from quasigrad.services.mqtt.receipts import Receipts
from quasigrad.services.mqtt.settings import Settings, load_settings

# A wait for the daemon is broken into turns this long, to notice a signal and to tell the broker.
_TURN_SECONDS = 3.0
_IDLE_SECONDS = 0.1
_MOST_MESSAGES_PER_SEND = 5000


class Bridge:
    """`connect(timeout)` gives a new client of the daemon."""

    def __init__(self, path: Path, connect: Callable[[float], Client], timeout: float) -> None:
        self.settings = load_settings(path)
        self.broker = Broker(self.settings, path)
        with connect(timeout) as client:
            problem = client.problem()
        self._by = problem.get("stream", {}).get("by")
        _check_columns(self.settings, problem["columns"], self._by, path)
        self._connect, self._timeout = connect, timeout
        self._joiner, self._receipts = Joiner(self.settings, self._by), Receipts()
        self._iterates = Iterates(self.settings, self.broker)
        self._records = 0

    def open(self) -> None:
        self.broker.open(Decoder(self.settings, self._by), self._timeout)

    def run(self, stop: Callable[[], bool]) -> None:
        stopping = threading.Event()
        arguments = (lambda: self._connect(_TURN_SECONDS), stopping)
        threading.Thread(target=self._iterates.follow, args=arguments, daemon=True).start()
        try:
            with contextlib.closing(self._connect(_TURN_SECONDS)) as client:
                while not stop() and self._turn(client, stop):
                    self.broker.check()
        finally:
            stopping.set()
        unused = self._joiner.unused
        log(logging.INFO, "stopped", "the bridge has stopped", records=self._records, unused_readings=unused)

    def _turn(self, client: Client, stop: Callable[[], bool]) -> bool:
        records = self._joined()
        if records and not self._store(client, records, stop):
            return False
        self._records += len(records)
        for arrival in self._receipts.due(time.monotonic()):
            self.broker.acknowledge(arrival)
        self._iterates.publish()
        return True

    def _joined(self) -> list[dict[str, Any]]:
        records = []
        with contextlib.suppress(queue.Empty):
            for count in range(_MOST_MESSAGES_PER_SEND):
                arrival = self.broker.arrivals.get(block=not count, timeout=_IDLE_SECONDS)
                if arrival is not None and self._receipts.admit(arrival) and arrival.readings:
                    records.append(self._joiner.add(arrival.readings, arrival.time))
        return [record for record in records if record is not None]

    def _store(self, client: Client, records: list[dict[str, Any]], stop: Callable[[], bool]) -> bool:
        """Wait for as long as it takes, unless told to stop. The client's resends are applied once."""
        with contextlib.suppress(DaemonTimeout):
            client.send(records)
        while client.unacknowledged and not stop():
            self._iterates.publish()
            try:
                client.flush()
            except DaemonTimeout as error:
                log(logging.WARNING, "daemon_waiting", f"readings are waiting: {error}")
        return not client.unacknowledged


def _check_columns(settings: Settings, needed: list[str], by: str | None, path: Path) -> None:
    if not needed:
        raise QuasigradError(f"{path}: columns: the daemon's problem has no [data], so it takes no records.")
    if by in settings.columns and by not in needed:
        raise QuasigradError(
            f"{path}: columns.{by}: leave the key out. It is the level at a topic's +, or else the payload's "
            f"field {by!r}."
        )
    for name in needed:
        if name not in settings.columns:
            near = suggestion(name, settings.columns.keys() - set(needed))
            mend = near.replace("Did you mean", "Is it misspelt as")
            raise QuasigradError(f"{path}: columns: the daemon needs {name!r}, and no topic gives it.{mend}")
