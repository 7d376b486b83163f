"""The times that payloads carry: where to find them, and what they are in seconds."""

import datetime
import math
from collections.abc import Sequence
from typing import Any

from quasigrad.problem.readings import ReadingPlan
from quasigrad.services.mqtt.readings import Reading
from quasigrad.services.mqtt.settings import Settings
from quasigrad.stream.readings.cells import as_cells
from quasigrad.stream.readings.times import TimeReader
from quasigrad.stream.readings.zones import SECOND

_USUAL_FIELDS = ("time", "timestamp", "ts", "Time")


class Stamps:
    def __init__(self, settings: Settings, plan: ReadingPlan) -> None:
        self._columns, self._reader = plan.time, TimeReader(plan.time_format)
        own = [getattr(settings.columns.get(name), "field", None) or name for name in plan.time]
        self.fields = [tuple(own)] if own else [(field,) for field in _USUAL_FIELDS]
        """The ways in which a payload may give its time, each a field for each part of it."""

    def read(self, messages: Sequence[Sequence[Reading]]) -> None:
        """Set `time` on the readings of each message that has one."""
        stamped = [readings for readings in messages if readings[0].stamp]
        if stamped:
            parts = zip(*(readings[0].stamp for readings in stamped), strict=True)
            micros = self._reader.read([as_cells(list(part), "time") for part in parts]).micros
            for readings, count in zip(stamped, micros.tolist(), strict=True):
                for reading in readings if math.isfinite(count) else ():
                    reading.time = count / SECOND

    def columns(self, stamp: tuple[Any, ...]) -> dict[str, Any]:
        """The problem's columns of time, for a message with this stamp. With none, the time is now."""
        if not self._columns:
            return {}
        now = (datetime.datetime.now(datetime.UTC).isoformat(), *[""] * (len(self._columns) - 1))
        return dict(zip(self._columns, stamp or now, strict=True))
