"""Readings from separate topics, joined into records. No I/O and no clock."""

import logging
from collections import OrderedDict
from collections.abc import Sequence
from typing import Any

from quasigrad.services.daemon.log import log
from quasigrad.services.mqtt.readings import Reading
from quasigrad.services.mqtt.settings import Settings

MOST_DEVICES = 100_000


class Joiner:
    """A device has a record once each column has a fresh reading. That uses up all but the held ones.

    Were every reading reused, each new one would be paired with old values of the rest, and sensors that
    report together would make mostly false records.
    """

    def __init__(self, settings: Settings, by: str | None) -> None:
        self._by = by
        self._held = [name for name, column in settings.columns.items() if column.hold]
        self._consumed = [name for name, column in settings.columns.items() if not column.hold]
        self._devices: OrderedDict[str, dict[str, Reading]] = OrderedDict()  # longest silent first
        self._common: dict[str, Reading] = {}  # from topics that name no device
        self.unused = 0

    def add(self, readings: Sequence[Reading], now: float) -> dict[str, Any] | None:
        """Take one message's readings, and return the record that they complete, if they do."""
        device = readings[0].device
        latest = self._latest(device)
        for reading in readings:
            if (older := latest.get(reading.column)) and older.waiting:
                self._drop(older, self._lacking(latest, now, besides=reading.column))
            reading.waiting = reading.column not in self._held
            latest[reading.column] = reading
        if self._lacking(latest, now) is not None:
            return None
        record: dict[str, Any] = {name: reading.value for name, reading in (self._common | latest).items()}
        for name in self._consumed:
            latest.pop(name).waiting = False
        return record if self._by is None else {self._by: device} | record

    def _lacking(self, latest: dict[str, Reading], now: float, besides: str | None = None) -> str | None:
        held = ((name, latest.get(name) or self._common.get(name)) for name in self._held)
        for name, reading in (*((name, latest.get(name)) for name in self._consumed), *held):
            if name != besides and (reading is None or reading.fresh_until < now):
                return name
        return None

    def _latest(self, device: str | None) -> dict[str, Reading]:
        if device is None:
            return self._common
        latest = self._devices.setdefault(device, {})
        self._devices.move_to_end(device)
        if len(self._devices) > MOST_DEVICES:
            for reading in self._devices.popitem(last=False)[1].values():
                reading.waiting = False
            log(
                logging.WARNING, "devices", f"over {MOST_DEVICES:,} devices: the longest silent was forgotten"
            )
        return latest

    def _drop(self, reading: Reading, lacking: str | None) -> None:
        reading.waiting = False
        self.unused += 1
        cause = f", for want of a fresh one of {lacking!r}" if lacking else ""
        message = f"a reading of {reading.column!r} went unused{cause}"
        log(logging.INFO, "unjoined", message, device=reading.device)
