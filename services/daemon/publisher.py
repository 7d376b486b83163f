"""What goes out on the publish socket, and when: changes at once, repeats as heartbeats, and events."""

import logging
import time
from collections import OrderedDict
from dataclasses import dataclass, field
from typing import Any

import orjson

from quasigrad.services.daemon.log import log
from quasigrad.stream.journal_state import Key, StreamState

_COUNTS = ("records", "skipped", "drifts")
_BEST_TO_WORST = ("waiting", "running", "infeasible", "unbounded", "diverged")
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
        self._state, self._heartbeat, self._started = state, heartbeat, started
        self._results: dict[Key, _Published] = {}
        self._sent_at: OrderedDict[Key, float] = OrderedDict()  # Longest ago first.
        self._wanted: OrderedDict[Key, None] = OrderedDict()
        self._certificates: dict[Key, dict[str, Any]] = {}
        self._outbox: list[tuple[bytes, bytes]] = []
        self._next_turn = 0.0
        self._lone_result: dict[str, Any] = {}
        self._fleet_counts = [0] * len(_COUNTS)
        self._fleet_statuses = dict.fromkeys(_BEST_TO_WORST, 0)
        state.changed.clear()
        for key in state.all_keys():
            self._refresh(key, announce=False)

    @property
    def heartbeat(self) -> float:
        return max(self._heartbeat, len(self._results) / _MOST_HEARTBEATS_PER_SECOND)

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
                self._refresh(next(iter(self._state.changed)))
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
        message = {"event": event} | ({} if key is None else {"key": key}) | fields
        self._send(f"event/{event}".encode(), orjson.dumps(message))

    def seconds_to_spare(self, now: float) -> float:
        if self._state.changed or self._wanted:
            return 0.0
        return max(0.0, next(iter(self._sent_at.values()), now) + self.heartbeat - now)

    def advance(self, now: float, busy: bool) -> None:
        """Publish what is due. While the optimizer is busy, this takes at most a fifth of the time."""
        if busy and now < self._next_turn:
            return
        changed, began = self._state.changed, time.perf_counter()
        overdue = now - self.heartbeat
        while True:
            # One of each kind in turn, so that busy keys do not crowd out a quiet key's heartbeat.
            due = []
            if changed:
                due.append(next(iter(changed)))
                self._repeat(due[0], now)
            if self._wanted:
                due.append(next(iter(self._wanted)))
                self._repeat(due[-1], now)
            if self._sent_at and next(iter(self._sent_at.values())) <= overdue:
                due.append(next(iter(self._sent_at)))
                self._repeat(due[-1], now)
            spent = time.perf_counter() - began
            if not due or spent > _TURN_SECONDS:
                break
        self._next_turn = now + max(_BUSY_INTERVAL, 5 * spent)

    def take(self) -> list[tuple[bytes, bytes]]:
        """The topic and payload of each message to send."""
        messages, self._outbox = self._outbox, []
        return messages

    def _repeat(self, key: Key, now: float) -> None:
        if key in self._state.changed:  # Never repeat a result that an update may have made wrong.
            self._refresh(key)
        self._wanted.pop(key, None)
        self._sent_at[key] = now
        self._sent_at.move_to_end(key)
        self._send(self._results[key].topic, self._results[key].text)

    def _send(self, topic: bytes, text: bytes) -> None:
        self._outbox.append((topic, b'%b,"started":%r,"time":%r}' % (text[:-1], self._started, time.time())))

    def _refresh(self, key: Key, announce: bool = True) -> None:
        result = self.result(key)
        self._state.changed.pop(key, None)
        self._wanted[key] = None
        last = self._results.get(key) or _Published(b"iterate" if key is None else f"iterate/{key}/".encode())
        counts = (result["records"], result["skipped"], result["drifts"])
        new = _Published(last.topic, orjson.dumps(result), result["status"], result["warnings"], counts)
        if key is None:
            self._lone_result = result
        else:
            self._fleet_counts = [
                total + now - before
                for total, now, before in zip(self._fleet_counts, counts, last.counts, strict=True)
            ]
            self._fleet_statuses[last.status] -= key in self._results
            self._fleet_statuses[new.status] += 1
        self._results[key] = new

        about = {} if key is None else {"key": key}
        if announce and result["drifts"] > last.counts[-1]:
            log(logging.INFO, "drift", "the stream has changed, and the old regime was dropped", **about)
            self.announce("drift", key, **{name: result[name] for name in ("drifts", "records", "sequence")})
        if new.status != last.status:
            if new.status not in ("waiting", "running"):
                log(logging.WARNING, "trouble", f"the status is now {new.status}", **about)
            elif last.status != "waiting":
                log(logging.INFO, "recovered", f"the status is {new.status} again", **about)
        for warning in new.warnings:
            if warning not in last.warnings:
                log(logging.WARNING, "warning", warning, **about)
