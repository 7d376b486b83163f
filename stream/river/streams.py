"""River's data sets and streams as records."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from quasigrad.problem.errors import DataError


def river_records(stream: Iterable[tuple[Any, ...]], target: str = "y") -> Iterator[dict[str, Any]]:
    """Each `(x, y)` of a River stream as one record, with `y` in the column `target`.

    Feature names become text, so feature 0 is the column "0". Several targets keep their own names.
    """
    for sample in stream:
        if not (isinstance(sample, tuple | list) and len(sample) >= 2 and isinstance(sample[0], Mapping)):
            raise DataError(f"a River stream yields pairs of a dict and a target, not {sample!r:.60}.")
        record, y = {str(name): value for name, value in sample[0].items()}, sample[1]
        for name, value in y.items() if isinstance(y, Mapping) else () if y is None else [(target, y)]:
            if str(name) in record:
                raise DataError(f"{name!r} names both a feature and the target. Choose another `target`.")
            record[str(name)] = value
        yield record
