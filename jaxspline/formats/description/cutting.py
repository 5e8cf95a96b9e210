"""Finding a recording's samples in the bytes or the text of its file, and cutting them out.

Only what equals the stored samples is cut, so whatever a library passed over stays behind.
"""

import base64
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import groupby
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxspline.formats.description import parts
from jaxspline.formats.description.parts import Column, Part
from jaxspline.formats.median import median_beats
from jaxspline.recording import Recording

BINARY_TYPES = ("<i2", "<i4", "i1")
DECIMAL_TYPE = "<f8"  # in which a list of decimal numbers is held before it is spelt
# .NET and Java write line ends inside XML text as references to characters.
_BLANK, _SEPARATOR = re.compile(r"((?:\s|&#\w+;)+)"), re.compile(r"((?:[\s,;]|&#\w+;)+)")


class Cutter:
    """Cuts out each channel and median beat of a short recording once, or all of them interleaved.

    A further waveform that happens to have the same samples thus stays as it is.
    """

    def __init__(self, recording: Recording) -> None:
        self._wanted: list[tuple[Float[np.ndarray, " values"], list[Column], bool]] = []
        for median, source in enumerate(filter(None, (recording, median_beats(recording)))):
            signals = [channel.samples[:] for channel in source.channels]
            for index, values in enumerate(signals):
                present = np.flatnonzero(values == values)  # a lead may start late
                if len(present) and present[-1] - present[0] < len(present):
                    self._wanted.append(
                        (values[present], [Column(index, int(present[0]))], median > 0)
                    )
            if len(signals) > 1 and len(set(map(len, signals))) == 1:
                columns = list(map(Column, range(len(signals))))
                self._wanted.append((np.stack(signals, axis=1).ravel(), columns, median > 0))
        # The longest first, so that a flat median beat is not found inside a flat lead.
        self._wanted.sort(key=lambda wanted: -len(wanted[0]))
        self._bytes: dict[str, list[tuple[int, bytes, dict[str, Any]]]] = {}
        self._cut: set[int] = set()

    def binary(self, data: bytes, kinds: Sequence[str] = BINARY_TYPES) -> list[Part] | None:
        """The bytes as samples and what lies between them; None if they hold no samples."""
        pieces: list[Any] = [data]
        for kind in kinds:
            for number, content, part in self._as_bytes(kind):
                for index, piece in enumerate(() if number in self._cut else pieces):
                    if isinstance(piece, bytes) and (at := piece.find(content)) >= 0:
                        pieces[index : index + 1] = piece[:at], part, piece[at + len(content) :]
                        self._cut.add(number)
                        break
            if len(pieces) > 1:
                return [p for x in pieces for p in (parts.literal(x) if type(x) is bytes else [x])]
        return None

    def text(self, text: str) -> Part | None:
        """Decimal numbers or Base64, with nothing blank at either end."""
        with suppress(ValueError):
            words, gaps = (pieces := _SEPARATOR.split(text))[::2], pieces[1::2]
            if inner := self.binary(np.array(words, DECIMAL_TYPE).tobytes(), [DECIMAL_TYPE]):
                usual = Counter(gaps).most_common(1)[0][0] if gaps else ""
                ends = [(k + 1, gap) for k, gap in enumerate(gaps) if gap != usual]
                return {"decimal": inner, "separator": usual} | _lines(ends)
        with suppress(ValueError):
            data, layout = from_base64(text)
            if inner := self.binary(data):
                return {"base64": inner} | layout
        return None

    def _as_bytes(self, kind: str) -> list[tuple[int, bytes, dict[str, Any]]]:
        if kind not in self._bytes:
            self._bytes[kind] = list(self._of_type(kind))
        return self._bytes[kind]

    def _of_type(self, kind: str) -> Iterator[tuple[int, bytes, dict[str, Any]]]:
        for number, (values, columns, median) in enumerate(self._wanted):
            with np.errstate(invalid="ignore"):
                typed = values.astype(kind)
            if np.array_equal(typed, values):
                frames = len(values) // len(columns)
                yield number, typed.tobytes(), parts.samples(columns, frames, kind, median=median)


def from_base64(text: str) -> tuple[bytes, dict[str, Any]]:
    """The bytes, and where the text's lines end. Raises ValueError if it is no Base64."""
    lines, gaps = (pieces := _BLANK.split(text))[::2], pieces[1::2]
    ends = zip(np.cumsum(list(map(len, lines))).tolist(), gaps, strict=False)
    return base64.b64decode("".join(lines), validate=True), _lines(list(ends))


def _lines(ends: list[tuple[int, str]]) -> dict[str, Any]:
    """Each run of lines with the same ending, and the words in each line of it."""
    counts = np.diff([0, *(end for end, _ in ends)]).tolist()
    runs = groupby(zip(counts, ends, strict=True), key=lambda line: line[1][1])
    return {"lines": [[gap, [n for n, _ in run]] for gap, run in runs]} if ends else {}
