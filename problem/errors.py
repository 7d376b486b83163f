"""The errors that bad input raises. Each message names the place, the cause and, if known, the mend."""

import difflib
from collections.abc import Iterable


class QuasigradError(ValueError):
    """Bad input of any kind. The command line prints the message and exits with 2."""


class ProblemError(QuasigradError):
    """A problem, or an update to one, is wrong."""


class DataError(QuasigradError):
    """A log, a record or a reading cannot be used."""


class StateError(QuasigradError):
    """A saved optimizer or a state folder cannot be opened or written."""


class Misuse(Exception):
    """A fault of meaning in a formula, which the parser gives a place in the text."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence, with a leading space, naming the nearest known word; empty if none is near."""
    by_folded = {name.casefold(): name for name in known}
    near = difflib.get_close_matches(word.casefold(), by_folded, n=1, cutoff=0.5)
    return f" Did you mean {by_folded[near[0]]!r}?" if near else ""
