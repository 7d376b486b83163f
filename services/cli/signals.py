"""Ctrl-C and SIGTERM as a request to stop."""

import os
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

import typer

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
# The progress bar hides the cursor, and gets no chance to put it back.
_SHOW_CURSOR = b"\x1b[?25h\n"


class Interruption:
    """Ends the process on a signal, except inside `deferred()`, where the first signal only asks to stop."""

    def __init__(self) -> None:
        self._received: int | None = None
        self._deferring = False
        self._install()

    def _install(self) -> None:
        for number in _SIGNALS:
            signal.signal(number, self._handle)

    def _handle(self, number: int, _frame: FrameType | None) -> None:
        if not self._deferring or self._received is not None:
            if os.isatty(2):
                os.write(2, _SHOW_CURSOR)
            # An exception raised here could land in one of the compiler's callbacks, and be swallowed.
            os._exit(128 + number)
        self._received = number

    def requested(self) -> bool:
        return self._received is not None

    @contextmanager
    def deferred(self) -> Iterator[None]:
        # Importing Polars puts its own handler in front, which would abort the parser in mid-block.
        self._install()
        self._deferring = True
        try:
            yield
        finally:
            self._deferring = False

    def exit_if_requested(self) -> None:
        """Leave with the status that shells give a command ended by the signal."""
        if self._received is not None:
            raise typer.Exit(128 + self._received)
