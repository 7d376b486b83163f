"""Problem files as editors save them, and their reading settings."""

import pytest

from quasigrad.problem import text
from quasigrad.problem.errors import ProblemError
from quasigrad.problem.model import load_problem

PROBLEM = 'minimize = """mean((x\n - t)**2)"""\n[variables]\nx = {}\n[data]\nt = "Temp °C"\n'


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_any_encoding_and_line_end(tmp_path, encoding, line_end):
    (tmp_path / "p.toml").write_bytes(PROBLEM.replace("\n", line_end).encode(encoding))
    assert text.read_text(tmp_path / "p.toml") == PROBLEM


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (None, "cannot be read"),
        (b"#" * 101, "at most"),
        (b"PK\3\4\0\0\0\0", "not a text"),
        (b"\xff\xfea", "not valid"),
    ],
)
def test_refusals_name_the_file(tmp_path, monkeypatch, content, cause):
    monkeypatch.setattr(text, "MOST_FILE_BYTES", 100)
    if content:
        (tmp_path / "p.toml").write_bytes(content)
    with pytest.raises(ProblemError, match=f"p.toml: .*{cause}"):
        text.read_text(tmp_path / "p.toml")


@pytest.mark.parametrize(
    "setting", ['encoding = "rot13"', 'delimiter = "ab"', 'decimal = ";"', "header_line = -1"]
)
def test_a_wrong_setting_is_named(tmp_path, setting):
    (tmp_path / "p.toml").write_text(f"{PROBLEM}[stream]\n{setting}\n", encoding="utf-8")
    with pytest.raises(ProblemError, match=f"stream.{setting.split()[0]}"):
        load_problem(tmp_path / "p.toml")


def test_no_break_spaces_are_mended_outside_quotes_only(tmp_path):
    (tmp_path / "p.toml").write_text(PROBLEM.replace('t = "Temp ', 't\xa0=\xa0"Temp\xa0'), encoding="utf-8")
    assert load_problem(tmp_path / "p.toml").columns == ("Temp\xa0°C",)


@pytest.mark.parametrize(("problem", "log"), [("cp1251", "utf-8"), ("utf-8", "cp1251"), ("gbk", "gbk")])
def test_a_column_is_found_whichever_file_has_the_legacy_code_page(tmp_path, read, problem, log):
    (tmp_path / "p.toml").write_text(PROBLEM.replace("Temp °C", "Давление"), encoding=problem)
    columns = load_problem(tmp_path / "p.toml").columns
    assert read("Время,Давление\n1,2\n".encode(log), columns=columns).rows == [[2]]
