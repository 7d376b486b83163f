"""A mark, outside SQLite, of which entries the journal holds.

SQLite takes a damaged or missing log for one that a crash cut short, and drops the rest of it without a
word. Only a mark kept elsewhere shows that the journal once went further.
"""

import os
import struct
import time
import zlib
from pathlib import Path
from typing import NamedTuple

from quasigrad.stream.journal.layout import FORMAT_VERSION, PROGRESS, Totals, sync

_MARK = struct.Struct("<qqqqqqqd")
_COPY_BYTES = _MARK.size + 4
_COPIES = 2  # Both fit in one sector, which a disk writes whole or not at all.
_READS = 3  # A read that meets a write may see some of each.
_SYNC_SECONDS = 1.0  # To sync it with every commit would double the wait for the disk.
_UNKNOWN = Totals(-1, -1)


class Mark(NamedTuple):
    """The ids of the oldest and newest entries, the totals before and after them, and the newest's time."""

    first: int = 1
    before: Totals | None = Totals()
    last: int = 0
    after: Totals = Totals()
    time: float = 0.0

    def encoded(self) -> bytes:
        numbers = (FORMAT_VERSION, self.first, *(self.before or _UNKNOWN), self.last, *self.after, self.time)
        packed = _MARK.pack(*numbers)
        return (packed + zlib.crc32(packed).to_bytes(4, "little")) * _COPIES


def read_mark(folder: Path) -> tuple[Mark | None, bool]:
    """The mark, if a copy of it is sound, and whether its whole file is."""
    mark = None
    for _ in range(_READS):
        try:
            with (folder / PROGRESS).open("rb") as file:
                content = file.read(_COPIES * _COPY_BYTES + 1)
        except FileNotFoundError:
            break
        copies = (content[copy * _COPY_BYTES :][:_COPY_BYTES] for copy in range(_COPIES))
        mark = next(filter(None, map(_decoded, copies)), mark)
        if mark is not None and content == mark.encoded():
            return mark, True
    return mark, False


def _decoded(copy: bytes) -> Mark | None:
    packed, check = copy[: _MARK.size], copy[_MARK.size :]
    if check != zlib.crc32(packed).to_bytes(4, "little"):
        return None
    version, first, *numbers, time = _MARK.unpack(packed)
    before, last, after = Totals(*numbers[:2]), numbers[2], Totals(*numbers[3:])
    return (
        Mark(first, None if before == _UNKNOWN else before, last, after, time)
        if version == FORMAT_VERSION
        else None
    )


def create_mark(folder: Path, mark: Mark) -> None:
    partial = folder / f"{PROGRESS}.partial"
    partial.write_bytes(mark.encoded())
    sync(partial)
    partial.replace(folder / PROGRESS)
    sync(folder)


class Progress:
    """Rewrites the mark in place, which needs no free space. It never runs ahead of what is on disk."""

    def __init__(self, folder: Path, mark: Mark) -> None:
        if not read_mark(folder)[1]:
            create_mark(folder, mark)
        self._descriptor = os.open(folder / PROGRESS, os.O_WRONLY)
        self._synced_at = -_SYNC_SECONDS
        self.mark, self.is_behind = mark, False

    def move(self, mark: Mark, at_once: bool = False) -> None:
        self.mark, self.is_behind = mark, True
        os.pwrite(self._descriptor, mark.encoded(), 0)
        if at_once or time.monotonic() >= self._synced_at + _SYNC_SECONDS:
            os.fsync(self._descriptor)
            self._synced_at = time.monotonic()
        self.is_behind = False

    def close(self) -> None:
        os.close(self._descriptor)
