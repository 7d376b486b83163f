"""Text as editors save it: byte-order marks, UTF-16, legacy code pages and any line ends."""

import codecs
import os
import re
from pathlib import Path

from quasigrad.problem.errors import ProblemError

MOST_FILE_BYTES = 16 * 2**20
LEGACY_ENCODING = "cp1252"

# The little-endian mark of UTF-32 begins with that of UTF-16, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)


def marked_encoding(head: bytes) -> str | None:
    """The encoding that a file's first bytes give away, by a mark or by where their zeros fall."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    pairs = min(len(head), 256) // 2
    first, second = head[0 : 2 * pairs : 2].count(0), head[1 : 2 * pairs : 2].count(0)
    if 2 * second > pairs and 8 * first < second:
        return "utf-16-le"
    if 2 * first > pairs and 8 * second < first:
        return "utf-16-be"
    return None


def read_text(path: str | os.PathLike[str]) -> str:
    """The text of a problem file, with no byte-order mark and every line ending in a line feed."""
    try:
        with Path(path).open("rb") as file:
            raw = file.read(MOST_FILE_BYTES + 1)
    except OSError as error:
        raise ProblemError(f"{path}: cannot be read: {error.strerror}.") from None
    if len(raw) > MOST_FILE_BYTES:
        raise ProblemError(
            f"{path}: a problem file may hold {MOST_FILE_BYTES >> 20} MB at most. Is this a log?"
        )
    marked = marked_encoding(raw)
    for encoding in (marked,) if marked else ("utf-8", LEGACY_ENCODING):
        try:
            text = raw.decode(encoding)
        except UnicodeDecodeError:
            continue
        # DOS editors end a file with Ctrl-Z.
        text = re.sub(r"\r+\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a"))
        if "\0" not in text:
            return text
    raise ProblemError(f"{path}: this is not text in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8.")
