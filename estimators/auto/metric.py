"""The metric: a factor J, with J J' the inverse curvature, and its BFGS update."""

import math

from quasigrad.problem.native.primitives import at, axpy, clip, dot, fill, finite, kernel
from quasigrad.problem.native.struct import Floats, Struct

LEAST_CURVATURE = 0.1  # Powell's damping: one update flattens the metric by no more than this
_MOST_STIFFENING = 1e3  # of a guessed metric as a whole, at its first update
_LEAST_PIVOT = 1e-13  # as a share of its diagonal entry: less is rounding


class Metric(Struct):
    size: int
    factor: Floats
    guessed: int  # whether its overall size is a guess, which the next update corrects

    SAVED = ("factor", "guessed")


@kernel
def factor_row(metric: Metric, variable: int) -> Floats:
    return at(metric.factor, variable * metric.size)  # type: ignore[no-any-return]


@kernel
def factorise(metric: Metric, matrix: Floats, full: bool) -> None:
    """From the lower triangle of the curvature, or from its diagonal. Cholesky's factor overwrites it."""
    size = metric.size
    for i in range(size):
        row = at(matrix, i * size)
        for j in range(i if full else 0):
            other = at(matrix, j * size)
            row[j] = (row[j] - dot(row, other, j)) / other[j]
        row[i] = math.sqrt(max(row[i] - dot(row, row, i if full else 0), _LEAST_PIVOT * row[i]))
    for k in range(size):
        inverse = factor_row(metric, k)
        fill(inverse, 0.0, size)
        inverse[k] = 1.0 / matrix[k * size + k]
        for i in range(k + 1, size if full else 0):
            row = at(matrix, i * size)
            inverse[i] = -dot(at(row, k), at(inverse, k), i - k) / row[i]


@kernel
def whiten(metric: Metric, gradient: Floats, out: Floats) -> int:
    """J' gradient: the gradient where the metric is the identity. Returns the vector products taken."""
    products = 0
    fill(out, 0.0, metric.size)
    for k in range(metric.size):
        if gradient[k] != 0:
            axpy(gradient[k], factor_row(metric, k), out, metric.size)
            products += 1
    return products


@kernel
def update_metric(metric: Metric, u: Floats, step: Floats, turn: Floats) -> None:
    """Learn that the whitened gradient changes by `turn`, which is overwritten, over the step J u."""
    size = metric.size
    square = dot(u, u, size)
    curvature = dot(u, turn, size) / square
    if not (finite(curvature) and finite(dot(turn, turn, size))):
        return
    unit = clip(curvature, LEAST_CURVATURE, _MOST_STIFFENING) if metric.guessed else 1.0
    metric.guessed = 0
    blend = 1.0 if curvature >= LEAST_CURVATURE else (1 - LEAST_CURVATURE) / (1 - curvature)
    damped, shrink = max(curvature, LEAST_CURVATURE), 1.0 / math.sqrt(unit)
    for k in range(size):
        change = blend * turn[k] + (1 - blend) * u[k]
        turn[k] = (u[k] * math.sqrt(unit / damped) - change / damped) / square
    for k in range(size):
        row = factor_row(metric, k)
        axpy(step[k], turn, row, size)
        for other in range(size if shrink != 1 else 0):
            row[other] *= shrink
