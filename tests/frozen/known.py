"""Small problems with closed-form or published optima, and helpers to state more."""

import math

import numpy as np


def problem(minimize, variables, *subject_to, **tables):
    if isinstance(variables, str):
        variables = {name: {} for name in variables.split()}
    return {"minimize": minimize, "subject_to": list(subject_to), "variables": variables, **tables}


def with_data(content, **arrays):
    """The problem with a [data] entry for each array, and the columns that hold them."""
    data, columns = {}, {}
    for name, array in arrays.items():
        data[name] = name if array.ndim == 1 else [f"{name}{at}" for at in range(array.shape[1])]
        columns |= dict(zip(np.atleast_1d(data[name]).tolist(), np.atleast_2d(array.T), strict=True))
    return content | {"data": data}, columns


CONVEX = {
    "disc": (problem("x + y", "x y", "x**2 + y**2 <= 2"), -2.0),
    "plane": (problem("sum(v**2)", {"v": {"size": 3, "start": 5}}, "dot([1, 2, 3], v) == 14"), 14.0),
    "linear": (
        problem(
            "-3*x - 5*y", {"x": {"lower": 0, "upper": 4}, "y": {"lower": 0}}, "y <= 6", "3*x + 2*y <= 18"
        ),
        -36.0,
    ),
    "exponential": (
        problem("-x", {"x": {"lower": 0}, "y": {}, "z": {"upper": 10}}, "y >= exp(x)", "z >= exp(y)"),
        -math.log(math.log(10)),
    ),
    "kinked": (problem("max(abs(v - [1, 2, 6]))", {"v": {"size": 3}}, "sum(v) == 0"), 3.0),
}
