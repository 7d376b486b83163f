import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[2]
SETUP = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["tool"]["setuptools"]


def shipped(pattern):
    """Each file that matches in the source folders, with the name of the package that holds it."""
    for package, folder in SETUP["package-dir"].items():
        for path in (ROOT / folder).rglob(pattern):
            if path.is_file() and not any(
                part[0] == "." or part == "__pycache__" for part in path.relative_to(ROOT).parts
            ):
                yield ".".join([package, *path.parent.relative_to(ROOT / folder).parts]), path


def test_every_subpackage_is_listed():
    assert {package for package, _ in shipped("*.py")} == set(SETUP["packages"])


def test_every_data_file_is_listed():
    patterns = ["*.py", *SETUP["package-data"]["*"]]
    assert not [path for _, path in shipped("*") if not any(map(path.match, patterns))]
