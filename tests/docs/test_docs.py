"""The manual's examples run, its links lead somewhere, and its reference covers the command line."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import typer
from daemon.harness import run
from river import datasets

from quasigrad.penalties.control.model import ControlProblem
from quasigrad.problem.model import load_problem, read_toml
from quasigrad.services.cli.app import app
from quasigrad.services.mqtt.settings import load_settings

ROOT = Path(__file__).parents[2]
FENCED = re.compile(r"^( *)```(\w*)\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)
REFERENCE = (ROOT / "docs" / "commands.md").read_text(encoding="utf-8")

each_page = pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))], ids=lambda page: page.name
)


def blocks(page):
    """Each fenced block's language, text and first line."""
    text = page.read_text(encoding="utf-8")
    for found in FENCED.finditer(text):
        body = re.sub(f"(?m)^{found[1]}", "", found[3])
        yield found[2], body, text.count("\n", 0, found.start(3)) + 1


def prose(page):
    return FENCED.sub("", page.read_text(encoding="utf-8"))


def load(path):
    content = read_toml(path)
    if "broker" in content:
        return load_settings(path)
    return ControlProblem(content, path.name) if "control" in content else load_problem(path)


@each_page
def test_a_pages_files_load_and_its_python_runs(page, tmp_path):
    script = []
    for language, text, line in blocks(page):
        if language == "toml" and (named := re.match(r"# ([\w-]+\.toml)\n", text)):
            (tmp_path / named[1]).write_text(text, encoding="utf-8")
            load(tmp_path / named[1])
        elif language == "python":
            # Blank lines keep a traceback's line numbers those of the page.
            script += [""] * (line - 1 - len(script)) + text.splitlines()
    if script:
        (tmp_path / "page.py").write_text("\n".join(script), encoding="utf-8")
        ran = subprocess.run([sys.executable, "page.py"], cwd=tmp_path, capture_output=True, text=True)
        assert ran.returncode == 0, ran.stderr


def transcripts(page):
    """Each command that is shown with its output."""
    for language, text, _ in blocks(page):
        if language == "console":
            yield from re.findall(r"(?m)^\$ (quasigrad .+|make demo)\n((?:(?!\$).*\n)+)", text)


def without_numbers(text):
    return re.sub(r"-?\d[\d.,e+-]*", "0", text).split()


@pytest.mark.parametrize("name", ["README.md", "docs/replay.md", "docs/optimal-control.md"])
def test_commands_print_what_a_page_shows(name, tmp_path):
    for _, text, _ in blocks(ROOT / name):
        if named := re.match(r"# ([\w-]+\.toml)\n", text):
            (tmp_path / named[1]).write_text(text, encoding="utf-8")
    shutil.copy(datasets.WaterFlow().path, tmp_path / "flow.csv")
    shown = dict(transcripts(ROOT / name))
    assert shown
    for command, output in shown.items():
        printed = run(*command.split()[1:], cwd=tmp_path, check=True).stdout
        words = without_numbers(output)
        assert without_numbers(printed)[-len(words) :] == words
        ours, theirs = (re.findall(r"Objective +(\S+)", text) for text in (printed, output))
        assert list(map(float, ours)) == pytest.approx(list(map(float, theirs)), rel=1e-3)


def anchors(page):
    """The names that GitHub gives a page's headings."""
    headings = re.findall(r"(?m)^#+ (.+)", prose(page))
    names = [re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings]
    return {name + (f"-{seen}" if (seen := names[:at].count(name)) else "") for at, name in enumerate(names)}


@each_page
def test_relative_links_resolve(page):
    broken = []
    for link in re.findall(r"\]\(([^):\s]+)\)", re.sub(r"`[^`\n]*`", "", prose(page))):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert not broken


def commands(group, words=()):
    for name, command in group.commands.items():
        if hasattr(command, "commands"):
            yield from commands(command, (*words, name))
        else:
            yield " ".join([*words, name]), command


COMMANDS = dict(commands(typer.main.get_command(app)))
CONNECTION = {"--control", "--timeout", "--key", "--server-key"}


def flags_under(heading):
    section = re.search(rf"(?ms)^## {heading}\n(.*?)(?=^## |\Z)", REFERENCE)
    assert section, f"docs/commands.md has no section for {heading}"
    return set(re.findall(r"(?<![\w-])(?:--[a-z][a-z-]*|-[a-z]\b)", section[1]))


@pytest.mark.parametrize("name", COMMANDS)
def test_the_reference_gives_each_command_exactly_its_flags(name):
    flags = {flag for option in COMMANDS[name].params for flag in option.opts if flag.startswith("-")}
    shared = CONNECTION & flags_under("Shared options") if "--server-key" in flags else set()
    assert flags_under(name) | shared == flags


def test_the_reference_names_every_environment_variable():
    folders = ("api", "estimators", "penalties", "problem", "services", "stream")
    sources = "".join(path.read_text("utf-8") for name in folders for path in (ROOT / name).rglob("*.py"))
    assert set(re.findall(r"QUASIGRAD_\w+", sources)) == set(re.findall(r"QUASIGRAD_\w+", REFERENCE))


@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.*")), ids=lambda path: path.name)
def test_each_example_loads_or_has_a_test_of_its_own(path):
    if path.suffix == ".toml":
        load(path)
    else:
        assert any(f'"{path.name}"' in test.read_text("utf-8") for test in (ROOT / "tests").rglob("*.py"))
