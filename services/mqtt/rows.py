"""What the daemon is sent for each message. No I/O."""

from collections.abc import Sequence
from typing import Any

from quasigrad.problem.readings import ReadingPlan
from quasigrad.services.mqtt.join import Joiner
from quasigrad.services.mqtt.readings import Reading
from quasigrad.services.mqtt.settings import Settings
from quasigrad.services.mqtt.stamps import Stamps

Row = dict[str, Any]


def joined_columns(settings: Settings, plan: ReadingPlan) -> list[str]:
    """The columns that have to wait for each other here, since the problem does not gather or hold them."""
    if plan.has_periods or plan.tag is not None:
        return []
    held = {reading.column for reading in plan.readings if reading.hold is not None}
    return [name for name in settings.columns if name not in held and name not in plan.time]


class Rows:
    def __init__(self, settings: Settings, plan: ReadingPlan, by: str | None) -> None:
        self._plan, self._by = plan, by
        self._held = {name for name, column in settings.columns.items() if column.hold}
        self._joined = set(joined_columns(settings, plan))
        if self._joined <= self._held:
            self._joined = set()
        columns = {
            name: settings.columns[name] for name in settings.columns if name in self._joined | self._held
        }
        self.joiner = Joiner(settings.model_copy(update={"columns": columns}), by, timed=bool(plan.time))
        self.stamps = Stamps(settings, plan)

    def add(self, readings: Sequence[Reading], now: float) -> list[Row]:
        """Take one message's readings."""
        device, plan = readings[0].device, self._plan
        own = [each for each in readings if each.column in self._joined or each.column in self._held]
        values = {each.column: each.value for each in readings if each not in own}
        if self._joined and own:
            values |= self.joiner.add(own, now) or {}
        elif not self._joined:
            held = self.joiner.held_with(own, device, now)
            values = held | values if values else {}
        if not values:
            return []
        shared = self.stamps.columns(readings[0].stamp) | ({} if self._by is None else {self._by: device})
        if plan.tag is None or plan.value is None:
            return [values | shared]
        return [shared | {plan.tag: name, plan.value: value} for name, value in values.items()]
