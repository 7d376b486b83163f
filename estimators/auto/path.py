"""The last few exact optima along the stream, whose steps show how uncertain the newest is."""

import numpy as np

from quasigrad.problem.native.primitives import at, copy, kernel
from quasigrad.problem.native.struct import Floats, Struct

WAYPOINTS = 11  # they span a tenfold growth of the stream, so even the shortest leg is a fair part of it


class Path(Struct):
    size: int
    count: int
    records: Floats  # at each waypoint, oldest first
    points: Floats

    SAVED = ("count", "records", "points")


def new_path(size: int) -> Path:
    return Path(size=size, records=np.zeros(WAYPOINTS), points=np.zeros((WAYPOINTS, size)))


@kernel
def mark_waypoint(path: Path, records: int, x: Floats) -> None:
    if path.count == WAYPOINTS:
        path.count -= 1
        for index in range(path.count):
            path.records[index] = path.records[index + 1]
            copy(at(path.points, (index + 1) * path.size), at(path.points, index * path.size), path.size)
    path.records[path.count] = records
    copy(x, at(path.points, path.count * path.size), path.size)
    path.count += 1
