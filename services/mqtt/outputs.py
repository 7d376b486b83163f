"""The problem's definitions for each device's newest readings."""

import contextlib
from collections import OrderedDict
from collections.abc import Callable, Sequence
from typing import Any

from quasigrad.problem.errors import QuasigradError
from quasigrad.services.client import Client, DaemonTimeout
from quasigrad.services.mqtt.join import MOST_DEVICES
from quasigrad.services.mqtt.readings import Reading
from quasigrad.services.mqtt.stamps import Stamps


class Outputs:
    """`offer(key, outputs)` publishes them. The key is None unless the daemon keeps a fleet."""

    def __init__(
        self, stamps: Stamps, is_fleet: bool, offer: Callable[[str | None, dict[str, Any]], None]
    ) -> None:
        self._stamps, self._is_fleet, self._offer = stamps, is_fleet, offer
        self._newest: OrderedDict[str | None, dict[str, Any]] = OrderedDict()  # longest silent first
        self._due: dict[str | None, None] = {}

    def note(self, readings: Sequence[Reading]) -> None:
        key = readings[0].device if self._is_fleet else None
        newest = self._newest.setdefault(key, {})
        newest |= {reading.column: reading.value for reading in readings}
        newest |= self._stamps.columns(readings[0].stamp)
        self._newest.move_to_end(key)
        if len(self._newest) > MOST_DEVICES:
            self._due.pop(self._newest.popitem(last=False)[0], None)
        self._due[key] = None

    def refresh(self, client: Client) -> None:
        """Ask the daemon about each key with new readings. If it is silent, they stay due."""
        if self._is_fleet and self._due.pop(None, False) is None:  # a reading that all devices share
            self._due = dict.fromkeys(key for key in self._newest if key is not None)
        for key in list(self._due):
            with contextlib.suppress(QuasigradError):  # a key has no decision until its first record
                try:
                    self._offer(key, client.evaluate(self._newest.get(None, {}) | self._newest[key], key=key))
                except DaemonTimeout:
                    return
            del self._due[key]
