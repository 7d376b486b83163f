"""Writing a state folder: entries in SQLite, and their large bodies in append-only files beside it.

SQLite writes every page twice, once to its log, and so cannot keep up with binary batches. A large body is
therefore synced to a block file first, and the commit that follows records where it lies.
"""

import fcntl
import os
import sqlite3
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import BinaryIO

import orjson

from quasigrad.problem.errors import StateError
from quasigrad.stream.journal.reader import (
    APPLICATION_ID,
    BLOCKS,
    DATABASE,
    FORMAT_VERSION,
    Entry,
    block_path,
    check_format,
    checksum,
    storage_errors,
)

DEFAULT_RETAIN = 2**30

_LARGE_BODY = 32 * 2**10
_ROW_OVERHEAD = 48
_SCHEMA = f"""
BEGIN;
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {FORMAT_VERSION};
CREATE TABLE entries (
    id INTEGER PRIMARY KEY, time REAL NOT NULL, kind TEXT NOT NULL, header TEXT NOT NULL, through INTEGER,
    file INTEGER, start INTEGER, size INTEGER NOT NULL, checksum INTEGER NOT NULL, written INTEGER NOT NULL,
    body BLOB
);
CREATE INDEX checkpoints ON entries (id) WHERE through IS NOT NULL;
CREATE INDEX in_files ON entries (file) WHERE file IS NOT NULL;
COMMIT;
"""


def hold_lock(path: Path) -> BinaryIO | None:
    """A lock that lasts until the file is closed or this process ends. None if another process has it."""
    file = path.open("ab")
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        file.close()
        return None
    return file


class Journal:
    """The one writer of a state folder. Any thread may use it, but only one at a time."""

    def __init__(self, folder: Path, retain: int = DEFAULT_RETAIN) -> None:
        self.folder = folder
        self._retain = retain
        # A checkpoint is due, and a block file is full, after this many bytes.
        self.segment_bytes = min(256 * 2**20, retain // 8)
        with storage_errors(folder, "opened"), ExitStack() as opened:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            lock = hold_lock(folder / "lock")
            if lock is None:
                raise StateError(f"{folder}: another daemon is using this state folder")
            opened.enter_context(lock)
            self._database = sqlite3.connect(folder / DATABASE, isolation_level=None, check_same_thread=False)
            opened.callback(self._database.close)
            self._prepare_database()
            self._blocks = _BlockFiles(folder, self.segment_bytes)
            opened.callback(self._blocks.close)
            for path in (folder, folder.resolve().parent):
                _sync_folder(path)
            newest = self._database.execute("SELECT id, written FROM entries ORDER BY id DESC").fetchone()
            self.last_id: int = newest[0] if newest else 0
            self._written: int = newest[1] if newest else 0
            self._opened = opened.pop_all()

    def _prepare_database(self) -> None:
        is_new = not self._database.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]
        if not is_new:
            check_format(self._database, self.folder)
        for pragma in ("journal_mode = WAL", "synchronous = FULL", "fullfsync = ON", "secure_delete = OFF"):
            self._database.execute(f"PRAGMA {pragma}")
        self._database.execute(f"PRAGMA journal_size_limit = {4 * 2**20}")
        if is_new:
            self._database.executescript(_SCHEMA)

    def close(self) -> None:
        self._opened.close()

    def append(self, entries: Sequence[Entry]) -> int:
        """Store all of the entries or none, and return the first one's id once they are on disk."""
        first, written, rows = self.last_id + 1, self._written, []
        with storage_errors(self.folder, "written"):
            try:
                for id, entry in enumerate(entries, first):
                    header, size = orjson.dumps(entry.header), len(entry.body)
                    written += _ROW_OVERHEAD + len(header) + size
                    place = self._blocks.write(entry.body) if size >= _LARGE_BODY else (None, None)
                    facts = (id, entry.time, entry.kind, header.decode(), entry.through, *place, size)
                    body = entry.body if place[0] is None else None
                    rows.append((*facts, checksum(entry.kind, header, entry.body), written, body))
                self._blocks.sync()
                with self._database:
                    self._database.execute("BEGIN IMMEDIATE")
                    self._database.executemany("INSERT INTO entries VALUES (?,?,?,?,?,?,?,?,?,?,?)", rows)
            except (OSError, sqlite3.Error) as error:
                # After a failed sync the commit may yet turn out to be on disk, and then needs its bodies.
                if getattr(error, "sqlite_errorname", None) != "SQLITE_IOERR_FSYNC":
                    self._blocks.take_back()
                raise
            finally:
                self._blocks.end_group()
        self.last_id, self._written = first + len(rows) - 1, written
        return first

    def prune(self) -> None:
        """Drop the oldest entries, up to a checkpoint, so that the next segment fits within the limit.

        Two checkpoints always stay, in case the newer one is damaged.
        """
        with storage_errors(self.folder, "pruned"):
            starts = self._database.execute(
                "SELECT through, (SELECT written - size FROM entries WHERE id = checkpoint.through + 1) "
                "FROM entries AS checkpoint WHERE through IS NOT NULL ORDER BY id"
            ).fetchall()[:-1]
            room = self._retain - 3 * self.segment_bytes  # Also for a block file that is only partly needed.
            fitting = [through for through, written in starts if self._written - written <= room]
            if starts:
                self._database.execute("DELETE FROM entries WHERE id <= ?", (min(fitting or starts[-1][:1]),))
            oldest = self._database.execute("SELECT min(file) FROM entries WHERE file IS NOT NULL").fetchone()
            self._blocks.remove_before(oldest[0])


