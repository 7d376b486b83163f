"""Text as editors save it: byte-order marks, UTF-16, legacy code pages and any line ends."""

import codecs
import os
import re
from pathlib import Path

from quasigrad.problem.errors import ProblemError

MOST_FILE_BYTES = 16 * 2**20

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


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    byte = error.object[error.start : error.start + 1]
    return byte.decode("cp1252", "ignore") or byte.decode("latin-1"), error.start + 1


codecs.register_error("quasigrad.windows-1252", _as_windows_1252)


def decode_unmarked(raw: bytes) -> str:
    """Text that does not say its encoding: UTF-8, and Windows-1252 for each byte that is not."""
    return raw.decode("utf-8", "quasigrad.windows-1252")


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
    encoding = marked_encoding(raw)
    try:
        text = raw.decode(encoding) if encoding else decode_unmarked(raw)
    except UnicodeDecodeError as error:
        raise ProblemError(f"{path}: byte {error.start} is not valid {encoding}. Save it as UTF-8.") from None
    if "\0" in text:
        raise ProblemError(f"{path}: this is not a text file. A problem file is written in TOML.")
    # DOS editors end a file with Ctrl-Z.
    text = re.sub(r"\r{1,2}\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a"))
    # Text copied from a web page has no-break spaces round its keys, where TOML forbids them.
    return re.sub(r"""(?m)^[^"'\n]+""", lambda unquoted: unquoted[0].replace("\xa0", " "), text)
