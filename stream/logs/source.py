"""A log's bytes: from a file or a pipe, decompressed, and recognised by content rather than by name."""

import bz2
import gzip
import io
import lzma
import os
import re
import shutil
import stat
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, Literal, cast

from quasigrad.problem.errors import DataError, suggestion
from quasigrad.stream.logs.ahead import Ahead

STANDARD_INPUT = "-"
MOST_WORKBOOK_BYTES = 2**29

_PIPE_READ_BYTES = 2**16
_MARK_BYTES = 4
_DECOMPRESSORS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]": bz2.open,
    rb"\xfd7zX": lzma.open,
}
_REFUSALS = {
    b"\x28\xb5\x2f\xfd": "this is compressed with Zstandard. Pipe it through zstdcat, and give - as the log",
    b"\xd0\xcf\x11\xe0": "this is an old or password-protected Excel file. Save it as plain xlsx or CSV",
}


@dataclass(frozen=True)
class Source:
    """An open log. The stream of a Parquet file or a workbook can seek."""

    kind: Literal["text", "parquet", "workbook"]
    stream: io.BufferedReader
    ready: Callable[[float], bool] | None
    """For a pipe, whether more arrives within so many seconds."""
    share_read: Callable[[], float | None]


def log_name(path: str) -> str:
    """What messages call a log."""
    return "standard input" if path == STANDARD_INPUT else path


def log_size(path: str) -> int | None:
    """The bytes in a log, or None for a pipe. Raises if there is no such log."""
    if path == STANDARD_INPUT:
        return None
    try:
        status = os.stat(path)
    except OSError as error:
        folder = Path(path).parent
        near = suggestion(Path(path).name, os.listdir(folder)) if _can_list(folder) else ""
        raise DataError(f"{path}: cannot be read: {error.strerror}.{near}") from None
    if stat.S_ISDIR(status.st_mode):
        raise DataError(
            f"{path}: this is a folder. Name the logs in it, as in {os.path.join(path, '*.csv')}."
        )
    return status.st_size if stat.S_ISREG(status.st_mode) else None


def _can_list(folder: Path) -> bool:
    return os.path.isdir(folder) and os.access(folder, os.R_OK)


@contextmanager
def open_source(path: str, stop: Callable[[], bool]) -> Iterator[Source]:
    """Open a log. Until it is closed, a failure to read or decompress it becomes a DataError."""
    name, size = log_name(path), log_size(path)
    try:
        with ExitStack() as stack:
            if size is None:
                pipe = stack.enter_context(_Pipe(path, stop))
                yield _unwrapped(
                    name, Source("text", io.BufferedReader(pipe), pipe.ready, lambda: None), stack
                )
            else:
                file = stack.enter_context(open(path, "rb"))
                yield _unwrapped(name, Source("text", file, None, lambda: file.tell() / max(size, 1)), stack)
    except EOFError:
        raise DataError(f"{name}: the compressed data ends too soon; the file was cut short.") from None
    except zipfile.BadZipFile:
        raise DataError(f"{name}: this workbook or zip file is damaged, or was cut short.") from None
    except (OSError, zlib.error, lzma.LZMAError) as error:
        raise DataError(f"{name}: cannot be read: {getattr(error, 'strerror', None) or error}.") from None


def _unwrapped(name: str, source: Source, stack: ExitStack) -> Source:
    stream, on_disk = source.stream, source.ready is None
    # Two wrappers cover a gzipped log in a zip, or a workbook in one; the third pass sees what is inside.
    for _ in range(3):
        mark = stream.peek(_MARK_BYTES)[:_MARK_BYTES]
        if mark in _REFUSALS:
            raise DataError(f"{name}: {_REFUSALS[mark]}.")
        if mark in (b"PAR1", b"PK\x03\x04") and not on_disk:
            stream = _spooled(stream, stack)
        if mark == b"PAR1" and _ends_with(stream, mark):
            return Source("parquet", stream, None, source.share_read)
        if mark == b"PK\x03\x04":
            archive = stack.enter_context(zipfile.ZipFile(stream))
            if _is_workbook(name, archive):
                stream.seek(0)
                return Source("workbook", stream, None, source.share_read)
            stream = cast(io.BufferedReader, stack.enter_context(_only_member(name, archive)))
        elif opener := next((opener for key, opener in _DECOMPRESSORS.items() if re.match(key, mark)), None):
            stream = stack.enter_context(opener(stream))
        elif mark == b"PAR1" and b"\0" in stream.peek(256):
            raise DataError(
                f"{name}: this Parquet file has no footer; it was cut short or is still being written."
            )
        else:
            return Source("text", stream, source.ready, source.share_read)
        on_disk = False
    raise DataError(f"{name}: this is compressed more than twice over. Unpack it first.")


def _spooled(stream: IO[bytes], stack: ExitStack) -> io.BufferedReader:
    """A copy on disk, for forms that keep their index at the end."""
    folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="quasigrad-"))
    path = Path(folder, "log")
    with path.open("wb") as copy:
        shutil.copyfileobj(stream, copy)
    return stack.enter_context(path.open("rb"))


def _ends_with(stream: IO[bytes], mark: bytes) -> bool:
    stream.seek(-len(mark), os.SEEK_END)
    end = stream.read()
    stream.seek(0)
    return end == mark


def _is_workbook(name: str, archive: zipfile.ZipFile) -> bool:
    if not {"xl/workbook.xml", "xl/workbook.bin", "content.xml"} & set(archive.namelist()):
        return False
    if sum(member.file_size for member in archive.infolist()) > MOST_WORKBOOK_BYTES:
        raise DataError(
            f"{name}: a workbook may unpack to {MOST_WORKBOOK_BYTES >> 20} MB at most. Save it as CSV."
        )
    return True


def _only_member(name: str, archive: zipfile.ZipFile) -> IO[bytes]:
    # Archives made on a Mac carry hidden companions of each file.
    members = [
        member.filename
        for member in archive.infolist()
        if not member.is_dir() and not Path(member.filename).name.startswith(".")
    ]
    if len(members) != 1:
        raise DataError(
            f"{name}: this archive holds {len(members)} files. Unpack it and name the logs in order."
        )
    try:
        return archive.open(members[0])
    except RuntimeError as error:
        raise DataError(f"{name}: cannot be unpacked: {error}.") from None


class _Pipe(io.RawIOBase):
    """A pipe drained by a thread, so that its reader can tell a pause from the end, and can give up."""

    def __init__(self, path: str, stop: Callable[[], bool]) -> None:
        self._chunks = Ahead(self._drain(path), depth=64, stop=stop)
        self._rest = b""

    @staticmethod
    def _drain(path: str) -> Generator[bytes, None, None]:
        # Unbuffered, because Python aborts at exit if a thread still holds the lock of a buffered stdin.
        with io.FileIO(0, closefd=False) if path == STANDARD_INPUT else io.FileIO(path) as pipe:
            head = b""
            while len(head) < _MARK_BYTES and (chunk := pipe.read(_PIPE_READ_BYTES)):
                head += chunk
            yield head
            while head and (chunk := pipe.read(_PIPE_READ_BYTES)):
                yield chunk

    def ready(self, seconds: float) -> bool:
        return bool(self._rest) or self._chunks.ready(seconds)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        chunk = self._rest or next(self._chunks, b"")
        taken, self._rest = chunk[: len(buffer)], chunk[len(buffer) :]
        buffer[: len(taken)] = taken
        return len(taken)

    def close(self) -> None:
        self._chunks.close()
        super().close()
