"""Which messages may be acknowledged to the broker, and which are repeats. No I/O."""

from collections import OrderedDict, deque
from collections.abc import Iterator
from typing import NamedTuple

from quasigrad.services.mqtt.readings import Reading

# How many messages the broker may send ahead of our acknowledgements, if it lets us choose.
WINDOW = 10_000
# Some brokers stop at 10 whatever we ask for, and the reading that completes a record must still get through.
MOST_HELD_BACK = 8


class Arrival(NamedTuple):
    readings: list[Reading]
    time: float
    id: int | None  # None at QoS 0, which is never acknowledged
    connection: int  # an id may be acknowledged only on the connection that brought it
    session: int
    resent: bool
    fingerprint: int


class Receipts:
    def __init__(self) -> None:
        self._open: deque[Arrival] = deque()
        self._seen: OrderedDict[tuple[int, int], int] = OrderedDict()

    def admit(self, arrival: Arrival) -> bool:
        """Whether the message is new. After a broken connection the broker resends some that are not."""
        if arrival.id is None:
            return True
        self._open.append(arrival)
        earlier = self._seen.pop((arrival.session, arrival.id), None)
        self._seen[arrival.session, arrival.id] = arrival.fingerprint
        if len(self._seen) > 2 * WINDOW:
            self._seen.popitem(last=False)
        return not (arrival.resent and earlier == arrival.fingerprint)

    def due(self, now: float) -> Iterator[Arrival]:
        """What to acknowledge, given that every record made so far is stored.

        MQTT wants acknowledgements in order, so only the newest messages can be held back for their partners.
        """
        held_back = 0
        for arrival in reversed(self._open):
            waiting = any(reading.waiting and now <= reading.fresh_until for reading in arrival.readings)
            if held_back == MOST_HELD_BACK or not waiting:
                break
            held_back += 1
        while len(self._open) > held_back:
            yield self._open.popleft()
