"""Files that are not logs, pipes, and the reading thread."""

import gzip
import itertools
import os
import random
import threading
from contextlib import closing

import pytest

from quasigrad.problem.errors import DataError
from quasigrad.stream.logs import blocks
from quasigrad.stream.logs.ahead import Ahead
from quasigrad.stream.logs.reader import read_batches


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "the log is empty"),
        (gzip.compress(b"a,b\n" + b"1,2\n" * 999)[:-12], "cut short"),
        (b"\x1f\x8b garbage that is long enough", "cannot be read"),
        (b"\xd0\xcf\x11\xe0 old", "xlsx or CSV"),
        (b"\x28\xb5\x2f\xfd", "zstdcat"),
        (bytes(range(256)), "not text"),
        (b"{}\n{}\n", "one object a line"),
    ],
)
def test_what_cannot_be_read_is_named(read, content, cause):
    with pytest.raises(DataError, match=f"log1.*{cause}"):
        read(content)


def test_a_mistyped_path_is_reported_before_anything_is_read(tmp_path):
    (tmp_path / "may.csv").write_text("a\n1\n")
    with pytest.raises(DataError, match=r"mai.csv: cannot be read.*Did you mean 'may.csv'"):
        next(read_batches([tmp_path / "may.csv", tmp_path / "mai.csv"], ["a"]))
    with pytest.raises(DataError, match="folder"):
        next(read_batches([tmp_path], ["a"]))


def test_an_endless_line_is_refused(read, block_bytes, monkeypatch):
    block_bytes(100)
    monkeypatch.setattr(blocks, "MOST_LINE_BYTES", 1000)
    with pytest.raises(DataError, match="longer than the limit"):
        read("a,b\n1,2\n" + "3" * 2000)


def test_progress_rises_to_one_over_all_logs(tmp_path, block_bytes):
    block_bytes(5_000)
    (tmp_path / "log").write_text("a\n" + "1.5\n" * 25_000)
    shares = [batch.progress for batch in read_batches([tmp_path / "log"] * 2, ["a"])]
    assert shares == sorted(shares)
    assert shares[0] < 0.25
    assert shares[-1] == 1


@pytest.mark.parametrize("seed", range(4))
def test_damaged_logs_are_read_or_refused_but_never_crash(read, block_bytes, seed):
    rng = random.Random(seed)
    samples = [
        b't,a,b\n1,2.5,"3"\n2,4,5\n3,6,7\n',
        b"Title\na;b\nm;s\n1,5;2\n3;4\n",
        b'{"a": 1, "b": {"c": [2]}}\n' * 3,
    ]
    pieces = [
        b'"',
        b",",
        b";",
        b"\n",
        b"\r",
        b" ",
        b"\t",
        b"#",
        b"\0",
        b"\xff",
        b"{",
        b"a",
        b"b",
        b"1",
        b".",
        b"",
    ]
    outcomes = set()
    for _ in range(100):
        text = bytearray(rng.choice(samples))
        for _ in range(rng.randint(1, 6)):
            at = rng.randrange(len(text))
            text[at : at + rng.randint(0, 2)] = rng.choice(pieces)
        block_bytes(rng.choice([7, 1000]))
        try:
            read(
                bytes(text), columns=rng.choice([("a", "b"), ("a",), None]), key=rng.choice([None, None, "b"])
            )
            outcomes.add("read")
        except DataError:
            outcomes.add("refused")
    assert outcomes == {"read", "refused"}


@pytest.fixture
def pipe():
    reading, writing = os.pipe()
    with open(writing, "wb", buffering=0) as writer:
        yield f"/dev/fd/{reading}", writer
    os.close(reading)


@pytest.mark.parametrize(
    "parts",
    [
        [b"Logger v2\r\ntime;a\r\n1;1,5\r", b"\n2;2,5\r\n3;3", b",5\r\n"],
        [b'hello\n{"a": 1.5}\n', b'{"a": 2.5}\n{"a": 3', b".5}\n"],
    ],
)
def test_a_slow_pipe_gives_each_record_as_its_line_ends(pipe, parts):
    path, writer = pipe
    with closing(read_batches([path], ["a"])) as batches:
        for part, value in zip(parts, (1.5, 2.5, 3.5), strict=True):
            writer.write(part)
            assert next(batches).rows.tolist() == [[value]]


def test_waiting_on_a_silent_pipe_can_be_stopped(pipe):
    path, writer = pipe
    stop = threading.Event()
    batches = read_batches([path], ["a"], stop=stop.is_set)
    writer.write(b"a\n1\n2")
    assert next(batches).rows.tolist() == [[1]]
    threading.Timer(0.05, stop.set).start()
    assert list(batches) == []


def test_the_reading_thread_stays_a_bounded_way_ahead():
    made = []
    ahead = Ahead((made.append(item) or item for item in itertools.count()), depth=3, patience=60)
    assert list(itertools.islice(ahead, 10)) == list(range(10))
    ahead.close()
    assert len(made) <= 10 + 3 + 1
