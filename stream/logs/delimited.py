"""CSV and its relatives.

Polars parses each block straight to floats if it can, and to text for `NumberReader` if it cannot. Either
way the few rows that look unlike records are then judged one by one, so both ways give the same answer.
"""

import enum
import re
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import polars as pl

from quasigrad.stream.logs.batch import Batch, Indices, Mask, Request, as_rows, clean_keys
from quasigrad.stream.logs.blocks import Block
from quasigrad.stream.logs.header import COMMENT, SAMPLE_ROWS, filled_width, starts_like_data
from quasigrad.stream.logs.layout import Layout, with_unnamed
from quasigrad.stream.logs.names import folded, locate, places
from quasigrad.stream.logs.numbers import NumberReader, looks_numeric
from quasigrad.stream.logs.records import Records, scan, split_cells

_SUMMARY = re.compile(
    r"((grand |sub-?)?totals?|sum|summe|gesamt|average|avg|mean|median|min(imum)?|max(imum)?):?",
    re.IGNORECASE,
)
_SUMMARY_ROWS = 5


def _byte_set(members: bytes) -> Mask:
    return np.isin(np.arange(256), list(members))


_STARTS_A_NUMBER = _byte_set(b"0123456789+-.")
_STARTS_A_COMMENT = _byte_set(b"#/%`")


class _Row(enum.Enum):
    RECORD = enum.auto()
    BROKEN = enum.auto()
    NO_RECORD = enum.auto()
    NEW_HEADER = enum.auto()


def read_delimited(blocks: Iterable[Block], layout: Layout, request: Request) -> Iterator[Batch]:
    """The records of a table, from blocks that begin at the top of the log."""
    table = _Table(layout, request)
    rest, to_skip = b"", layout.lines_before_data
    for text, last in blocks:
        if to_skip:
            *skipped, text = text.split(b"\n", to_skip)
            to_skip -= len(skipped)
            if to_skip:
                continue
        text = rest + text
        unended = bool(text) and not text.endswith(b"\n")
        records, rest = scan(text + b"\n" if unended else text, layout.delimiter, last)
        yield from table.read(records, last, unended)


