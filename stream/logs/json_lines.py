"""JSON Lines, with nested keys and with other messages in between."""

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import orjson
import polars as pl

from quasigrad.stream.logs.batch import Batch, Indices, Request, clean_keys
from quasigrad.stream.logs.blocks import MOST_LINE_BYTES, Block
from quasigrad.stream.logs.names import folded, locate, places, usable_names
from quasigrad.stream.logs.numbers import NumberReader, looks_numeric

MOST_DEPTH = 16
MOST_KEYS = 100_000
_MESSAGES_SURVEYED = 1000

KeyPath = tuple[str | int, ...]


def is_json_array(text: bytes) -> bool:
    return bool(re.match(rb"\s*\[\s*\{", text))


def opens_object(line: bytes) -> bool:
    return bool(re.match(rb'\s*\{\s*("|\}|$)', line))


def array_as_lines(blocks: Iterable[Block], request: Request) -> Iterator[Block]:
    """One JSON array, which has to be read whole, as a line for each of its items."""
    whole = b""
    for block in blocks:
        whole += block.text
        if len(whole) > MOST_LINE_BYTES:
            raise request.error(
                f"a JSON array may hold {MOST_LINE_BYTES >> 20} MB at most. "
                "Write a record a line, as jq -c '.[]' does."
            )
    try:
        items = json.loads(whole)
    except json.JSONDecodeError as error:
        raise request.error(f"this is not valid JSON: {error.msg}.", error.lineno) from None
    except (RecursionError, ValueError):
        raise request.error("this JSON is nested too deeply, or has a number with too many digits.") from None
    yield Block("\n".join(map(json.dumps, items)).encode(), last=True)


def read_json_lines(blocks: Iterable[Block], request: Request) -> Iterator[Batch]:
    """A record for each object. Text that is no object is passed over."""
    keys, numbers = _Keys(request), NumberReader(request)
    first_line, objects = 1, 0
    for text, _ in blocks:
        lines = (
            pl.Series([text.decode()])
            .str.split("\n")
            .explode()
            .str.strip_chars(" \t\0\x1e")
            .str.strip_suffix(",")
        )
        is_object = lines.str.starts_with("{")
        numbered = is_object.arg_true().to_numpy().astype(np.intp) + first_line
        if len(other := (~is_object & (lines != "")).arg_true()):
            request.note(
                "not JSON", "this is no JSON object, so it is passed over.", first_line + other[0], len(other)
            )
        first_line += len(lines) - 1
        if len(numbered):
            objects += len(numbered)
            yield _batch(lines.filter(is_object), numbered, keys, numbers, request)
    if not objects or not keys.names:
        raise request.error("no line holds a whole JSON object with values in it. Write one object a line.")
    locate(request.with_key(request.columns or ()), keys.names, request)


class _Keys:
    """The keys seen so far, each under a name such as `motor.speed` or `axes[0]`."""

    def __init__(self, request: Request) -> None:
        self._request = request
        self._paths: dict[str, KeyPath] = {}
        self._numeric: set[str] = set()
        self._chosen: dict[str, KeyPath] = {}

    @property
    def names(self) -> list[str]:
        return list(self._paths)

    def resolve(self, messages: pl.Series) -> tuple[tuple[str, ...], list[KeyPath | None]]:
        """The columns to read, and the paths to them and to the key; None for those yet to appear."""
        request, columns = self._request, self._request.columns
        if columns is None or not self._paths:
            self._survey(messages)
        if columns is None:
            columns = usable_names(self.names, [name in self._numeric for name in self._paths], request)
        wanted = request.with_key(columns)
        if any(name not in self._chosen for name in wanted):
            unseen = [
                name for name, where in zip(wanted, places(wanted, self.names), strict=True) if not where
            ]
            # Only messages that mention a name need a closer look.
            for word in {
                max(re.findall("[a-z0-9_]+", folded(name).rpartition(".")[2]), key=len, default="")
                for name in unseen
            }:
                self._survey(messages.filter(messages.str.contains(f"(?i){word}")))
            names = self.names
            seen = [name for name, where in zip(wanted, places(wanted, names), strict=True) if where]
            for name, place in zip(seen, locate(seen, names, request), strict=True):
                self._chosen.setdefault(name, self._paths[names[place]])
        return columns, [self._chosen.get(name) for name in wanted]

    def _survey(self, messages: pl.Series) -> None:
        for message in messages.head(_MESSAGES_SURVEYED):
            for name, path, value in _leaves(_parsed(message), "", ()):
                if len(self._paths) < MOST_KEYS:
                    self._paths.setdefault(name, path)
                    if name not in self._numeric and looks_numeric(str(value)):
                        self._numeric.add(name)


def _leaves(value: Any, name: str, path: KeyPath) -> Iterator[tuple[str, KeyPath, Any]]:
    if len(path) > MOST_DEPTH:
        return
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from _leaves(inner, f"{name}.{key.strip()}" if path else key.strip(), (*path, key))
    elif isinstance(value, list):
        for index, inner in enumerate(value):
            yield from _leaves(inner, f"{name}[{index}]", (*path, index))
    elif path:
        yield name, path, value


