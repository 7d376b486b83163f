"""A consistent copy of a state folder, which a daemon may be writing."""

import shutil
import sqlite3
import tempfile
from contextlib import ExitStack, closing
from pathlib import Path

from quasigrad.problem.errors import StateError
from quasigrad.stream.journal.errors import Damaged, storage_errors
from quasigrad.stream.journal.layout import BLOCKS, DATABASE, block_path, sync
from quasigrad.stream.journal.progress import create_mark, read_mark
from quasigrad.stream.journal.reader import JournalReader
from quasigrad.stream.journal.verify import Findings, verify

_ATTEMPTS = 5  # A daemon may drop a block file just before it is opened.
_MOST_OPEN_FILES = 128


def backup(folder: Path, copy: Path) -> Findings:
    """The copy gets its name only once it has been read back and found whole."""
    with storage_errors(copy, "written"):
        if copy.exists() and not (copy.is_dir() and not any(copy.iterdir())):
            raise StateError(f"{copy}: exists already. Name a new folder for the copy")
        if folder.resolve() in copy.resolve().parents:
            raise StateError(f"{copy}: lies in the state folder. Choose a place outside it")
        for _ in range(_ATTEMPTS):
            with tempfile.TemporaryDirectory(".partial", f"{copy.name}.", copy.absolute().parent) as scratch:
                partial = Path(scratch) / "copy"
                _copy(folder, partial)
                if not (findings := verify(partial)).faults:
                    partial.replace(copy)
                    sync(copy.absolute().parent)
                    return findings
            if faults := verify(folder).faults:
                raise Damaged(folder, f"no copy was made, since {faults[0]}")
    raise StateError(f"{folder}: the daemon drops entries faster than they are copied. Raise its --retain")


def _copy(folder: Path, copy: Path) -> None:
    copy.mkdir(mode=0o700)
    (copy / BLOCKS).mkdir()
    with closing(JournalReader(folder, frozen=True)) as reader, ExitStack() as opened:
        with storage_errors(folder, "read"):
            query = "SELECT DISTINCT file FROM entries WHERE file IS NOT NULL ORDER BY file"
            numbers = [number for (number,) in reader.database.execute(query) if isinstance(number, int)]
        # The oldest are the next to be dropped, and an open file outlasts that.
        held = {
            number: opened.enter_context(path.open("rb"))
            for number in numbers[:_MOST_OPEN_FILES]
            if (path := block_path(folder, number)).exists()
        }
        mark, now = reader.mark, read_mark(folder)[0]
        with storage_errors(folder, "copied"), closing(sqlite3.connect(copy / DATABASE)) as target:
            reader.database.backup(target)
        for number in numbers:
            if number in held or block_path(folder, number).exists():
                source = held.get(number) or block_path(folder, number).open("rb")
                with source, block_path(copy, number).open("wb") as blocks:
                    shutil.copyfileobj(source, blocks)
                sync(block_path(copy, number))
        if mark is not None:
            newest = reader.rows("ORDER BY id DESC LIMIT 1")
            if newest and newest[0].totals is not None:
                mark = mark._replace(last=newest[0].id, after=newest[0].totals, time=newest[0].time)
            create_mark(copy, mark if now is None else mark._replace(first=now.first, before=now.before))
    for path in (copy / DATABASE, copy / BLOCKS, copy):
        sync(path)
