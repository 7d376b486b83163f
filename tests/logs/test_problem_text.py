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
