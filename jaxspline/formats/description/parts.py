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
_LZMA = {"id": lzma.FILTER_LZMA2, "dict_size": 2**22}
_SHORT_BINARY = 2**9  # bytes that cost less as escapes in JSON than with LZMA's own overhead
TOO_MUCH = "they hold too much beside their samples"
USUAL_TYPE = 16  # WFDB's format of 16 bits


class Column(NamedTuple):
    """`count` samples in each frame, from the channel's sample `first` on; zeros without a channel.

    A `gain` and `baseline` are the file's, where they are not the channel's.
    """

    channel: int | None
    first: int = 0
    count: int = 1  # type: ignore[assignment]
    gain: float | None = None
    baseline: float = 0


def literal(content: str | bytes, encoding: str = "latin-1") -> list[Part]:
    """Bytes, or text in the file's encoding, as they are."""
    if len(content) > _LONGEST_TEXT:
        data = content.encode(encoding) if isinstance(content, str) else content
        return [{"packed": pack(data), "size": len(data)}]
    text = content if isinstance(content, str) else content.decode("latin-1")
    return [text] if text else []


def opaque(data: bytes) -> list[Part]:
    """Bytes as they are, in which nobody would search for text."""
    if len(data) > _MOST_BYTES * 8:
        return [omitted(len(data))]
    plain = len(data) <= _SHORT_BINARY or data.isascii()
    return literal(data) if plain else [{"packed": pack(data), "size": len(data)}]


def pack(data: bytes, quick: bool = False) -> str:
    filters = [_LZMA | {"preset": 1 if quick else 6}]
    return base64.b64encode(lzma.compress(data, lzma.FORMAT_RAW, filters=filters)).decode()


def unpack(text: str, most_bytes: int) -> bytes:
    decoder = lzma.LZMADecompressor(lzma.FORMAT_RAW, filters=[_LZMA])
    return decoder.decompress(base64.b64decode(text), most_bytes)


def samples(
    columns: Iterable[Column], frames: int, kind: str | int, **details: Any
) -> dict[str, Any]:
    """Interleaved samples that the recording's channels hold, in a NumPy type or a WFDB format."""
    rows = [list(column) for column in columns]
    for row in rows:
        while len(row) > 1 and row[-1] == Column(0)[len(row) - 1]:
            row.pop()
    stated = {name: value for name, value in details.items() if value not in (None, False)}
    stated |= {} if kind == USUAL_TYPE else {"type": kind}
    in_order = rows == [[index] for index in range(len(rows))]
    return {"samples": len(rows) if in_order else rows, "frames": frames} | stated


def omitted(size: int) -> dict[str, Any]:
    """Bytes that cannot be made again, such as samples that their maker compressed."""
    return {"omitted": size}


def file(parts: Sequence[Part], encoding: str = "latin-1") -> dict[str, Any]:
    return {"parts": list(parts)} | ({} if encoding == "latin-1" else {"encoding": encoding})


def _size(value: Any) -> int:
    return len(json.dumps(value, separators=(",", ":"), ensure_ascii=False).encode())


def fits(files: Sequence[dict[str, Any]]) -> bool:
    return _size(files) <= _MOST_BYTES


def with_description(recording: Recording, *files: dict[str, Any]) -> Recording:
    """The recording with these files as its description, less what no archive has room for."""
    notes = list(recording.metadata.get("notes", ()))
    while not fits(files):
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
