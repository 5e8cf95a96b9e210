"""Where a WFDB record's files hold what its recording holds."""

import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import product
from pathlib import Path

from jaxspline.errors import InputError
from jaxspline.formats.description import parts
from jaxspline.formats.description.parts import Column, Part
from jaxspline.formats.description.rebuilding import rebuilt
from jaxspline.formats.limits import MAX_HEADER
from jaxspline.formats.samples import read_bytes
from jaxspline.formats.wfdb.files import record_files
from jaxspline.formats.wfdb.multisegment import JoinedSamples, Piece
from jaxspline.formats.wfdb.segment import SignalSamples
from jaxspline.formats.wfdb.storage import FLAC, SignalFile
from jaxspline.recording import Recording

# Another release of libFLAC may choose other bytes, so a short FLAC file is kept as it is.
_MOST_FLAC_BYTES = 2**20
# In a longer recording a header's text counts for nothing, and its checksums take a pass to make.
_SHORT_SAMPLES = 2**20
_SIGNAL_LINE = re.compile(r"(\S+ \S+ )([^\s/]+)(\S* \S+ \S+ )\S+ \S+( \S+ )[^\r\n]*(\r?\n)")


def describe_wfdb(path: Path, recording: Recording) -> dict[Path, dict]:
    """Each file of the record that `read_wfdb` has just read."""
    columns = _columns(recording)
    known = {file.path: _signal_file(file, *found) for file, found in columns.items()}
    known[path] = _header(path, recording)
    flac = [file.path.stat().st_size for file in columns if file.storage in FLAC]
    if flac and max(flac) <= _MOST_FLAC_BYTES:
        recording.metadata.setdefault("notes", []).append(
            f"its FLAC files of {sum(flac):,} bytes are also kept as they are, to be rebuilt"
        )
    return {
        file: parts.file(known.get(file) or other_file(file, recording))
        for file in record_files(path)
    }


def other_file(path: Path, recording: Recording) -> list[Part]:
    """A file of the recording's annotations, after whatever opens it; or else all of the file."""
    data, source = path.read_bytes(), path.suffix[1:]
    described = recording.metadata.get("annotators", {}).get(source, {})
    rate = described.get("rate") or recording.metadata.get("frame_rate")
    part = {"annotations": rate or max((channel.fs for channel in recording.channels), default=1)}
    part = {key: int(value) if value == int(value) else value for key, value in part.items()}
    with suppress(InputError):
        made = b"".join(rebuilt({"name": path.name, "parts": [part]}, recording))
        if len(made) > 2 and data.endswith(made):
            return [*parts.literal(data[: -len(made)]), part]
    return parts.opaque(data)


def _columns(recording: Recording) -> dict[SignalFile, tuple[dict[int, Column], int]]:
    """For each signal file, its signals' places in the channels, and the frames that they fill."""
    found: dict[SignalFile, tuple[dict[int, Column], int]] = {}
    for index, channel in enumerate(recording.channels):
        joined = isinstance(channel.samples, JoinedSamples) and channel.samples.pieces
        for start, length, own in joined or [Piece(0, len(channel.samples), channel)]:
            if isinstance(samples := own.samples, SignalSamples) and samples.file:
                count, scale = samples.signal.count, (own.gain, own.baseline)
                column = Column(index, start - samples.signal.skew * count, count)
                if scale != (channel.gain, channel.baseline):
                    column = column._replace(gain=own.gain, baseline=own.baseline)
                columns, frames = found.setdefault(samples.file, ({}, length // count))
                if length // count >= frames:  # a record may repeat a segment, or a part of one
                    columns[samples.index] = column
                    found[samples.file] = columns, length // count
    return found


def _signal_file(file: SignalFile, columns: dict[int, Column], frames: int) -> list[Part]:
    if file.storage in FLAC:
        size = file.path.stat().st_size
        small = size <= _MOST_FLAC_BYTES
        return parts.opaque(file.path.read_bytes()) if small else [parts.omitted(size)]
    if file.offset > MAX_HEADER:
        return [parts.omitted(file.offset)]
    opening = read_bytes(file.path, 0, file.offset + min(file.size, 0)).tobytes()
    ordered = [columns.get(k, Column(None, 0, count)) for k, count in enumerate(file.counts)]
    return [*parts.literal(opening), parts.samples(ordered, frames, file.storage)]


def _header(path: Path, recording: Recording) -> list[Part]:
    """The text, with its signal lines as one pattern if they follow one.

    Twelve initial values and checksums would add over 1% to the archive of a resting ECG.
    """
    text = path.read_bytes().decode("latin-1")
    if sum(len(channel.samples) for channel in recording.channels) <= _SHORT_SAMPLES:
        for part in _patterns(text):
            with suppress(InputError):
                lines = b"".join(rebuilt({"parts": [part]}, recording)).decode("latin-1")
                if lines and lines in text:
                    before, _, after = text.partition(lines)
                    return [*parts.literal(before), part, *parts.literal(after)]
    return parts.literal(text)


def _patterns(text: str) -> Iterator[Part]:
    if found := next(filter(None, map(_SIGNAL_LINE.fullmatch, text.splitlines(True)[1:9])), None):
        file, gain, adc, block, end = (each.replace("%", "%%") for each in found.groups())
        for scale, checksum in product((gain, "%g(%b)"), ("%c", "%u")):
            yield {"each": f"{file}{scale}{adc}%i {checksum}{block}%n{end}"}
