"""What a caller hands to `Client.send`, cut into messages that fit the daemon's limit."""

import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import orjson

from quasigrad.problem.errors import DataError
from quasigrad.services.daemon.limits import MOST_MESSAGE_BYTES
from quasigrad.stream.journal_records import Rows, encode_block

# A request's own fields, and the frames that follow it.
Batch = tuple[dict[str, Any], list[bytes]]

_MOST_BYTES = MOST_MESSAGE_BYTES - 1024  # Leaves room for the request around the records.
_BLOCK_BYTES = 2**20


def to_json(value: Any) -> bytes:
    """JSON for plain data, NumPy values and any mapping. NaN and infinities become null."""
    try:
        return orjson.dumps(value, default=_plain)
    except orjson.JSONEncodeError as error:
        raise DataError(f"cannot be sent as JSON: {error}") from None


def exact_json(value: Any) -> orjson.Fragment:
    """As `to_json`, but with NaN and Infinity spelled out, since in an update null would lift a bound."""
    try:
        return orjson.Fragment(json.dumps(value, default=_plain))
    except (TypeError, ValueError) as error:
        raise DataError(f"cannot be sent as JSON: {error}") from None


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"{type(value).__name__} is not plain data")


def batches(
    records: Any, columns: Sequence[str] | None, labels: Mapping[str, Sequence[Any]] | None
) -> list[Batch]:
    """Every message at once, so that nothing is sent of records that cannot all be sent."""
    if columns is not None:
        try:
            rows = np.asarray(records, np.float64)
        except (TypeError, ValueError) as error:
            raise DataError(f"with `columns`, the records must be a 2-D array of numbers: {error}") from None
        if rows.ndim != 2 or rows.shape[1] != len(columns) or not len(columns):
            raise DataError(f"expected rows of {len(columns)} columns, not an array of shape {rows.shape}")
        listed = {name: list(values) for name, values in (labels or {}).items()}
        if any(len(values) != len(rows) for values in listed.values()):
            raise DataError(f"each list in `labels` needs a value for each of the {len(rows)} rows")
        return list(_blocks(rows, columns, orjson.loads(to_json(listed))))
    if isinstance(records, Mapping):
        return list(_lists([records]))
    if isinstance(records, list | tuple):
        return list(_lists(records))
    raise DataError(
        f"cannot send a {type(records).__name__}: give a record, a list of them, or an array with `columns`"
    )


def _blocks(rows: Rows, columns: Sequence[str], labels: dict[str, list[Any]]) -> Iterator[Batch]:
    most = max(1, _BLOCK_BYTES // (8 * len(columns) + 64 * len(labels)))
    for start in range(0, len(rows), most):
        part = slice(start, start + most)
        yield {}, [encode_block(rows[part], columns, {name: labels[name][part] for name in labels})]


def _lists(records: Sequence[Any]) -> Iterator[Batch]:
    text = to_json(records)
    if len(text) <= _MOST_BYTES:
        yield {"records": orjson.Fragment(text)}, []
    elif len(records) == 1:
        raise DataError(f"a record of {len(text):,} bytes is over the limit of {MOST_MESSAGE_BYTES:,}")
    else:
        yield from _lists(records[: len(records) // 2])
        yield from _lists(records[len(records) // 2 :])
