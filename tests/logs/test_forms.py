"""One table, saved in many ways, always gives the same bits."""

import bz2
import csv
import gzip
import io
import json
import lzma
import random
import zipfile

import numpy as np
import pytest

NAMES = ("Temp °C", "flow")
_rng = np.random.default_rng(0)
VALUES = (_rng.normal(size=(40, 2)) * 10.0 ** _rng.integers(-9, 9, size=(40, 2))).tolist()


def table(delimiter=",", mark=".", cell="{}", names=NAMES, label="pump"):
    rows = [["time", *names, "site"]]
    for at, row in enumerate(VALUES):
        rows.append([f"2024-01-02T10:{at:02}", *(repr(value).replace(".", mark) for value in row), label])
    return "".join(delimiter.join(map(cell.format, row)) + "\n" for row in rows)


def zipped(text):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("log.csv", text)
        archive.writestr("__MACOSX/._log.csv", "\0")
    return file.getvalue()


CLEAN = table()
HEADER, *LINES = CLEAN.splitlines(keepends=True)
TOP, BOTTOM = "".join(LINES[:20]), "".join(LINES[20:])
NUMBERED = "".join(f'"{at + 1}",{line}' for at, line in enumerate(LINES))
UNITS = "UTC,degC,l/s,\n"
LOGGER = '"TOA5","CR1000","1234"\n' + HEADER + UNITS + '"","Avg","Smp",""\n'
OBJECTS = [dict(zip(NAMES, row, strict=True)) for row in VALUES]
JSON_LINES = "".join(json.dumps(record) + "\n" for record in OBJECTS)


def reverse(text):
    return "".join(",".join(line.split(",")[::-1]) + "\n" for line in text.splitlines())


FORMS = {
    "clean": CLEAN,
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "cp850", "gbk")
    },
    "one stray byte": CLEAN.encode().replace(b"pump", b"p\xfcmp", 1),
    "semicolons": table(";"),
    "tabs": table("\t"),
    "bars": table("|"),
    "spaces": table("   ", cell=" {}", names=('"Temp °C"', "flow")),
    "decimal commas": table(";", ","),
    "quoted decimal commas": table(",", ",", '"{}"'),
    "Excel's Unicode text": table("\t", ",").replace("\n", "\r\n").encode("utf-16"),
    "declared separator": "sep=^\n" + table("^"),
    **{f"line ends {end!r}": CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n")},
    "no last line end": CLEAN.rstrip(),
    "Ctrl-Z": CLEAN + "\x1a",
    "padding": table(cell=" {} "),
    "padded quotes": table(cell=' "{}" '),
    "letter case": table(names=("TEMP  °c", "'Flow'")),
    "line break in a name": table(names=('"Temp\n°C"', "flow")),
    "line breaks in cells": table(label='"one,\n""two""\n3,4,5,6"'),
    "inch marks": table(label='5" pipe'),
    "titles": "Water flow\nChannel,flow\nSerial,1234\n\n" + CLEAN,
    "group titles": ",Pump,,\n" + CLEAN,
    "JSON above the header": '{"logger": 7}\n' + CLEAN,
    "units": HEADER + UNITS + TOP + BOTTOM,
    "dashes for units": HEADER + ",-,-,\n" + TOP + BOTTOM,
    "comments": "# flow, in l/s\n" + HEADER + TOP + "# restart\n#1,2,3,4\n// 1,2,3,4\n" + BOTTOM + "# end\n",
    "header as a comment": "# " + CLEAN,
    "blank rows": HEADER + "\n" + TOP + "  \n,,,\n" + BOTTOM + ",,,\n\n",
    "trailing delimiters": HEADER + (TOP + BOTTOM).replace("\n", ",\n"),
    "omitted last cells": HEADER + TOP.replace(",pump", "") + BOTTOM,
    "row numbers": HEADER + NUMBERED,
    "row numbers and trailing delimiters": (HEADER + NUMBERED).replace("\n", ",\n"),
    "totals": CLEAN + "Total,1.5,2.5,\n",
    "logger restarted": LOGGER + TOP + LOGGER + BOTTOM,
    "files joined": ("\ufeff" + HEADER + TOP) + ("\ufeff" + HEADER + BOTTOM),
    "joined in another order": HEADER + TOP + reverse(HEADER + BOTTOM),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "gzips joined": gzip.compress((HEADER + TOP).encode()) + gzip.compress(BOTTOM.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped(CLEAN),
    "JSON Lines": JSON_LINES,
    "JSON Lines from PowerShell": JSON_LINES.replace("\n", "\r\n").encode("utf-16"),
    "JSON Lines with chatter": "booting\n" + JSON_LINES.replace("\n", "\nflow ok\n\n[1]\n", 9),
    "JSON numbers as text": "".join(
        json.dumps({k: str(v) for k, v in each.items()}) + "\n" for each in OBJECTS
    ),
    "JSON array": json.dumps(OBJECTS, indent=2),
}


@pytest.mark.parametrize("size", [101, 2**22])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_values_in_blocks_of_any_size(read, block_bytes, form, size):
    block_bytes(size)
    assert read(FORMS[form], columns=NAMES).rows == VALUES


@pytest.mark.parametrize("form", FORMS)
def test_the_numeric_columns_are_found_without_being_named(read, form):
    assert read(FORMS[form], columns=None).rows == VALUES


def test_logs_in_a_row_may_differ_in_form_and_column_order(read):
    assert read(HEADER + TOP, b"", reverse(HEADER + BOTTOM), JSON_LINES, columns=NAMES).rows == VALUES * 2


@pytest.mark.parametrize("save", ["a\n{}\n", "a;b\n {} ;\n", '{{"a": {}}}\n'])
def test_hard_decimals_are_rounded_correctly(read, save):
    hard = [
        "2.2250738585072011e-308",
        "9007199254740993.0",
        "0.1000000000000000124900090270330110597658",
        "1e23",
    ]
    hard += ["1.00000000000000011102230246251565404236316680908203126", "123456789012345678901234567"]
    assert read(*map(save.format, hard), columns=["a"]).rows == [[float(digits)] for digits in hard]


def test_a_first_decimal_or_blank_may_come_a_million_rows_in(read):
    rows = read("a;b\n" + "1;2\n" * 1_100_000 + "1,5;\n").rows
    assert (len(rows), rows[-2], rows[-1]) == (1_100_001, [1, 2], [1.5, None])


@pytest.mark.parametrize("seed", range(12))
def test_whatever_the_csv_module_writes_is_read_back(read, block_bytes, seed):
    rng = random.Random(seed)
    block_bytes(rng.choice([997, 4001]))
    rows = [
        [at, "".join(rng.choices('ab1 ,;\t"\n#é', k=rng.randint(0, 8))), rng.gauss(), rng.randint(-5, 5)]
        for at in range(1500)
    ]
    file = io.StringIO()
    quoting = rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC])
    csv.writer(file, delimiter=rng.choice(",;\t"), quoting=quoting).writerows(
        [["n", "note", "a", "b"], *rows]
    )
    found = read(file.getvalue(), key="note")
    assert found.rows == [row[2:] for row in rows]
    assert found.keys == [row[1].strip() or None for row in rows]
