"""Writing a state folder: entries in SQLite, and their large bodies in append-only files beside it.

SQLite writes every page twice, once to its log, and so cannot keep up with binary batches. A large body is
therefore synced to a block file first, and the commit that follows records where it lies.
"""

import fcntl
import os
import sqlite3
from collections.abc import Sequence
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import BinaryIO

import orjson

from quasigrad.problem.errors import StateError
from quasigrad.stream.journal.errors import Damaged, InDoubt, sqlite_name, storage_errors
from quasigrad.stream.journal.layout import (
    APPLICATION_ID,
    BLOCKS,
    DATABASE,
    FORMAT_VERSION,
    LOCK,
    PAGE_BYTES,
    WAL,
    Entry,
    Row,
    Totals,
    block_numbers,
    block_path,
    checksum,
    has_bytes,
    seal,
    sync,
)
from quasigrad.stream.journal.progress import Mark, Progress, read_mark
from quasigrad.stream.journal.reader import JournalReader, check_header, is_unused, read_rows

DEFAULT_RETAIN = 2**30

_LARGE_BODY = 32 * 2**10
_ROW_OVERHEAD = 60
_VERSION_1 = f"""
BEGIN;
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = 1;
CREATE TABLE entries (
    id INTEGER PRIMARY KEY, time REAL NOT NULL, kind TEXT NOT NULL, header TEXT NOT NULL, through INTEGER,
    file INTEGER, start INTEGER, size INTEGER NOT NULL, checksum INTEGER NOT NULL, written INTEGER NOT NULL,
    body BLOB
);
CREATE INDEX checkpoints ON entries (id) WHERE through IS NOT NULL;
CREATE INDEX in_files ON entries (file) WHERE file IS NOT NULL;
COMMIT;
"""
_TO_VERSION_2 = """
BEGIN;
ALTER TABLE entries ADD COLUMN steps INTEGER;
ALTER TABLE entries ADD COLUMN others INTEGER;
ALTER TABLE entries ADD COLUMN seal INTEGER;
PRAGMA user_version = 2;
COMMIT;
"""
_INSERT = "INSERT INTO entries VALUES (?,?,?,?,?,?,?,?,?,?,?,?,?,?)"
# After any other failure, the whole commit may lie in SQLite's log, where a restart would find it.
_BEFORE_THE_COMMIT = ("SQLITE_FULL", "SQLITE_IOERR_WRITE", "SQLITE_BUSY", "SQLITE_READONLY")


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
            lock = hold_lock(folder / LOCK)
            if lock is None:
                raise StateError(f"{folder}: another daemon, or a repair, is using this state folder")
            opened.enter_context(lock)
            mark, self._written = (Mark(), 0) if is_unused(folder) else self._inspect()
            if has_bytes(folder / WAL):
                sync(folder / WAL)  # A crash may have come between a commit's write and its sync.
            self._progress = opened.enter_context(closing(Progress(folder, mark)))
            if read_mark(folder)[0] != mark:
                self._progress.move(mark, at_once=True)
            self._database = sqlite3.connect(folder / DATABASE, isolation_level=None, check_same_thread=False)
            opened.callback(self._database.close)
            self._prepare_database()
            self._blocks = opened.enter_context(closing(_BlockFiles(folder, self.segment_bytes)))
            sync(folder)
            with suppress(OSError):  # It may be unreadable, or on a read-only file system with no sync.
                sync(folder.resolve().parent)
            self._opened = opened.pop_all()

    def _inspect(self) -> tuple[Mark, int]:
        """Where a used journal stands, and its bytes so far. If it is damaged, nothing is written to it."""
        check_header(self.folder)
        with closing(JournalReader(self.folder)) as reader:
            reader.check_structure()
            mark = reader.mark if reader.mark and reader.version > 1 else Mark(reader.first_id(), None)
            for row in reader.rows("ORDER BY id DESC LIMIT 1"):
                if not row.has_sound_numbers():
                    raise Damaged(self.folder, f"entry {row.id} of the journal is damaged")
                return mark._replace(last=row.id, after=row.totals or Totals(), time=row.time), row.written
        return Mark(), 0

    def _prepare_database(self) -> None:
        self._database.text_factory = bytes
        for pragma in (
            f"page_size = {PAGE_BYTES}",
            "journal_mode = WAL",
            "synchronous = FULL",
            "fullfsync = ON",
            "secure_delete = OFF",
            f"journal_size_limit = {4 * 2**20}",
        ):
            self._database.execute(f"PRAGMA {pragma}")
        for script in (_VERSION_1, _TO_VERSION_2)[
            self._database.execute("PRAGMA user_version").fetchone()[0] :
        ]:
            self._database.executescript(script)

    @property
    def last_id(self) -> int:
        return self._progress.mark.last

    def close(self) -> None:
        self._opened.close()

    def append(self, entries: Sequence[Entry]) -> int:
        """Store all of the entries or none, and return the first one's id once they are on disk.

        `InDoubt` leaves it open which of the two a restart would find, until a later call succeeds.
        """
        mark, written, rows = self._progress.mark, self._written, []
        first, totals = mark.last + 1, mark.after
        with storage_errors(self.folder, "written"):
            try:
                if self._progress.is_behind:
                    self._progress.move(mark, at_once=True)
                for id, entry in enumerate(entries, first):
                    header, size = orjson.dumps(entry.header), len(entry.body)
                    written, totals = written + _ROW_OVERHEAD + len(header) + size, totals.after(entry)
                    place = self._blocks.write(entry.body) if size >= _LARGE_BODY else (None, None)
                    numbers = (size, checksum(entry.kind.encode(), header, entry.body), written)
                    facts = (id, entry.time, entry.kind, header.decode(), entry.through, *place, *numbers)
                    body = entry.body if place[0] is None else None
                    rows.append(
                        (*facts, body, *totals, seal(id, entry.time, entry.through, *numbers, *totals))
                    )
                self._blocks.sync()
                self._commit(rows)
            except (OSError, sqlite3.Error):  # Not InDoubt, whose commit would need its bodies.
                self._blocks.take_back()
                raise
            finally:
                self._blocks.end_group()
        self._written = written
        if entries:
            moved = mark._replace(last=mark.last + len(rows), after=totals, time=entries[-1].time)
            with suppress(OSError):  # These entries are stored. The next ones wait until the mark can move.
                self._progress.move(moved, at_once=first == 1)
        return first

    def _commit(self, rows: Sequence[tuple[object, ...]]) -> None:
        try:
            with self._database:
                self._database.execute("BEGIN IMMEDIATE")
                self._database.executemany(_INSERT, rows)
        except sqlite3.Error as error:
            if not sqlite_name(error).startswith(_BEFORE_THE_COMMIT):
                try:  # The next commit takes the failed one's place in the log, so make one at once.
                    self._database.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
                except sqlite3.Error:
                    raise InDoubt(f"{self.folder}: cannot be written: {error}") from error
            raise

    def prune(self) -> None:
        """Drop the oldest entries, up to a checkpoint, so that the next segment fits within the limit.

        Two checkpoints always stay, in case the newer one is damaged.
        """
        with storage_errors(self.folder, "pruned"):
            mark = self._progress.mark
            checkpoints = self._sound_rows(
                "WHERE through IS NOT NULL AND through >= ? ORDER BY id", mark.first - 1
            )
            starts = [
                start
                for checkpoint in checkpoints[:-1]
                for start in self._sound_rows("WHERE id = ? + 1", checkpoint.through or 0)
            ]
            room = self._retain - 3 * self.segment_bytes  # Also for a block file that is only partly needed.
            fitting = [start for start in starts if self._written - (start.written - start.size) <= room]
            first = min((start.id for start in fitting or starts[-1:]), default=mark.first)
            if first > mark.first:
                before = next((row.totals for row in self._sound_rows("WHERE id = ?", first - 1)), None)
                self._progress.move(mark._replace(first=first, before=before), at_once=True)
            self._database.execute("DELETE FROM entries WHERE id < ?", (first,))
            oldest = self._database.execute("SELECT min(file) FROM entries WHERE file IS NOT NULL").fetchone()
            self._blocks.remove_before(oldest[0])

    def _sound_rows(self, condition: str, value: int) -> list[Row]:
        """A damaged number must not decide what is dropped."""
        return list(
            filter(Row.has_sound_numbers, read_rows(self._database, FORMAT_VERSION, condition, value))
        )


class _BlockFiles:
    """A group of bodies goes into one file, and a file is never written again after a restart."""

    def __init__(self, folder: Path, file_bytes: int) -> None:
        (folder / BLOCKS).mkdir(exist_ok=True)
        self._folder, self._file_bytes = folder, file_bytes
        self._number = max(block_numbers(folder), default=0) + 1
        self._descriptor: int | None = None
        self._group_start = self._end = 0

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
                sync(self._folder / BLOCKS)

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
        for number in block_numbers(self._folder):
            if number < (needed or self._number):
                block_path(self._folder, number).unlink()

    def close(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None
