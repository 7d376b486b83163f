"""What to tell someone who used a name that formulas do not have."""

import difflib
import math
from collections.abc import Iterable

import numpy as np

# One wrong letter in four is a slip. One in three, as from `lag` to `log`, is another word.
_LIKENESS_OF_A_SLIP = 0.75

_OTHER_SPELLINGS = {
    "log(a)": ("ln",),
    "log(a) / log(10)": ("log10",),
    "log(a) / log(2)": ("log2",),
    "log(1 + a)": ("log1p",),
    "a ** b": ("pow", "power"),
    "a ** 2": ("square",),
    "sum(v ** 2)": ("sum_squares",),
    "mean(a)": ("avg", "average", "E", "expectation"),
    "max(0, a)": ("relu", "pos"),
    "max(a, b)": ("maximum",),
    "min(a, b)": ("minimum",),
    "min(max(a, low), high)": ("clip", "clamp"),
    "abs(a)": ("absolute", "fabs"),
    "(a > 0) - (a < 0)": ("sign",),
    "-floor(-a)": ("ceil",),
    "floor(a + 0.5)": ("round",),
    "floor(a)": ("int",),
    "a % b": ("mod",),
    "A @ B": ("matmul",),
    "v @ M for the transpose of M times v": ("transpose",),
    "exp(v - logsumexp(v))": ("softmax",),
    "sigmoid(a)": ("logistic", "expit"),
    "var(a)": ("variance",),
    "std(a)": ("stdev", "stddev", "sd"),
    "mean((a - mean(a)) * (b - mean(b)))": ("cov",),
    "quantile(a, 0.5)": ("median",),
    "quantile(a, level), with a level from 0 to 1": ("percentile",),
    "share(a > b)": ("P", "prob", "probability", "fraction", "count"),
    "lag(a, 1)": ("shift", "previous", "prev", "delay"),
    "a - lag(a, 1) over records, or v[1:] - v[:-1] along a vector": ("diff",),
    "where(a < b, c, d)": ("if", "ifelse", "iif"),
}
_WRITTEN_AS = {name: spelling for spelling, names in _OTHER_SPELLINGS.items() for name in names}


def slip(word: str, known: Iterable[str]) -> str:
    """A sentence, with a leading space, naming the known word that this one misspells; empty if none."""
    by_folded, folded = {name.casefold(): name for name in known}, word.casefold()
    near = difflib.get_close_matches(folded, by_folded, n=1, cutoff=_LIKENESS_OF_A_SLIP)
    near = near or [name for name in by_folded if sorted(name) == sorted(folded)]
    return f" Did you mean {by_folded[near[0]]!r}?" if near else ""


def instead_of_function(name: str, functions: Iterable[str]) -> str:
    if name in _WRITTEN_AS:
        return f" Write {_WRITTEN_AS[name]}."
    # `sinh` is spelt much like `sin`, but it is a function in its own right.
    means_something_else = name in vars(math) or name in vars(np)
    listing = f" The functions are {', '.join(sorted(functions))}."
    return listing if means_something_else else slip(name, functions) or listing
