"""What `init` finds in a log: its numbers, its text, its times, and whether it has one reading a row."""

import dataclasses
import os
import re
from contextlib import closing
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import polars as pl

from quasigrad.problem.durations import seconds
from quasigrad.problem.errors import DataError
from quasigrad.problem.log_format import LogFormat
from quasigrad.stream.logs.batch import Batch, Notes, Request, Rows, clean_keys
from quasigrad.stream.logs.names import is_time_name, value_place
from quasigrad.stream.logs.numbers import NumberReader
from quasigrad.stream.logs.reader import read_batches
from quasigrad.stream.logs.source import log_name
from quasigrad.stream.readings.cells import as_text
from quasigrad.stream.readings.time_fields import Order
from quasigrad.stream.readings.time_patterns import pattern_like
from quasigrad.stream.readings.times import Count, TimeReader
from quasigrad.stream.readings.zones import SECOND

MOST_CELLS = 2**22
MOST_TAGS = 200
_MOST = 0.9  # of a column's cells, which leaves room for a few broken rows
_CELLS_TRIED = 20
_YEAR_2000 = 946_684_800 * SECOND
_TAG_NAME = re.compile(r"tag|entity|sensor|metric|field|topic|variable|param|channel|signal|point|name", re.I)
_DURATIONS = (
    "1s",
    "5s",
    "10s",
    "30s",
    "1min",
    "5min",
    "10min",
    "15min",
    "30min",
    "1h",
    "2h",
    "6h",
    "1d",
    "7d",
    "30d",
)


class Setting(NamedTuple):
    """A line for [stream], which is a comment unless it is `in_force`."""

    key: str
    value: str | list[str]
    remark: str = ""
    in_force: bool = True


@dataclass(frozen=True)
class Survey:
    columns: list[str]
    """The columns of numbers, or the tags that have numbers."""
    rows: Rows
    texts: dict[str, pl.Series]
    """The other columns or tags, apart from those that `settings` name."""
    first_rows: int | None
    """How many rows were read, unless that was all of them."""
    notes: list[str]
    settings: list[Setting] = field(default_factory=list)
    hold: str | None = None


def survey(log: str, log_format: LogFormat) -> Survey:
    found, cells = _sample(log, log_format)
    settings, times = _find_times(found, cells)
    if settings:
        named = settings[0].value
        found = _without(found, [named] if isinstance(named, str) else named)
    found = dataclasses.replace(found, settings=settings)
    if pair := _tag_and_value(found, times):
        request = Request(log_name(log), None, None, log_format, Notes())
        return _by_tag(found, *pair, cells[pair[1]], times, request)
    return found


def _sample(log: str, log_format: LogFormat) -> tuple[Survey, dict[str, pl.Series]]:
    """The log's first rows, and every column of them as text. A pipe may never end, so it gives one batch."""
    notes, parts, size, whole = Notes(), list[Batch](), 0, True
    with closing(read_batches([log], None, log_format, texts=None, notes=notes)) as batches:
        for batch in batches:
            if whole := size < MOST_CELLS:
                parts.append(batch)
                size += len(batch.rows) * len(batch.texts)
            if not (whole := whole and log != "-" and os.path.isfile(log)):
                break
    if not parts:
        raise DataError(f"{log_name(log)}: no column holds numbers.")
    columns = list({name: None for part in parts for name in part.columns})
    numbers = [dict(zip(part.columns, part.rows.T, strict=True)) for part in parts]
    rows = np.empty((sum(len(part.rows) for part in parts), len(columns)))
    for place, name in enumerate(columns):
        gaps = (np.full(len(part.rows), np.nan) for part in parts)
        rows[:, place] = np.concatenate([own.get(name, gap) for own, gap in zip(numbers, gaps, strict=True)])
    tables = [pl.DataFrame({name: as_text(part.texts[name]) for name in part.texts}) for part in parts]
    cells = {column.name: clean_keys(column) for column in pl.concat(tables, how="diagonal")}
    texts = {name: column for name, column in cells.items() if name not in columns}
    return Survey(columns, rows, texts, None if whole else len(rows), notes.messages()), cells


def _without(found: Survey, names: list[str]) -> Survey:
    kept = [place for place, name in enumerate(found.columns) if name not in names]
    texts = {name: cells for name, cells in found.texts.items() if name not in names}
    columns = [found.columns[place] for place in kept]
    return dataclasses.replace(found, columns=columns, rows=found.rows[:, kept], texts=texts)


def _find_times(found: Survey, cells: dict[str, pl.Series]) -> tuple[list[Setting], Rows | None]:
    """The settings for the first column, or pair of date and time of day, that holds times."""
    names = list(cells)
    for name, after in zip(names, [*names[1:], None], strict=False):
        is_number = name in found.columns
        if is_number and not (is_time_name(name) and len(found.columns) > 1):
            continue
        clocks = after in found.texts and cells[after].head(_CELLS_TRIED).str.contains(r"\d[:.]\d\d").any()
        for parts in [[name, str(after)]] * clocks + [[name]]:
            if timed := _time_settings(parts, [cells[part] for part in parts], is_number):
                return timed
    return [], None


