"""Reading the rows of a text table into columns of numbers."""

import copy
from collections.abc import Collection, Iterator, Sequence
from itertools import chain, compress
from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxspline.errors import InputError
from jaxspline.formats.limits import check_size
from jaxspline.formats.matrix import Column
from jaxspline.formats.metadata import counted, listing
from jaxspline.formats.options import ReadOptions
from jaxspline.formats.text import plain
from jaxspline.formats.text.cells import (
    EXACT_INTEGERS,
    CellError,
    Numbers,
    check_integers,
    decimal_mark,
    decimal_marks,
    kind_of,
)
from jaxspline.formats.text.dates import Clocks
from jaxspline.formats.text.layout import Layout, find_layout
from jaxspline.formats.text.lines import Chunk, from_line, read_chunks, split, take_head
from jaxspline.formats.text.markers import Marker, MarkerColumn, holds_markers
from jaxspline.formats.text.rows import RowSelector
from jaxspline.formats.text.separator import find_separator
from jaxspline.formats.text.spool import Spool
from jaxspline.formats.text.transposing import transposed

Parser = Numbers | Clocks
_BATCH = 2**15  # lines that are held as cells at a time


class TextTable:
    """A table whose layout is known from its first lines, and whose rows are yet to be read.

    It is the whole file, or else `chunks`. A block without a header takes that of the `previous`.

    Attributes:
        textual: Columns that were empty at first, and then turned out to hold text.
    """

    def __init__(
        self,
        path: Path,
        options: ReadOptions,
        chunks: Iterator[Chunk] | None = None,
        previous: Layout | None = None,
    ) -> None:
        self.path, self.options, self.notes = path, options, list[str]()
        self._mark = decimal_mark(options.decimal)
        head, complete, chunks = take_head(
            chunks or read_chunks(path, options.encoding, self.notes)
        )
        separator = find_separator(path, [line for _, line in head], self._mark)
        if options.transpose:
            head, _, chunks = take_head(iter([transposed(path, chunks, separator)]))
            separator, complete = "\t", False
        self.layout = find_layout(path, head, separator, complete, self.notes, previous)
        self.above = [line for _, line in head[: self.layout.position]]
        self._chunks = from_line(chunks, head[self.layout.position][0])
        self._parsers: dict[int, Parser] = {}
        self._marker_columns: dict[int, MarkerColumn] = {}
        self._bad_cells: dict[int, list[int]] = {}  # the first line and the count, by column
        self._seen: set[int] = set()
        self.textual: set[int] = set()
        self.length = 0

    def title(self, column: int) -> str:
        return self.layout.headings[column] or f"column {column}"

    def text_columns(self) -> str:
        """For a message: the columns of text, which may be the ones that were looked for."""
        columns = (c for c, kind in enumerate(self.layout.kinds) if kind == "text")
        rows = self.layout.rows[::-1]
        words = {c: next((r[c] for r in rows if kind_of(r[c]) == "text"), "") for c in columns}
        examples = listing(f"{self.title(c)}: {word[:20]!r}" for c, word in words.items())
        return f" (these are text: {examples})" if examples else ""

    def is_empty(self, column: int) -> bool:
        return column not in self._seen

    def preview(self, column: int) -> Float[np.ndarray, " rows"]:
        """A column's values in the first rows, with NaN for those that cannot be read."""
        return _parse_leniently(self._parser(column), [row[column] for row in self.layout.rows])[0]

    def load(
        self,
        columns: Collection[int],
        *,
        keep_blank_rows: bool,
        auxiliary: Collection[int] = (),
        spool: Spool | None = None,
    ) -> dict[int, Column]:
        """Read the table. Rows of empty cells are missing samples if `keep_blank_rows`.

        `auxiliary` columns are read too, but a bad cell in them is only a missing value.
        """
        layout, spool = self.layout, spool or Spool()
        self._parsers = {c: self._parser(c) for c in sorted({*columns, *auxiliary})}
        self._auxiliary, offset = set(auxiliary), spool.size
        self._selector = RowSelector(self.path, layout, columns, keep_blank_rows, self.notes)
        for column, kind in enumerate(layout.kinds):
            if kind == "text" and column not in self._parsers and holds_markers(layout, column):
                self._marker_columns[column] = MarkerColumn()
        for table in chain.from_iterable(map(self._parse_chunk, self._chunks)):
            spool.append(table)
            self.length += len(table)
            if len(self._seen) < len(self._parsers):
                self._seen.update(compress(self._parsers, ~np.isnan(table).all(axis=0)))
            check_size(self.path, len(self._parsers), self.length)
        self._selector.finish()
        for column, (line, count) in self._bad_cells.items():
            self.notes.append(
                f"{counted(count, 'cell')} of {self.title(column)} could not be read, from line "
                f"{line} on; the signals do not need them"
            )
        doubts = (p.doubtful for p in self._parsers.values() if isinstance(p, Numbers))
        if example := next(filter(None, doubts), ""):
            self.notes.append(
                f"{example} was read with decimals; if it groups thousands, see `decimal`"
            )
        loaded = spool.columns(offset, self.length, len(self._parsers))
        return dict(zip(self._parsers, loaded, strict=True))

    def clocks(self) -> list[Clocks]:
        """The parsers of the loaded columns of dates and times, which know where they began."""
        return [parser for parser in self._parsers.values() if isinstance(parser, Clocks)]

    def footer(self) -> list[str]:
        return [line for _, line in self._selector.footer]

    def marker_columns(self) -> list[int]:
        return [c for c, found in self._marker_columns.items() if found.markers is not None]

    def markers(self) -> list[Marker]:
        columns = (found.markers or [] for found in self._marker_columns.values())
        return sorted(chain(self._selector.markers, *columns), key=lambda marker: marker.row)

    def _parser(self, column: int) -> Parser:
        layout = self.layout
        if layout.kinds[column] == "clock":
            return Clocks()
        own = decimal_marks([row[column] for row in layout.rows])
        mark = self._mark or (own.pop() if len(own) == 1 else None if own else layout.mark)
        return Numbers(mark, "." if layout.separator == "," else ".,")

    def _parse_chunk(self, chunk: Chunk) -> Iterator[Float[np.ndarray, "rows columns"]]:
        if (table := self._parse_plain(chunk.text)) is not None:
            yield table
            return
        lines = chunk.lines()
        for first in range(0, len(lines), _BATCH):
            yield self._parse_rows(
                *self._selector.select(lines[first : first + _BATCH], self.length)
            )

    def _parse_plain(self, text: str) -> Float[np.ndarray, "rows columns"] | None:
        """A chunk of nothing but whole, sound rows, a column at a time. None for any other."""
        separator, width = self.layout.separator, len(self.layout.kinds)
        last = [*split(text[text.rfind("\n") + 1 :], separator), *[""] * width]
        footed = kind_of(last[self._selector.lead]) == "text"
        if footed or self._selector.interrupted or not plain.is_plain(text):
            return None
        # Parsers remember what they have seen, so only a success may change them.
        parsers = {c: copy.copy(p) for c, p in self._parsers.items() if c not in self.textual}
        cells: Sequence[plain.Cells] | None = None
        if plain.suits_pandas(self.path.stat().st_size, text):
            marks = {c: p.mark for c, p in parsers.items() if isinstance(p, Numbers)}
            cells = plain.parse_columns(text, separator, width, marks)
        if (cells := cells or plain.split_columns(text, separator, width)) is None:
            return None
        table = np.full((len(cells[0]), len(self._parsers)), np.nan)
        try:
            for values, column in zip(table.T, self._parsers, strict=True):
                if isinstance(found := cells[column], np.ndarray):
                    values[:] = found
                elif column in parsers:
                    values[:] = parsers[column](found)
        except CellError:
            return None
        if np.isnan(table[np.isnan(table[:, 0])]).all(axis=1).any():
            return None  # a blank line, perhaps
        signals = [column not in self._auxiliary for column in self._parsers]
        if (np.abs(table[:, signals]) >= EXACT_INTEGERS).any():
            return None  # it takes the cell to tell whether it was rounded
        self._parsers |= parsers
        for column, markers in self._marker_columns.items():
            markers.add(list(cells[column]), self.length)
        return table

    def _parse_rows(
        self, lines: list[int], rows: list[list[str]]
    ) -> Float[np.ndarray, "rows columns"]:
        table = np.full((len(rows), len(self._parsers)), np.nan)
        for values, (column, parser) in zip(table.T, self._parsers.items(), strict=True):
            if column in self.textual:
                continue
            cells = [row[column] for row in rows]
            if column in self._auxiliary:
                values[:], bad = _parse_leniently(parser, cells)
                if bad:
                    self._bad_cells.setdefault(column, [lines[bad[0]], 0])[1] += len(bad)
                continue
            try:
                values[:] = parser(cells)
                check_integers(cells, values)
            except CellError as error:
                if self.is_empty(column) and "number" not in map(kind_of, cells):
                    self.textual.add(column)  # markers, the first of which comes late
                    self._marker_columns[column] = MarkerColumn()
                    continue
                raise InputError(
                    f"{self.path}, line {lines[error.row]}: {cells[error.row].strip()[:40]!r} "
                    f"in {self.title(column)} {error}"
                ) from error
        for column, markers in self._marker_columns.items():
            markers.add([row[column] for row in rows], self.length)
        return table


def _parse_leniently(
    parser: Parser, cells: Sequence[str]
) -> tuple[Float[np.ndarray, " rows"], list[int]]:
    """The values, with NaN for bad cells, and the rows of those."""
    trial = copy.copy(parser)
    try:
        values = trial(cells)
    except CellError:
        values, bad = np.full(len(cells), np.nan), []
        for row, cell in enumerate(cells):
            try:
                values[row] = parser([cell])[0]
            except CellError:
                bad.append(row)
        return values, bad
    vars(parser).update(vars(trial))
    return values, []
