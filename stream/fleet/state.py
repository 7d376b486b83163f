"""The states of many optimizers as a few long arrays, since a zip entry for each would take minutes."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from quasigrad.estimators.descent import under
from quasigrad.problem.native.struct import Arrays


def joined(states: Sequence[Arrays]) -> Arrays:
    """For each name, every state's values end to end, and their shapes padded with -1."""
    arrays: Arrays = {}
    for name in states[0] if states else ():
        parts = [state[name] for state in states]
        rank = max(part.ndim for part in parts)
        shapes = [part.shape + (-1,) * (rank - part.ndim) for part in parts]
        arrays[f"values/{name}"] = np.concatenate(parts, axis=None)
        arrays[f"shapes/{name}"] = np.array(shapes, dtype=np.int64)
    return arrays


def parted(arrays: Arrays, count: int) -> Iterator[Arrays]:
    """The inverse of `joined`. Raises KeyError or ValueError if the arrays do not fit together."""
    pieces = {
        name: _pieces(values, arrays[f"shapes/{name}"].tolist(), count)
        for name, values in under("values", arrays).items()
    }
    for _ in range(count):
        yield {name: next(each) for name, each in pieces.items()}


def _pieces(values: np.ndarray, shapes: list[list[int]], count: int) -> Iterator[np.ndarray]:
    if len(shapes) != count:
        raise ValueError("there is not one state for each key")
    start = 0
    for padded in shapes:
        shape = [length for length in padded if length >= 0]
        yield values[start : (start := start + math.prod(shape))].reshape(shape)
