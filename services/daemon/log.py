"""The daemon's log: a JSON object per line on standard error, with a cap on repeats."""

import json
import logging
import sys
import threading
from datetime import UTC, datetime
from typing import Any

logger = logging.getLogger("quasigrad.daemon")

_MOST_REPEATS = 10
_PERIOD_SECONDS = 60.0
_MOST_TEXT = 2000


def log(level: int, event: str, message: str, **fields: Any) -> None:
    logger.log(level, "%s", message, extra={"event": event, "fields": fields})


def log_to_standard_error() -> None:
    handler = logging.StreamHandler()
    handler.addFilter(RepeatCap())
    handler.setFormatter(_Lines(plain=sys.stderr.isatty()))
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    logger.propagate = False


class RepeatCap(logging.Filter):
    """Lets through a few lines a minute for each event. The next line says how many were left out."""

    def __init__(self) -> None:
        super().__init__()
        self._periods: dict[str, tuple[float, int]] = {}
        self._lock = threading.Lock()

    def filter(self, record: logging.LogRecord) -> bool:
        event = getattr(record, "event", record.name)
        with self._lock:
            began, count = self._periods.get(event, (record.created, 0))
            if not 0 <= record.created - began < _PERIOD_SECONDS:
                record.left_out = max(0, count - _MOST_REPEATS)
                began, count = record.created, 0
            self._periods[event] = (began, count + 1)
        return count < _MOST_REPEATS


class _Lines(logging.Formatter):
    def __init__(self, plain: bool) -> None:
        super().__init__()
        self._plain = plain

    def format(self, record: logging.LogRecord) -> str:
        fields = dict(getattr(record, "fields", {}))
        if left_out := getattr(record, "left_out", 0):
            fields["left_out"] = left_out
        time = datetime.fromtimestamp(record.created, UTC)
        level, message = record.levelname.lower(), record.getMessage()[:_MOST_TEXT]
        if self._plain:
            details = "".join(f" {name}={json.dumps(value)}" for name, value in fields.items())
            message = "".join(letter if letter.isprintable() else " " for letter in message)
            return f"{time.astimezone():%H:%M:%S} {level}: {message}{details}"
        event = getattr(record, "event", record.name)
        line = {"time": time.isoformat(timespec="milliseconds"), "level": level, "event": event}
        return json.dumps(line | {"message": message} | fields)
