"""Kinks and walls, which no polynomial fits, as terms sqrt((normal @ z - offset)**2 + softness**2).

A kink is a row (*normal, offset, softness). Scaling a row changes only the coefficient that it needs.
"""

import numpy as np
from numpy.typing import NDArray

from quasigrad.estimators.tuning.basis import KINK, SHIFT, SOFTEN, TILT
from quasigrad.problem.evaluate import Floats

_SHARPEST, _SOFTEST = 0.02, 4.0
_OFFSETS, _FIRST_SOFTNESS = np.linspace(-1.5, 1.5, 7), 0.25


def normalised(kinks: Floats) -> Floats:
    """With unit normals, and without the rows that hold no kink."""
    lengths = np.linalg.norm(kinks[:, :-2], axis=1)
    kinks = kinks[lengths > 0] / lengths[lengths > 0, None]
    return np.column_stack([kinks[:, :-1], np.clip(kinks[:, -1], _SHARPEST, _SOFTEST)])


def kink_terms(kinks: Floats, z: Floats) -> Floats:
    """A column for each kink, which is 0 at the centre."""
    offsets, softness = kinks[:, -2], kinks[:, -1]
    return np.asarray(np.hypot(z @ kinks[:, :-2].T - offsets, softness) - np.hypot(offsets, softness))


def kink_slopes(kinks: Floats, z: Floats) -> Floats:
    """The gradient of each kink's term at one point."""
    across = kinks[:, :-2] @ z - kinks[:, -2]
    return np.asarray((across / np.hypot(across, kinks[:, -1]))[:, None] * kinks[:, :-2])


def movable_terms(kinks: Floats, z: Floats) -> tuple[Floats, NDArray[np.int64]]:
    """The kinks' terms, then their derivatives by offset, log softness and normal; and the groups of all."""
    normals, softness = kinks[:, :-2], kinks[:, -1]
    along = z @ normals.T
    heights = np.hypot(along - kinks[:, -2], softness)
    sides = (along - kinks[:, -2]) / heights
    tilts = sides[:, :, None] * (z[:, None, :] - along[:, :, None] * normals)
    terms = np.hstack([kink_terms(kinks, z), -sides, softness**2 / heights, tilts.reshape(len(z), -1)])
    return terms, np.repeat([KINK, SHIFT, SOFTEN, TILT], [len(kinks)] * 3 + [normals.size])


def moved(kinks: Floats, coefficients: Floats) -> Floats:
    """A cautious Gauss-Newton step, from the coefficients found for `movable_terms`."""
    count = len(kinks)
    strengths, shifts, softenings, tilts = np.split(coefficients, [count, 2 * count, 3 * count])
    strengths = np.where(strengths == 0, np.inf, strengths)
    turns = tilts.reshape(count, -1) / strengths[:, None]
    turns /= np.maximum(np.linalg.norm(turns, axis=1, keepdims=True) / 0.3, 1)
    offsets = kinks[:, -2] + np.clip(shifts / strengths, -0.5, 0.5)
    softness = kinks[:, -1] * np.exp(np.clip(softenings / strengths, -0.7, 0.7))
    return normalised(np.column_stack([kinks[:, :-2] + turns, offsets, softness]))


def candidates(directions: Floats) -> Floats:
    """Kinks to try across each direction."""
    normals = normalised(np.pad(directions, [(0, 0), (0, 2)]))
    kinks = np.repeat(normals, len(_OFFSETS), axis=0)
    kinks[:, -2], kinks[:, -1] = np.tile(_OFFSETS, len(normals)), _FIRST_SOFTNESS
    return kinks
