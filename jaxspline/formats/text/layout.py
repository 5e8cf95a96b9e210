"""Finding, from a file's first lines, where its table begins and what its columns are called."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from jaxspline.errors import InputError
from jaxspline.formats.limits import MAX_CHANNELS
from jaxspline.formats.matrix import looks_transposed
from jaxspline.formats.text.cells import Kind, decimal_marks, kind_of
from jaxspline.formats.text.headings import read_headings
from jaxspline.formats.text.instruments import leading_rows, listed_names, stated_start
from jaxspline.formats.text.lines import COMMENT, Line, bare, split
from jaxspline.formats.text.preamble import Preamble, read_preamble

VALUES = ("number", "clock")
# Below a header such a line closes it. Among the rows it is a missing sample.
_RULE = re.compile(r"""[\s,;|"]*--[-\s,;|"]*""")


class Row(NamedTuple):
    """A line that is neither blank nor a comment, with its position among the first lines."""

    position: int
    cells: list[str]
    kinds: list[Kind]


@dataclass
class Layout:
    """A table whose rows begin at `position`. A heading is a name as written, with its unit.

    `mark` is the decimal mark that its first rows show, if they agree on one.
    """

    separator: str
    mark: str | None
    position: int
    kinds: list[Kind]
    headings: list[str]
    names: list[str]
    units: list[str]
    preamble: Preamble
    rows: list[list[str]]


def find_layout(
    path: Path,
    head: Sequence[Line],
    separator: str,
    complete: bool,
    notes: list[str],
    previous: Layout | None = None,
) -> Layout:
    """The layout of a file that begins with `head`, which is all of it if `complete`.

    A block that repeats only a part of its header takes the rest from the `previous` one.
    """
    rows = []
    for position, (_, line) in enumerate(head):
        cells = [] if COMMENT.match(line) else split(line, separator)
        if any(map(bare, cells)):
            if len(cells) > MAX_CHANNELS:
                raise _too_wide(path, len(cells))
            rows.append(Row(position, cells, [kind_of(cell) for cell in cells]))
    kinds = _column_kinds(path, rows)
    first = _first_row(rows, kinds, [line for _, line in head])
    while 0 < first < len(rows) - 1 and _RULE.fullmatch(head[rows[first].position][1]):
        first += 1
    body = [row for row in rows[first:] if _is_data(row, kinds)]
    if not body or (len(body) == 1 and 2 * kinds.count("text") > len(kinds)):
        raise InputError(f"{path} holds no rows of numbers")  # a number within a line of words
    if complete and looks_transposed(len(body), len(kinds)):
        raise _too_wide(path, len(kinds))
    if _numbered_header(rows[first], rows[first + 1 :], notes):
        notes.append("the first row only numbers the columns, and was taken as their names")
        first, body = first + 1, body[1:]
    above = [line for _, line in head[: rows[first].position]]
    skipped, rate = leading_rows(above, [row.cells for row in body])
    first, body = rows.index(body[skipped]) if skipped else first, body[skipped:]
    headings, names, units = read_headings(path, above, separator, len(kinds), notes)
    kinds += ["empty"] * (len(headings) - len(kinds))
    sample = [(row.cells + [""] * len(kinds))[: len(kinds)] for row in body]
    marks = decimal_marks([cell for row in sample[:200] for cell in row[:50]])
    mark = marks.pop() if len(marks) == 1 else None
    preamble = read_preamble(above, mark)
    if rate:
        preamble.rates.stated.add(rate)
    preamble.start = stated_start(above)
    if (
        previous
        and len(previous.kinds) == len(kinds)
        and headings in (previous.headings, [""] * len(kinds))
    ):
        headings, names = previous.headings, previous.names
        units = units if any(units) else previous.units
        if not preamble.rates.stated:
            preamble = replace(previous.preamble, start=preamble.start)
    position = rows[first].position
    return Layout(separator, mark, position, kinds, headings, names, units, preamble, sample)


def _too_wide(path: Path, width: int) -> InputError:
    return InputError(
        f"{path} has {width:,} columns, more than its rows or the limit of {MAX_CHANNELS:,}; "
        "if each row is a channel, pass `transpose=True`"
    )


def _column_kinds(path: Path, rows: Sequence[Row]) -> list[Kind]:
    """What each column mostly holds. Rows without text speak for the table if there are any."""
    filled = [row for row in rows if any(kind in VALUES for kind in row.kinds)]
    blank = [row for row in rows if set(row.kinds) == {"empty"}]
    if len(blank) > len(filled) == sum("text" in row.kinds for row in filled):
        return ["number"] * len(blank[-1].kinds)
    if not filled:
        raise InputError(f"{path} holds no rows of numbers")
    pure = [row for row in filled if "text" not in row.kinds]
    if len(filled) < 40 and pure and pure[-1] is filled[-1]:
        filled = pure
    later = filled[len(filled) // 2 :] if len(filled) > 40 else filled
    widths = Counter(len(row.kinds) for row in reversed(later))
    width = widths.most_common(1)[0][0]
    kinds: list[Kind] = []
    for column in range(width):
        votes = Counter(row.kinds[column] for row in reversed(later) if column < len(row.kinds))
        del votes["empty"]
        kinds.append(votes.most_common(1)[0][0] if votes else "empty")
    if not any(kind in VALUES for kind in kinds):
        raise InputError(f"{path} holds no column of numbers")
    while not any(bare(cell) for row in filled for cell in row.cells[len(kinds) - 1 :]):
        kinds.pop()  # rows may end with a separator that the row of names lacks
    return kinds


def _is_data(row: Row, kinds: Sequence[Kind]) -> bool:
    pairs = list(zip(row.kinds, kinds, strict=False))
    fits = all(found in (kind, "empty") for found, kind in pairs if kind in VALUES)
    return fits and (
        any(found == kind and kind in VALUES for found, kind in pairs) or "text" not in row.kinds
    )


def _first_row(rows: Sequence[Row], kinds: Sequence[Kind], lines: Sequence[str]) -> int:
    """The first row of data. A number in the preamble is none if a row of names follows it."""
    data = [_is_data(row, kinds) for row in rows]
    columns = [k for k, kind in enumerate(kinds) if kind in VALUES]
    first = data.index(True) if True in data else len(rows) - 1
    if 0 < first < len(rows) - 1 and _is_placeholders(rows[first], kinds):
        return first + 1
    for index in range(first + 1, min(len(rows) - 1, first + 40)):
        found = [rows[index].kinds[k] for k in columns if k < len(rows[index].kinds)]
        short = all(
            len(rows[k].cells) < len(kinds) or "empty" in rows[k].kinds
            for k in range(first, index)
            if data[k]
        )
        if found == ["text"] * len(columns) and short and data[index + 1]:
            return index + 1
    # A damaged first row has to be reported like any other, not passed over as a title.
    listed = bool(first and listed_names(lines[: rows[first].position], len(kinds)))
    while first and _is_damaged(
        rows[first - 1], kinds, named=listed or (first > 1 and _is_names(rows[first - 2], kinds))
    ):
        first -= 1
    return first


def _is_placeholders(row: Row, kinds: Sequence[Kind]) -> bool:
    """Whether a first row stands for units that are not known. Elsewhere it is missing values."""
    dashed = any(re.fullmatch(r"[-–—]+", bare(cell)) for cell in row.cells)
    return set(row.kinds) == {"empty"} and (dashed or "clock" in kinds)


def _spanning(row: Row, width: int) -> list[Kind]:
    """The kinds of a row that has `width` cells, before any empty ones at its end. Else none."""
    fits = len(row.kinds) >= width and set(row.kinds[width:]) <= {"empty"}
    return row.kinds[:width] if fits else []


def _is_names(row: Row, kinds: Sequence[Kind]) -> bool:
    return set(_spanning(row, len(kinds))) == {"text"}


def _is_damaged(row: Row, kinds: Sequence[Kind], named: bool) -> bool:
    if len(found := _spanning(row, len(kinds))) < 2:
        return False
    # A row of names may give numbers as names, but hardly begins with a spoilt number.
    spoilt = named or bool(re.search(r"^\s*#|\d{3}", row.cells[0]))
    return found[0] == kinds[0] != "text" or (
        spoilt and found[1:] == list(kinds[1:]) and len(kinds) > 2
    )


def _numbered_header(row: Row, rest: Sequence[Row], notes: list[str]) -> bool:
    """Whether a row is `,0,1` or `0,1,2` above decimals, as pandas names unnamed columns."""
    cells = [cell.strip() for cell in row.cells]
    indexed = cells[0] == ""
    if not rest or cells[indexed:] != [str(k) for k in range(len(cells) - indexed)]:
        return False
    if indexed:
        return rest[0].cells[0].strip() == "0"
    below = [cell.strip() for later in rest for cell in later.cells if cell.strip()]
    if not all("." in cell for cell in rest[0].cells):
        return False
    if len(cells) > 2:
        return True
    if len(below) < 50 or not all("." in cell for cell in below):
        return False
    # Whatever writes 2.0 or 0.250 would not have written a sample as 0.
    if any(re.search(r"\.\d*0$", cell) for cell in below):
        return True
    notes.append(f"the first row, {','.join(cells)}, was read as numbers; remove it if it is names")
    return False
