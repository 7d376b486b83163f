"""Replacing a state folder's journal with a new one, so that no crash loses either.

The new one is written in `journal.incoming.partial`, which loses its suffix when it is complete. The old
files then move to `journal.outgoing`, which becomes a folder under `aside`, and the new files take their
place. Which of these names exist shows how far that got.
"""

import dataclasses
import itertools
import os
import shutil
import time
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from quasigrad.problem.errors import StateError
from quasigrad.stream.journal.errors import storage_errors
from quasigrad.stream.journal.inputs import Input
from quasigrad.stream.journal.layout import CONTENTS, INCOMING, LOCK, Entry, block_numbers, sync
from quasigrad.stream.journal.reader import is_state_folder
from quasigrad.stream.journal.writer import Journal, hold_lock

_PARTIAL, _OUTGOING, _ASIDE = f"{INCOMING}.partial", "journal.outgoing", "aside"
_GROUP_BYTES, _GROUP_ENTRIES = 8 * 2**20, 10_000


@contextmanager
def alone_in(folder: Path) -> Iterator[None]:
    with storage_errors(folder, "rebuilt"):
        if not (is_state_folder(folder) or block_numbers(folder) or (folder / INCOMING).is_dir()):
            raise StateError(f"{folder}: is not a state folder")
        is_new = not (folder / LOCK).exists()
        if (lock := hold_lock(folder / LOCK)) is None:
            raise StateError(f"{folder}: a daemon is using this state folder. Stop it first")
        with lock:
            if is_new:
                _give_to_owner(folder, [folder / LOCK])
            yield


@contextmanager
def workspace(folder: Path) -> Iterator[Path]:
    """An empty folder for the new journal. It goes, unless `put_in_place` takes it."""
    partial = folder / _PARTIAL
    shutil.rmtree(partial, ignore_errors=True)
    partial.mkdir(mode=0o700)
    try:
        yield partial
    finally:
        shutil.rmtree(partial, ignore_errors=True)


def write_journal(partial: Path, entries: Iterable[Entry], first: int) -> None:
    """The entries had the ids from `first` on, and get those from 1."""
    with closing(Journal(partial, retain=8 * _GROUP_BYTES)) as journal:
        group, size = [], 0
        for entry in entries:
            through = None if entry.through is None else entry.through - first + 1
            steps = Input.from_entry(entry).steps if through is None else 0
            group.append(dataclasses.replace(entry, through=through, steps=steps))
            size += len(entry.body)
            if size >= _GROUP_BYTES or len(group) >= _GROUP_ENTRIES:
                journal.append(group)
                group, size = [], 0
        journal.append(group)


def put_in_place(folder: Path) -> Path:
    """Returns the folder in which the old journal now lies."""
    partial = folder / _PARTIAL
    for name in CONTENTS:
        if (partial / name).exists():
            sync(partial / name)
    for name in (_OUTGOING, _ASIDE):
        (folder / name).mkdir(mode=0o700, exist_ok=True)
    _give_to_owner(folder, [*partial.rglob("*"), folder / _OUTGOING, folder / _ASIDE])
    sync(folder)
    partial.rename(folder / INCOMING)
    sync(folder)
    return finish_move(folder)


def finish_move(folder: Path) -> Path:
    incoming, outgoing = folder / INCOMING, folder / _OUTGOING
    aside = folder / _ASIDE
    if outgoing.exists():
        _move_contents(folder, outgoing)
        stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
        names = (aside / (f"{stamp}-{count}" if count > 1 else stamp) for count in itertools.count(1))
        aside = outgoing.rename(next(name for name in names if not name.exists()))
        sync(aside.parent)
        sync(folder)
    _move_contents(incoming, folder)
    shutil.rmtree(incoming)
    sync(folder)
    return aside


def _move_contents(source: Path, target: Path) -> None:
    for name in CONTENTS:
        if (source / name).exists():
            (source / name).rename(target / name)
    sync(target)
    sync(source)


def _give_to_owner(folder: Path, paths: Iterable[Path]) -> None:
    """An operator runs this as root, and the daemon as a user of its own."""
    if os.geteuid() == 0:
        owner = folder.stat()
        for path in paths:
            os.chown(path, owner.st_uid, owner.st_gid, follow_symlinks=False)
