"""The stage against pandas, and on cases small enough to work out by hand."""

import numpy as np
import pandas as pd
import pytest
from readings.jobs import problem_with, records_of, unix

from quasigrad.problem.native.library import interpreted

NAN = np.nan
TAKES = ("mean", "min", "max", "sum", "first", "last")
# Each begins a little before a change of the clocks.
SEASONS = [
    ("Europe/Berlin", "2024-10-25"),
    ("Europe/Berlin", "2024-03-29"),
    ("America/New_York", "2023-11-03"),
    ("Australia/Sydney", "2024-04-05"),
    ("Asia/Kolkata", "2024-02-27"),
]


def random_readings(rng, zone, start, count, mean_step):
    """Times with a few long gaps, and values with some absent or out of range."""
    steps = rng.exponential(mean_step, count) * np.where(rng.random(count) < 0.01, 40, 1)
    times = pd.Timestamp(start, tz=zone) + pd.to_timedelta(np.cumsum(1 + steps.round()), unit="s")
    values = rng.normal(size=count).round(3)
    values[rng.random(count) < 0.3] = NAN
    values[rng.random(count) < 0.05] = 99
    return pd.DataFrame({"t": times, "v": values})


def cuts_for(rng, count):
    return sorted(rng.integers(0, count, 6).tolist())


@pytest.mark.parametrize("every", ["15min", "1h", "1d", "1mo"])
@pytest.mark.parametrize(("zone", "start"), SEASONS)
def test_periods_agree_with_pandas_across_gaps_late_readings_and_clock_changes(zone, start, every):
    rng = np.random.default_rng(len(zone) + len(every))
    step = {"15min": 200, "1h": 500, "1d": 9000, "1mo": 200_000}[every]
    frame = random_readings(rng, zone, start, 1500, step)
    frame = frame.iloc[np.argsort(np.arange(1500) + rng.integers(0, 20, 1500) * (rng.random(1500) < 0.05))]
    data = {f"v_{take}": {"column": "v", "valid": [-5, 5], "take": take} for take in TAKES}
    data["v_held"] = {"column": "v", "valid": [-5, 5], "hold": f"{3 * step}s"}
    reads = ["hour", "weekday", "month", "time", "lag(v_max, 1)", "lag(v_sum, 4)"]
    problem = problem_with(data, reads, time="t", timezone=zone, every=every)
    records, stage = records_of(problem, frame, cuts_for(rng, 1500))

    rule = {"1d": "1D", "1mo": "MS"}.get(every, every)
    starts = frame.set_index("t").sort_index().resample(rule).size().index
    period = starts.searchsorted(frame.t, side="right") - 1
    on_time = period == np.maximum.accumulate(period)
    values = frame[on_time].set_index("t").v.sort_index(kind="stable").where(lambda v: v.abs() <= 5)
    groups = values.resample(rule)
    table = pd.DataFrame({take: groups.agg(take).where(groups.count() > 0) for take in TAKES})
    ends = pd.Series(table.index, table.index).shift(-1)
    heard = values.dropna().index.to_series().resample(rule).last().reindex(table.index).ffill()
    fresh = ends - heard <= pd.Timedelta(seconds=3 * step)
    table["held"] = table["mean"].fillna(table["last"].ffill().where(fresh))
    index = table.index
    table = table.assign(hour=index.hour, weekday=index.day_of_week, month=index.month, time=unix(index))
    table = table.assign(before=table["max"].shift(1), earlier=table["sum"].shift(4))
    expected = table[groups.size() > 0][:-1]

    assert stage.late == (~on_time).sum() > 0
    np.testing.assert_allclose(records, expected, rtol=1e-12, atol=1e-12)
    assert records.equals(records_of(problem, frame)[0])


@pytest.mark.parametrize(("zone", "start"), SEASONS)
def test_rows_agree_with_pandas_on_holds_lags_and_the_calendar(zone, start):
    rng = np.random.default_rng(len(zone))
    frame = random_readings(rng, zone, start, 1000, 400)
    data = {"v": {"column": "v", "valid": [-5, 5], "hold": "10min"}}
    reads = ["hour", "weekday", "month", "time", "lag(v, 1)", "lag(hour, 2)", "lag(v, 8)"]
    problem = problem_with(data, reads, time="t", timezone=zone)
    records, _ = records_of(problem, frame, cuts_for(rng, 1000))

    valid, clock = frame.v.where(frame.v.abs() <= 5), frame.t.dt
    held = valid.ffill().where(frame.t - frame.t.where(valid.notna()).ffill() <= pd.Timedelta("10min"))
    columns = [held, clock.hour, clock.day_of_week, clock.month, unix(frame.t)]
    expected = np.column_stack([*columns, held.shift(1), clock.hour.shift(2), held.shift(8)])
    np.testing.assert_array_equal(records, expected)


@pytest.mark.parametrize("step", ["1min", "15min", "30min", "1h"])
@pytest.mark.parametrize(("zone", "start"), SEASONS[:4])
def test_a_local_clock_that_repeats_an_hour_is_followed_through_it(zone, start, step):
    times = pd.date_range(
        pd.Timestamp(start, tz=zone), periods=4 * pd.Timedelta("1D") // pd.Timedelta(step), freq=step
    )
    frame = pd.DataFrame({"t": times.strftime("%Y-%m-%d %H:%M"), "v": 1.0})
    records, _ = records_of(problem_with({"v": "v"}, ["time"], time="t", timezone=zone), frame, [50])
    np.testing.assert_array_equal(records.time, unix(times))

    tagged = frame.merge(pd.DataFrame({"tag": ["a", "b"]}), how="cross")
    problem = problem_with({"a": "a", "b": "b"}, ["time"], time="t", timezone=zone, tag="tag", value="v")
    np.testing.assert_array_equal(records_of(problem, tagged)[0].time, unix(times))


