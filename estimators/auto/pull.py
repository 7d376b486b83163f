"""The pull toward the start, which holds the variables that the records do not determine yet.

It adds to F_k the negative log-density of a Student's t prior, over k. So it is a ridge near the start, but
firm evidence can take a variable any distance away. `prior.py` sets its numbers.
"""

import math

import numpy as np

from quasigrad.problem.native.primitives import at, axpy, dot, kernel
from quasigrad.problem.native.struct import Floats, Struct

# Of the t distribution: going e times as far costs as much as this many records' noise.
DEGREES_OF_FREEDOM = 4.0


class Pull(Struct):
    size: int
    centre: Floats
    fading: float  # 1 / k
    stiffness: Floats  # each variable's curvature at the centre, when k is 1
    precisions: Floats  # the inverse square of the distance at which its tail begins
    directions: int  # a log-odds is also held on average, by a plain ridge along its mean gradient
    normals: Floats
    normal_stiffness: Floats

    SAVED = ("centre", "fading", "stiffness", "precisions", "normals", "normal_stiffness")


def new_pull(size: int, directions: int) -> Pull:
    return Pull(
        size=size,
        centre=np.zeros(size),
        stiffness=np.zeros(size),
        precisions=np.zeros(size),
        directions=directions,
        normals=np.zeros((directions, size)),
        normal_stiffness=np.zeros(directions),
    )


@kernel
def pull_curvature(pull: Pull, x: Floats, variable: int) -> float:
    """That of the ridge which has the pull's slope at x."""
    distance = x[variable] - pull.centre[variable]
    tail = pull.precisions[variable] * distance * distance / DEGREES_OF_FREEDOM
    return float(pull.fading * pull.stiffness[variable] / (1 + tail))


@kernel
def add_pull(pull: Pull, x: Floats, gradient: Floats) -> float:
    """Add the pull's slopes at x to the gradient, and return its value."""
    value = 0.0
    for k in range(pull.size):
        if pull.stiffness[k] > 0:
            distance, precision = x[k] - pull.centre[k], pull.precisions[k] / DEGREES_OF_FREEDOM
            gradient[k] += pull_curvature(pull, x, k) * distance
            value += pull.stiffness[k] / precision * math.log1p(precision * distance * distance)
    for index in range(pull.directions):
        normal, stiffness = at(pull.normals, index * pull.size), pull.normal_stiffness[index]
        distance = dot(normal, x, pull.size) - dot(normal, pull.centre, pull.size)
        axpy(pull.fading * stiffness * distance, normal, gradient, pull.size)
        value += stiffness * distance * distance
    return float(0.5 * pull.fading * value)
