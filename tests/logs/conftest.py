import itertools
from typing import NamedTuple

import numpy as np
import pytest

from quasigrad.problem.log_format import LogFormat
from quasigrad.stream.logs import blocks
from quasigrad.stream.logs.batch import Notes
from quasigrad.stream.logs.reader import read_batches


class Read(NamedTuple):
    rows: list
    notes: str
    columns: tuple
    keys: list


@pytest.fixture
def read(tmp_path):
    """Save each text or bytes as a log and read them all. A missing value comes back as None."""
    numbers = itertools.count(1)

    def saved(content):
        if not isinstance(content, str | bytes):
            return content
        path = tmp_path / f"log{next(numbers)}"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    def read(*contents, columns=("a", "b"), key=None, **settings):
        notes = Notes()
        batches = list(
            read_batches(list(map(saved, contents)), columns, LogFormat(**settings), key=key, notes=notes)
        )
        assert all(batch.rows.flags.c_contiguous and batch.rows.dtype == np.float64 for batch in batches)
        return Read(
            [
                [None if value != value else value for value in row]
                for batch in batches
                for row in batch.rows.tolist()
            ],
            "\n".join(notes.messages()),
            batches[-1].columns if batches else (),
            [name for batch in batches if key for name in batch.keys],
        )

    return read


@pytest.fixture
def block_bytes(monkeypatch):
    """Set how much text is parsed at once."""
    return lambda size: monkeypatch.setattr(blocks, "BLOCK_BYTES", size)
