"""Spellings of times, against what `datetime` wrote."""

import datetime as dt

import numpy as np
import pandas as pd
import polars as pl
import pytest

from quasigrad.stream.readings.cells import as_cells
from quasigrad.stream.readings.times import TimeReader

EPOCH = dt.datetime(1970, 1, 1)
PATTERNS = [
    *("%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S.%fZ", "%Y/%m/%d %H:%M:%S", "%Y%m%dT%H%M%S", "%Y%m%d%H%M%S"),
    *("%d/%m/%Y %H:%M:%S", "%m/%d/%y %I:%M:%S %p", "%d.%m.%Y %H.%M.%S", "%d-%b-%y %H:%M:%S", "%c"),
    *("%B %d, %Y %I:%M:%S %p", "%a, %d %b %Y %H:%M:%S GMT", "%d-%m-%Y %H:%M:%S,%f"),
]


def read(cells, pattern=None, size=None):
    reader, size = TimeReader(pattern), size or len(cells)
    parts = [reader.read([as_cells(cells[at : at + size], "t")]) for at in range(0, len(cells), size)]
    micros = np.concatenate([part.micros for part in parts])
    times = [None if np.isnan(count) else EPOCH + dt.timedelta(microseconds=count) for count in micros]
    return times, np.concatenate([part.offsets for part in parts]) / 3.6e9, parts[0].doubt


@pytest.mark.parametrize("pattern", PATTERNS)
def test_usual_spellings_need_no_pattern_and_mean_the_same_with_one(pattern):
    seconds = np.random.default_rng(0).integers(0, 2 * 10**9, 200).tolist()
    times = [dt.datetime(2020, 1, 31), *(EPOCH + dt.timedelta(seconds=count) for count in seconds)]
    cells = [time.strftime(pattern) for time in times]
    assert read(cells)[0] == read(cells, size=70)[0] == read(cells, pattern)[0] == times


@pytest.mark.parametrize(
    ("cell", "utc", "offset"),
    [
        ("2025-01-02T03:04:05.25+01:00", "2025-01-02 02:04:05.25", 1),
        ("2025-01-02 03:04-0530", "2025-01-02 08:34", -5.5),
        ("Mon Jan 06 2025 10:00:00 GMT+0100 (CET)", "2025-01-06 09:00", 1),
        ("2025-01-02 24:00", "2025-01-03", np.nan),
        ("March 3rd, 2024 at 12am", "2024-03-03", np.nan),
        ("2024-01-01 00:00:00 1899-12-31 12:30:00", "2024-01-01 12:30", np.nan),
        *(
            (count, "2023-11-14 22:13:20.5", 0)
            for count in (1700000000.5, "1700000000500", 1700000000500000000)
        ),
        (45000.333333333, "2023-03-15 08:00", np.nan),
        (20240131, "2024-01-31", np.nan),
        (12.5, "1970-01-01 00:00:12.5", 0),
    ],
)
def test_one_time(cell, utc, offset):
    times, offsets, _ = read([cell])
    assert times == [pd.Timestamp(utc)]
    np.testing.assert_equal(offsets, [offset])


@pytest.mark.parametrize(
    "cell", ["2025-02-30", "2025-01-01 25:00", "13:00 PM", "12:30", "", "0001-01-01", 1e300]
)
def test_what_is_no_time_is_left_unread_among_good_ones(cell):
    times, _, doubt = read(["2025-01-01", str(cell), "2025-01-02"])
    assert times == [dt.datetime(2025, 1, 1), None, dt.datetime(2025, 1, 2)] and doubt is None


def test_a_date_that_could_be_swapped_is_read_only_after_one_that_could_not():
    times, _, doubt = read(["01/01/2018", "02/01/2018 5:30 PM", "13/01/2018", "01/02/2018", "02/13/2018"])
    assert [time and (time.month, time.day) for time in times] == [(1, 1), None, (1, 13), (2, 1), None]
    assert doubt.row == 1 and 'time_format to say which, as in "%d/%m/%Y %I:%M %p"' in str(doubt)


def test_ten_digits_could_be_an_hour_or_unix_seconds():
    assert '"%s" or "%Y%m%d%H"' in str(read([2024013112])[2])
    assert read([2024013112], "%Y%m%d%H")[0] == [dt.datetime(2024, 1, 31, 12)]
    assert read([45000], "%s")[0] == [dt.datetime(1970, 1, 1, 12, 30)]


def test_patterns_may_leave_out_fields_and_carry_offsets():
    assert read(["1/2/2017 5", "1/2/2017 24"], "%d/%m/%Y %H")[0] == [
        dt.datetime(2017, 2, 1, 5),
        dt.datetime(2017, 2, 2),
    ]
    assert read(["03.2024"], "%m.%Y")[0] == [dt.datetime(2024, 3, 1)]
    times, offsets, _ = read(["01/02/2017 10:00 +0100"], "%m/%d/%Y %H:%M %z")
    assert (times, offsets.tolist()) == ([dt.datetime(2017, 1, 2, 9)], [1])


def test_typed_times_keep_their_zones():
    times = pd.Series(pd.to_datetime(["2024-07-01 12:00", None])).dt.tz_localize("Europe/Paris")
    fixed = times.dt.tz_convert(dt.timezone(dt.timedelta(hours=2)))
    in_polars = pl.Series([dt.datetime(2024, 7, 1, 12), None]).dt.replace_time_zone("Europe/Paris")
    for cells in (times, fixed, list(times), in_polars):
        read_times, offsets, _ = read(cells)
        assert read_times == [dt.datetime(2024, 7, 1, 10), None] and offsets[0] == 2
    for cells in (
        np.array(["2024-07-01"], "datetime64[D]"),
        [dt.date(2024, 7, 1)],
        pl.Series([dt.date(2024, 7, 1)]),
    ):
        assert read(cells)[0] == [dt.datetime(2024, 7, 1)]
