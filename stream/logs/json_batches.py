"""JSON that holds many records in one value: an array, a list in each message, or a list for each column."""

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import orjson

from quasigrad.stream.logs.batch import Request
from quasigrad.stream.logs.blocks import MOST_LINE_BYTES, Block
from quasigrad.stream.logs.json_keys import MOST_DEPTH, leaves, parse_message
from quasigrad.stream.logs.names import is_time_name, places

_ITEMS_SURVEYED = 100
_GAP = r"(?:\s|(?://|#|```).*+)*+"  # space, comments, and the fence of a pasted block


class _Batch(NamedTuple):
    """Where a message keeps its records, and whether the problem's names for their keys begin with that."""

    path: tuple[str, ...]
    by_column: bool
    prefixed: bool = False


def is_json_document(text: bytes) -> bool:
    """Whether the log is an array of objects, or objects that are spread over lines."""
    gap, spread = _GAP.encode(), rb'\{[ \t]*\n\s*"'
    if not re.match(gap + spread, text):
        return bool(re.match(gap + rb"\[\s*\{", text))
    # One such object may also be the settings above a table, or above a record a line.
    end = text.find(b"\n}")
    return end < 0 or bool(re.compile(rb"%b(%b|\Z)" % (gap, spread)).match(text, end + 2))


def document_as_lines(blocks: Iterable[Block], request: Request) -> Iterator[Block]:
    """Such values, which have to be read whole, as a line for each object."""
    whole = b""
    for block in blocks:
        whole += block.text
        if len(whole) > MOST_LINE_BYTES:
            raise request.error(
                f"a JSON array or document may hold {MOST_LINE_BYTES >> 20} MB at most. "
                "Write a record a line, as jq -c '.[]' does."
            )
    text, gap, decoder = whole.decode(), re.compile(_GAP), json.JSONDecoder()
    items: list[Any] = []
    end = 0
    try:
        while (start := gap.match(text, end).end()) < len(text):  # type: ignore[union-attr]
            value, end = decoder.raw_decode(text, start)
            items += value if isinstance(value, list) else [value]
    except json.JSONDecodeError as error:
        raise request.error(f"this is not valid JSON: {error.msg}.", error.lineno) from None
    except (RecursionError, ValueError):
        raise request.error("this JSON is nested too deeply, or has a number with too many digits.") from None
    yield Block("\n".join(map(json.dumps, items)).encode(), last=True)


class Unbatcher:
    """Opens up messages that are batches of records, if the log's first message is one."""

    def __init__(self, first: str, request: Request) -> None:
        self._batch = _batch_in(parse_message(first), request)

    def __bool__(self) -> bool:
        return self._batch is not None

    def records(self, message: str) -> list[str]:
        """A line of JSON for each record, which also has the keys that stood round the batch."""
        assert self._batch is not None
        try:
            return list(map(bytes.decode, map(orjson.dumps, _records(parse_message(message), self._batch))))
        except (KeyError, TypeError, ValueError):  # a message of another kind, or a broken one
            return [message]


def _records(message: Any, batch: _Batch) -> Iterator[dict[str, Any]]:
    *outer, last = ("", *batch.path)
    holder = root = {"": message}
    for key in outer:
        holder[key] = dict(holder[key])
        holder = holder[key]
    inner = holder.pop(last)
    if batch.by_column:
        lists = {key: value for key, value in dict(inner).items() if isinstance(value, list)}
        holder[last] = {key: value for key, value in inner.items() if key not in lists}
        inner = [dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)]
    if batch.prefixed:
        prefix = "".join(f"{key}." for key in batch.path)
        inner = [{prefix + key: value for key, value in dict(item).items()} for item in inner]
    return map(root[""].__or__, map(dict, inner))


def _batches(value: Any, path: tuple[str, ...]) -> Iterator[tuple[int, _Batch]]:
    """Each place that could hold the records, with how many it would hold."""
    if isinstance(value, list) and value and all(isinstance(item, dict) for item in value):
        yield len(value), _Batch(path, by_column=False)
    elif isinstance(value, dict) and len(path) < MOST_DEPTH:
        lengths = [len(inner) for inner in value.values() if isinstance(inner, list)]
        if len(lengths) > 1 and len(set(lengths)) == 1:
            yield lengths[0], _Batch(path, by_column=True)
        for key, inner in value.items():
            yield from _batches(inner, (*path, key))


def _batch_in(message: Any, request: Request) -> _Batch | None:
    found = sorted(_batches(message, ()), key=lambda each: -each[0]) if isinstance(message, dict) else []
    if not found:
        return None
    wanted, own = request.all_names(request.columns or ()), _names([message])
    for count, batch in found:
        if request.columns is None:
            # A list of a device's sensors is part of one record. Records have times, or fill their message.
            names = set(_names(_records(message, batch))) - set(own)
            beside = [value for name, _, value in leaves(message) if "[" not in name]
            alone = not batch.by_column and not any(isinstance(value, int | float) for value in beside)
            if any(map(is_time_name, names)) or (alone and count > 1):
                return batch
            continue
        for way in (batch, batch._replace(prefixed=True)):
            if _found(wanted, _names(_records(message, way))) > _found(wanted, own):
                return way
    return None


def _names(records: Iterable[Any]) -> list[str]:
    surveyed = (record for _, record in zip(range(_ITEMS_SURVEYED), records, strict=False))
    return list({name: None for record in surveyed for name, _, _ in leaves(record)})


def _found(wanted: Sequence[str], names: Sequence[str]) -> int:
    return sum(map(bool, places(wanted, names)))
