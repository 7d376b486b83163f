"""Exports that dress up their numbers, wrap their rows, or send their records in batches."""

import json

import numpy as np
import polars as pl
import pytest
import xlsxwriter

from quasigrad import DataError


@pytest.mark.parametrize(
    ("cells", "values", "remark"),
    [
        (
            ["$10.50", "-$1,200.25", "($3.00)", "US$ 4"],
            [10.5, -1200.25, -3, None],
            "cannot be converted to $",
        ),
        (["9,5 €", "1.200,25 €"], [9.5, 1200.25], ""),
        (["1.5%", "-2 %"], [1.5, -2], ""),
        (["21.5 °C", "0", "70 °F"], [21.5, 0, None], "'70 °F' in column 'a' cannot be converted to °C"),
        (
            ["0", "950 W", "1.25 kW", "500 mW"],
            [0, 950, 1250, 0.5],
            "'1.25 kW' in column 'a' is converted to W",
        ),
        (["3 m³/h", "4"], [3, 4], "'4' in column 'a' has no unit"),
        (["7", "8 kg"], [7, None], "'8 kg' in column 'a' is not a number"),
        (["1.2K", "950", "5 PM"], [None, 950, None], "'1.2K' in column 'a' is not a number"),
    ],
)
@pytest.mark.parametrize("size", [2**22, 8])
def test_a_column_has_one_unit(read, block_bytes, cells, values, remark, size):
    block_bytes(size)
    found = read("b;a\n" + "".join(f"1;{cell}\n" for cell in cells))
    assert [row[0] for row in found.rows] == values
    assert remark in found.notes and bool(found.notes) == bool(remark)


def test_later_logs_keep_the_first_ones_unit(read):
    assert read("a,b\n2 kW,1\n", "a,b\n500 W,1\n").rows == [[2, 1], [0.5, 1]]


def test_a_table_of_nothing_but_units_is_found_unasked(read):
    found = read("day,price,share\nMon,$1.50,5%\nTue,$2.50,6%\n", columns=None)
    assert (found.columns, found.rows) == (("price", "share"), [[1.5, 5], [2.5, 6]])


@pytest.mark.parametrize("columns", [None, ("a", "b")])
@pytest.mark.parametrize("header", ['"a,""note"",b"', "a,note,b"])
def test_rows_that_were_saved_as_one_cell_are_opened(read, header, columns):
    text = f'{header}\n"1.5,""x, y"",2"\n"4,""z"",5"\n'
    assert read(text, columns=columns).rows == [[1.5, 2], [4, 5]]


@pytest.mark.parametrize("name", ["level", "Temp, °F", "x,y"])
def test_one_quoted_column_with_decimal_commas_is_not_opened(read, name):
    assert read(f'"{name}"\n"1,5"\n"2,25"\n', columns=[name]).rows == [[1.5], [2.25]]


def test_a_short_float_reads_as_its_digits(read, tmp_path):
    pl.DataFrame({"a": [20.1, -999.9], "b": [0.1, 3.0]}).cast(pl.Float32).write_parquet(tmp_path / "log")
    assert read(tmp_path / "log", missing=[-999.9]).rows == [[20.1, 0.1], [None, 3]]


def test_grouped_text_beside_true_numbers_in_a_sheet(read, tmp_path):
    with xlsxwriter.Workbook(tmp_path / "log.xlsx") as book:
        book.add_worksheet().write_column(0, 0, ["a", "2,001.5", 640, "1,300.25", 512.5])
    assert read(tmp_path / "log.xlsx", columns=["a"]).rows == [[2001.5], [640], [1300.25], [512.5]]


def test_a_short_table_under_many_settings_may_repeat_a_name(read):
    settings = "".join(f"{name}\t1\t\t1\t\n" for name in ("Channels", "Samples", "X0", "Delta_X"))
    found = read(f"{settings}X\tforce\tX\tstrain\tComment\n" + "0\t1\t0\t2\n" * 3, columns=None)
    assert found.columns[:2] == ("force", "strain") and [row[:2] for row in found.rows] == [[1, 2]] * 3


@pytest.mark.parametrize("columns", [["flow"], ["flow", "level"]])
def test_a_sensors_name_is_not_taken_for_a_header(read, columns):
    rows = "".join(f"2025-01-0{day},{name},{day}.5,192\n" for day in (1, 2, 3) for name in ("flow", "level"))
    mend = """'flow' is no column, but a value of 'point'.* tag = "point", value = "Value" and time = "at" """
    with pytest.raises(DataError, match=mend):
        read("at,point,Value,quality\n" + rows, columns=columns)


ITEMS = [{"time": at, "a": at + 0.5, "more": {"b": -at}} for at in range(4)]
BATCHES = {
    "a list in each message": "".join(
        json.dumps({"site": 7, "data": ITEMS[at : at + 2]}) + "\n" for at in (0, 2)
    ),
    "one document": json.dumps({"site": 7, "data": ITEMS}),
    "spread over lines": json.dumps({"site": 7, "data": ITEMS}, indent=2),
    "pasted": f"// sent\n```json\n{json.dumps({'site': 7, 'data': ITEMS}, indent=2)}\n```",
    "objects spread over lines": "\n".join(json.dumps({"site": 7} | item, indent=1) for item in ITEMS),
    "a list for each column": json.dumps(
        {"site": 7, "data": {key: [item[key] for item in ITEMS] for key in ITEMS[0]}}
    ),
}


@pytest.mark.parametrize("form", BATCHES)
def test_json_batches_are_opened(read, form):
    expected = [[7, at, at + 0.5, -at] for at in range(4)]
    found = read(BATCHES[form], columns=None)
    assert (found.columns, found.rows) == (("site", "time", "a", "more.b"), expected)
    assert read(BATCHES[form], columns=found.columns).rows == expected
    if "objects" not in form:
        assert read(BATCHES[form], columns=["data.a"]).rows == [row[2:3] for row in expected]


@pytest.mark.parametrize(
    "records", ["a,b\n0,0\n0,0\n1,2\n3,4\n5,6\n", '{"a": 1, "b": 2}\n{"a": 3, "b": 4}\n{"a": 5, "b": 6}\n']
)
def test_settings_spread_over_lines_may_stand_above_the_records(read, records):
    assert read('{\n  "rate": 10\n}\n' + records).rows[-3:] == [[1, 2], [3, 4], [5, 6]]


def test_a_list_that_is_asked_for_by_place_or_is_part_of_one_record_stays_closed(read):
    assert read(BATCHES["a list in each message"], columns=["data[1].a"]).rows == [[1.5], [3.5]]
    message = json.dumps({"time": 1, "phases": [{"volts": 230}, {"volts": 231}]}) + "\n"
    np.testing.assert_array_equal(read(message * 2, columns=None).rows, [[1, 230, 231]] * 2)


def test_json_that_an_unnamed_encoding_breaks_says_so(read):
    content = "".join(f'{{"note": "{note}", "a": 1, "b": 2}}\n' for note in "温表").encode("shift_jis")
    assert 'set [stream] encoding, as to "shift_jis"' in read(content).notes
    assert read(content, encoding="shift_jis").rows == [[1, 2]] * 2
