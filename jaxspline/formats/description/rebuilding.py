"""From a description and the recording's samples back to a file's bytes.

The description may come from a foreign archive, so whatever is wrong with it is an `InputError`.
"""

import base64
import lzma
import re
import zlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxspline.errors import InputError
from jaxspline.formats.description.cutting import DECIMAL_TYPE
from jaxspline.formats.description.parts import USUAL_TYPE, Column, Part, unpack
from jaxspline.formats.description.patching import patched
from jaxspline.formats.limits import FREE_EXPANSION, MAX_FRAME
from jaxspline.formats.median import median_beats
from jaxspline.formats.samples import padded, spans
from jaxspline.formats.wfdb import annotations, storage
from jaxspline.recording import Channel, Recording

ISHNE_BEAT = np.dtype([("label", "u1"), ("internal", "u1"), ("interval", "<u2")])


def rebuilt(file: Any, recording: Recording) -> Iterator[bytes]:
    """The bytes of one of the description's files, in pieces of bounded size."""
    try:
        pieces = _bytes_of(file["parts"], recording, file)
        yield from patched(pieces, file["size"], file.get("patch")) if "size" in file else pieces
    except InputError:
        raise
    except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RecursionError,
            lzma.LZMAError) as error:  # fmt: skip
        raise InputError("the description does not fit the recording") from error


def _bytes_of(parts: Sequence[Part], recording: Recording, file: dict[str, Any]) -> Iterator[bytes]:
    encoding = file.get("encoding", "latin-1")

    def inner(nested: Sequence[Part]) -> bytes:
        return b"".join(_bytes_of(nested, recording, {}))

    for part in parts:
        if isinstance(part, str):
            yield part.encode(encoding)
        elif "packed" in part:
            yield unpack(part["packed"], FREE_EXPANSION)
        elif "samples" in part:
            yield from _samples(part, recording)
        elif "each" in part:
            yield from (_line(part["each"], c).encode(encoding) for c in recording.channels)
        elif "annotations" in part:
            source = file["name"].rpartition(".")[2]
            marks = [mark for mark in recording.annotations if mark.source == source]
            yield annotations.plain_file(marks, part["annotations"])
        elif "beats" in part:
            yield _ishne_beats(part, recording)
        elif "base64" in part:
            text = base64.b64encode(inner(part["base64"])).decode()
            yield _in_lines(text, "", part.get("lines", ())).encode(encoding)
        elif "decimal" in part:
            values = np.frombuffer(inner(part["decimal"]), DECIMAL_TYPE)
            words = [repr(value).removesuffix(".0") for value in values.tolist()]
            yield _in_lines(words, part["separator"], part.get("lines", ())).encode(encoding)
        elif "deflated" in part:
            yield zlib.compress(inner(part["deflated"]), wbits=-15)
        else:
            raise InputError("its samples were compressed by its maker, or a part was left out")


def _line(pattern: str, channel: Channel) -> str:
    """A channel's line of a WFDB header, whose checksum is the sum of its samples in 16 bits."""
    values = np.nan_to_num(channel.samples[:], nan=storage.marker(USUAL_TYPE))
    total = int(values.astype(np.int64).sum())
    fields = {
        "g": repr(channel.gain).removesuffix(".0"),
        "b": int(channel.baseline),
        "i": int(values[0]),
        "c": (total + 2**15) % 2**16 - 2**15,
        "u": total % 2**16,
        "n": channel.name,
        "%": "%",
    }
    return re.sub("%(.)", lambda field: str(fields[field[1]]), pattern)


def _in_lines(words: Sequence[str], separator: str, lines: Sequence[Any]) -> str:
    pieces, done = list[str](), 0
    for ending, counts in lines:
        for count in counts:
            if not 0 < count <= len(words) - done:
                raise ValueError("the lines have more words than there are")
            pieces += separator.join(words[done : done + count]), ending
            done += count
    return "".join([*pieces, separator.join(words[done:])])


def _samples(part: dict[str, Any], recording: Recording) -> Iterator[bytes]:
    source: Any = median_beats(recording) if part.get("median") else recording
    rows, frames, kind = part["samples"], part["frames"], part.get("type", USUAL_TYPE)
    if isinstance(rows, int):
        rows = [[index] for index in range(min(rows, len(source.channels) + 1))]
    columns = [Column(*row) for row in rows]
    pairs = [(None if c.channel is None else source.channels[c.channel], c) for c in columns]
    room = min(len(each.samples) // column.count for each, column in pairs if each)
    if not 0 < (width := sum(column.count for column in columns)) <= MAX_FRAME or frames > room:
        raise ValueError("the channels are too short")
    missing = part.get("missing", 0 if isinstance(kind, str) else storage.marker(kind))
    before, group = (
        [np.zeros(1)] * len(columns),
        1 if isinstance(kind, str) else storage.group(kind),
    )
    for first, last in spans(-(-frames // group), width * group):
        start, stop = first * group, min(last * group, frames)
        values = [np.nan_to_num(_column(*pair, start, stop), nan=missing) for pair in pairs]
        if kind == storage.STEPS:
            steps = [np.diff(v, prepend=b) for v, b in zip(values, before, strict=True)]
            before, values = [each[-1:] for each in values], steps
        table = np.concatenate([each.reshape(stop - start, -1) for each in values], axis=1).ravel()
        with np.errstate(invalid="ignore"):
            typed = table.astype(kind if isinstance(kind, str) else np.int64)
        if typed.dtype.kind not in "iuf":
            raise ValueError("samples are numbers")
        yield typed.tobytes() if isinstance(kind, str) else storage.pack(typed, kind)


def _column(
    channel: Channel | None, column: Column, start: int, stop: int
) -> Float[np.ndarray, " samples"]:
    """The column's values in these frames. Those before or after its channel are missing."""
    low, high = (column.first + frame * column.count for frame in (start, stop))
    if channel is None:
        return np.zeros(high - low)
    values = padded(channel.samples, max(low, 0), max(high, 0))
    if low < 0:
        values = np.concatenate([np.full(high - low - len(values), np.nan), values])
    if column.gain is None:
        return values
    return np.rint((values - channel.baseline) / channel.gain * column.gain + column.baseline)


def _ishne_beats(part: dict[str, Any], recording: Recording) -> bytes:
    marks = [mark for mark in recording.annotations if mark.source == part["beats"]]
    beats = np.zeros(len(marks), ISHNE_BEAT)
    beats["label"] = [ord(mark.label) for mark in marks]
    beats["internal"] = [mark.metadata.get("internal", part["internal"]) for mark in marks]
    beats["interval"] = np.diff([part["first"], *(round(m.time * part["rate"]) for m in marks)])
    return beats.tobytes()
