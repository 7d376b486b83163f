"""How a state folder fails: by damage, which needs a repair, or by a fault that may pass."""

import errno
import shlex
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from quasigrad.problem.errors import StateError

PASSING_ERRNOS = (
    errno.ENOSPC,
    errno.EDQUOT,
    errno.EFBIG,
    errno.EIO,
    errno.EMFILE,
    errno.ENFILE,
    errno.ENOMEM,
)
_PASSING_IN_SQLITE = tuple(
    f"SQLITE_{name}" for name in ("FULL", "IOERR", "BUSY", "NOMEM", "PROTOCOL", "CANTOPEN")
)
_FORBIDDEN_IN_SQLITE = ("SQLITE_READONLY", "SQLITE_PERM")


class Damaged(StateError):
    def __init__(self, folder: Path, fault: str) -> None:
        command = f"quasigrad state repair {shlex.quote(str(folder))}"
        super().__init__(f"{folder}: {fault}. `{command}` keeps what is intact, and says what was lost")
        self.fault = fault


class Unavailable(StateError):
    """The disk or the system failed in a way that may pass, as a full disk does."""


class InDoubt(Unavailable):
    """A write failed, and yet a restart may find it."""


def sqlite_name(error: BaseException) -> str:
    return getattr(error, "sqlite_errorname", "")


@contextmanager
def storage_errors(folder: Path, verb: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        kind = Unavailable if error.errno in PASSING_ERRNOS else StateError
        raise kind(f"{folder}: cannot be {verb}: {error.strerror or error}") from error
    except (sqlite3.Error, UnicodeDecodeError) as error:  # SQLite's message may quote a damaged schema.
        if sqlite_name(error).startswith(_PASSING_IN_SQLITE):
            raise Unavailable(f"{folder}: cannot be {verb}: {error}") from error
        if sqlite_name(error).startswith(_FORBIDDEN_IN_SQLITE):
            raise StateError(f"{folder}: cannot be {verb}: {error}") from error
        raise Damaged(folder, f"cannot be {verb}: {error}") from error
