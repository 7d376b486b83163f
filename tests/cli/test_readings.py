"""`init`, `check` and `replay` on logs with times, text and tags."""

import datetime as dt
import json
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xlsxwriter

from quasigrad.services.cli import survey

LEVEL = 'minimize = "mean((level - v)**2)"\nvariables.level = {}\n'
TIMES = pd.date_range("2025-01-10", periods=120, freq="1h")


def first_problem(cli, frame, **options):
    pd.DataFrame(frame).to_csv("log.csv", index=False, **options)
    status, text, err = cli("init", "log.csv")
    assert status == 0, err
    return text, tomllib.loads(text), json.loads(cli("check", "problem.toml", "log.csv", "--json").out)


def test_init_finds_times_offers_levels_and_accounts_for_every_column(cli):
    frame = {
        "Day": TIMES.strftime("%d/%m/%Y"),
        "Clock": TIMES.strftime("%H:%M"),
        "Shift kind": ['ni"ght', "day", "=late\x1b"] * 40,
        "serial": [f"s{at}" for at in range(120)],
        "kw": np.sin(np.arange(120)),
    }
    text, content, findings = first_problem(cli, frame)
    assert content["stream"] == {"time": ["Day", "Clock"], "time_format": "%d/%m/%Y %H:%M"}
    assert findings["records"] == 120 and '"serial", text with 120 different values' in text
    opened = tomllib.loads(text.replace("# shift_kind =", "shift_kind =").replace("# track =", "track ="))
    assert opened["data"]["shift_kind"] == {"column": "Shift kind", "levels": ["=late\x1b", "day", 'ni"ght']}
    assert opened["stream"]["track"] and "\x1b" not in text


def test_init_leaves_a_choice_that_the_log_does_not_settle(cli):
    text, content, _ = first_problem(
        cli, {"at": TIMES[:48].strftime("%d/%m/%Y %H:%M"), "kw": np.sin(range(48))}
    )
    assert content["stream"] == {}
    assert '# time_format = "%d/%m/%Y %H:%M"' in text and '# time_format = "%m/%d/%Y %H:%M"' in text


def test_init_recognises_one_reading_a_row_ordered_by_sensor(cli):
    rng = np.random.default_rng(0)
    sensors = {
        "door": (TIMES[::9], "shut"),
        "outside": (TIMES[::4] + pd.Timedelta("7s"), None),
        "power": (TIMES, None),
    }
    frame = pd.concat(
        pd.DataFrame({"entity_id": name, "state": word or rng.normal(size=len(times)), "last_changed": times})
        for name, (times, word) in sensors.items()
    )
    text, content, findings = first_problem(cli, frame)
    assert content["stream"] == {"time": "last_changed", "tag": "entity_id", "value": "state", "every": "6h"}
    assert content["data"] == {"target": "power", "inputs": {"column": ["outside"], "hold": "1d"}}
    assert (findings["records"], findings["warnings"]) == (19, []) and 'Left out: "door"' in text


def test_init_takes_ranges_from_the_whole_log_or_says_that_it_did_not(cli, monkeypatch):
    frame = {"kw": [1, 3, 2] * 5000 + [500]}
    assert "from 1 to 500" in first_problem(cli, frame)[0]
    monkeypatch.setattr(survey, "MOST_CELLS", 100)
    monkeypatch.setattr("quasigrad.stream.logs.blocks.BLOCK_BYTES", 4000)
    assert "those of the first" in cli("init", "log.csv", "-o", "-").out


def test_init_does_not_aim_at_a_column_with_hardly_a_reading(cli):
    frame = {
        "a": [1, None, None, 4, None, None] * 4,
        "b": [None, 2, None, None, 7, None] * 4,
        "mode": [3] + [None] * 23,
    }
    assert first_problem(cli, frame)[1]["data"]["target"] == "b"


def test_every_form_of_log_gives_the_same_times(cli):
    times = [dt.datetime(2025, 1, 10, hour, minute) for hour in range(5) for minute in (0, 40)]
    table = pl.DataFrame({"t": times, "v": np.arange(10.0)})
    table.write_csv("log.csv")
    table.write_parquet("log.parquet")
    table.with_columns(pl.col("t").dt.epoch("ms")).write_ndjson("log.jsonl")
    with xlsxwriter.Workbook("log.xlsx", {"default_date_format": "dd/mm/yy hh:mm"}) as book:
        sheet = book.add_worksheet()
        for at, row in enumerate([table.columns, *table.rows()]):
            sheet.write_row(at, 0, row)
    Path("p.toml").write_text(
        LEVEL + 'data.v = { column = "v", take = "last" }\nstream = { time = "t", every = "1h" }'
    )
    for log in ("log.csv", "log.parquet", "log.jsonl", "log.xlsx"):
        result = json.loads(cli("replay", "p.toml", log, "--json").out)
        assert (result["records"], result["x"]["level"]) == (4, pytest.approx(4)), log


