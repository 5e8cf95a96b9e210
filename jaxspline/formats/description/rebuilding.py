"""From a description and the recording's samples back to a file's bytes.

The description may come from a foreign archive, so whatever is wrong with it is an `InputError`.
"""

import base64
import lzma
import zlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxspline.errors import InputError
from jaxspline.formats.description.cutting import DECIMAL_TYPE
from jaxspline.formats.description.parts import LZMA_FILTERS, Column, Part
from jaxspline.formats.limits import FREE_EXPANSION, MAX_FRAME
from jaxspline.formats.median import median_beats
from jaxspline.formats.samples import padded, spans
from jaxspline.recording import Recording

ISHNE_BEAT = np.dtype([("label", "u1"), ("internal", "u1"), ("interval", "<u2")])


def rebuilt(file: Any, recording: Recording) -> Iterator[bytes]:
    """The bytes of one of the description's files, in pieces of bounded size."""
    try:
        yield from _bytes_of(file["parts"], recording, file.get("encoding", "latin-1"))
    except InputError:
        raise
    except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RecursionError,
            lzma.LZMAError) as error:  # fmt: skip
        raise InputError("the description does not fit the recording") from error


def _bytes_of(
    parts: Sequence[Part], recording: Recording, encoding: str = "latin-1"
) -> Iterator[bytes]:
    for part in parts:
        if isinstance(part, str):
            yield part.encode(encoding)
        elif "packed" in part:
            yield _unpacked(part["packed"])
        elif "samples" in part:
            yield from _samples(part, recording)
        elif "beats" in part:
            yield _ishne_beats(part, recording)
        elif "base64" in part:
            text = base64.b64encode(b"".join(_bytes_of(part["base64"], recording))).decode()
            yield _in_lines(text, "", part.get("lines", ())).encode(encoding)
        elif "decimal" in part:
            values = np.frombuffer(b"".join(_bytes_of(part["decimal"], recording)), DECIMAL_TYPE)
            words = [repr(value).removesuffix(".0") for value in values.tolist()]
            yield _in_lines(words, part["separator"], part.get("lines", ())).encode(encoding)
        elif "deflated" in part:
            yield zlib.compress(b"".join(_bytes_of(part["deflated"], recording)), wbits=-15)
        else:
            raise InputError("its samples were compressed by its maker, or a part was left out")


def _unpacked(text: str) -> bytes:
    decoder = lzma.LZMADecompressor(lzma.FORMAT_RAW, filters=LZMA_FILTERS)
    return decoder.decompress(base64.b64decode(text), FREE_EXPANSION)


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
    columns = [Column(*row) for row in part["samples"]]
    pairs = [(source.channels[column.channel].samples, column) for column in columns]
    if not 0 < (width := sum(column.count for column in columns)) <= MAX_FRAME or any(
        column.first + part["frames"] * column.count > len(samples) for samples, column in pairs
    ):
        raise ValueError("the channels are too short")
    for start, stop in spans(part["frames"], width):
        rows = [
            padded(samples, first + start * count, first + stop * count).reshape(-1, count)
            for samples, (_, first, count) in pairs
        ]
        values = np.nan_to_num(np.concatenate(rows, axis=1), nan=part.get("missing", 0))
        with np.errstate(invalid="ignore"):
            yield values.astype(part["type"]).tobytes()


def _ishne_beats(part: dict[str, Any], recording: Recording) -> bytes:
    marks = [mark for mark in recording.annotations if mark.source == part["beats"]]
    beats = np.zeros(len(marks), ISHNE_BEAT)
    beats["label"] = [ord(mark.label) for mark in marks]
    beats["internal"] = [mark.metadata.get("internal", part["internal"]) for mark in marks]
    beats["interval"] = np.diff([part["first"], *(round(m.time * part["rate"]) for m in marks)])
    return beats.tobytes()
