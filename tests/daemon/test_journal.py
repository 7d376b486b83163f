import errno
import os
import sqlite3
from contextlib import closing

import pytest

from quasigrad.problem.errors import StateError
from quasigrad.stream.journal.layout import Entry
from quasigrad.stream.journal.reader import JournalReader
from quasigrad.stream.journal.writer import Journal

LARGE = os.urandom(100_000)


def stored(folder, after=0):
    with closing(JournalReader(folder)) as reader:
        return list(reader.inputs(after, reader.last_id()))


def edit(folder, statement):
    with closing(sqlite3.connect(folder / "journal.sqlite", isolation_level=None)) as database:
        database.execute(statement)


def size_on_disk(folder):
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


def test_small_and_large_entries_come_back_across_restarts_and_while_open(tmp_path):
    entries = [Entry("records", i + 0.5, {"seq": i}, LARGE[: i * 97 % 700 * 100]) for i in range(600)]
    for part in (entries[:7], entries[7:]):
        with closing(Journal(tmp_path)) as journal:
            first = journal.append(part)
            assert stored(tmp_path, first - 1) == part
    assert stored(tmp_path) == entries


def test_a_second_writer_is_refused_until_the_first_closes(tmp_path):
    with closing(Journal(tmp_path)), pytest.raises(StateError, match="another daemon"):
        Journal(tmp_path)
    Journal(tmp_path).close()


@pytest.mark.parametrize("opener", [Journal, JournalReader])
@pytest.mark.parametrize(
    ("statement", "message"),
    [("PRAGMA user_version = 3", "version 3.*upgrade"), ("PRAGMA application_id = 7", "not a quasigrad")],
)
def test_a_newer_or_foreign_database_is_refused(tmp_path, opener, statement, message):
    Journal(tmp_path).close()
    edit(tmp_path, statement)
    with pytest.raises(StateError, match=message):
        opener(tmp_path)


def test_a_file_in_place_of_the_folder_or_the_database_is_refused_and_kept(tmp_path):
    (tmp_path / "journal.sqlite").write_text("notes " * 100)
    for folder in (tmp_path, tmp_path / "journal.sqlite"):
        with pytest.raises(StateError, match="cannot be opened"):
            Journal(folder)
    assert (tmp_path / "journal.sqlite").read_text() == "notes " * 100


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda folder: edit(folder, "UPDATE entries SET body = x'00' WHERE id = 1"), "entry 1 .* damaged"),
        (lambda folder: edit(folder, "DELETE FROM entries WHERE id = 2"), "entry 2 .* missing"),
        (lambda folder: os.truncate(next(folder.glob("blocks/*")), 10), "entry 2 .* damaged"),
        (lambda folder: next(folder.glob("blocks/*")).unlink(), "entry 2 .* missing"),
    ],
)
def test_damage_is_found_rather_than_misread(tmp_path, damage, message):
    with closing(Journal(tmp_path)) as journal:
        journal.append([Entry("records", 0, {}, body) for body in (b"[1]", LARGE, b"[2]")])
    damage(tmp_path)
    with pytest.raises(StateError, match=message):
        stored(tmp_path)


def test_a_failed_group_leaves_nothing_behind(tmp_path, monkeypatch):
    def no_space(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    kept, lost = Entry("records", 0, {}, LARGE), Entry("records", 0, {}, LARGE[::-1])
    with closing(Journal(tmp_path)) as journal:
        journal.append([kept])
        with monkeypatch.context() as patch, pytest.raises(StateError, match="No space left"):
            patch.setattr(os, "fsync", no_space)
            journal.append([Entry("ask", 0, {}), lost])
        assert size_on_disk(tmp_path / "blocks") == len(LARGE)
        assert journal.append([kept]) == 2
    assert stored(tmp_path) == [kept, kept]


@pytest.mark.parametrize("body", [LARGE, LARGE[:20_000]], ids=["in block files", "in SQLite"])
def test_retention_bounds_the_folder_and_keeps_a_readable_tail(tmp_path, body):
    retain, database_log = 4 * 2**20, 5 * 2**20
    with closing(Journal(tmp_path, retain)) as journal:
        for _ in range(50):
            journal.append([Entry("checkpoint", 0, {}, b"state", journal.last_id)])
            journal.prune()
            journal.append([Entry("records", 0, {}, body)] * (journal.segment_bytes // len(body)))
            assert size_on_disk(tmp_path) < retain + database_log
    assert size_on_disk(tmp_path) < retain
    with closing(JournalReader(tmp_path)) as reader:
        oldest = reader.checkpoints()[0][1]
    assert sum(len(entry.body) for entry in stored(tmp_path, oldest)) > retain / 2


def test_pruning_drops_nothing_while_the_rest_fits(tmp_path):
    with closing(Journal(tmp_path, 2**20)) as journal:
        journal.append([Entry("checkpoint", 0, {}, b"", 0)] + [Entry("records", 0, {}, LARGE)] * 20)
        for _ in range(10):
            journal.append([Entry("checkpoint", 0, {}, b"", journal.last_id)])
            journal.prune()
    with closing(JournalReader(tmp_path)) as reader:
        assert len(reader.checkpoints()) == 10
