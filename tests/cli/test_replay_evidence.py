"""`replay --warm-up`, `--baseline`, `--interval` and `--outputs`, against a run taken record by record."""

import csv
import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from quasigrad import Optimizer

STOCK = """
minimize = "mean((order - demand)**2)"
subject_to = ["cvar(demand - order, 0.9) <= 1.5", "0.1 <= mean(w * drivers)", "base <= 50"]
[variables]
base = { start = 1 }
w = { size = 2, lower = -9, upper = 9 }
[data]
drivers = ["heat", "wind"]
demand = "demand"
[definitions]
order = "base + dot(w, drivers)"
short = "demand - order"
record = "2 * w"
"""
LEVEL = '[variables]\nlevel = {}\n[data]\ndemand = "demand"\n[definitions]\nshort = "demand - level"\n'
SQUARES = 'minimize = "mean(short**2)"\n' + LEVEL


def write(problem, count=300, **columns):
    random = np.random.default_rng(0)
    heat, wind, noise = random.normal(1, 1, (3, count))
    demand = 5 + 2 * heat + wind + noise + 20 * (np.arange(count) >= 1500)
    demand[[3, 4, 150, -1]], heat[40] = np.nan, np.nan
    log = pl.DataFrame({"heat": heat, "wind": wind, "demand": demand} | columns)
    log.fill_nan(None).write_csv("log.csv")
    Path("p.toml").write_text(problem, encoding="utf-8")
    return log


def one_by_one(log):
    """The optimizer at the end, the flat decision before each record, and which records it used."""
    optimizer, decisions, used = Optimizer("p.toml"), [], []
    for record in log.iter_rows(named=True):
        before = optimizer.result()
        optimizer.learn_one(record)
        decisions.append(np.hstack(list(before.x.values())))
        used.append(optimizer.result().records > before.records)
    return optimizer, np.array(decisions), np.flatnonzero(used)


def replayed(cli, *options):
    status, out, err = cli("replay", "p.toml", "log.csv", "--json", *options)
    assert status == 0, err
    return json.loads(out)


def assert_stock_account(account, log, x):
    drivers = log["heat", "wind"].to_numpy()
    short = log["demand"].to_numpy() - x[:, 0] - np.sum(x[:, 1:] * drivers, axis=1)
    tail = min(level + np.maximum(short - level, 0).mean() / 0.1 for level in short)
    assert (account["records"], account["undefined"]) == (len(log), 0)
    assert account["objective"] == pytest.approx(np.mean(short**2))
    assert account["constraints"][0] == pytest.approx(tail, rel=0.01)
    assert account["constraints"][1] == pytest.approx(np.mean(x[:, 1:] * drivers, axis=0))
    assert account["constraints"][2] == pytest.approx(x[:, 0].mean())


@pytest.mark.parametrize("stream", ["", "[stream]\ntrack = true"])
def test_accounts_outputs_and_intervals_match_a_run_by_single_records(cli, stream):
    log = write(STOCK + stream)
    optimizer, x, used = one_by_one(log)
    result = replayed(cli, "--warm-up", 50, "--baseline", "w=[2,1]", "--interval", 0.9, "--outputs", "o.csv")
    assert result["x"] == optimizer.result().x
    assert_stock_account(result["paid"], log[used[50:]], x[used[50:]])
    assert_stock_account(result["paid"]["baseline"], log[used[50:]], np.array([[1, 2, 1]]))
    assert any("takes its start: base" in warning for warning in result["warnings"])
    assert result["interval"] == {name: list(ends) for name, ends in optimizer.interval(0.9).items()}

    outputs, order = pl.read_csv("o.csv"), x[:, 0] + np.sum(x[:, 1:] * log["heat", "wind"].to_numpy(), axis=1)
    assert outputs.columns == ["record", "order", "short", "record[0]", "record[1]"]
    expected = np.column_stack([np.arange(1, 301), order, log["demand"].to_numpy() - order, 2 * x[:, 1:]])
    np.testing.assert_allclose(outputs.to_numpy(), expected, atol=1e-9)
    assert "nan" not in Path("o.csv").read_text().lower()


@pytest.mark.parametrize(
    "more", ["[stream]\ndrift = true", '[method]\nname = "quasi-gradient"\nstep = "0.3 / k"']
)
def test_drifts_and_scheduled_methods_keep_their_iterates(cli, more):
    log = write(SQUARES + more, count=2600)
    optimizer, x, used = one_by_one(log)
    result, short = replayed(cli, "--warm-up", 0, "--outputs", "o.csv"), log["demand"].to_numpy() - x[:, 0]
    assert result["x"] == optimizer.result().x and result["drifts"] == ("drift" in more)
    assert result["paid"]["objective"] == pytest.approx(np.mean(short[used] ** 2))
    np.testing.assert_allclose(pl.read_csv("o.csv")["short"].to_numpy(), short)


def test_each_record_is_booked_with_its_own_step_and_newest_reading(cli):
    log = write('minimize = "(level - last(demand))**2 + 1 / k"\n' + LEVEL)
    _, x, used = one_by_one(log)
    paid, demand = replayed(cli, "--warm-up", 9, "--baseline", "level=3")["paid"], log["demand"].to_numpy()
    for account, level in ((paid, x[used, 0]), (paid["baseline"], 3)):
        costs = (level - demand[used]) ** 2 + 1 / np.arange(1, len(used) + 1)
        assert account["objective"] == pytest.approx(costs[9:].mean())


