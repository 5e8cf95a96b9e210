"""DICOM attributes as compact JSON values, from which a changed recording gets its header.

A standard attribute is `"PatientID": "123"`. Any other is `"00091001 LO": "text"`, by its tag and
value representation. A sequence is a list of such dictionaries, and bytes are Base64.
"""

import base64
import math
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

from pydicom import DataElement, Dataset, config
from pydicom.datadict import dictionary_VR, tag_for_keyword
from pydicom.valuerep import BYTES_VR, FLOAT_VR, INT_VR

MAX_VALUE = 2**14  # bytes; anything longer is a picture, a report or a maker's own recording
_MAX_DEPTH = 16
_BINARY_NUMBERS = (FLOAT_VR | INT_VR) - {"DS", "IS"}


@dataclass
class Flaws:
    """The tags that JSON cannot hold, and those whose text is not in the declared character set."""

    left_out: list[str] = field(default_factory=list)
    misencoded: list[str] = field(default_factory=list)


def to_json(
    dataset: Dataset, flaws: Flaws, skip: Collection[str] = (), depth: int = 0
) -> dict[str, Any]:
    """The attributes but for `skip`."""
    found = {}
    for tag in sorted(dataset.keys()):
        try:
            raw, element = dataset.get_item(tag).value, dataset[tag]
            # Group lengths and the character set describe an encoding, and are written anew.
            if tag.element == 0 or element.keyword in (*skip, "SpecificCharacterSet"):
                continue
            value = _value(element, flaws, depth)
            if _lost_characters(value, raw):
                value = raw.decode("latin-1").rstrip(" \0")  # every byte has a character there
                flaws.misencoded.append(element.keyword or str(tag))
            found[_key(element)] = value
        except Exception:  # pydicom decodes an element on first use, and may raise anything
            flaws.left_out.append(str(tag))
    return found


def _lost_characters(value: Any, raw: Any) -> bool:
    """pydicom puts U+FFFD for bytes that it cannot decode."""
    replaced = isinstance(value, str) and "\ufffd" in value
    return replaced and isinstance(raw, bytes) and "\ufffd".encode() not in raw


def _key(element: DataElement) -> str:
    standard = element.keyword and tag_for_keyword(element.keyword) == element.tag
    if standard and dictionary_VR(element.tag) == element.VR:
        return element.keyword
    return f"{element.tag:08X} {element.VR:.2}"


def _value(element: DataElement, flaws: Flaws, depth: int) -> Any:
    if element.VR == "SQ":
        if depth >= _MAX_DEPTH:
            raise ValueError("nested too deeply")
        return [to_json(item, flaws, depth=depth + 1) for item in element.value]
    if element.is_empty:
        return None
    if isinstance(element.value, bytes):
        if len(element.value) > MAX_VALUE:
            raise ValueError("too long")
        return base64.b64encode(element.value).decode()
    values = list(element.value) if element.VM > 1 else [element.value]
    if element.VR not in _BINARY_NUMBERS:
        return "\\".join(map(str, values))
    if not all(map(math.isfinite, values)):
        raise ValueError("not a JSON number")
    numbers = [float(value) if element.VR in FLOAT_VR else int(value) for value in values]
    return numbers if len(numbers) > 1 else numbers[0]


def from_json(attributes: Any, depth: int = 0) -> Dataset:
    """The data set that `to_json` described. Raises whatever pydicom makes of a wrong value."""
    if depth > _MAX_DEPTH:
        raise ValueError("nested too deeply")
    dataset = Dataset()
    for key, value in attributes.items():
        if (tag := tag_for_keyword(key)) is None:
            tag, representation = int(key[:8], 16), key[9:]
        else:
            representation = dictionary_VR(tag)
        if representation == "SQ":
            value = [from_json(item, depth + 1) for item in value]
        elif representation in BYTES_VR and value is not None:
            value = base64.b64decode(value)
        # What the source had is given back, even where it breaks the standard.
        dataset.add(DataElement(tag, representation, value, validation_mode=config.IGNORE))
    return dataset
