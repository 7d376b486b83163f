"""Optional parts of the package."""

from importlib.util import find_spec

from quasigrad.problem.errors import QuasigradError


def require_extra(extra: str, module: str, purpose: str) -> None:
    """Raise with the install command if the extra's module is absent. Imports nothing."""
    if find_spec(module) is None:
        raise QuasigradError(f'{purpose} needs the {extra} extra: pip install ".[{extra}]" in a clone.')