@pytest.mark.parametrize(
    ("tables", "log", "message"),
    [
        (
            'data.v = "v"\nstream.time = "t"',
            "t,v\n01/01/2025,1\n02/01/2025,2\n",
            "line 3: the time '02/01/2025' could",
        ),
        ('data.v = "v"\nstream.time = "t"', "t,v\nnoon,1\n", "line 2: 'noon' in column 't' is not a time"),
        ('data.v = "v"\nstream.every = "1h"', "t,v\n1,1\n", "needs times"),
        ('data.v = "v"\nstream = { time = "t", every = "1h" }', "t,v\n1,1\n", "first period is still open"),
        (
            'data.v = { column = "v", levels = ["a"] }',
            "v\nb\n",
            "line 2: 'b' in column 'v' is none of its levels",
        ),
        ('data.v = "flow"\nstream = { tag = "n", value = "x" }', "n,x\nflows,1\n", "Did you mean 'flows'"),
    ],
)
@pytest.mark.parametrize("command", ["check", "replay"])
def test_a_log_that_makes_no_records_says_why(cli, command, tables, log, message):
    Path("p.toml").write_text(LEVEL + tables)
    Path("log.csv").write_text(log)
    status, _, err = cli(command, "p.toml", "log.csv")
    assert status == 2 and message in err


def test_a_file_for_each_sensor_is_merged_by_time_but_a_late_reading_stays_late(cli):
    Path("p.toml").write_text(
        'minimize = "mean((level - a * b)**2)"\nvariables.level = {}\ndata = { a = "a", b = "b" }\n'
        'stream = { time = "t", tag = "n", value = "x", every = "10s" }'
    )
    for name, value in (("a", "1,5"), ("b", "2")):
        Path(name).write_text("t;n;x\n" + "".join(f"{time};{name};{value}\n" for time in range(100)))
    result = json.loads(cli("replay", "p.toml", "a", "b", "--json").out)
    assert (result["records"], result["skipped"], result["x"]["level"]) == (9, 0, pytest.approx(3))
    rows = [f"{time},{name},1\n" for time in range(100) for name in "ab"]
    Path("live").write_text("".join(["t,n,x\n", *rows, "5,a,1000\n"]))
    result = json.loads(cli("replay", "p.toml", "live", "--json").out)
    assert (result["skipped_by"], result["x"]["level"]) == ({"late": 1}, pytest.approx(1))


def test_a_tag_that_is_nearly_a_wanted_one_is_pointed_out(cli):
    Path("p.toml").write_text(LEVEL + 'data.v = "flow"\nstream = { tag = "n", value = "x" }')
    Path("log.csv").write_text("n,x\nflow,1\nflow2,5\nFlow,2\n")
    findings = json.loads(cli("check", "p.toml", "log.csv", "--json").out)
    assert findings["records"] == 1
    assert findings["warnings"] == [
        "log.csv, line 4: the tag 'Flow' is not quite 'flow', so its rows are left out."
    ]


def test_tables_show_names_as_text_and_traces_leave_them_out(cli):
    Path("p.toml").write_text(
        'minimize = "mean((w[kind] - v)**2) + sum((M - 1)**2)"\n'
        'variables = { w = { names = ["=1+1", "a,\\u001b[2Jb"] }, M = { size = [1, 2] } }\n'
        'data = { v = "v", kind = { column = "kind", levels = ["x", "y"] } }'
    )
    Path("log.csv").write_text("kind,v\n" + "x,3\ny,5\n" * 20)
    words = cli("replay", "p.toml", "log.csv", "--trace", "trace.csv").out.split()
    assert words[-8:] == ["w[=1+1]", "3", "w[a,?[2Jb]", "5", "M[0][0]", "1", "M[0][1]", "1"]
    assert Path("trace.csv").read_text().split("\n")[0].endswith(",w[0],w[1],M[0][0],M[0][1]")