class _BlockFiles:
    """A group of bodies goes into one file, and a file is never written again after a restart."""

    def __init__(self, folder: Path, file_bytes: int) -> None:
        (folder / BLOCKS).mkdir(exist_ok=True)
        self._folder, self._file_bytes = folder, file_bytes
        self._number = max(self._numbers(), default=0) + 1
        self._descriptor: int | None = None
        self._group_start = self._end = 0

    def _numbers(self) -> list[int]:
        return [int(path.stem) for path in (self._folder / BLOCKS).glob("*.bin") if path.stem.isdecimal()]

    def write(self, body: bytes | memoryview) -> tuple[int | None, int | None]:
        if self._descriptor is None:
            self._descriptor = os.open(
                block_path(self._folder, self._number), os.O_WRONLY | os.O_CREAT, 0o666
            )
        start, rest = self._end, memoryview(body)
        while rest:
            count = os.pwrite(self._descriptor, rest, self._end)
            self._end, rest = self._end + count, rest[count:]
        if hasattr(os, "posix_fadvise"):
            # This sets the disk going while the checksum and the next body are worked on. Only `sync` waits.
            os.posix_fadvise(self._descriptor, start, len(body), os.POSIX_FADV_DONTNEED)
        return self._number, start

    def sync(self) -> None:
        if self._descriptor is not None and self._end > self._group_start:
            os.fsync(self._descriptor)
            if self._group_start == 0:
                _sync_folder(self._folder / BLOCKS)

    def take_back(self) -> None:
        self._end = self._group_start
        if self._descriptor is not None:
            with suppress(OSError):  # This only frees space; the next group overwrites these bytes anyway.
                os.ftruncate(self._descriptor, self._end)

    def end_group(self) -> None:
        if self._end >= self._file_bytes:
            self.close()
            self._number, self._end = self._number + 1, 0
        self._group_start = self._end

    def remove_before(self, needed: int | None) -> None:
        for number in self._numbers():
            if number < (needed or self._number):
                block_path(self._folder, number).unlink()

    def close(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None


def _sync_folder(path: Path) -> None:
    with suppress(PermissionError):  # A parent that may be entered but not listed.
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
