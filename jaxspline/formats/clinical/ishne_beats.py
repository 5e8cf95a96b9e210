"""ISHNE's annotation files: the recording's header, a first sample, and four bytes a beat."""

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from jaxspline.formats.description import parts
from jaxspline.formats.description.rebuilding import ISHNE_BEAT
from jaxspline.formats.limits import MAX_ANNOTATION_FILE, check_annotations
from jaxspline.recording import Annotation

SIGNATURE, SUFFIXES = b"ANN  1.0", (".ann", ".ANN")
FIXED_HEADER = 522  # bytes, which a comment of a stated length follows
_TIMEOUT = ord("!")


def beat_files(path: Path) -> list[Path]:
    """The annotation file beside an ISHNE recording, if it has one."""
    for file in (path.with_suffix(suffix) for suffix in SUFFIXES):
        if file != path and file.is_file():
            with file.open("rb") as opened:
                if opened.read(len(SIGNATURE)) == SIGNATURE:
                    return [file]
    return []


def read_beats(path: Path, fs: float, notes: list[str]) -> tuple[list[Annotation], dict[str, Any]]:
    """The beats with their labels as the file has them, and the file's description."""
    check_annotations(path, min(path.stat().st_size, MAX_ANNOTATION_FILE) // ISHNE_BEAT.itemsize)
    data, source = path.read_bytes(), path.suffix[1:]
    origin = FIXED_HEADER + int.from_bytes(data[10:14], "little") + 4
    body = data[origin:]
    beats = np.frombuffer(body, ISHNE_BEAT, len(body) // ISHNE_BEAT.itemsize)
    if len(data) < origin or len(body) > beats.nbytes:
        notes.append(f"{path.name} is cut short; it holds {len(beats):,} whole beats")
    if (beats["label"] == _TIMEOUT).any():
        notes.append(f"{path.name} marks gaps by `!`; the times after one may be too early")
    first = int.from_bytes(data[origin - 4 : origin], "little")
    times = (first + np.cumsum(beats["interval"], dtype=np.int64)) / fs
    usual = max(counts := Counter(beats["internal"].tolist()), key=counts.__getitem__, default=0)
    marks = [
        Annotation(time, chr(label), None, source, {} if own == usual else {"internal": own})
        for time, (label, own, _) in zip(times.tolist(), beats.tolist(), strict=True)
    ]
    part = {"beats": source, "first": first, "rate": fs, "internal": usual}
    rest = parts.literal(body[beats.nbytes :])
    return marks, parts.file([*parts.literal(data[:origin]), part, *rest])
