"""What a cell holds, and whole columns of cells as numbers."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Literal

import numpy as np
from jaxtyping import Float

from jaxspline.errors import InputError
from jaxspline.formats.text.lines import bare

Kind = Literal["empty", "number", "clock", "text"]

MISSING = frozenset(
    ["", "nan", "-nan", "+nan", "na", "n/a", "n.a.", "#n/a", "#nv", "<na>", "nat", "null", "none",
     "\\n", "-", "--", "---", "–", "—", "?", "."]
)  # fmt: skip
EXACT_INTEGERS = 2.0**53
_SIGNS = str.maketrans({"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "’": "'"})
_SIGNS |= {0xFEE0 + ord(sign): sign for sign in "+-.,0123456789"}  # the full-width forms
_EXPONENT = r"(?:[eEdD][-+]?\d+)?"
_NUMBERS = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other} ']\d{{3}})+)"
        rf"(?:[{mark}]\d*)?|[{mark}]\d+){_EXPONENT}"
    )
    for mark, other in (".,", ",.")
}
_INFINITY = re.compile(r"[-+]?(?:inf|infinity|∞)", re.IGNORECASE)
_DATE = r"\d{4}[-/]\d\d?[-/]\d\d?|\d\d?\.\d\d?\.\d{4}"
_LOOSE_DATE = (
    r"(?:\d\d?[-/.](?:\d\d?|[A-Za-z]{3})[-/.]\d{2,4}"
    r"|(?:\d\d? [A-Za-z]{3,9}|[A-Za-z]{3,9} \d\d?,?) \d{4})"
)
CLOCK = re.compile(
    rf"\[?(?:(?:({_DATE})|(\d{{1,4}}) days?|{_LOOSE_DATE}),?[T _] ?)?"
    r"(?:(\d{1,6}):)?(\d{1,6}):(\d\d(?:[.,]\d+|:\d{3})?)"
    rf" ?([AaPp][Mm])? ?(?:Z|UTC|([-+])(\d\d):?(\d\d)?)?(?: {_LOOSE_DATE})?\]?|({_DATE})"
)
LOOSE_DATE = re.compile(_LOOSE_DATE)
_SIMPLE_NUMBER = re.compile(r" *-?[0-9]{1,40}(?:[.,][0-9]{1,40})?(?:[eE][-+]?[0-9]{1,3})? *")
_SHAPES = str.maketrans("23456789", "1" * 8)


class CellError(ValueError):
    """The cell in row `row` of a batch cannot be read, for the reason given."""

    def __init__(self, row: int, reason: str) -> None:
        super().__init__(reason)
        self.row = row


def tidy(cell: str) -> str:
    return bare(cell).translate(_SIGNS).removeprefix("'")


def kind_of(cell: str) -> Kind:
    if _SIMPLE_NUMBER.fullmatch(cell):
        return "number"
    text = tidy(cell)
    if text.lower() in MISSING:
        return "empty"
    if len(text) > 400:
        return "text"
    if _NUMBERS["."].fullmatch(text) or _NUMBERS[","].fullmatch(text) or _INFINITY.fullmatch(text):
        return "number"
    return "clock" if CLOCK.fullmatch(text) else "text"


def check_integers(cells: Sequence[str], values: Float[np.ndarray, " rows"]) -> None:
    """Refuse an integer that no float holds."""
    for row in np.flatnonzero(np.abs(values) >= EXACT_INTEGERS).tolist():
        if re.fullmatch(r"[-+]?\d{1,400}", text := tidy(cells[row])) and int(text) != int(
            values[row]
        ):
            raise CellError(
                row, "is too large to keep exactly (2**53); leave it out with `columns`"
            )


def decimal_mark(name: str | None) -> str | None:
    """The mark that the option `decimal` names."""
    if name not in (None, "point", "comma"):
        raise InputError(f"`decimal` is point or comma, not {name!r}")
    return {"point": ".", "comma": ","}.get(name or "")


def decimal_marks(cells: Sequence[str]) -> set[str]:
    """The marks that some cell needs as its decimal mark. `1,234` and `12` need none."""
    marks = set()
    # Only a number's shape matters, and there are few of those.
    for text in map(tidy, set("\n".join(cells).translate(_SHAPES).split("\n"))):
        fits = [mark for mark, pattern in _NUMBERS.items() if pattern.fullmatch(text)]
        if len(fits) == 1:
            marks.add(fits[0])
    return marks


class Numbers:
    """Reads a column. Until `mark` is known, the first cells with a point or comma settle it.

    `usual` has the marks that the file's separator makes likely. `doubtful` is a cell whose mark
    was taken for a decimal one, though in all cells it could as well group thousands.
    """

    def __init__(self, mark: str | None, usual: str) -> None:
        self.mark, self.usual, self.doubtful = mark, usual, ""

    def __call__(self, cells: Sequence[str]) -> Float[np.ndarray, " rows"]:
        text = "\n".join(cells)
        if self.mark is None and ("." in text or "," in text):
            self.mark = self._settle(cells)
        values = None
        if "_" not in text and not (self.mark == "," and "." in text):
            with suppress(ValueError):
                plain = text.replace(",", ".").split("\n") if self.mark == "," else cells
                filled = [cell or "nan" for cell in plain] if "" in plain else plain
                values = np.fromiter(map(float, filled), float, len(cells))
        if values is None:
            values = np.array([self._one(row, cell) for row, cell in enumerate(cells)], float)
        if np.isinf(values).any():
            raise CellError(
                int(np.isinf(values).argmax()), "is infinite; leave missing cells empty"
            )
        return values

    def _settle(self, cells: Sequence[str]) -> str | None:
        if len(needed := decimal_marks(cells)) == 1:
            return needed.pop()
        numbers = [(row, tidy(cell)) for row, cell in enumerate(cells) if kind_of(cell) == "number"]
        marked = [(row, mark) for row, text in numbers for mark in ".," if mark in text]
        if not marked:
            return None
        row, mark = marked[0]
        # Among plain integers, 1.234 and 1,234 may well be grouped thousands.
        if needed or (mark in self.usual and (len(marked) == len(numbers) or self.usual == ".")):
            if not needed and self.usual != ".":
                self.doubtful = tidy(cells[row])
            return mark
        raise CellError(
            row,
            "may have a decimal mark or group thousands; "
            "pass `decimal='point'` or `decimal='comma'`",
        )

    def _one(self, row: int, cell: str) -> float:
        text, mark = tidy(cell), self.mark or "."
        if text.lower() in MISSING:
            return math.nan
        if _INFINITY.fullmatch(text):
            return math.inf
        if not _NUMBERS[mark].fullmatch(text):
            if kind_of(text) == "number":
                name = "point" if mark == "." else "comma"
                raise CellError(
                    row, f"is no number with a decimal {name}; mend it or see `decimal`"
                )
            raise CellError(row, "is not a number; mend it, or choose other columns with `columns`")
        digits = re.sub(r"[, ']" if mark == "." else r"[. ']", "", text)
        return float(digits.replace(",", ".").lower().replace("d", "e"))
