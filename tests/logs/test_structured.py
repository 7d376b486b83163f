"""JSON Lines, Parquet and workbooks."""

import datetime
import gzip
import io
import sys
from decimal import Decimal

import polars as pl
import pytest
import xlsxwriter

from quasigrad.problem.errors import DataError, QuasigradError
from quasigrad.stream.logs import parquet

NESTED = '{"id": 7, "motor": {"speed": 1.5, "axes": [2, 3]}, "a.b": 4}\n'


@pytest.mark.parametrize(
    "other", ['{"event": "boot"}', '{"motor": "off"}', '{"motor": {"speed": NaN}}', '{"mot']
)
def test_nested_keys_with_an_unrelated_message_in_between(read, other):
    found = read(f"{NESTED}{other}\n{NESTED}", columns=["Motor.Speed", "motor.axes[1]", "a.b"], key="id")
    assert found.rows == [[1.5, 3, 4], [None] * 3, [1.5, 3, 4]]
    assert found.keys == ["7", None, "7"]


def test_a_key_may_first_appear_late(read, block_bytes):
    block_bytes(20_000)
    assert read('{"a": 1}\n' * 4000 + '{"a": 2, "b": 3}\n').rows == [[1, None]] * 4000 + [[2, 3]]


def test_json_numbers_ignore_the_decimal_mark_of_text(read):
    assert read('{"a": 1.234, "b": "2,5"}\n{"a": null, "b": 1}\n').rows == [[1.234, 2.5], [None, 1]]


def test_an_absent_key_gets_the_nearest_name(read):
    with pytest.raises(DataError, match=r"no column 'speed'. Did you mean 'motor.speed'"):
        read(NESTED, columns=["speed"])


def test_a_cut_object_is_reported(read):
    found = read('{"a": 1, "b": 2}\n{"a": 1, "b": 2')
    assert found.rows == [[1, 2], [None, None]]
    assert "line 2: this is not valid JSON" in found.notes


def test_deep_nesting_costs_only_its_own_record(read):
    deep = '{"c": ' + "[" * 100_000 + "]" * 100_000 + "}"
    assert read(f'{{"a": 1, "b": 2}}\n{deep}\n').rows == [[1, 2], [None, None]]


def as_parquet(columns):
    file = io.BytesIO()
    pl.DataFrame(columns).write_parquet(file, row_group_size=3)
    return file.getvalue()


@pytest.mark.parametrize("wrap", [bytes, gzip.compress])
def test_parquet_types_in_slices(read, monkeypatch, wrap):
    monkeypatch.setattr(parquet, "SLICE_CELLS", 24)
    content = as_parquet(
        {
            "A": [0.1, None] * 5,
            "*": [Decimal("0.3"), Decimal("1.1")] * 5,
            "on": [True, False] * 5,
            "text": ["2,5", "NA"] * 5,
            "motor": [{"speed": 1}, {"speed": 2}] * 5,
            "id": [1, 2] * 5,
        }
    )
    found = read(wrap(content), columns=["a", "*", "on", "text", "motor.speed"], key="id")
    assert found.rows == [[0.1, 0.3, 1, 2.5, 1], [None, 1.1, 0, None, 2]] * 5
    assert found.keys == ["1", "2"] * 5


def test_parquet_faults(read):
    content = as_parquet({"a": [1.0], "b": [datetime.date(2024, 1, 2)]})
    assert read(content, columns=None).columns == ("a",)
    with pytest.raises(DataError, match="'b' holds values of type Date"):
        read(content)
    with pytest.raises(DataError, match="cut short"):
        read(content[:-20])
    with pytest.raises(DataError, match="damaged"):
        read(content[:40] + content[-8:])


def as_workbook(**sheets):
    file = io.BytesIO()
    with xlsxwriter.Workbook(file, {"default_date_format": "yyyy-mm-dd"}) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for at, row in enumerate(rows):
                sheet.write_row(at, 1, row)
    return file.getvalue()


def test_a_sheet_with_titles_units_and_totals_keeps_every_digit(read):
    day = datetime.date(2024, 1, 2)
    values = [[0.123456789012345, 1.234], [1.5e-12, 2e20]]
    rows = [
        [],
        ["Export"],
        ["day", "A", "b"],
        ["", "m", "s"],
        *([day, *row] for row in values),
        [day, "?x", "NA"],
    ]
    content = as_workbook(Notes=[["Read me"]], Empty=[], Data=[*rows, ["Total", 1, 2]])
    found = read(content)
    assert found.rows == [*values, [None, None]]
    assert "sheet 'Data', row 7: '?x'" in found.notes
    assert read(content, columns=None).columns == ("A", "b")


def test_numbers_typed_as_text_are_judged_apart_from_true_ones(read):
    assert read(as_workbook(S=[["a", "b"], [1.234, "2,5"], [-1.5e-7, 3]])).rows == [
        [1.234, 2.5],
        [-1.5e-7, 3],
    ]
    with pytest.raises(DataError, match="ambiguous"):
        read(as_workbook(S=[["a", "b"], [0.5, "1,234"]]))


def test_two_sheets_that_fit_need_the_setting(read):
    content = as_workbook(May=[["a", "b"], [1, 2]], June=[["a", "b"], [3, 4]])
    with pytest.raises(DataError, match=r"'May' and 'June'.*\[stream\] sheet"):
        read(content)
    assert read(content, sheet="june").rows == [[3, 4]]
    with pytest.raises(DataError, match="Did you mean 'June'"):
        read(content, sheet="Jun")


def test_a_missing_extra_gives_the_install_command(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "fastexcel", None)
    with pytest.raises(QuasigradError, match=r'pip install ".\[excel\]"'):
        read(as_workbook(S=[["a", "b"], [1, 2]]))


def test_a_workbook_that_was_cut_short_is_said_to_be(read):
    with pytest.raises(DataError, match="workbook or zip file is damaged, or was cut short"):
        read(as_workbook(S=[["a", "b"], [1, 2]])[:2000])
