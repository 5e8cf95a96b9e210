"""Making sure that what is left out of a text file is named, and is not most of its numbers."""

import re
from collections.abc import Collection, Iterable

from jaxspline.errors import InputError
from jaxspline.formats.metadata import counted, listing
from jaxspline.formats.text.layout import Layout
from jaxspline.formats.text.lines import bare, split
from jaxspline.formats.text.preamble import content
from jaxspline.formats.text.rates import states_rate
from jaxspline.formats.text.table import TextTable

_USUAL_IN_A_HEADER = 100  # numbers
# A number, perhaps with a unit, that is no part of a name, a date or a time.
_NUMBER = re.compile(r"(?<![\w./+-])(?<!\d:)[-+]?\d[\d.]*+(?:[eE][-+]?\d+)?(?![:/-]\d)")


def count_numbers(texts: Iterable[str]) -> int:
    return sum(len(_NUMBER.findall(text)) for text in texts)


def check_omissions(table: TextTable, signals: Collection[int], words: Collection[int]) -> None:
    """Refuse a table with fewer numbers in its `signals` than in its `words` or around it."""
    kept, rows = table.length * len(signals), table.layout.rows
    found = {column: _numbers_in([row[column] for row in rows]) for column in words}
    if sum(found.values()) > len(rows) * len(signals):
        example = next(row[c] for c in words if found[c] for row in rows if count_numbers([row[c]]))
        raise InputError(
            f"most numbers of {table.path} are inside the text of "
            f"{listing(table.title(c) for c in words if found[c])}, as in {example[:40]!r}; "
            "give each a cell of its own, or name the signals with `columns` to leave them out"
        )
    for where, lines in (("above", table.above), ("below", table.footer())):
        if (count := count_numbers(lines)) > max(kept, _USUAL_IN_A_HEADER):
            raise InputError(
                f"{table.path} has {count:,} numbers {where} its table and only {kept:,} in it; "
                "give each table a file of its own"
            )
        if count > _USUAL_IN_A_HEADER:
            table.notes.append(f"{count:,} numbers {where} the table were left out")
    if count := sum(not _is_used(line, table.layout) for line in table.above):
        table.notes.append(
            f"left out {counted(count, 'line')} above the table, which may be personal"
        )


def _is_used(line: str, layout: Layout) -> bool:
    """Whether the line says nothing, or gives the table's rate, or a name or unit of a column."""
    text, preamble = content(line), layout.preamble
    taken = {*layout.headings, *layout.units, preamble.lead, preamble.unit} - {""}
    words = {bare(word) for cut in (r"[,;:=\t|]", r"\s") for word in re.split(cut, text)}
    words |= {word.strip("()[]") for word in words} | set(map(bare, split(text, layout.separator)))
    return (
        not re.search(r"[^\W_]", text)
        or text.startswith("sep=")
        or states_rate(text)
        or bool(taken & words)
    )


def _numbers_in(cells: list[str]) -> int:
    """Those of a column that varies, since a date in words or a setting is no measurement."""
    if 10 * len(set(cells)) <= min(len(cells), 30):
        return 0
    return count_numbers(cell for cell in cells if not re.search(r"\d:\d\d", cell) or "{" in cell)
