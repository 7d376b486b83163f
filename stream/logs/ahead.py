"""An iterator run on a thread of its own, a bounded way ahead of whoever reads it."""

import contextlib
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator
from typing import Generic, TypeVar

Item = TypeVar("Item")

_POLL_SECONDS = 0.1


class Ahead(Iterator[Item], Generic[Item]):
    """The items in order, then the generator's exception if it raised one. Ends early once `stop()` holds.

    Closing it waits up to `patience` seconds for the item in hand.
    """

    def __init__(
        self,
        items: Generator[Item, None, None],
        depth: int,
        stop: Callable[[], bool] = lambda: False,
        patience: float = 0.0,
    ) -> None:
        self._depth, self._stop, self._patience = depth, stop, patience
        self._waiting: deque[Item] = deque()
        self._change = threading.Condition()
        self._ended = self._closed = False
        self._failure: BaseException | None = None
        # A thread that waits on a silent pipe must not keep the process alive.
        self._thread = threading.Thread(target=self._produce, args=(items,), name="log reader", daemon=True)
        self._thread.start()

    def _produce(self, items: Generator[Item, None, None]) -> None:
        try:
            with contextlib.closing(items):
                for item in items:
                    with self._change:
                        self._change.wait_for(lambda: self._closed or len(self._waiting) < self._depth)
                        if self._closed:
                            return
                        self._waiting.append(item)
                        self._change.notify_all()
        except BaseException as failure:
            self._failure = failure
        finally:
            with self._change:
                self._ended = True
                self._change.notify_all()

    def ready(self, seconds: float) -> bool:
        """Whether the next item, or the end, comes within a time."""
        with self._change:
            return self._change.wait_for(lambda: bool(self._waiting) or self._ended, seconds)

    def __next__(self) -> Item:
        while not self._stop():
            if self.ready(_POLL_SECONDS):
                with self._change:
                    if not self._waiting:
                        raise self._failure or StopIteration
                    self._change.notify_all()
                    return self._waiting.popleft()
        raise StopIteration

    def close(self) -> None:
        with self._change:
            self._closed = True
            self._change.notify_all()
        self._thread.join(self._patience)