def _time_settings(
    names: list[str], parts: list[pl.Series], is_number: bool
) -> tuple[list[Setting], Rows] | None:
    filled, reader = parts[0].is_not_null(), TimeReader()
    tried = reader.read([part.filter(filled).head(_CELLS_TRIED) for part in parts])
    if tried.doubt is None and not np.isfinite(tried.micros).any():
        return None
    # Small numbers count from the start of a test, and say nothing of the hour or the day.
    if reader.count == Count.UNIX and not (is_number and (tried.micros >= _YEAR_2000).any()):
        return None
    time = Setting(
        "time", names if len(names) > 1 else names[0], "gives formulas hour, weekday, month and time"
    )
    times = TimeReader().read(parts)
    if times.doubt is None:
        return (
            ([time], times.micros)
            if np.isfinite(times.micros).sum() >= _MOST * parts[0].count() > 0
            else None
        )
    example = " ".join(part[times.doubt.row] for part in parts)
    patterns = ["%s", "%Y%m%d%H"] if is_number else [pattern_like(example, order) for order in Order if order]
    readings = {pattern: TimeReader(pattern).read(parts).micros for pattern in patterns}
    counts = {pattern: np.isfinite(micros).sum() for pattern, micros in readings.items()}
    best = max(counts, key=counts.__getitem__)
    if counts[best] < _MOST * parts[0].count():
        return None
    if counts[best] > min(counts.values()):
        return [time, Setting("time_format", best)], readings[best]
    remarks = ("the times could be read in two ways: choose this", "or this")
    choices = [Setting("time_format", *each, in_force=False) for each in zip(patterns, remarks, strict=True)]
    return [time._replace(in_force=False), *choices], readings[best]


def _tag_and_value(found: Survey, times: Rows | None) -> tuple[str, str] | None:
    """The two columns of a log with one reading a row. Their names give them away, or times that repeat."""
    names = [*found.columns, *found.texts]
    varying = [
        name for name, column in zip(found.columns, found.rows.T, strict=True) if len(np.unique(column)) > 1
    ]
    place = value_place(names)
    if place is not None and set(varying) - {names[place]} and names[place] in found.texts:
        place = None  # a state beside measurements
    value = names[place] if place is not None else varying[0] if len(varying) == 1 else None
    repeats = times is not None and len(np.unique(times)) < _MOST * len(times)
    labels = [
        name
        for name, cells in found.texts.items()
        if name != value and 1 < cells.drop_nulls().n_unique() <= min(MOST_TAGS, len(cells) / 2)
    ]
    telling = [name for name in labels if _TAG_NAME.search(name)]
    tags = telling or (labels if repeats else [])
    return (tags[0], value) if tags and value is not None and (place is not None or repeats) else None


def _by_tag(
    found: Survey, tag: str, value: str, cells: pl.Series, times: Rows | None, request: Request
) -> Survey:
    """The log as a table with a column for each tag, in periods unless the tags share their times."""
    readings, texts, tags = {}, {}, found.texts[tag]
    for name in tags.drop_nulls().unique(maintain_order=True):
        own = np.flatnonzero((tags == name).fill_null(False).to_numpy())
        numbers = NumberReader(request).read([cells[own]], [name], own + 1)[:, 0]
        when = np.arange(len(own), dtype=float) if times is None else times[own]
        if 2 * np.isfinite(numbers).sum() >= len(own):
            readings[name] = when[np.isfinite(when)], numbers[np.isfinite(when)]
        else:
            texts[name] = cells[own]
    if not readings:
        return found
    settings = [
        Setting("tag", tag, "the log has one reading a row, so [data] names tags"),
        Setting("value", value),
    ]
    instants, hold = np.unique(np.concatenate([when for when, _ in readings.values()])), None
    timed = bool(found.settings) and found.settings[0].in_force
    length = 1.0
    if timed and min(len(when) for when, _ in readings.values()) < _MOST * len(instants):
        gaps = [np.diff(np.unique(when)) / SECOND for when, _ in readings.values()]
        usual = [float(np.median(gap)) for gap in gaps if len(gap)]
        every = _duration(float(np.median(usual)) if usual else 0.0)
        hold = _duration(max([2 * seconds(every), *(gap.max() for gap in gaps if len(gap))]))
        settings.append(Setting("every", every, "readings are gathered into a record for each period"))
        length = seconds(every) * SECOND
    periods = np.unique(instants // length)
    rows = np.full((len(periods), len(readings)), np.nan)
    for place, (when, numbers) in enumerate(readings.values()):
        rows[np.searchsorted(periods, when // length), place] = numbers
        if hold:
            rows[:, place] = pl.Series(rows[:, place], nan_to_null=True).fill_null(strategy="forward")
    others = _without(found, [tag, value])
    left_out = [f"the column {name!r} is left out." for name in (*others.columns, *others.texts)]
    notes = [*left_out, *(note for note in found.notes if f"column {value!r}" not in note)]
    return Survey(list(readings), rows, texts, found.first_rows, notes, [*found.settings, *settings], hold)


def _duration(least: float) -> str:
    return next((each for each in _DURATIONS if seconds(each) >= least), _DURATIONS[-1])
