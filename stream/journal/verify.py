"""Reading all of a state folder, to find any damage before a restart does."""

from contextlib import closing
from pathlib import Path
from typing import NamedTuple

from quasigrad.stream.journal.errors import Damaged, storage_errors
from quasigrad.stream.journal.layout import CHECKPOINT, PROGRESS
from quasigrad.stream.journal.reader import JournalReader, check_header

_MOST_FAULTS = 20


class Findings(NamedTuple):
    entries: int
    checkpoints: int
    faults: list[str]


def verify(folder: Path) -> Findings:
    """It changes nothing, and works while a daemon runs."""
    entries, checkpoints, faults = 0, 0, list[str]()
    try:
        with storage_errors(folder, "read"):
            check_header(folder)
        with closing(JournalReader(folder, frozen=True)) as reader:
            if reader.mark is not None and not reader.mark_is_whole:
                faults.append(f"one of the two copies in the file {PROGRESS} is damaged")
            reader.check_structure()
            oldest = reader.rows("ORDER BY id LIMIT 1")
            first = reader.first_id()
            if oldest and oldest[0].id > first:  # A daemon may have dropped them since the mark was read.
                first = _first_now(folder)
            for row in reader.all_rows(first - 1, reader.last_id()):
                try:
                    checkpoints += row.entry(folder).kind == CHECKPOINT
                    entries += 1
                except Damaged as damage:
                    if row.file is None or row.id >= _first_now(folder):
                        faults.append(damage.fault)
                if len(faults) >= _MOST_FAULTS:
                    return Findings(entries, checkpoints, [*faults, "the rest was not read"])
            if reader.last_id() and not checkpoints:
                reader.newest_checkpoint()
    except Damaged as damage:
        faults.append(damage.fault)
    return Findings(entries, checkpoints, faults)


def _first_now(folder: Path) -> int:
    with closing(JournalReader(folder)) as reader:
        return reader.first_id()
