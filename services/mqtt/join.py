"""Readings from separate topics, joined into records. No I/O and no clock."""

import logging
import math
from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from quasigrad.services.daemon.log import log
from quasigrad.services.mqtt.readings import Reading
from quasigrad.services.mqtt.settings import Settings

MOST_DEVICES = 100_000
_MOST_DROPS_ON_TRUST = 100


@dataclass
class _Rhythm:
    """What a device's own times have shown."""

    newest: dict[str, float] = field(default_factory=dict)
    shortest_step: dict[str, float] = field(default_factory=dict)
    trust: int = 0  # how many more readings may be dropped for their times, before the clocks are doubted

    def note(self, column: str, time: float) -> None:
        if (step := time - self.newest.get(column, time)) > 0:
            self.shortest_step[column] = min(step, self.shortest_step.get(column, step))
        self.newest[column] = time

    @property
    def half_round(self) -> float:
        return max(self.shortest_step.values(), default=math.inf) / 2


class Joiner:
    """A device has a record once each column has a fresh reading. That uses up all but the held ones.

    Were every reading reused, each new one would be paired with old values of the rest, and sensors that
    report together would make mostly false records.

    Readings that carry times must also be close by those, since a backlog arrives all at once. Unless the
    problem is `timed`, that holds only while a device's clocks are seen to agree.
    """

    def __init__(self, settings: Settings, by: str | None, timed: bool = False) -> None:
        self._settings, self._by, self._timed = settings, by, timed
        self._rhythms: dict[str | None, _Rhythm] = {}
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
        agree = self._drop_other_rounds(latest, readings)
        if self._lacking(latest, now) is not None:
            return None
        if agree:
            self._rhythms[device].trust = _MOST_DROPS_ON_TRUST
        record: dict[str, Any] = {name: reading.value for name, reading in (self._common | latest).items()}
        for name in self._consumed:
            latest.pop(name).waiting = False
        return record if self._by is None else {self._by: device} | record

    def held_with(self, readings: Sequence[Reading], device: str | None, now: float) -> dict[str, Any]:
        """Take readings of held columns, and return the values of all that are fresh for the device."""
        latest = self._latest(device)
        latest |= {reading.column: reading for reading in readings}
        return {name: each.value for name, each in (self._common | latest).items() if now <= each.fresh_until}

    def _drop_other_rounds(self, latest: dict[str, Reading], new: Sequence[Reading]) -> bool:
        """Drop waiting readings whose own times are far from the new ones'. True if all were near."""
        columns, time = [reading.column for reading in new if reading.waiting], new[0].time
        if time is None or not columns:
            return False
        rhythm, agree = self._rhythms.setdefault(new[0].device, _Rhythm()), True
        for column in columns:
            rhythm.note(column, time)
        for name in self._consumed:
            if (other := latest.get(name)) is None or other.time is None:
                continue
            gap = abs(time - other.time)
            if gap > self._settings.age_limit(name) or gap > rhythm.half_round:
                agree = False
                if self._timed or rhythm.trust:
                    rhythm.trust = max(rhythm.trust - 1, 0)
                    self._drop(latest.pop(name), columns[0])
        return agree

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
            silent, forgotten = self._devices.popitem(last=False)
            self._rhythms.pop(silent, None)
            for reading in forgotten.values():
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
