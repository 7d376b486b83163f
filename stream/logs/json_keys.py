"""The nested keys of JSON messages, under names that a problem can use as columns."""

import json
import re
from collections.abc import Iterator
from typing import Any

import orjson
import polars as pl

from quasigrad.stream.logs.batch import Request
from quasigrad.stream.logs.names import folded, locate, places, usable_names
from quasigrad.stream.logs.numbers import looks_numeric
from quasigrad.stream.logs.units import without_unit

MOST_DEPTH = 16
MOST_KEYS = 100_000
_MESSAGES_SURVEYED = 1000

KeyPath = tuple[str | int, ...]


class Keys:
    """The keys seen so far, each under a name such as `motor.speed` or `axes[0]`."""

    def __init__(self, request: Request) -> None:
        self._request = request
        self._paths: dict[str, KeyPath] = {}
        self._numeric: set[str] = set()
        self._chosen: dict[str, KeyPath] = {}

    @property
    def names(self) -> list[str]:
        return list(self._paths)

    def resolve(self, messages: pl.Series) -> tuple[Request, tuple[str, ...], list[KeyPath | None]]:
        """What to read, and the paths to all its names; None for those yet to appear."""
        request, columns = self._request, self._request.columns
        if columns is None or not self._paths:
            self._survey(messages)
        if columns is None:
            columns = usable_names(self.names, [name in self._numeric for name in self._paths], request)
        request = request.knowing(self.names)
        wanted = request.all_names(columns)
        if any(name not in self._chosen for name in wanted):
            unseen = [
                name for name, where in zip(wanted, places(wanted, self.names), strict=True) if not where
            ]
            # Only messages that mention a name need a closer look.
            for word in {
                max(re.findall("[a-z0-9_]+", folded(name).rpartition(".")[2]), key=len, default="")
                for name in unseen
            }:
                self._survey(messages.filter(messages.str.contains(f"(?i){word}")))
            names = self.names
            seen = [name for name, where in zip(wanted, places(wanted, names), strict=True) if where]
            for name, place in zip(seen, locate(seen, names, request), strict=True):
                self._chosen.setdefault(name, self._paths[names[place]])
        return request, columns, [self._chosen.get(name) for name in wanted]

    def _survey(self, messages: pl.Series) -> None:
        for message in messages.head(_MESSAGES_SURVEYED):
            for name, path, value in leaves(parse_message(message)):
                if len(self._paths) < MOST_KEYS:
                    self._paths.setdefault(name, path)
                    if name not in self._numeric and looks_numeric(without_unit(str(value))):
                        self._numeric.add(name)


def leaves(value: Any, name: str = "", path: KeyPath = ()) -> Iterator[tuple[str, KeyPath, Any]]:
    """Each value that is no object or list, with its name and its path."""
    if len(path) > MOST_DEPTH:
        return
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from leaves(inner, f"{name}.{key.strip()}" if path else key.strip(), (*path, key))
    elif isinstance(value, list):
        for index, inner in enumerate(value):
            yield from leaves(inner, f"{name}[{index}]", (*path, index))
    elif path:
        yield name, path, value


def parse_message(message: str) -> Any:
    """The message's object, or None if it is not valid."""
    try:
        return orjson.loads(message)
    except orjson.JSONDecodeError:
        try:
            # Python's own writer emits NaN and Infinity, which only its own reader takes.
            return json.loads(message)
        except (ValueError, RecursionError):
            return None
