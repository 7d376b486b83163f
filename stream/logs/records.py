"""Where the records of a block of delimited text start and end, and how many cells each has."""

import csv
import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from quasigrad.stream.logs.batch import Indices

MOST_QUOTED_BYTES = 2**20
_MOST_LEADING_BYTES = 1000
_QUOTE, _LINE_FEED, _SPACE = b'"\n '

Codes = NDArray[np.uint8]


@dataclass(frozen=True)
class Records:
    """Whole records, in which every quotation mark belongs to a properly quoted cell."""

    text: bytes
    starts: Indices
    ends: Indices
    """The places of the line feeds that end the records."""
    widths: Indices
    lines: Indices
    """How many lines of the block come before each record."""
    line_count: int

    def leading_bytes(self, delimiter: str) -> tuple[Codes, Codes]:
        """The first two bytes of each record that are not padding, quotes or the edges of empty cells."""
        codes, places = np.frombuffer(self.text, np.uint8), self.starts.copy()
        passed = np.isin(np.arange(256), [_SPACE, _QUOTE, ord(delimiter)])
        moving = np.flatnonzero(passed[codes[places]])
        for _ in range(_MOST_LEADING_BYTES):
            if not len(moving):
                break
            places[moving] += 1
            moving = moving[passed[codes[places[moving]]]]
        return codes.take(places), codes.take(places + 1, mode="clip")

    def line(self, index: int) -> str:
        return self.text[self.starts[index] : self.ends[index]].decode()


def split_cells(line: str, delimiter: str) -> list[str]:
    """The cells of one record, without padding or quotes."""
    if delimiter == " ":
        line = " ".join(re.split("[ \t]+", line.strip(" \t")))
    cells = line.split(delimiter)
    if '"' in line:
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            cells = [cell.strip('"') for cell in cells]
    return [cell.strip() for cell in cells]


def scan(text: bytes, delimiter: str, last: bool) -> tuple[Records, bytes]:
    """The records in some lines, and the lines left over because a quoted cell in them is still open."""
    if delimiter == " ":
        text = _single_spaced(text)
    rest = b""
    quoted = b'"' in text
    if quoted and not _well_quoted(np.frombuffer(text, np.uint8), ord(delimiter)):
        text, rest = _requoted(text, delimiter.encode(), last)
    codes = np.frombuffer(text, np.uint8)
    feeds = np.flatnonzero(codes == _LINE_FEED)
    is_delimiter = codes == ord(delimiter)
    ends = feeds
    if quoted:
        outside = ~np.logical_xor.accumulate(codes == _QUOTE)
        is_delimiter &= outside
        ends = feeds[outside[feeds]]
    starts = np.concatenate(([0], ends + 1))[:-1]
    lines = np.arange(len(ends)) if len(ends) == len(feeds) else np.searchsorted(feeds, starts)
    return Records(
        text, starts, ends, _counts(is_delimiter.view(np.uint8), starts) + 1, lines, len(feeds)
    ), rest


def _counts(flags: Codes, starts: Indices) -> Indices:
    """How many flags are set from each start to the next."""
    if not len(starts):
        return starts
    # Sums in one byte are several times faster, and the total shows whether any has wrapped round.
    counts = np.add.reduceat(flags, starts, dtype=np.uint8).astype(np.intp)
    return (
        counts if counts.sum() == np.count_nonzero(flags) else np.add.reduceat(flags, starts, dtype=np.intp)
    )


def _single_spaced(text: bytes) -> bytes:
    codes = np.frombuffer(b"\n" + text.replace(b"\t", b" "), np.uint8)
    repeated = (codes[1:] == _SPACE) & ((codes[:-1] == _SPACE) | (codes[:-1] == _LINE_FEED))
    return np.extract(~repeated, codes[1:]).tobytes().replace(b" \n", b"\n")


def _well_quoted(codes: Codes, delimiter: int) -> bool:
    quotes = np.flatnonzero(codes == _QUOTE)
    if len(quotes) % 2:
        return False
    # The text ends in a line feed, which also serves as the byte before the first.
    outer = np.concatenate((codes[quotes[0::2] - 1], codes[quotes[1::2] + 1]))
    return bool(((outer == delimiter) | (outer == _LINE_FEED) | (outer == _QUOTE)).all())


def _requoted(text: bytes, delimiter: bytes, last: bool) -> tuple[bytes, bytes]:
    """Drop the padding round quoted cells, and disarm other quotation marks, such as those for inches."""
    edge = re.escape(delimiter) + rb"\n"
    padding = b"" if delimiter == b" " else b" *"
    pattern = rb'(?<![^%b])%b("(?:[^"]++|"")*+)(?:(")%b(?=[%b])|\Z)|"' % (edge, padding, padding, edge)
    pieces, done = [], 0
    for match in re.finditer(pattern, text):
        pieces.append(text[done : match.start()])
        done = match.end()
        if match[2]:
            pieces.append(match[1] + b'"')
        elif match[1] and not last and len(match[1]) <= MOST_QUOTED_BYTES:
            return _before_open_record(b"".join(pieces), match[0])
        else:
            pieces.append(match[0].replace(b'"', "\u2033".encode()))
    return b"".join((*pieces, text[done:])), b""


def _before_open_record(closed: bytes, opened: bytes) -> tuple[bytes, bytes]:
    start = closed.rfind(b"\n") + 1
    while closed.count(b'"', start) % 2:
        start = closed.rfind(b"\n", 0, start - 1) + 1
    return closed[:start], closed[start:] + opened
