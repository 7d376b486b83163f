"""The order of one client's requests. Without a `request` field, it can match answers only by their order."""

from collections import Counter, deque
from collections.abc import Callable

from quasigrad.services.daemon.limits import OVERFULL, QUEUE_BYTES, QUEUE_INPUTS
from quasigrad.services.daemon.pipeline import JOB_BYTES, Job, Outcome, Pipeline
from quasigrad.stream.journal.inputs import Input

Finish = Callable[[Outcome], None]


class Turns:
    def __init__(self, pipeline: Pipeline) -> None:
        self._pipeline = pipeline
        self._queued: Counter[bytes] = Counter()
        self._pausing: set[bytes] = set()  # Peers with an update or a solve under way.
        self._held: dict[bytes, deque[tuple[Callable[[], None], int]]] = {}
        self._held_count = self._held_bytes = 0

    def enqueue(self, peer: bytes, item: Input | None, size: int, then: Finish) -> None:
        def finish(outcome: Outcome) -> None:
            self._queued[peer] -= 1
            if not self._queued[peer]:
                del self._queued[peer]
            then(outcome)

        self._queued[peer] += 1
        self._pipeline.submit(Job(item, finish, size))

    def after_inputs(self, peer: bytes, act: Callable[[], None]) -> None:
        """Act once the peer's queued inputs are answered, or at once if the queue can take no more."""
        if peer in self._queued and self._pipeline.fullness < 2 * OVERFULL:
            self.enqueue(peer, None, JOB_BYTES, lambda _: act())
        else:
            act()

    def pause(self, peer: bytes, then: Finish) -> Finish:
        """Hold the peer's later requests until the function returned is called."""

        def finish(outcome: Outcome) -> None:
            self._pausing.discard(peer)
            then(outcome)

        self._pausing.add(peer)
        return finish

    def must_wait(self, peer: bytes) -> bool:
        return peer in self._pausing or peer in self._held

    def hold(self, peer: bytes, act: Callable[[], None], size: int) -> bool:
        """Keep a request until the peer's pause ends. False if there is no room for it."""
        if self._held_count >= OVERFULL * QUEUE_INPUTS or self._held_bytes >= OVERFULL * QUEUE_BYTES:
            return False
        self._held.setdefault(peer, deque()).append((act, size))
        self._held_count += 1
        self._held_bytes += size
        return True

    @property
    def has_work(self) -> bool:
        return bool(self._held) and not self._pausing.issuperset(self._held) and not self._pipeline.is_full

    def advance(self) -> None:
        for peer in [peer for peer in self._held if peer not in self._pausing]:
            held = self._held[peer]
            while held and peer not in self._pausing and not self._pipeline.is_full:
                act, size = held.popleft()
                self._held_count -= 1
                self._held_bytes -= size
                act()
            if not held:
                del self._held[peer]
