"""The XML formats that ecgdatakit reads: HL7 aECG, GE MUSE and Philips."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
from ecgdatakit.parsing.parsers.ge_muse_xml import GEMuseXMLParser
from ecgdatakit.parsing.parsers.hl7_aecg import HL7aECGParser
from ecgdatakit.parsing.parsers.sierra_xml import SierraXMLParser

from jaxspline.formats.clinical.record import parse, to_channels, to_recording
from jaxspline.formats.clinical.xml_document import Document, described, without_prologue
from jaxspline.formats.description import parts
from jaxspline.formats.description.cutting import from_base64
from jaxspline.formats.entry import Entry
from jaxspline.formats.limits import MAX_PHILIPS_XML
from jaxspline.recording import Channel, Recording

# Each child of the root that holds strips of ECG, with those strips. It may be one itself.
_Strips = dict[Element, list[Element]]
_PHILIPS_FILLER = 32767


def read_aecg(path: Path) -> Recording | Iterator[Entry]:
    document, strips = Document(path), _Strips()
    for component in document.root.findall("component"):
        for series in component.findall("series"):
            if series.find("code[@code='REPRESENTATIVE_BEAT']") is None:
                strips.setdefault(component, []).extend(series.findall("component[sequenceSet]"))
    return _each_strip(document, strips, _aecg)


def read_muse(path: Path) -> Recording | Iterator[Entry]:
    document = Document(path)
    strips = {
        waveform: [waveform]
        for waveform in document.root.findall("Waveform[LeadData]")
        if waveform.findtext("WaveformType", "").strip().lower() in ("", "rhythm")
    }
    return _each_strip(document, strips, _muse)


def read_philips(path: Path) -> Recording:
    document = Document(path, MAX_PHILIPS_XML)
    record, notes = parse(SierraXMLParser(), without_prologue(document.data), path, "Philips XML")
    medians = [_without_filler(beat) for beat in to_channels(path, record.median_beats)]
    recording = to_recording(record, to_channels(path, record.leads), medians, notes)
    unread = [len(record.leads)]  # the library expands only the first such element

    def expanded(tag: str, text: str) -> parts.Part | None:
        compressed = re.search(r"""(?i)compress\w*\s*=\s*["']XLI""", tag)
        return _xli(text, unread.pop()) if compressed and unread else None

    return described(
        recording, document.data, document.encoding, "parsedwaveforms|waveform|repbeat", expanded
    )


def _xli(text: str, leads: int) -> parts.Part:
    """Philips's compression has a chunk for each lead. Any further ones are kept as they are."""
    try:
        (data, layout), end = from_base64(text), 0
    except ValueError:
        return parts.omitted(len(text))
    for _ in range(leads):
        end += 8 + int.from_bytes(data[end : end + 4], "little")
    return {"base64": [parts.omitted(end), *parts.literal(data[end:])]} | layout


def _without_filler(beat: Channel) -> Channel:
    """Philips fills a median beat up to a fixed length, with what would read as 82 mV."""
    values = beat.samples[:]
    return replace(beat, samples=values[: len(np.trim_zeros(values - _PHILIPS_FILLER, "b"))])


def _muse(document: Document, data: bytes) -> Recording:
    path = document.path
    record, notes = parse(GEMuseXMLParser(), without_prologue(data), path, "MUSE XML")
    notes = [note.partition("; see raw_metadata")[0] for note in notes]
    if any("LeadTimeOffset" in lead.annotations for lead in record.leads):
        notes.append("the leads start at different times; only the description says when")
    medians = to_channels(path, record.median_beats)
    recording = to_recording(record, to_channels(path, record.leads), medians, notes)
    return described(recording, data, document.encoding, "(?i:WaveFormData)")


def _aecg(document: Document, data: bytes) -> Recording:
    path = document.path
    record, notes = parse(HL7aECGParser(), without_prologue(data), path, "HL7 aECG")
    notes = [note for note in notes if not note.startswith("Sampling rate")]
    timing = record.raw_metadata["rhythm_time"]
    leads = to_channels(path, record.leads, _rate(timing))
    medians = to_channels(path, record.median_beats, _rate(record.raw_metadata.get("median_time")))
    # The library's date is the whole document's, and a strip may begin later.
    head = " ".join(filter(None, (timing["head"], timing["head_unit"])))
    stated = record.recording.date
    if head.strip("0. ms") and not (stated and head.startswith(f"{stated:%Y%m%d%H%M%S}")):
        record.annotations["first_sample_time"] = head
        notes.append(f"the start is the document's; the first sample is stated to be at {head}")
    return described(to_recording(record, leads, medians, notes), data, document.encoding, "digits")


def _rate(timing: dict[str, Any] | None) -> float | None:
    """The exact rate, unless it is a whole number but for the rounding of its time step."""
    exact = (timing or {}).get("sampling_rate_exact")
    return exact if exact and abs(exact - round(exact)) > 1e-5 * exact else None


def _each_strip(
    document: Document, strips: _Strips, read: Callable[[Document, bytes], Recording]
) -> Recording | Iterator[Entry]:
    """The library reads only a document's first strip, so it gets a document for each."""
    strips = {child: own for child, own in strips.items() if own}
    if sum(map(len, strips.values())) <= 1:
        return read(document, document.data)
    head, tail = document.around((0, len(document.data)), list(strips))

    def alone(strip: Element, before: bytes, after: bytes) -> Recording:
        own = document.data[slice(*document.spans[strip])]
        return read(document, b"".join([head, before, own, after, tail]))

    frames = {child: document.around(document.spans[child], own) for child, own in strips.items()}
    reads = (partial(alone, strip, *frames[child]) for child in strips for strip in strips[child])
    return (Entry(str(index), each) for index, each in enumerate(reads))
