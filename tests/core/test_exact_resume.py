"""The iterate depends on the inputs alone: never on batching, reads or saves."""

import io
import pickle
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pytest
from core.streams import FEATURES, RESIDUAL, regression, reserve, sensor_rows

from quasigrad import DataError, Optimizer, StateError

COLUMNS = ["y", *FEATURES]
TAIL = (f"mean(abs({RESIDUAL}))", f"cvar({RESIDUAL}, 0.9) <= 1", "w[0]**2 + (w[2] + w[0])**2 <= 1")
SMALL = {"history": 64}
PROBLEMS = {
    "auto": regression(stream=SMALL),
    "auto, constrained": regression(*TAIL, stream=SMALL),
    "auto, window": regression(*TAIL, stream={"window": 50}),
    "auto, half-life": regression(stream={"half_life": 3}),
    "auto, drift": regression(stream={"drift": True}),
    "auto, optimum and last": regression(
        f"mean(({RESIDUAL})**2) / optimum(mean(abs({RESIDUAL})) + 1)", "b <= last(y)", stream=SMALL
    ),
    "quasi-gradient": regression(method={"name": "quasi-gradient"}, stream=SMALL),
    "history draw": regression(*TAIL, method={"name": "quasi-gradient", "draw": "history"}, stream=SMALL),
    "random search": regression(method={"name": "random-search"}, stream={"window": 50}),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_every_way_of_feeding_gives_the_same_bits(name, tmp_path):
    rng, rows = np.random.default_rng(1), sensor_rows(900)
    rows[600:, 0] += 50
    rows[rng.integers(900, size=9), rng.integers(5, size=9)] = np.nan
    change = {"variables": {"w": {"upper": 1}}}

    whole = Optimizer(PROBLEMS[name], seed=3)
    whole.learn_many(rows[:200])
    whole.update(**change)
    whole.learn_many(rows[200:])

    pieces, cuts = Optimizer(PROBLEMS[name], seed=3), sorted({0, 1, 200, 900, *rng.integers(900, size=40)})
    for index, (start, end) in enumerate(zip(cuts, cuts[1:], strict=False)):  # noqa: RUF007
        columns = dict(zip(COLUMNS, rows[start:end].T, strict=True))
        if index % 4 == 0:
            for row in rows[start:end].tolist():
                pieces.learn_one(dict(zip(COLUMNS, row, strict=True)))
        else:
            pieces.learn_many([dict, pd.DataFrame, pl.DataFrame][index % 4 - 1](columns))
        if end == 200:
            pieces.update(**change)
        if index % 3 == 0:
            pieces.result()
        else:
            pieces.save(tmp_path / "saved")
            pieces = Optimizer.load(tmp_path / "saved")
    assert pieces.result() == whole.result()
    assert pieces.paid() == whole.paid()
    assert pickle.loads(pickle.dumps(pieces)).result() == whole.result()


@pytest.mark.parametrize("spaced", [(), (1, 6, 21)])
def test_many_columns_are_read_as_the_matrix_holds_them(spaced):
    names, rows = [f"c{index}" for index in range(23)], np.random.default_rng(2).normal(size=(1003, 23))
    columns = {name: rows[:, at] if at in spaced else rows[:, at].copy() for at, name in enumerate(names)}
    problem = {"minimize": "mean((level - sum(c))**2)", "variables": {"level": {}}, "data": {"c": names}}
    optimizer = Optimizer(problem)
    optimizer.learn_many(columns)
    assert np.array_equal(optimizer.history().rows, rows)


def test_the_seed_decides_the_draws():
    results = []
    for seed in (0, 0, 1):
        optimizer = Optimizer(PROBLEMS["random search"], seed=seed)
        optimizer.learn_many(sensor_rows(50))
        results.append(optimizer.result().x)
    assert results[0] == results[1] != results[2]


def test_values_that_are_not_numbers_are_skipped_and_counted():
    values = [1, "2.5", np.float32(3), None, "NA", "NAN", [4], 10**400]
    one, many = Optimizer(reserve()), Optimizer(reserve())
    for value in values:
        one.learn_one({"flow": value, "other": "ignored"})
    one.learn_one({})
    many.learn_many({"flow": pd.Series([*values, pd.NA], dtype=object)})
    assert one.result() == many.result()
    assert (one.result().records, one.result().skipped) == (3, 6)


@pytest.mark.parametrize(
    ("frame", "words"),
    [
        ({"Flow": [1.0]}, "no column 'flow'. Did you mean 'Flow'"),
        (np.ones((3, 2)), r"shape \(records, 1\)"),
        ({"flow": np.array(["2024-01-01"], "datetime64[D]")}, "real number"),
    ],
)
def test_an_unusable_batch_is_refused_whole(frame, words):
    with pytest.raises(DataError, match=words):
        Optimizer(reserve()).learn_many(frame)


def edited(snapshot, name, change):
    buffer = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(snapshot)) as old, zipfile.ZipFile(buffer, "w") as new:
        for entry in old.namelist():
            new.writestr(entry, change(old.read(entry)) if entry == name else old.read(entry))
    return buffer.getvalue()


def test_a_damaged_or_newer_file_is_refused():
    optimizer = Optimizer(reserve())
    optimizer.learn_many({"flow": np.arange(3000.0)})
    saved = optimizer.snapshot()
    middle = len(saved) // 2
    newer = edited(saved, "header.json", lambda text: text.replace(b'"version": 2', b'"version": 3'))
    resized = edited(
        saved, "header.json", lambda text: text.replace(b'{"flow": "flow"}', b'{"flow": "flow", "z": "z"}')
    )
    for content, words in [
        (saved[:middle], "damaged"),
        (saved[:middle] + bytes([saved[middle] ^ 1]) + saved[middle + 1 :], "damaged"),
        (newer, "version 3"),
        (resized, "does not fit"),
    ]:
        with pytest.raises(StateError, match=words):
            Optimizer.restore(content)


def test_a_failed_save_leaves_the_last_good_file(tmp_path, monkeypatch):
    optimizer, path = Optimizer(reserve()), tmp_path / "saved"
    optimizer.save(path)
    optimizer.learn_one({"flow": 1})

    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(StateError, match="No space left"):
        optimizer.save(path)
    assert Optimizer.load(path).result().records == 0
    assert list(tmp_path.iterdir()) == [path]
