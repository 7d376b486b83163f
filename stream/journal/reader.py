"""The layout of a state folder, and reading one, also while a daemon writes it. See docs/formats.md."""

import sqlite3
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import orjson

from quasigrad.problem.errors import StateError

FORMAT_VERSION = 1
APPLICATION_ID = int.from_bytes(b"QGRD")
DATABASE = "journal.sqlite"
BLOCKS = "blocks"
CHECKPOINT = "checkpoint"

_COLUMNS = "id, time, kind, header, body, file, start, size, checksum"
_PAGE = 256


@dataclass(frozen=True, slots=True)
class Entry:
    """One input, or a checkpoint of the state after the entry whose id is `through`."""

    kind: str
    time: float
    header: dict[str, Any]
    body: bytes | memoryview = b""
    through: int | None = None


def checksum(kind: str, header: bytes, body: bytes | memoryview) -> int:
    return zlib.crc32(body, zlib.crc32(kind.encode() + header))


def block_path(folder: Path, number: int) -> Path:
    return folder / BLOCKS / f"{number:010d}.bin"


def is_state_folder(path: Path) -> bool:
    return (path / DATABASE).is_file()


def check_format(database: sqlite3.Connection, folder: Path) -> None:
    if database.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
        raise StateError(f"{folder / DATABASE}: is not a quasigrad journal")
    version = database.execute("PRAGMA user_version").fetchone()[0]
    if version > FORMAT_VERSION:
        raise StateError(
            f"{folder}: has format version {version}, and this quasigrad reads up to {FORMAT_VERSION}; "
            "upgrade quasigrad"
        )


@contextmanager
def storage_errors(folder: Path, verb: str) -> Iterator[None]:
    try:
        yield
    except (OSError, sqlite3.Error) as error:
        cause = getattr(error, "strerror", None) or error
        raise StateError(f"{folder}: cannot be {verb}: {cause}") from error


class JournalReader:
    """Reads in short transactions, so that a slow reader never holds up the writer."""

    def __init__(self, folder: Path) -> None:
        if not is_state_folder(folder):
            raise StateError(f"{folder}: is not a state folder: it has no {DATABASE}")
        self.folder = folder
        with storage_errors(folder, "read"):
            try:
                self._open("mode=ro")
            except sqlite3.OperationalError:
                # SQLite cannot make its index file in a read-only folder. With no log, it needs none.
                if (folder / f"{DATABASE}-wal").exists():
                    raise
                self._open("immutable=1")

    def _open(self, options: str) -> None:
        self._database = sqlite3.connect(f"{(self.folder / DATABASE).resolve().as_uri()}?{options}", uri=True)
        try:
            check_format(self._database, self.folder)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._database.close()

    def last_id(self) -> int:
        return int(self._query("SELECT coalesce(max(id), 0) FROM entries")[0][0])

    def checkpoints(self) -> list[tuple[int, int]]:
        """The id of each checkpoint and of the last entry that it covers, oldest first."""
        return self._query("SELECT id, through FROM entries WHERE through IS NOT NULL ORDER BY id")

    def oldest_checkpoint(self) -> tuple[Entry, int]:
        return self._first_sound(self.checkpoints())

    def newest_checkpoint(self) -> tuple[Entry, int]:
        return self._first_sound(self.checkpoints()[::-1])

    def _first_sound(self, checkpoints: list[tuple[int, int]]) -> tuple[Entry, int]:
        """The first of these that is not damaged, and the id of the last entry that it covers."""
        for id, through in checkpoints:
            for row in self._query(f"SELECT {_COLUMNS} FROM entries WHERE id = ?", id):
                with suppress(StateError):
                    return self._entry(*row), through
        raise StateError(f"{self.folder}: the journal holds no checkpoint that can be read")

    def inputs(self, after: int, last: int) -> Iterator[Entry]:
        """The entries in this range, without the checkpoints."""
        while after < last:
            query = f"SELECT {_COLUMNS} FROM entries WHERE id > ? AND id <= ? ORDER BY id LIMIT {_PAGE}"
            for row in self._query(query, after, last) or [(None,)]:
                after += 1
                if row[0] != after:
                    raise self._missing(after)
                if row[2] != CHECKPOINT:
                    yield self._entry(*row)

    def _query(self, query: str, *values: int) -> list[Any]:
        with storage_errors(self.folder, "read"):
            return self._database.execute(query, values).fetchall()

    def _entry(
        self,
        id: int,
        time: float,
        kind: str,
        header: str,
        body: bytes,
        file: int | None,
        start: int,
        size: int,
        expected: int,
    ) -> Entry:
        if file is not None:
            path = block_path(self.folder, file)
            if not path.exists():
                raise self._missing(id)
            with storage_errors(path, "read"), path.open("rb") as blocks:
                blocks.seek(start)
                body = blocks.read(size)
        if checksum(kind, header.encode(), body) != expected:
            raise StateError(f"{self.folder}: entry {id} of the journal is damaged")
        return Entry(kind, time, orjson.loads(header), body)

    def _missing(self, id: int) -> StateError:
        return StateError(
            f"{self.folder}: entry {id} of the journal is missing. "
            "If a daemon is using the folder, it dropped the entry meanwhile; otherwise the folder is damaged"
        )