def test_without_a_zone_the_calendar_is_the_clock_as_written():
    times = [
        "2024-10-27T01:30+02:00",
        "2024-10-27T02:30+02:00",
        "2024-10-27T02:30+01:00",
        "2024-10-28T00:00+01:00",
    ]
    frame, data = {"t": times, "v": [1, 2, 4, 8]}, {"v": {"column": "v", "take": "sum"}}
    hourly, _ = records_of(problem_with(data, ["hour"], time="t", every="1h"), frame)
    assert hourly.to_numpy().tolist() == [[1, 1], [2, 2], [4, 2]]
    daily, _ = records_of(problem_with(data, ["weekday"], time="t", every="1d"), frame)
    assert daily.to_numpy().tolist() == [[7, 6]]


@pytest.mark.parametrize(
    ("every", "times", "starts"),
    [
        ("5h", ["01 19:59", "01 23:59", "02 00:00", "02 05:00"], ["01 15:00", "01 20:00", "02 00:00"]),
        ("1w", ["05 23:59", "06 00:00", "13 00:00"], ["2024-12-30", "06 00:00"]),
    ],
)
def test_short_periods_start_again_at_midnight_and_weeks_on_monday(every, times, starts):
    frame = {"t": [f"2025-01-{time}" for time in times], "v": 1.0}
    records, _ = records_of(problem_with({"v": "v"}, ["time"], time="t", every=every), frame)
    expected = [pd.Timestamp(time if "-" in time else f"2025-01-{time}").timestamp() for time in starts]
    assert records.time.tolist() == expected


def test_tags_in_periods_agree_with_a_pivot():
    rng = np.random.default_rng(0)
    frame = random_readings(rng, "UTC", "2025-01-01", 2000, 60).assign(
        tag=rng.choice(["a", "b", "other"], 2000)
    )
    data = {"a": "a", "b": {"column": "b", "take": "max"}, "c": {"column": "b", "take": "first"}}
    problem = problem_with(data, time="t", tag="tag", value="v", every="10min")
    records, _ = records_of(problem, frame, cuts_for(rng, 2000))

    own = frame[frame.tag != "other"]
    groups = own.pivot(index="t", columns="tag", values="v").resample("10min")
    expected = pd.concat([groups.a.mean(), groups.b.max(), groups.b.first()], axis=1)[groups.size() > 0]
    np.testing.assert_allclose(records, expected[:-1], rtol=1e-12, atol=1e-12)


def test_tags_without_periods_join_by_time_so_that_a_lost_reading_costs_one_record():
    rows = [(1, "a", 10), (1, "b", 11), (2, "b", 21), (3, "a", 30), (3, "b", 31), (4, "b", 41), (4, "a", 40)]
    frame = pd.DataFrame(rows, columns=["t", "tag", "v"])
    records, _ = records_of(problem_with({"a": "a", "b": "b"}, time="t", tag="tag", value="v"), frame)
    np.testing.assert_array_equal(records, [[10, 11], [NAN, 21], [30, 31], [40, 41]])

    data = {"a": {"column": "a", "hold": "1s"}, "b": "b"}
    records, _ = records_of(problem_with(data, time="t", tag="tag", value="v"), frame[:3])
    np.testing.assert_array_equal(records, [[10, 11], [10, 21]])


def test_a_tag_may_hold_text():
    frame = {
        "tag": ["mode", "kw", "mode", "kw", "kw", "mode"],
        "v": ["heat", "1.5", " cool ", 2, "on", "dry"],
    }
    data = {"mode": {"column": "mode", "levels": ["cool", "heat"]}, "kw": "kw"}
    records, _ = records_of(problem_with(data, tag="tag", value="v"), frame)
    np.testing.assert_array_equal(records, [[1, 1.5], [0, 2], [NAN, 1]])


def test_levels_match_text_and_numbers_however_they_are_typed():
    problem = problem_with({"shop": {"column": "shop", "levels": ["7", "NA", "caf\u00e9", "true"]}})
    cells = [7, 7.0, " 7", "NA", "cafe\u0301", True, "na", None, NAN, [7]]
    records, _ = records_of(problem, {"shop": pd.Series(cells, dtype=object)})
    np.testing.assert_array_equal(records.shop, [0, 0, 0, 1, 2, 3, NAN, NAN, NAN, NAN])


def test_a_row_with_no_time_is_skipped_but_counts_for_lags():
    frame = {"t": ["2025-01-01", "soon", "2025-01-03"], "v": [1, 2, 3]}
    records, stage = records_of(problem_with({"v": "v"}, ["lag(v, 1)"], time="t"), frame)
    np.testing.assert_array_equal(records, [[1, NAN], [3, 2]])
    assert stage.timeless == 1


def test_the_kernel_stays_inside_its_arrays():
    rng = np.random.default_rng(1)
    frame = random_readings(rng, "Europe/Berlin", "2024-10-26 20:00", 60, 900).assign(
        tag=rng.choice(["v", "w"], 60)
    )
    data, reads = {"v": {"column": "v", "hold": "1h"}}, ["month", "lag(v, 3)"]
    for settings in ({}, {"every": "2h"}, {"tag": "tag", "value": "v"}):
        problem = problem_with(data, reads, time="t", timezone="Europe/Berlin", **settings)
        with interpreted():
            checked, _ = records_of(problem, frame)
        assert len(checked) > 3
        assert checked.equals(records_of(problem, frame)[0])
