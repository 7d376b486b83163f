"""Finding the rows of a database that SQLite itself can no longer read in full.

SQLite gives up at a damaged page of a tree, and at the first damaged frame of its log. This reads every page
on its own instead, as SQLite's file format lays it out. It yields old copies and nonsense along with the true
rows, and leaves it to each row's checksums to tell them apart.
"""

import struct
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, BinaryIO

from quasigrad.stream.journal.layout import DATABASE, PAGE_BYTES, WAL, Row

_WAL_HEADER_BYTES, _FRAME_HEADER_BYTES = 32, 24
_RESERVED_AT = 20  # In the database's header: the bytes at the end of each page that hold no content.
_TABLE_LEAF, _LEAF_HEADER_BYTES = 0x0D, 8
_INTEGER_BYTES = {1: 1, 2: 2, 3: 3, 4: 4, 5: 6, 6: 8}  # By serial type.
_FLOAT, _ZERO, _ONE, _FIRST_STRING = 7, 8, 9, 12
_MOST_ROW_BYTES = 2**26  # Bodies lie elsewhere if large, but a fleet's checkpoint has a long header.

_PageSource = Callable[[int], bytes]


def candidate_rows(folder: Path) -> Iterator[Row]:
    """The database's rows and then the log's, so that a commit comes before what a failed one left behind."""
    with ExitStack() as opened:
        database, log = (
            opened.enter_context(path.open("rb", buffering=0)) if path.is_file() else None
            for path in (folder / DATABASE, folder / WAL)
        )
        for reserved in {0, *_read(database, _RESERVED_AT, 1)}:
            yield from _rows_of_files(database, log, PAGE_BYTES - reserved)


def _rows_of_files(database: BinaryIO | None, log: BinaryIO | None, usable: int) -> Iterator[Row]:
    in_log: dict[int, int] = {}  # Where each page's newest version lies.

    def page(number: int) -> bytes:
        if number in in_log:
            return _read(log, in_log[number], PAGE_BYTES)
        return _read(database, (number - 1) * PAGE_BYTES, PAGE_BYTES)

    for start in range(0, _size(database), PAGE_BYTES):
        yield from _rows_of_page(_read(database, start, PAGE_BYTES), page, usable)
    frames = range(_WAL_HEADER_BYTES, _size(log) - _FRAME_HEADER_BYTES, _FRAME_HEADER_BYTES + PAGE_BYTES)
    commit: list[int] = []
    for frame in frames:
        header = _read(log, frame, _FRAME_HEADER_BYTES)
        in_log[int.from_bytes(header[:4])] = frame + _FRAME_HEADER_BYTES
        commit.append(frame + _FRAME_HEADER_BYTES)
        if any(header[4:8]) or frame == frames[-1]:  # Only at a commit's end are all of its pages known.
            for start in commit:
                yield from _rows_of_page(_read(log, start, PAGE_BYTES), page, usable)
            commit = []


def _size(file: BinaryIO | None) -> int:
    return 0 if file is None else file.seek(0, 2)


def _read(file: BinaryIO | None, start: int, size: int) -> bytes:
    with suppress(OSError):  # A bad sector costs only its own page.
        if file is not None:
            file.seek(start)
            return file.read(size)
    return b""


def _rows_of_page(content: bytes, page: _PageSource, usable: int) -> Iterator[Row]:
    """The page's type may be a bit off and its count of cells wrong, so neither is relied on."""
    if not content or (content[0] ^ _TABLE_LEAF).bit_count() > 1:
        return
    count = int.from_bytes(content[3:5])
    for index, at in enumerate(range(_LEAF_HEADER_BYTES, len(content), 2)):
        try:
            yield _row(content, int.from_bytes(content[at : at + 2]), page, usable)
        except (IndexError, ValueError, TypeError, struct.error):
            if index >= count:
                return


def _row(content: bytes, at: int, page: _PageSource, usable: int) -> Row:
    size, at = _varint(content, at)
    id, at = _varint(content, at)
    if size > _MOST_ROW_BYTES or id >= 2**63:
        raise ValueError
    # How much of a long row stays in its leaf is fixed by the file format.
    most, least = usable - 35, (usable - 12) * 32 // 255 - 23
    local = size if size <= most else least + (size - least) % (usable - 4)
    local = least if local > most else local
    payload, link = bytearray(content[at : at + local]), content[at + local : at + local + 4]
    while len(payload) < size:
        overflow = page(int.from_bytes(link))
        if len(overflow) <= 4:
            raise ValueError
        link = overflow[:4]
        payload += overflow[4:usable]
    return Row(id, *_values(bytes(payload[:size]))[1:])


def _values(record: bytes) -> list[Any]:
    start, at = _varint(record, 0)
    end_of_types, values = start, list[Any]()
    while at < end_of_types and len(values) <= len(Row._fields):
        kind, at = _varint(record, at)
        if kind >= _FIRST_STRING:
            size = (kind - _FIRST_STRING) // 2
            values.append(record[start : start + size])
        elif kind == _FLOAT:
            size = 8
            values += struct.unpack_from(">d", record, start)
        elif size := _INTEGER_BYTES.get(kind, 0):
            values.append(int.from_bytes(record[start : start + size], signed=True))
        else:
            values.append({_ZERO: 0, _ONE: 1}.get(kind))
        start += size
    return values


def _varint(content: bytes, at: int) -> tuple[int, int]:
    """The number, and where it ends."""
    value = 0
    for index in range(at, at + 8):
        value = value << 7 | content[index] & 0x7F
        if content[index] < 0x80:
            return value, index + 1
    return value << 8 | content[at + 8], at + 9
