"""A client's end of the control socket: requests with time limits, and inputs resent until acknowledged."""

import itertools
import secrets
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import orjson
import zmq

from quasigrad.problem.errors import QuasigradError
from quasigrad.services.daemon.batches import to_json
from quasigrad.services.daemon.limits import MOST_MESSAGE_BYTES, MOST_SOLVE_SECONDS, MOST_WAITING_SOLVES

Answer = dict[str, Any]

_WINDOW = 16
_FIRST_RESEND_SECONDS = 0.5
_PING_SECONDS = 1.0
_LONGEST_REQUEST_SECONDS = MOST_SOLVE_SECONDS * (MOST_WAITING_SOLVES + 1)
_PASSING_REFUSALS = ("busy", "storage", "stopping")


class DaemonError(QuasigradError):
    """The daemon refused a request."""


class DaemonTimeout(DaemonError, TimeoutError):
    """The daemon did not answer, or could not take an input, in time."""


@dataclass
class _Unacknowledged:
    fields: dict[str, Any]
    frames: list[bytes]
    seq: int
    request: int | None = None  # Of its latest sending; None while it waits for one.
    refusal: Answer | None = None


class Connection:
    def __init__(self, connect: Callable[[], "zmq.Socket[bytes]"], endpoint: str, timeout: float) -> None:
        self._connect = connect
        self._socket = connect()
        self._endpoint = endpoint
        self._timeout = timeout
        self._requests = itertools.count(1)
        self._inputs: deque[_Unacknowledged] = deque()
        self._renumber()

    def close(self) -> None:
        self._socket.close()

    @property
    def unacknowledged(self) -> int:
        return len(self._inputs)

    def status(self, fields: dict[str, Any]) -> Answer:
        """A request that changes nothing, and so can be repeated until it is answered."""
        deadline = time.monotonic() + self._timeout
        request = next(self._requests)
        while self._send({"op": "status", "request": request} | fields, [], deadline):
            if answer := self._answer_to(request, min(deadline, time.monotonic() + _PING_SECONDS)):
                return _accepted(answer)
        raise self._silence()

    def call(self, fields: dict[str, Any]) -> Answer:
        """A request that is sent once. It may take long, so the time limit is on the daemon's silence."""
        request, ping = next(self._requests), next(self._requests)
        heard = began = time.monotonic()
        probe = {"op": "status", "request": ping}
        if not self._send(probe, [], began + self._timeout):
            raise self._silence()
        self._send(fields | {"request": request}, [], time.monotonic() + self._timeout)
        doubt = f"; the {fields['op']} may or may not have been carried out"
        started = None
        while (now := time.monotonic()) < min(heard + self._timeout, began + _LONGEST_REQUEST_SECONDS):
            answer = self._receive(now + min(_PING_SECONDS, self._timeout / 3))
            if answer is None:
                self._send(probe, [], heard + self._timeout)
            elif answer.get("request") == request:
                return _accepted(answer)
            elif answer.get("request") == ping and answer["ok"]:
                heard, started = time.monotonic(), started or answer["daemon"]["started"]
                if answer["daemon"]["started"] != started:
                    raise DaemonTimeout(f"the daemon at {self._endpoint} restarted{doubt}")
        raise self._silence(doubt)

    def enqueue(self, fields: dict[str, Any], frames: list[bytes]) -> None:
        self._inputs.append(_Unacknowledged(fields, frames, next(self._seqs)))

    def deliver(self, *, completely: bool) -> None:
        """Send what is queued, and wait until all of it, or all but a window of it, is acknowledged."""
        deadline = time.monotonic() + self._timeout
        patience = _FIRST_RESEND_SECONDS
        last_refusal = None
        while self._inputs:
            oldest = self._inputs[0]
            self._send_window(deadline)
            if oldest.refusal is not None and oldest.refusal["code"] not in _PASSING_REFUSALS:
                self._settle(oldest.refusal)
                continue
            enough = not completely and len(self._inputs) < _WINDOW
            answer = self._receive(0 if enough else min(deadline, time.monotonic() + patience))
            if answer is not None:
                self._note(answer)
                if not self._inputs or self._inputs[0] is not oldest:
                    deadline, patience = time.monotonic() + self._timeout, _FIRST_RESEND_SECONDS
                    last_refusal = None
            elif enough:
                return
            else:
                last_refusal = oldest.refusal or last_refusal
                self._mark_unsent()
                patience = min(2 * patience, max(self._timeout / 4, _FIRST_RESEND_SECONDS))
                if time.monotonic() >= deadline:
                    if last_refusal:
                        raise DaemonTimeout(f"the daemon at {self._endpoint}: {last_refusal['error']}")
                    raise self._silence()

    def _send_window(self, deadline: float) -> None:
        for item in itertools.islice(self._inputs, _WINDOW):
            if item.request is None:
                request = next(self._requests)
                numbers = {"source": self._source, "seq": item.seq, "request": request}
                if not self._send(item.fields | numbers, item.frames, deadline):
                    return
                item.request = request

    def _note(self, answer: Answer) -> None:
        if not answer["ok"]:
            for item in itertools.islice(self._inputs, _WINDOW):
                if item.request is not None and item.request == answer.get("request"):
                    item.refusal = answer
        elif answer.get("source") == self._source:
            while self._inputs and self._inputs[0].seq <= answer["seq"]:
                self._inputs.popleft()

    def _settle(self, refusal: Answer) -> None:
        """The oldest input was not applied, so neither were those numbered after it. Start a new source.

        A gap means that the daemon has forgotten this source, as one that keeps no state does on restarting.
        """
        if refusal["code"] != "gap":
            self._inputs.popleft()
        self._renumber()
        if refusal["code"] != "gap":
            raise DaemonError(refusal["error"])

    def _renumber(self) -> None:
        self._source = secrets.token_hex(12)
        self._seqs = itertools.count(1)
        for item in self._inputs:
            item.seq = next(self._seqs)
        self._mark_unsent()

    def _mark_unsent(self) -> None:
        for item in itertools.islice(self._inputs, _WINDOW):
            item.request = item.refusal = None

    def _send(self, fields: dict[str, Any], frames: list[bytes], deadline: float) -> bool:
        text = to_json(fields)
        if len(text) > MOST_MESSAGE_BYTES:
            raise DaemonError(f"a request of {len(text):,} bytes is over the limit of {MOST_MESSAGE_BYTES:,}")
        while (left := deadline - time.monotonic()) > 0:
            try:
                self._socket.send_multipart([text, *frames], zmq.NOBLOCK, copy=False)
                return True
            except zmq.Again:
                self._socket.poll(milliseconds(left), zmq.POLLOUT)
        return False

    def _receive(self, deadline: float) -> Answer | None:
        if not self._socket.poll(milliseconds(deadline - time.monotonic())):
            return None
        try:
            answer = orjson.loads(self._socket.recv_multipart()[-1])
        except orjson.JSONDecodeError:
            answer = None
        if not (isinstance(answer, dict) and "ok" in answer):
            raise DaemonError(f"what answers at {self._endpoint} is not a quasigrad daemon")
        return answer

    def _answer_to(self, request: int, deadline: float) -> Answer | None:
        while (answer := self._receive(deadline)) and answer.get("request") != request:
            self._note(answer)
        return answer

    def _silence(self, consequence: str = "") -> DaemonTimeout:
        # A new socket, so that a request which was given up on is not delivered later.
        self._socket.close()
        self._socket = self._connect()
        return DaemonTimeout(
            f"no answer from {self._endpoint} in {self._timeout:g} s{consequence}. Is `quasigrad serve` "
            "running with that control endpoint and, if it uses keys, does it allow this client's?"
        )


def milliseconds(seconds: float) -> int:
    """A wait as ZeroMQ takes it: whole, not negative, and within a C int."""
    return int(min(max(seconds, 0) * 1000 + 0.999, 2**31 - 1))


def _accepted(answer: Answer) -> Answer:
    if not answer["ok"]:
        raise DaemonError(answer["error"])
    return answer
