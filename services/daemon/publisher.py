"""What goes out on the publish socket, and when: changes at once, repeats as heartbeats, and events."""

import logging
import time
from collections import OrderedDict
from dataclasses import dataclass, field
from typing import Any

import orjson

from quasigrad.services.daemon.log import log
from quasigrad.stream.journal.state import Key, StreamState
from quasigrad.stream.result import BEST_TO_WORST

_COUNTS = ("records", "skipped", "drifts")
_TURN_SECONDS = 0.005
_CATCH_UP_SECONDS = 0.05
_BUSY_INTERVAL = 0.01
_MOST_HEARTBEATS_PER_SECOND = 1000


@dataclass(slots=True)
class _Published:
    topic: bytes
    text: bytes = b""
    status: str = "waiting"
    warnings: list[str] = field(default_factory=list)
    counts: tuple[int, int, int] = (0, 0, 0)  # Of _COUNTS.


class Publisher:
    def __init__(self, state: StreamState, heartbeat: float, started: float) -> None:
        self._state, self.heartbeat = state, heartbeat
        self._ending = b'%%b,"started":%r,"time":%%b}' % started
        self._results: dict[Key, _Published] = {}
        self._sent_at: OrderedDict[Key, float] = OrderedDict()  # Longest ago first.
        self._next_heartbeat = 0.0  # None is due before this.
        self._wanted: OrderedDict[Key, None] = OrderedDict()
        self._certificates: dict[Key, dict[str, Any]] = {}
        self._outbox: list[tuple[bytes, bytes]] = []
        self._next_turn = 0.0
        self._lone_result: dict[str, Any] = {}
        self._fleet_counts = [0] * len(_COUNTS)
        self._fleet_statuses = dict.fromkeys(BEST_TO_WORST, 0)
        state.changed.clear()
        for key in state.all_keys():
            self._refresh(key, announce=False)
            self._wanted[key] = None

    def latest(self) -> dict[str, Any]:
        """The result last published, or a fleet's totals. It asks no optimizer, so suits any thread."""
        fleet = self._state.fleet
        if fleet is None:
            return self._lone_result
        totals = dict(zip(_COUNTS, self._fleet_counts, strict=True))
        totals["skipped"] += fleet.keyless + fleet.refused
        statuses = {status: count for status, count in self._fleet_statuses.items() if count}
        overall = {"x": {}, "status": next(reversed(statuses), "waiting"), "statuses": statuses}
        return overall | totals | {"warnings": fleet.warnings()} | self._state.stamps(None)

    def result(self, key: Key) -> dict[str, Any]:
        if key is None and self._state.fleet is not None:
            # Asking every key would take too long, so under a flood the totals lag a little.
            deadline = time.perf_counter() + _CATCH_UP_SECONDS
            while self._state.changed and time.perf_counter() < deadline:
                self._refresh(stale := next(iter(self._state.changed)))
                self._wanted[stale] = None
            return self.latest()
        result = self._state.result(key)
        certificate = self._certificates.get(key)
        if certificate is not None and certificate["revision"] == result["revision"]:
            result["certificate"] = certificate
        return result

    def certify(self, key: Key, certificate: dict[str, Any]) -> None:
        self._certificates[key] = certificate
        self._state.changed[key] = None

    def welcome(self, prefix: bytes) -> None:
        """Repeat the current results for a new subscriber. The others can tell by the sequence number."""
        self._wanted.update(
            (key, None) for key, last in self._results.items() if last.topic.startswith(prefix)
        )

    def announce(self, event: str, key: Key, **fields: Any) -> None:
        message = {"event": event} | _about(key) | fields
        self._send(f"event/{event}".encode(), orjson.dumps(message))

    def seconds_to_spare(self, now: float) -> float:
        if self._state.changed or self._wanted:
            return 0.0
        return max(0.0, self._next_heartbeat - now)

    def advance(self, now: float, busy: bool) -> None:
        """Publish what is due. While the optimizer is busy, this takes at most a fifth of the time."""
        if busy and now < self._next_turn:
            return
        changed, began = self._state.changed, time.perf_counter()
        while True:
            # One of each kind in turn, so that busy keys do not crowd out a quiet key's heartbeat.
            if changed:
                self._repeat(next(iter(changed)), now)
            if self._wanted:
                self._repeat(next(iter(self._wanted)), now)
            if now >= self._next_heartbeat:
                self._beat(now)
            spent = time.perf_counter() - began
            if spent > _TURN_SECONDS or not (changed or self._wanted or now >= self._next_heartbeat):
                break
        self._next_turn = now + max(_BUSY_INTERVAL, 5 * spent)

    def take(self) -> list[tuple[bytes, bytes]]:
        """The topic and payload of each message to send."""
        messages, self._outbox = self._outbox, []
        return messages

    def _beat(self, now: float) -> None:
        key, sent_at = next(iter(self._sent_at.items()), (None, now))
        self._next_heartbeat = sent_at + self.heartbeat
        if now >= self._next_heartbeat:
            self._repeat(key, now)

    def _repeat(self, key: Key, now: float) -> None:
        if key in self._state.changed:  # Never repeat a result that an update may have made wrong.
            self._refresh(key)
        self._wanted.pop(key, None)
        self._sent_at[key] = now
        self._sent_at.move_to_end(key)
        last = self._results[key]
        self._send(last.topic, last.text)

    def _send(self, topic: bytes, text: bytes) -> None:
        self._outbox.append((topic, self._ending % (text[:-1], orjson.dumps(time.time()))))

    def _refresh(self, key: Key, announce: bool = True) -> None:
        result = self.result(key)
        self._state.changed.pop(key, None)
        last = self._results.get(key) or self._add(key)
        counts = (result["records"], result["skipped"], result["drifts"])
        if key is None:
            self._lone_result = result
        else:
            self._fleet_counts = [
                total + now - before
                for total, now, before in zip(self._fleet_counts, counts, last.counts, strict=True)
            ]
            self._fleet_statuses[last.status] -= 1
            self._fleet_statuses[result["status"]] += 1
        if announce and result["drifts"] > last.counts[-1]:
            log(
                logging.INFO, "drift", "the stream has changed, and the old regime was dropped", **_about(key)
            )
            self.announce("drift", key, **{name: result[name] for name in ("drifts", "records", "sequence")})
        if result["status"] != last.status or result["warnings"]:
            _log_changes(key, last, result["status"], result["warnings"])
        last.text, last.counts = orjson.dumps(result), counts
        last.status, last.warnings = result["status"], result["warnings"]

    def _add(self, key: Key) -> _Published:
        new = self._results[key] = _Published(b"iterate" if key is None else f"iterate/{key}/".encode())
        self._fleet_statuses[new.status] += 1
        self.heartbeat = max(self.heartbeat, len(self._results) / _MOST_HEARTBEATS_PER_SECOND)
        return new


def _about(key: Key) -> dict[str, Any]:
    return {} if key is None else {"key": key}


def _log_changes(key: Key, last: _Published, status: str, warnings: list[str]) -> None:
    if status != last.status:
        if status not in ("waiting", "running"):
            log(logging.WARNING, "trouble", f"the status is now {status}", **_about(key))
        elif last.status != "waiting":
            log(logging.INFO, "recovered", f"the status is {status} again", **_about(key))
    for warning in warnings:
        if warning not in last.warnings:
            log(logging.WARNING, "warning", warning, **_about(key))
