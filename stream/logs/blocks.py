"""Text in any encoding and with any line ends, cut into blocks of whole UTF-8 lines."""

import codecs
import contextlib
import re
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from quasigrad.problem.text import decode_unmarked, marked_encoding
from quasigrad.stream.logs.batch import Request
from quasigrad.stream.logs.source import Source

BLOCK_BYTES = 2**22
MOST_LINE_BYTES = 2**24
_HEAD_BYTES = 4096
_PIPE_DELAY_SECONDS = 0.05
_LINE_FEED, _CARRIAGE_RETURN = b"\n\r"


class Block(NamedTuple):
    """Lines that each end in a line feed, except perhaps the log's last."""

    text: bytes
    last: bool


def read_blocks(source: Source, request: Request) -> Iterator[Block]:
    """The log's text. A pipe's lines are passed on as they come, without waiting for a full block."""
    rest, after_return = b"", False
    for chunk, last in _transcoded(source, request):
        if after_return and (late_feed := re.match(rb"\r?\n", chunk)):
            chunk = chunk[late_feed.end() :]
        feed = chunk.rfind(b"\n")
        end = len(chunk) if last else max(feed, chunk.rfind(b"\r", feed + 1)) + 1
        after_return = chunk.endswith(b"\r")
        if end or last:
            text, rest = b"".join((rest, memoryview(chunk)[:end])), chunk[end:]
            # DOS programs end a file with Ctrl-Z.
            yield Block(_as_utf8(_with_line_feeds(text.rstrip(b"\x1a"))), last)
        else:
            rest += chunk
        if len(rest) > MOST_LINE_BYTES:
            raise request.error(f"a line is longer than the limit of {MOST_LINE_BYTES >> 20} MB.")


def _chunks(source: Source) -> Iterator[tuple[bytes, bool]]:
    """Bytes as they come, and whether they are the last."""
    last = False
    while not last:
        if source.ready is None:
            chunk = source.stream.read(BLOCK_BYTES)
            last = not source.stream.peek(1)
        else:
            parts = [source.stream.read1(BLOCK_BYTES)]
            size, deadline = len(parts[0]), time.monotonic() + _PIPE_DELAY_SECONDS
            while parts[-1] and size < BLOCK_BYTES:
                if (wait := deadline - time.monotonic()) <= 0 or not source.ready(wait):
                    break
                parts.append(source.stream.read1(BLOCK_BYTES))
                size += len(parts[-1])
            chunk, last = b"".join(parts), not parts[-1]
        yield chunk, last


def _transcoded(source: Source, request: Request) -> Iterator[tuple[bytes, bool]]:
    head = source.stream.peek(256)[:256]
    encoding = marked_encoding(head) or request.log_format.encoding
    if encoding is None and len(re.findall(rb"[\x00-\x08\x0e-\x19]", head.strip(b"\0"))) > 12:
        raise request.error("this is not text, Parquet or a workbook. Export it as CSV.")
    rare_end = _rare_line_end(source.stream.peek(_HEAD_BYTES)[:_HEAD_BYTES], encoding)
    if not rare_end and (encoding is None or codecs.lookup(encoding).name == "utf-8"):
        yield from _chunks(source)
        return
    # A damaged character becomes U+FFFD, which is part of no number, so its cell is skipped and reported.
    decoder = codecs.getincrementaldecoder(encoding or "utf-8")(errors="replace")
    for chunk, last in _chunks(source):
        try:
            text = decoder.decode(chunk, last)
            yield (text.replace(rare_end, "\n") if rare_end else text).encode(errors="replace"), last
        except UnicodeError:
            raise request.error(f"this is not {encoding}. Correct or remove [stream] encoding.") from None


def _rare_line_end(head: bytes, encoding: str | None) -> str | None:
    """Unicode's own line ends count only where there are no others, since a cell may hold one."""
    with contextlib.suppress(UnicodeError):
        text = head.decode(encoding or "utf-8", "ignore")
        if "\n" not in text and "\r" not in text:
            return next((end for end in "\x85\u2028\u2029" if end in text), None)
    return None


def _with_line_feeds(text: bytes) -> bytes:
    if b"\r" not in text:
        return text
    codes = np.frombuffer(text, np.uint8)
    if text[-1] != _CARRIAGE_RETURN and (codes[1:][codes[:-1] == _CARRIAGE_RETURN] == _LINE_FEED).all():
        return text.replace(b"\r", b"")
    return text.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def _as_utf8(text: bytes) -> bytes:
    # Files joined end to end have byte-order marks in the middle too.
    return text if text.isascii() else decode_unmarked(text).replace("\ufeff", "").encode()
