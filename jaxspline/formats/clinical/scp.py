"""SCP-ECG (EN 1064): a record of sections, each under a CRC, which section 0 lists."""

import binascii
import struct
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np
from ecgdatakit.parsing.parsers.scp_ecg import SCPECGParser

from jaxspline.errors import InputError
from jaxspline.formats.clinical.record import parse, to_channels, to_recording
from jaxspline.formats.description import parts
from jaxspline.formats.description.cutting import Cutter
from jaxspline.formats.limits import MAX_SCP
from jaxspline.recording import Annotation, Recording

_HUFFMAN_TABLES, _LEADS, _MEDIANS, _RHYTHM = 2, 3, 5, 6
_RECORD_HEADER, _SECTION_HEADER, _SAMPLES_HEADER = 6, 16, 6  # bytes


def read_scp(path: Path) -> Recording:
    data = path.read_bytes()
    record, notes = parse(SCPECGParser(), _counting_from_one(data), path, "SCP-ECG")
    stated = record.raw_metadata
    leads = to_channels(path, record.leads, _rate(stated["rhythm_sample_interval_us"]))
    # An electrocardiograph of three channels records the leads one group after another.
    delays = [int(lead.annotations.get("start_sample", 1)) - 1 for lead in record.leads]
    end = max(delay + len(lead.samples) for delay, lead in zip(delays, leads, strict=True))
    if end * len(leads) > MAX_SCP:
        raise InputError(f"{path} is damaged: a lead ends at sample {end:,}")
    for index, (delay, lead) in enumerate(zip(delays, leads, strict=True)):
        margins = delay, end - delay - len(lead.samples)
        leads[index] = replace(
            lead, samples=np.pad(lead.samples[:], margins, constant_values=np.nan)
        )
    interval = stated.get("median_sample_interval_us")
    medians = to_channels(path, record.median_beats, interval and _rate(interval))
    if (rest := data[stated["file_size"] :]).strip(b"\0"):
        what = "a further record" if b"SCPECG" in rest else "something else"
        notes.append(
            f"{len(rest):,} bytes of {what} follow the record's end; "
            "they became no channels, and the description keeps them"
        )
    spikes = [
        Annotation(spike["time_ms"] / 1000, "Pacemaker spike", metadata=spike)
        for spike in stated.get("pacemaker_spikes", ())
    ]
    recording = replace(to_recording(record, leads, medians, notes), annotations=tuple(spikes))
    return parts.with_description(recording, parts.file(list(_parts(data, recording))))


def _rate(interval: int) -> float:
    """The rate of a whole number of microseconds. 2,778 stands for 360 Hz, and is its nearest."""
    whole = round(1e6 / interval)
    return float(whole) if round(1e6 / whole) == interval else 1e6 / interval


def _sections(data: bytes) -> dict[int, slice]:
    (length,) = struct.unpack_from("<I", data, _RECORD_HEADER + 4)
    table = data[_RECORD_HEADER + _SECTION_HEADER : _RECORD_HEADER + length]
    rows = struct.iter_unpack("<HII", table[: len(table) - len(table) % 10])
    return {number: slice(at - 1, at - 1 + size) for number, size, at in rows if size}


def _lead_spans(data: bytes, number: int) -> list[tuple[int, int]]:
    """Where each lead's bytes lie in a section of samples."""
    sections = _sections(data)
    count = data[sections[_LEADS].start + _SECTION_HEADER]
    table = sections[number].start + _SECTION_HEADER + _SAMPLES_HEADER
    edges = np.cumsum([table + 2 * count, *struct.unpack_from(f"<{count}H", data, table)]).tolist()
    return list(pairwise(edges))


def _counting_from_one(data: bytes) -> bytes:
    """The record with its samples numbered as the standard says, where its maker began at 0."""
    with suppress(struct.error, LookupError):  # the library says what is wrong
        sections, mended = _sections(data), bytearray(data)
        spans = _lead_spans(data, _RHYTHM)
        places = [sections[_LEADS].start + _SECTION_HEADER + 2 + 9 * k for k in range(len(spans))]
        ranges = [struct.unpack_from("<II", data, place) for place in places]
        if min((first for first, _ in ranges), default=1):
            return data
        for place, (first, last), (start, stop) in zip(places, ranges, spans, strict=True):
            # Some give the last sample's number, and some the one after it. The size of compressed
            # samples does not tell which, but a recording lasts a round number of them.
            count = last - first + 1
            beyond = count % 10 == 1 if _HUFFMAN_TABLES in sections else 2 * count > stop - start
            struct.pack_into("<II", mended, place, first + 1, last + 1 - beyond)
        for span in sections[_LEADS], slice(0, struct.unpack_from("<I", data, 2)[0]):
            # A CRC that was wrong stays as wrong.
            old, new = (binascii.crc_hqx(each[span][2:], 0xFFFF) for each in (data, mended))
            (stated,) = struct.unpack_from("<H", data, span.start)
            struct.pack_into("<H", mended, span.start, stated ^ old ^ new)
        return bytes(mended)
    return data


def _parts(data: bytes, recording: Recording) -> Iterator[parts.Part]:
    cutter, done = Cutter(recording), 0
    read = [_RHYTHM, _MEDIANS] if "median" in recording.metadata else [_RHYTHM]
    for start, stop in sorted(span for number in read for span in _lead_spans(data, number)):
        if start >= done:
            yield from parts.literal(data[done:start])
            yield from cutter.binary(data[start:stop], ["<i2"]) or [parts.omitted(stop - start)]
            done = stop
    yield from parts.literal(data[done:])
