"""The files of a state folder, and an entry as a row of its table. See docs/formats.md."""

import os
import struct
import zlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import orjson

from quasigrad.stream.journal.errors import Damaged, storage_errors

FORMAT_VERSION = 2
APPLICATION_ID = int.from_bytes(b"QGRD")
PAGE_BYTES = 4096

DATABASE, WAL, PROGRESS = "journal.sqlite", "journal.sqlite-wal", "journal.progress"
BLOCKS, LOCK = "blocks", "lock"
CONTENTS = (DATABASE, WAL, f"{DATABASE}-shm", PROGRESS, BLOCKS)
INCOMING = "journal.incoming"  # A rebuilt journal that is not yet in place.

CHECKPOINT = "checkpoint"
LOST = "lost"  # Ends a run of entries that a repair could not read, and that held inputs.
VOID = "void"  # Stands for any other entry that a repair could not read.

_SEALED = struct.Struct("<qdqqqqqq")


@dataclass(frozen=True, slots=True)
class Entry:
    """One input, or a checkpoint of the state after the entry whose id is `through`."""

    kind: str
    time: float
    header: dict[str, Any]
    body: bytes | memoryview = b""
    through: int | None = None
    steps: int = field(default=0, compare=False)  # Its records or steps. Only the writer needs them.


class Totals(NamedTuple):
    """Running counts of the inputs, whose differences say what a lost entry held."""

    steps: int = 0
    others: int = 0

    def after(self, entry: Entry) -> "Totals":
        is_other = not entry.steps and entry.kind not in (CHECKPOINT, VOID)
        return Totals(self.steps + entry.steps, self.others + is_other)


class Row(NamedTuple):
    """As read, so any field may be damaged. Rows that version 1 wrote lack the last three."""

    id: int
    time: float
    kind: bytes
    header: bytes
    through: int | None
    file: int | None
    start: int | None
    size: int
    checksum: int
    written: int
    body: bytes | memoryview | None
    steps: int | None = None
    others: int | None = None
    seal: int | None = None

    @property
    def totals(self) -> Totals | None:
        return None if self.steps is None or self.others is None else Totals(self.steps, self.others)

    def has_sound_numbers(self) -> bool:
        counts = (self.size, self.checksum, self.written, *(self.totals or Totals()))
        try:
            due = seal(self.id, self.time, self.through, *counts)
        except struct.error:
            return False
        if (self.steps, self.others, self.seal) != (None, None, None):
            return self.totals is not None and self.seal == due
        if self.through is None:
            return self.kind != CHECKPOINT.encode()
        return self.kind == CHECKPOINT.encode() and 0 <= self.through < self.id

    def entry(self, folder: Path) -> Entry:
        """The entry, with its body from wherever it lies. Raises Damaged unless every bit is as written."""
        if self.has_sound_numbers() and type(self.kind) is type(self.header) is bytes:
            body = self.body if self.file is None else self._block_body(folder)
            if isinstance(body, bytes) and checksum(self.kind, self.header, body) == self.checksum:
                return Entry(
                    self.kind.decode(), float(self.time), orjson.loads(self.header), body, self.through
                )
        raise Damaged(folder, f"entry {self.id} of the journal is damaged")

    def _block_body(self, folder: Path) -> bytes | None:
        if not (isinstance(self.file, int) and isinstance(self.start, int)):
            return None
        with storage_errors(path := block_path(folder, self.file), "read"):
            try:
                blocks = path.open("rb")
            except FileNotFoundError:
                raise missing_entry(folder, self.id) from None
            with blocks:
                if not 0 <= self.start <= self.start + self.size <= os.fstat(blocks.fileno()).st_size:
                    return None
                blocks.seek(self.start)
                return blocks.read(self.size)


def missing_entry(folder: Path, id: int) -> Damaged:
    return Damaged(
        folder, f"entry {id} of the journal is missing, unless a running daemon has just dropped it"
    )


def checksum(kind: bytes, header: bytes, body: bytes | memoryview) -> int:
    return zlib.crc32(body, zlib.crc32(kind + header))


def seal(id: int, time: float, through: int | None, *counts: int) -> int:
    """A checksum of a row's numbers, which `checksum` leaves out."""
    return zlib.crc32(_SEALED.pack(id, time, -1 if through is None else through, *counts))


def block_path(folder: Path, number: int) -> Path:
    return folder / BLOCKS / f"{number:010d}.bin"


def block_numbers(folder: Path) -> list[int]:
    return [int(path.stem) for path in (folder / BLOCKS).glob("*.bin") if path.stem.isdecimal()]


def has_bytes(path: Path) -> bool:
    return path.is_file() and path.stat().st_size > 0


def sync(path: Path) -> None:
    """Put a file, or a folder's list of names, on disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
