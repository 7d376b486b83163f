"""An optimizer gives the same bits compiled and interpreted, and so makes no access out of bounds."""

import os
import subprocess
import sys

import numba
import numpy as np
import pytest
from core.streams import FEATURES, RESIDUAL, regression, reserve, sensor_rows

from quasigrad import Optimizer, Problem
from quasigrad.problem.native import library
from quasigrad.problem.native.library import interpreted

COLUMNS = ["y", *FEATURES]
SMALL = {"history": 64}
TAIL = (f"mean(abs({RESIDUAL}))", f"cvar({RESIDUAL}, 0.9) <= 1", "w[0]**2 + (w[2] + w[0])**2 <= 1")
OVERLAPPING = (f"mean(abs({RESIDUAL}))", "sum(w) == 1", "norm(w) <= 0.6", "sum(abs(w - 0.1)) <= 0.9")
BOX = {"lower": -0.3, "upper": 1}


def scheduled(name, *formulas, stream=SMALL, **settings):
    return regression(*formulas, bounds=BOX, method={"name": name, **settings}, stream=stream)


# Each with a number of records. Interpreted, auto's many passes over its history take the time.
RUNS = {
    "auto, tracking": (reserve(subject_to=["cvar(flow - capacity, 0.5) <= 1"], stream={"track": True}), 6),
    "auto, a kink and a history that overflows": (reserve(stream=SMALL), 200),
    "auto, a window": (reserve(stream={"window": 10}), 40),
    "auto, a half-life": (reserve(stream={"half_life": 1}), 40),
    "auto, bounds and constraints": (regression(*TAIL, bounds=BOX, stream=SMALL), 8),
    "auto, projections": (regression(*OVERLAPPING, bounds=BOX, stream=SMALL), 8),
    "quasi-gradient": (scheduled("quasi-gradient"), 200),
    "quasi-gradient, constraints": (scheduled("quasi-gradient", *TAIL, draw="history"), 100),
    "quasi-gradient, a half-life": (
        scheduled("quasi-gradient", draw="history", stream={"half_life": 3}),
        100,
    ),
    "quasi-gradient, projections": (scheduled("quasi-gradient", *OVERLAPPING), 40),
    "quasi-gradient, a moving set": (scheduled("quasi-gradient", TAIL[0], "sum(w) + b <= last(y) / k"), 40),
    "gradient": (scheduled("gradient"), 80),
    **{
        f"random search, {kind}": (scheduled("random-search", directions=kind, stream={"window": 50}), 80)
        for kind in ("gaussian", "sphere", "simultaneous")
    },
}


def records(count):
    rows = sensor_rows(count)
    return dict(zip(COLUMNS, rows.T, strict=True)) | {"flow": rows[:, 0]}


def outcome(optimizer):
    return optimizer.result(), optimizer.paid(), optimizer.history().rows.tolist()


def outcome_of(problem, *frames):
    optimizer = Optimizer(problem, seed=3)
    for frame in frames:
        optimizer.learn_many(frame)
    return outcome(optimizer)


@pytest.mark.parametrize("name", RUNS)
def test_both_forms_give_the_same_result(name):
    problem, count = RUNS[name]
    with interpreted():
        plain = outcome_of(problem, records(count))
    with interpreted(False):
        assert plain == outcome_of(problem, records(count))
    assert plain[0].records == count


@pytest.mark.parametrize("drift", [False, True])
def test_the_intake_reads_every_layout_alike(drift):
    names, rows = [f"c{index}" for index in range(23)], np.random.default_rng(2).normal(size=(45, 23))
    rows[[3, 40], [0, 22]] = np.nan, -999
    problem = {
        "minimize": "mean((level - sum(c))**2)",
        "variables": {"level": {}},
        "data": {"c": names},
        "method": {"name": "quasi-gradient"},
        "stream": {"missing": [-999], "drift": drift},
    }
    frames = [rows[4:9], rows[4:40], rows, rows[4:40].astype(np.float32)]
    frames += [dict(zip(names, columns, strict=True)) for columns in (rows.T, rows.T.copy(), rows[::-1].T)]
    with interpreted():
        plain = outcome_of(problem, *frames)
    assert plain == outcome_of(problem, *frames)
    assert plain[0].records == 5 + 2 * 36 + 4 * 43


@pytest.mark.parametrize("first", [False, True])
def test_an_optimizer_can_change_form_midway(first):
    # A formula of its own for each order, so that none of its code is loaded yet.
    limit = "sum(w) <= last(y) " + ("+ b" if first else "- k * b")
    problem, frame = scheduled("quasi-gradient", f"mean(({RESIDUAL})**2)", limit), records(10)
    with interpreted(first):
        optimizer = Optimizer(problem, seed=3)
    for on in (first, not first, first):
        with interpreted(on):
            optimizer.learn_many(frame)
    assert outcome(optimizer) == outcome_of(problem, frame, frame, frame)


def test_the_switch_reaches_code_that_is_already_compiled(monkeypatch):
    optimizer, files = Optimizer(scheduled("quasi-gradient")), set()
    monkeypatch.setattr(library.cache, "fetch", lambda *args: pytest.fail("code was asked for"))
    sys.setprofile(lambda frame, *_: files.add(frame.f_code.co_filename))
    try:
        with interpreted():
            optimizer.learn_many(records(3))
    finally:
        sys.setprofile(None)
    assert any(file.startswith("<generated") for file in files)
    assert any(file.endswith("intake_kernel.py") for file in files)


def test_a_users_function_runs_as_written():
    def halved_square(arguments, slopes):
        slopes[0] = arguments[0]
        return 0.5 * arguments[0] * arguments[0]

    function = numba.njit(halved_square)
    content = reserve(minimize="mean(loss(capacity - flow))", method={"name": "quasi-gradient"})
    with interpreted():
        plain = outcome_of(Problem(content, functions={"loss": function}), records(30))
    assert not function.signatures
    assert plain == outcome_of(Problem(content, functions={"loss": function}), records(30))


def test_the_environment_variable_leaves_nothing_to_compile(tmp_path):
    problem = reserve(minimize="mean((capacity - flow)**2)", subject_to=["capacity <= 9"])
    program = f"""
import sys, quasigrad
optimizer = quasigrad.Optimizer({problem})
optimizer.learn_many({{"flow": [1.0, 2.0, 6.0]}})
print(repr(optimizer.result().x["capacity"]), "numba" in sys.modules)
"""
    settings = {"QUASIGRAD_INTERPRET": "1", "QUASIGRAD_CACHE": str(tmp_path)}
    printed = subprocess.check_output([sys.executable, "-c", program], env=os.environ | settings, text=True)
    assert 1 <= float(printed.split()[0]) <= 6
    assert printed.split()[1] == "False"
    assert not list(tmp_path.iterdir())
