"""Metadata as writers see it. It may come from a foreign archive, so no shape is trusted."""

import datetime as dt
import math
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np

from jaxspline.recording import Channel, Recording

T = TypeVar("T")

_SPELLINGS = str.maketrans(
    {"µ": "u", "μ": "u", "Ω": "Ohm", "\u2126": "Ohm", "°": "deg", "²": "^2", "³": "^3", "ß": "ss"}
)


def entry(mapping: Any, key: str, default: T) -> T:
    """`mapping[key]` if it is there and of the default's type, else the default."""
    value = mapping.get(key) if isinstance(mapping, dict) else None
    return value if type(value) is type(default) else default


def number(mapping: Any, key: str, least: float, most: float) -> float | None:
    value = mapping.get(key) if isinstance(mapping, dict) else None
    if isinstance(value, int | float) and not isinstance(value, bool) and least <= value <= most:
        return float(value)
    return None


def strings(mapping: Any, key: str) -> list[str]:
    values: list[Any] = entry(mapping, key, [])
    return [value for value in values if isinstance(value, str)]


def compact(**entries: Any) -> dict[str, Any]:
    """The entries that say something; every archive pays for the rest."""
    return {key: value for key, value in entries.items() if value}


def one_line(text: str) -> str:
    """`text` without anything that could end a line or a field, or fail to encode."""
    if text.isprintable():
        return text.strip()
    breaking = ("Cc", "Cs", "Zl", "Zp")
    return "".join(" " if unicodedata.category(c) in breaking else c for c in text).strip()


def to_ascii(text: str) -> str:
    if text.isascii():
        return one_line(text)
    letters = unicodedata.normalize("NFKD", one_line(text).translate(_SPELLINGS))
    bare = "".join(c for c in letters if not unicodedata.combining(c))
    return bare.encode("ascii", "replace").decode()


def decimal(value: float) -> str:
    """The shortest text without an exponent that reads back as `value`."""
    return np.format_float_positional(float(value), trim="-")


def listing(items: Iterable[str], most: int = 6) -> str:
    names = list(dict.fromkeys(items))
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def title(channel: Channel, index: int) -> str:
    """What messages call a channel."""
    return one_line(channel.name) or f"channel {index}"


def offset(recording: Recording) -> float:
    """The seconds that were cut from the start of the recording."""
    return number(recording.metadata, "offset", 0, 1e11) or 0.0


def start(recording: Recording) -> tuple[dt.date | None, dt.time | None]:
    """The local date and time of the first sample, as far as they are known."""
    text = entry(recording.metadata, "start", "")
    short = entry(recording.metadata.get("edf"), "date", "")
    if text and "T" not in text:
        with suppress(ValueError):  # EDF may say `Startdate X`, and yet fill its short date field
            day = dt.datetime.strptime(short, "%d.%m.%y").date()
            text = f"{day.replace(year=1985 + (day.year - 1985) % 100)}T{text}"
    dated = "T" in text
    try:
        moment = dt.datetime.fromisoformat(text if dated else f"2000-01-01T{text}")
        moment += dt.timedelta(seconds=offset(recording))
    except (ValueError, OverflowError):
        return None, None
    return moment.date() if dated else None, moment.time()


def described(metadata: dict[str, Any]) -> list[str]:
    """What a hospital's file or a data set says of the patient and the visit, a line each."""
    lines = []
    for key in ("fields", "dicom"):
        for name, value in entry(metadata, key, dict[str, Any]()).items():
            parts = value if isinstance(value, list) else [value]
            if texts := [str(part) for part in parts if isinstance(part, str | int | float)]:
                lines.append(one_line(f"{name}: {'; '.join(texts)}"))
    return lines


def adc_bits(channel: Channel) -> float:
    """The bits that a sample had at its source, against which compression is measured."""
    if bits := number(channel.metadata, "source_bits", 1, 64):  # the mean over its segments
        return int(bits) if bits.is_integer() else bits
    if channel.storage != "integer":
        return 32 if channel.storage == "float32" else 64
    if bits := number(channel.metadata, "bits", 1, 64):
        return int(bits)
    if channel.limits is None:
        return 16
    return max(1, math.ceil(math.log2(channel.limits[1] - channel.limits[0] + 1)))