def _parsed(message: str) -> Any:
    """The message's object, or None if it is not valid."""
    try:
        return orjson.loads(message)
    except orjson.JSONDecodeError:
        try:
            # Python's own writer emits NaN and Infinity, which only its own reader takes.
            return json.loads(message)
        except (ValueError, RecursionError):
            return None


def _batch(
    messages: pl.Series, lines: Indices, keys: _Keys, numbers: NumberReader, request: Request
) -> Batch:
    columns, paths = keys.resolve(messages)
    types: list[pl.DataType] = [
        pl.Float64() if place < len(columns) else pl.String() for place in range(len(paths))
    ]
    cells = _extracted(messages, paths, types)
    if cells is not None:
        rows = np.empty((len(messages), len(columns)))
        for place, column in enumerate(cells[: len(columns)]):
            rows[:, place] = column.to_numpy()
        rows = numbers.accept(rows, columns)
    else:
        values = _walked(messages, paths, lines, request)
        cells = [
            pl.Series([_as_text(value) for value in column], dtype=pl.String)
            for column in values[len(columns) :]
        ]
        rows = _mixed_rows(values[: len(columns)], columns, lines, numbers)
    return Batch(columns, rows, None if request.key is None else clean_keys(cells[-1]))


def _extracted(
    messages: pl.Series, paths: Sequence[KeyPath | None], types: Sequence[pl.DataType]
) -> list[pl.Series] | None:
    """The fast path: None unless every message is valid and every wanted value has the expected type."""
    tree: dict[str | int, Any] = {}
    chosen = []
    for place, (path, leaf) in enumerate(zip(paths, types, strict=True)):
        if path is None:
            chosen.append(pl.repeat(None, len(messages), dtype=leaf).alias(str(place)))
            continue
        branch, value = tree, pl.col("message")
        for depth, step in enumerate(path, start=1):
            value = (
                value.list.get(step, null_on_oob=True) if isinstance(step, int) else value.struct.field(step)
            )
            # The items of a list share one type.
            branch = branch.setdefault(
                0 if isinstance(step, int) else step, {} if depth < len(path) else leaf
            )
            if (not isinstance(branch, dict) if depth < len(path) else branch != leaf) or str(step)[
                :1
            ] in "^*":
                return None
        chosen.append(value.alias(str(place)))
    if not tree:
        return None
    try:
        schema = {str(key): _data_type(inner) for key, inner in tree.items()}
        frame = pl.read_ndjson(messages.str.join("\n").item().encode(), schema=schema)
        cells = frame.select(pl.struct(pl.all()).alias("message")).select(chosen).get_columns()
    except pl.exceptions.PolarsError:
        return None
    return cells if frame.height == len(messages) else None


def _data_type(tree: Any) -> Any:
    if not isinstance(tree, dict):
        return tree
    return (
        pl.List(_data_type(tree[0])) if 0 in tree else pl.Struct({key: _data_type(tree[key]) for key in tree})
    )


def _walked(
    messages: pl.Series, paths: Sequence[KeyPath | None], lines: Indices, request: Request
) -> list[list[Any]]:
    """For each path, what each message holds there."""
    objects = [_parsed(message) for message in messages]
    if broken := [index for index, found in enumerate(objects) if found is None]:
        request.note(
            "bad JSON", "this is not valid JSON, so it is skipped.", int(lines[broken[0]]), len(broken)
        )
    columns = []
    for path in paths:
        values = objects if path else [None] * len(objects)
        for step in path or ():
            if isinstance(step, str):
                values = [value.get(step) if isinstance(value, dict) else None for value in values]
            else:
                values = [
                    value[step] if isinstance(value, list) and step < len(value) else None for value in values
                ]
        columns.append(values)
    return columns


def _as_text(value: Any) -> str | None:
    if isinstance(value, str):
        return value.encode(errors="replace").decode()
    return None if value is None else "[...]" if isinstance(value, dict | list) else json.dumps(value)


def _mixed_rows(
    values: Sequence[Sequence[Any]], columns: Sequence[str], lines: Indices, numbers: NumberReader
) -> Any:
    """Rows from JSON's own numbers, which no decimal mark affects, and from text."""

    def is_number(value: Any) -> bool:
        return type(value) is float or (type(value) is int and abs(value) < 1e300)

    typed = np.array(
        [[value if is_number(value) else np.nan for value in column] for column in values], np.float64
    )
    typed = numbers.accept(np.ascontiguousarray(typed.reshape(len(columns), len(lines)).T), columns)
    text = [
        pl.Series([None if is_number(value) else _as_text(value) for value in column], dtype=pl.String)
        for column in values
    ]
    return np.where(np.isnan(typed), numbers.read(text, columns, lines), typed)
