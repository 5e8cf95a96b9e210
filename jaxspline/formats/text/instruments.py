"""What recording software writes in place of a plain row of column names."""

import datetime as dt
import json
import re
from collections.abc import Sequence
from contextlib import suppress
from itertools import dropwhile, zip_longest
from typing import Any

from jaxspline.formats.metadata import entry, strings
from jaxspline.formats.text.lines import bare
from jaxspline.formats.text.preamble import content
from jaxspline.formats.text.timing import epoch_unit, spreadsheet_time

_NAMES = r"channel ?(?:title|name|label)s?|column(?: ?name)?s?|labels"
_NAME = r"(?:channel|signal|lead)[ _]?(?:title|name|label)|label|name"
_CHANNELS_BEGIN = re.compile(r"\W*(?:channel|signal)", re.IGNORECASE)
_UNITS = r"unit ?names?|units|y_unit_label"
_SPREADSHEET_DAYS = re.compile(r'"?ExcelDateTime=[\s,;"]*(\d+(?:[.,]\d+)?(?:e[-+]\d+)?)')
_BIOPAC = re.compile(r"(\d{1,4}) channels?[,;]*", re.IGNORECASE)


def listed_names(above: Sequence[str], width: int) -> list[str]:
    """Names after a key, as LabChart and OpenSignals give them, or each on a line of its own."""
    columns = [name for device in _devices(above) for name in strings(device, "column")]
    if len(columns) == width:
        return columns
    return _listed(above, _NAMES, width, 0) or _one_by_one(above, _NAME, width)


def listed_units(above: Sequence[str], width: int) -> list[str]:
    """Units as the names are listed. Where LabChart names none, its range ends with the unit."""
    ranges = [text.partition(" ")[2].strip() for text in _listed(above, "range", width)]
    named = _listed(above, _UNITS, width, 1) or _one_by_one(above, "units?", width)
    named = named or ["*"] * len(ranges)
    pairs = zip_longest(named, ranges, fillvalue="")
    return [own if unit == "*" else unit for unit, own in pairs]


def stated_start(above: Sequence[str]) -> str:
    """The ISO time at which LabChart or OpenSignals began, which both write unambiguously."""
    with suppress(ValueError, OverflowError):
        for device in _devices(above)[:1]:
            stated = f"{device.get('date')} {device.get('time')}"
            return dt.datetime.strptime(stated, "%Y-%m-%d %H:%M:%S.%f").isoformat()
        for line in above:
            if match := _SPREADSHEET_DAYS.match(line):
                return spreadsheet_time(float(match[1].replace(",", ".")))
    return ""


def _devices(above: Sequence[str]) -> list[dict[str, Any]]:
    """What OpenSignals says of each device, in the order of their columns."""
    for line in above:
        if line.startswith("# {"):
            with suppress(ValueError, RecursionError):
                found = [each for each in json.loads(line[1:]).values() if isinstance(each, dict)]
                return sorted(found, key=lambda device: entry(device, "position", 0))
    return []


def _listed(above: Sequence[str], key: str, width: int, line: int | None = None) -> list[str]:
    """One entry for each column, or none. A list that is one short leaves out the time."""
    texts = [content(text) for text in above]
    lists = [] if line is None else [_biopac(texts)[line::2]]
    for text in texts:
        pattern = rf'^(?:{key})\s*(?:[:=]+[ ,;]*\t?|\t)(.+)|"(?:{key})": ?\[([^\]]*)\]'
        for plain, bracketed in re.findall(pattern, text, re.IGNORECASE):
            separator = "\t" if "\t" in plain else ";" if ";" in plain else ","
            lists.append([bare(item) for item in (plain or bracketed).split(separator)])
    for missing in (0, 1):
        for items in lists:
            if not all(map(str.isdecimal, items)) and len(items) + missing == width:
                return [""] * missing + items
    return []


def _one_by_one(above: Sequence[str], key: str, width: int) -> list[str]:
    """The values of a key that each channel's part of the header has once, as `Label: V1`.

    Before those parts begin, a name is a person's.
    """
    texts = dropwhile(lambda text: not _CHANNELS_BEGIN.match(text), map(content, above))
    found = (re.fullmatch(rf"[-\s]*(?:{key})\s*[:=]\s*(.*?)[\s,;]*", text, re.I) for text in texts)
    items = [bare(match[1]) for match in found if match]
    return [""] * (width - len(items)) + items if items and 0 <= width - len(items) <= 1 else []


def _biopac(texts: Sequence[str]) -> list[str]:
    """The name and the unit of each channel in turn."""
    for index, text in enumerate(texts[1:], 1):
        if (match := _BIOPAC.fullmatch(text)) and "/sample" in texts[index - 1]:
            return [bare(text.rstrip(",;")) for text in texts[index + 1 :][: 2 * int(match[1])]]
    return []


def leading_rows(above: Sequence[str], rows: Sequence[list[str]]) -> tuple[int, float | None]:
    """How many of the first rows of numbers are no samples, and the rate if they give it."""
    if len(rows) < 3:
        return 0, None
    try:
        first, second, third = (
            {float(cell.replace(",", ".")) for cell in map(bare, row) if cell} for row in rows[:3]
        )
    except ValueError:
        return 0, None
    if _biopac([content(line) for line in above]):
        # AcqKnowledge gives each channel's length, and leaves the cell of the time empty.
        untimed = not bare(rows[0][0])
        return int(all(n.is_integer() and (untimed or n >= len(rows) - 1) for n in first)), None
    if above or len(first) != 1 or len(second) != 1:
        return 0, None
    (start,), (rate,) = first, second  # as Empatica gives them
    if epoch_unit(start) == 1 and 0 < rate < 1e4 and all(abs(value) < 1e6 for value in third):
        return 2, rate
    return 0, None