class _Table:
    """A table being read. Its columns may move, where logs were joined end to end."""

    def __init__(self, layout: Layout, request: Request) -> None:
        self._layout, self._request = layout, request
        self._numbers = NumberReader(request, layout.delimiter)
        self._wanted = request.with_key(layout.columns)
        self._line = layout.lines_before_data + 1
        self._preamble = {frozenset(row) - {""} for row in layout.preamble}
        self._preamble_labels = {row[0] for row in layout.preamble if not starts_like_data(row)} - {""}
        self._head_words = [cell.lower() for row in layout.preamble for cell in row]
        self._set_names(layout.names, layout.header_line)

    def _set_names(self, names: Sequence[str], line: int) -> None:
        self._names = list(names)
        self._folded_names = {folded(name) for name in names} - {""}
        self._places = locate(self._wanted, names, self._request, line)
        self._number_places = self._places[: len(self._layout.columns)]
        self._least_width = len(names) - self._layout.omitted

    def read(self, records: Records, last: bool, unended: bool) -> Iterator[Batch]:
        while len(records.starts):
            lines = records.lines + self._line
            floats = self._as_floats(records)
            frame = self._parse(records, ()) if floats is None else floats
            kept, broken, header = self._sift(records, frame, lines, last, unended)
            sound = kept & ~broken
            batch = self._batch(frame, floats is not None, records, lines, kept, sound)
            if unended and header is None and sound[-1] and records.widths[-1] - 1 in self._number_places:
                remark = (
                    "the last line has no line end. If the log was cut there, its last number is incomplete."
                )
                self._request.note("unended", remark, int(lines[-1]))
            yield batch
            if header is None:
                self._line += records.line_count
                return
            line = records.line(header)
            self._set_names(self._header_cells(line), int(lines[header]))
            self._line = int(lines[header]) + line.count("\n") + 1
            records, _ = scan(records.text[records.ends[header] + 1 :], self._layout.delimiter, last=True)

    def _parse(
        self, records: Records, floats: Sequence[int], chosen: Sequence[int] | None = None
    ) -> pl.DataFrame:
        """A row for each record and a column for each chosen place: floats where asked, or else text."""
        delimiter = self._layout.delimiter
        schema = {str(place): pl.String() for place in range(len(self._names))} | {
            str(place): pl.Float64() for place in floats
        }
        # A header of our own keeps Polars from taking the width, or a compression, from the first row.
        frame = (
            pl.scan_csv(
                delimiter.join(schema).encode() + b"\n" + records.text,
                schema=schema,
                separator=delimiter,
                decimal_comma=bool(floats) and self._numbers.mark == ",",
                truncate_ragged_lines=True,
            )
            .select(map(str, dict.fromkeys(chosen or self._places or (0,))))
            .collect()
        )
        if frame.height != len(records.starts):
            raise self._request.error(
                "the rows from here on cannot be told apart. Check their quotes.", self._line
            )
        return frame

    def _as_floats(self, records: Records) -> pl.DataFrame | None:
        """The fast path: None unless every wanted cell is empty or a number that can be read only one way."""
        mark, commas_delimit = self._numbers.mark, self._layout.delimiter == ","
        points_are_decimal = mark == "." or (mark is None and commas_delimit)
        if (mark == "," and commas_delimit) or (not points_are_decimal and b"." in records.text):
            return None
        key_is_a_column = self._request.key is not None and self._places[-1] in self._number_places
        # A repeated header would pass for a record if the wanted names were all numbers.
        if key_is_a_column or all(map(looks_numeric, self._layout.columns)):
            return None
        try:
            return self._parse(records, self._number_places)
        except pl.exceptions.ComputeError:
            return None

    def _sift(
        self, records: Records, frame: pl.DataFrame, lines: Indices, last: bool, unended: bool
    ) -> tuple[Mask, Mask, int | None]:
        """Which rows are records, which of those are broken, and where a new header cuts the block short."""
        kept = records.ends - records.starts >= records.widths
        broken = np.zeros_like(kept)
        doubtful = self._doubtful(records, frame)
        end = len(kept) - _SUMMARY_ROWS if last else len(kept)
        doubtful[max(end, 0) :] = True
        for index in np.flatnonzero(doubtful & kept).tolist():
            cut = unended and index == len(kept) - 1
            verdict = self._judge(records.line(index), int(lines[index]), index >= end, cut)
            if verdict is _Row.NEW_HEADER:
                kept[index:] = False
                return kept, broken, index
            kept[index], broken[index] = verdict is not _Row.NO_RECORD, verdict is _Row.BROKEN
        return kept, broken, None

    def _doubtful(self, records: Records, frame: pl.DataFrame) -> Mask:
        """The rows that need a closer look. In a clean log there are none."""
        layout = self._layout
        # One delimiter too many, at the very end, is only an empty cell.
        trailing = np.frombuffer(records.text, np.uint8)[records.ends - 1] == ord(layout.delimiter)
        doubtful: Mask = (records.widths < self._least_width) | (records.widths - trailing > len(self._names))
        first, second = records.leading_bytes(layout.delimiter)
        if layout.side_labels is None:
            doubtful |= ~_STARTS_A_NUMBER[first] & ~((first == ord("N")) & (second == ord("A")))
        else:
            doubtful |= (first <= ord(" ")) | (_STARTS_A_COMMENT[first] & layout.has_comments)
        columns = [frame[str(place)].alias("") for place in self._number_places]
        if columns and columns[0].dtype == pl.String:
            text = pl.concat(columns)
            words = text.str.contains(r"^\s*[^-+.,\d\s]|^-$").arg_true()
            # A word that keeps coming, such as ERR, needs only one look, unless it is from the log's head.
            spelled = text.gather(words).str.strip_chars().str.to_lowercase()
            new = spelled.is_first_distinct() & (layout.side_labels is not None)
            words = words.filter(new | spelled.is_in(self._head_words))
            doubtful[words.to_numpy() % len(doubtful)] = True
            if numeric_names := [name for name in self._names if starts_like_data([name])]:
                doubtful[text.is_in(numeric_names).arg_true().to_numpy() % len(doubtful)] = True
        return doubtful

    def _header_cells(self, line: str) -> list[str]:
        delimiter, comment = self._layout.delimiter, COMMENT.match(line)
        cells = split_cells(line, delimiter)
        if comment and folded(cells[0]) not in self._folded_names:
            cells = split_cells(line[comment.end() :], delimiter)
        return with_unnamed(cells, self._layout.unnamed)

    def _judge(self, line: str, number: int, near_end: bool, cut: bool) -> _Row:
        layout = self._layout
        cells = split_cells(line.strip("\0"), layout.delimiter)
        if not any(cells):
            return _Row.RECORD if line == '""' else _Row.NO_RECORD
        comment = layout.has_comments and COMMENT.match(line)
        if self._is_header(names := self._header_cells(line), bool(comment)):
            return _Row.NO_RECORD if names == self._names else _Row.NEW_HEADER
        if comment or (frozenset(cells) - {""} in self._preamble and not all(map(looks_numeric, cells))):
            return _Row.NO_RECORD
        if layout.side_labels is None and cells[0] in self._preamble_labels:
            return _Row.NO_RECORD
        label = next(cell for cell in cells if cell) if near_end else cells[0]
        if _SUMMARY.fullmatch(label) and (
            label == cells[0]
            if layout.side_labels is None
            else near_end and cells[0] not in layout.side_labels
        ):
            self._request.note(
                "summary", f"the row headed {label!r} sums up others, so it is left out.", number
            )
            return _Row.NO_RECORD
        # Loggers that omit empty cells still end their lines, so a short line with no end was cut.
        cut_short = (
            cut and layout.omitted and len(cells) - 1 in self._number_places and len(cells) < len(self._names)
        )
        if cut_short or len(cells) < self._least_width or filled_width(cells) > len(self._names):
            remark = f"the row has {len(cells)} of {len(self._names)} cells, so it is skipped."
            if len(cells) > len(self._names):
                remark = f"the row has {len(cells)} cells for {len(self._names)} columns, so it is skipped."
            self._request.note("width", remark, number)
            return _Row.BROKEN
        return _Row.RECORD

    def _is_header(self, cells: Sequence[str], comment: bool) -> bool:
        words = {folded(cell) for cell in cells} - {""}
        if all(map(looks_numeric, words)):
            return False
        if words == self._folded_names:
            return True
        if comment or len(words) < 2 or not words & self._folded_names:
            return False
        if any(
            starts_like_data([word]) or word in self._numbers.missing_words
            for word in words - self._folded_names
        ):
            return False
        return all(places(self._wanted, cells)) or 2 * len(words & self._folded_names) >= len(
            self._folded_names
        )

    def _batch(
        self, frame: pl.DataFrame, parsed: bool, records: Records, lines: Indices, kept: Mask, sound: Mask
    ) -> Batch:
        def neighbours() -> pl.Series:
            whole = self._parse(records, (), range(len(self._names))).filter(sound).head(10 * SAMPLE_ROWS)
            return pl.concat([column.alias("") for column in whole])

        columns, names = self._layout.columns, [str(place) for place in self._number_places]
        usable = frame if sound.all() else frame.filter(sound)
        if parsed:
            rows = self._numbers.accept(as_rows([usable[name] for name in names], usable.height), columns)
        else:
            rows = self._numbers.read([usable[name] for name in names], columns, lines[sound], neighbours)
        if len(rows) < np.count_nonzero(kept):
            rows, sound_rows = np.full((np.count_nonzero(kept), len(names)), np.nan), rows
            rows[sound[kept]] = sound_rows
        if self._request.key is None:
            return Batch(columns, rows)
        # A broken row's cells may have slipped, so its key is no more to be trusted than its numbers.
        keys = clean_keys(frame[str(self._places[-1])]).scatter(np.flatnonzero(~sound), None)
        return Batch(columns, rows, keys.filter(kept))
