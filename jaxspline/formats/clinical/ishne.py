"""ISHNE Holter files. The library reads the header; days of samples stay on disk."""

import datetime as dt
import struct
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np
from ecgdatakit.parsing.parsers.ishne_holter import ISHNEHolterParser
from jaxtyping import Float

from jaxspline.errors import InputError
from jaxspline.formats.clinical.ishne_beats import FIXED_HEADER, beat_files, read_beats
from jaxspline.formats.clinical.record import parse, to_channels, to_recording
from jaxspline.formats.description import parts
from jaxspline.formats.limits import MAX_HEADER, check_size
from jaxspline.formats.matrix import Column
from jaxspline.formats.samples import read_bytes
from jaxspline.recording import Recording

_DATE = 138  # where the header has the day, month and year of the recording
_OPENING = 2 * 27720  # bytes that are whole frames for any of 1 to 12 leads
_LEAD_FAULT = -32768


def read_ishne(path: Path) -> Recording:
    with path.open("rb") as file:
        comment = int.from_bytes(file.read(14)[10:], "little")
        if comment > MAX_HEADER:
            raise InputError(f"{path} is damaged: its header claims {comment:,} bytes of comment")
        file.seek(0)
        # Given the whole file, the library would load it at 8 bytes a sample.
        opening = file.read((origin := FIXED_HEADER + comment) + _OPENING)
    record, said = parse(ISHNEHolterParser(), opening, path, "ISHNE")
    with suppress(ValueError):
        if record.recording.date is None:  # the library has no date without a time
            day = dt.date(*struct.unpack_from("<3h", opening, _DATE)[::-1])
            record.annotations["acquisition_date"] = day.isoformat()
    width = len(record.leads)
    length, spare = divmod(path.stat().st_size - origin, 2 * width)
    check_size(path, width, length)
    notes = [note for note in said if "truncated" not in note]
    if spare:
        notes.append("the file ends inside a frame of samples, which only the description keeps")
    # Writers count the samples either of one lead or of all.
    if (stated := record.raw_metadata["ecg_size"]) > length and stated != length * width:
        notes.append(f"the header announces {stated:,} samples; each lead has {length:,}")

    @lru_cache(maxsize=1)
    def rows(start: int, stop: int) -> Float[np.ndarray, "rows leads"]:
        data = read_bytes(path, origin + 2 * width * start, 2 * width * (stop - start))
        values = data.view("<i2").reshape(-1, width)
        return np.where(values == _LEAD_FAULT, np.float32("nan"), values)

    leads = [
        replace(lead, samples=Column(rows, length, width, index), limits=(-32767, 32767))
        for index, lead in enumerate(to_channels(path, record.leads))
    ]
    beats = [read_beats(file, leads[0].fs, notes) for file in beat_files(path)]
    recording = to_recording(record, leads, [], notes)
    # The file has its leads in its own order.
    names = [lead.label for lead in record.leads]
    order = range(width) if names == recording.names else map(recording.names.index, names)
    samples = parts.samples(map(parts.Column, order), length, "<i2", missing=_LEAD_FAULT)
    rest = read_bytes(path, origin + 2 * width * length, spare).tobytes()
    own = parts.file([*parts.literal(opening[:origin]), samples, *parts.literal(rest)])
    recording = replace(recording, annotations=tuple(mark for marks, _ in beats for mark in marks))
    return parts.with_description(recording, own, *(file for _, file in beats))
