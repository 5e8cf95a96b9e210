"""The parts of a description, as JSON values."""

import base64
import json
import lzma
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from jaxspline.recording import Recording

Part = str | dict[str, Any]
# Longer text is packed, since a header is parsed whenever its archive is opened.
_LONGEST_TEXT = 2**18
_MOST_BYTES = 6 * 2**20  # an archive holds 8 MiB of metadata
LZMA_FILTERS = [{"id": lzma.FILTER_LZMA2, "preset": 6, "dict_size": 2**22}]


class Column(NamedTuple):
    """`count` samples in each frame, from the channel's sample `first` on."""

    channel: int
    first: int = 0
    count: int = 1  # type: ignore[assignment]


def literal(content: str | bytes, encoding: str = "latin-1") -> list[Part]:
    """Bytes, or text in the file's encoding, as they are."""
    if len(content) > _LONGEST_TEXT:
        data = content.encode(encoding) if isinstance(content, str) else content
        return [{"packed": pack(data), "size": len(data)}]
    text = content if isinstance(content, str) else content.decode("latin-1")
    return [text] if text else []


def pack(data: bytes) -> str:
    return base64.b64encode(lzma.compress(data, lzma.FORMAT_RAW, filters=LZMA_FILTERS)).decode()


def samples(columns: Iterable[Column], frames: int, kind: str, **details: Any) -> dict[str, Any]:
    """Interleaved samples of the type `kind`, which the recording's channels hold."""
    rows = [
        list(column[: 3 if column.count > 1 else 2 if column.first else 1]) for column in columns
    ]
    stated = {name: value for name, value in details.items() if value not in (None, False)}
    return {"samples": rows, "frames": frames, "type": kind} | stated


def omitted(size: int) -> dict[str, Any]:
    """Bytes that cannot be made again, such as samples that their maker compressed."""
    return {"omitted": size}


def file(parts: Sequence[Part], encoding: str = "latin-1") -> dict[str, Any]:
    return {"parts": list(parts)} | ({} if encoding == "latin-1" else {"encoding": encoding})


def _size(value: Any) -> int:
    return len(json.dumps(value, separators=(",", ":"), ensure_ascii=False).encode())


def with_description(recording: Recording, *files: dict[str, Any]) -> Recording:
    """The recording with these files as its description, less what no archive has room for."""
    notes = list(recording.metadata.get("notes", ()))
    while _size(files) > _MOST_BYTES:
        places = [(each["parts"], k) for each in files for k in range(len(each["parts"]))]
        parts, index = max(places, key=lambda place: _size(place[0][place[1]]))
        part = parts[index]
        size = len(part) if isinstance(part, str) else part.get("size", 0)
        parts[index] = omitted(size)
        notes.append(f"{size:,} bytes beside the samples are too many to keep, and were left out")
    metadata = (
        recording.metadata | {"description": list(files)} | ({"notes": notes} if notes else {})
    )
    return Recording(recording.channels, recording.annotations, metadata)