def test_ruin_is_counted_and_shown(cli):
    gain = np.where(np.arange(300) % 100 == 60, -0.6, 0.05)
    problem = 'maximize = "mean(log(1 + stake * gain))"\n[variables]\nstake = { lower = 0, upper = 3 }\n'
    _, x, used = one_by_one(write(problem + '[data]\ngain = "gain"', gain=gain))
    paid = replayed(cli, "--baseline", "stake=2")["paid"]
    for account, stake in ((paid, x[used, 0]), (paid["baseline"], 2)):
        wealth = 1 + stake * gain[used]
        assert account["objective"] is None and account["undefined"] == np.sum(wealth <= 0) > 0
        assert account["objective_where_defined"] == pytest.approx(np.log(wealth[wealth > 0]).mean())
    lines = [
        " ".join(line.split())
        for line in cli("replay", "p.toml", "log.csv", "--baseline=stake=2").out.split("\n")
    ]
    assert {"Objective not finite not finite", f"records with no finite value {paid['undefined']} 3"} <= set(
        lines
    )


def test_tracking_shows_its_memory_and_realised_limits(cli):
    log = write(STOCK + "[stream]\ntrack = true")
    optimizer, x, used = one_by_one(log)
    assert_stock_account(replayed(cli, "--trace", "t.csv")["paid"], log[used], x[used])
    last, out = pl.read_csv("t.csv").row(-1, named=True), cli("replay", "p.toml", "log.csv").out
    assert last["memory"] == optimizer.result().memory and f"about {last['memory']:.0f} record" in out
    assert last["subject_to[2].realised"] == pytest.approx(x[used, 0].mean())
    assert "Price  " in out and "Realised  Held by" in out


def test_each_key_of_a_fleet_has_its_own_account_and_stays_text(cli):
    sites = ["-7", '=cmd|"a,b"']
    log = write(SQUARES + '[stream]\nby = "site"', site=sites * 150)
    options = ["--warm-up", 20, "--baseline", "level=8", "--interval", 0.95, "--outputs", "o.csv"]
    whole, outputs = replayed(cli, *options), pl.read_csv("o.csv", schema_overrides={"key": pl.String})
    for site, cell in zip(sites, ["-7", "'" + sites[1]], strict=True):
        own = log.filter(site=site)
        _, x, used = one_by_one(own)
        short, alone = own["demand"].to_numpy() - x[:, 0], replayed(cli, *options, f"--for={site}")
        assert alone["paid"]["objective"] == pytest.approx(np.mean(short[used[20:]] ** 2))
        assert all(whole["keys"][site][name] == alone[name] for name in ("x", "paid", "interval"))
        np.testing.assert_allclose(outputs.filter(key=cell)["short"].to_numpy(), short)
    assert "Realised  Baseline" in cli("replay", "p.toml", "log.csv", *options).out


@pytest.mark.parametrize(
    ("settings", "offset", "times"),
    [
        ("", "", ["00:10:00", "00:50:00", "01:20:00", "03:00:00"]),
        ("", "+01:00", ["23:10:00+00:00", "23:50:00+00:00", "00:20:00+00:00", "02:00:00+00:00"]),
        ('every = "1h"\ntimezone = "Asia/Kolkata"', "", ["00:00:00+05:30", "01:00:00+05:30"]),
    ],
)
def test_outputs_have_each_records_time(cli, settings, offset, times):
    Path("p.toml").write_text(f'{SQUARES}[stream]\ntime = "at"\n{settings}')
    rows = [f"2024-05-02 {time}:00{offset},1" for time in ("00:10", "00:50", "01:20", "03:00")]
    Path("log.csv").write_text("\n".join(["at,demand", *rows]))
    replayed(cli, "--outputs", "o.csv")
    with open("o.csv", encoding="utf-8") as file:
        assert [row["time"].partition("T")[2] for row in csv.DictReader(file)] == times


def test_what_cannot_be_given_is_explained(cli):
    write(SQUARES)
    Path("log.csv").write_text("demand\n1\n2\n")
    result = replayed(cli, "--warm-up", 5, "--interval", 0.95)
    assert result["paid"]["objective"] is None and result["interval"] == {"level": [None, None]}
    assert "There is no interval" in result["warnings"][0] and "warm-up of 5" in result["warnings"][1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--baseline", "bse=1"], "Did you mean 'base'"),
        (["--baseline", "3"], "expected NAME=NUMBER"),
        (["--baseline", "base=1", "--baseline", "base=2"], "given twice"),
        *((["--baseline", f"base={bad}"], "one finite number.") for bad in ("", "nan", "1e99", "1,5", "[1]")),
        *(
            (["--baseline", f"w={bad}"], "a list of 2")
            for bad in ("[1]", "[1,", "[1,true]", "[[1],2]", "1,x")
        ),
        (["--interval", "95"], "between 0 and 1"),
        (["--outputs", "log.csv"], "also an input"),
        (["--outputs", "o.csv", "--trace", "o.csv"], "writes this file too"),
        (["--outputs", "absent/o.csv"], "cannot be written"),
    ],
)
def test_bad_options_are_refused(cli, options, message):
    write(STOCK)
    status, out, err = cli("replay", "p.toml", "log.csv", *options)
    assert (status, out) == (2, "") and message in err


def test_outputs_need_definitions_and_a_problem_file(cli, flows):
    assert "there are none" in cli("replay", "pump.toml", "log.csv", "--outputs", "o.csv").err
    assert "Give its file before the state folder" in cli("replay", ".", "--outputs", "o.csv").err
    assert not Path("o.csv").exists()
