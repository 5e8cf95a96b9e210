"""Reading a DICOM waveform. A multiplex group is a set of channels of one rate and length."""

import datetime as dt
import mmap
import zlib
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from jaxtyping import Float, Int
from pydicom import Dataset
from pydicom.valuerep import DT
from pydicom.waveforms import multiplex_array

from jaxspline.errors import InputError
from jaxspline.formats.description import parts
from jaxspline.formats.dicom.attributes import Flaws, to_json
from jaxspline.formats.dicom.definitions import interpret, stored_range
from jaxspline.formats.dicom.header import NO_TIME
from jaxspline.formats.libraries import caught_warnings, parsing
from jaxspline.formats.limits import FREE_EXPANSION, check_gaps, check_size, checked_rate
from jaxspline.formats.matrix import Column
from jaxspline.formats.median import MAX_MEDIAN, pack_median
from jaxspline.formats.metadata import compact, listing
from jaxspline.formats.samples import spans
from jaxspline.recording import Annotation, Channel, Recording

_MEDIAN_LABELS = ("MEDIAN", "REPRESENTATIVE", "AVERAGE")
_MAX_DEFLATED = FREE_EXPANSION // 32  # bytes; pydicom inflates such a file without a limit
# What the samples themselves say, or what follows from the channels when they are written.
_DERIVED = (
    "NumberOfWaveformChannels", "NumberOfWaveformSamples", "SamplingFrequency", "WaveformData",
    "WaveformPaddingValue", "ChannelDefinitionSequence",
)  # fmt: skip
_PLAIN_ANNOTATION = {
    "UnformattedTextValue", "ReferencedWaveformChannels", "TemporalRangeType",
    "ReferencedTimeOffsets",
}  # fmt: skip


def read_dicom(path: Path) -> Recording:
    # pydicom warns of each value that breaks the standard. They are kept as they are.
    with parsing(path, "DICOM"), caught_warnings():
        recording, layouts = to_recording(path, dataset := _open(path))
        return parts.with_description(recording, parts.file(_parts(path, dataset, layouts)))


def to_recording(path: Path, dataset: Dataset) -> tuple[Recording, list[parts.Part]]:
    """The recording, and how each group's bytes are laid out."""
    flaws, groups = Flaws(), list(dataset.WaveformSequence)
    header = to_json(dataset, flaws, skip=["WaveformSequence"])
    attributes = [to_json(group, flaws, skip=_DERIVED) for group in groups]
    median = _median_group(groups)
    offsets = [float(group.get("MultiplexGroupTimeOffset") or 0) for group in groups]
    first = min(offset for index, offset in enumerate(offsets) if index != median)
    channels, described, laid_out, packed = list[Channel](), [], list[parts.Part](), None
    for index, group in enumerate(groups):
        delay = None if index == median else (offsets[index] - first) / 1000
        definitions = [to_json(item, flaws) for item in group.ChannelDefinitionSequence]
        members, layout, kind = _read_group(path, dataset, index, definitions, delay)
        described.append(layout | {"attributes": attributes[index], "channels": definitions})
        late, origin = layout.get("delay", 0), 0 if index == median else len(channels)
        columns = [parts.Column(origin + k, late) for k in range(len(members))]
        details = {"missing": layout.get("marker"), "median": index == median}
        laid_out.append(parts.samples(columns, layout["length"] - late, kind, **details))
        if index == median:
            packed = pack_median(members)
        else:
            channels += members
    check_size(path, len(channels), 0)
    notes = {
        "only the description has these long or damaged attributes": flaws.left_out,
        "these are not in the declared character set, and were read as Latin-1": flaws.misencoded,
    }
    annotations = _take_annotations(header)
    metadata = compact(
        start=_start(header, first / 1000),
        dicom=header,
        dicom_groups=described,
        dicom_left_out=flaws.left_out,
        median=packed,
        notes=[f"{note}: {listing(tags)}" for note, tags in notes.items() if tags],
    )
    return Recording(tuple(channels), annotations, metadata), laid_out


def _parts(path: Path, dataset: Dataset, layouts: list[parts.Part]) -> list[parts.Part]:
    """The file around its groups' samples."""

    def around(data: Any) -> list[parts.Part]:
        found, done = list[parts.Part](), 0
        for group, layout in zip(dataset.WaveformSequence, layouts, strict=True):
            count = group.NumberOfWaveformSamples * group.NumberOfWaveformChannels
            content = memoryview(group.WaveformData)[: count * group.WaveformBitsAllocated // 8]
            if (at := data.find(content, done)) >= 0:
                found += *parts.literal(data[done:at]), layout
                done = at + len(content)
        return found + parts.literal(data[done:])

    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        if dataset.file_meta.get("TransferSyntaxUID") != pydicom.uid.DeflatedExplicitVRLittleEndian:
            return around(data)
        pydicom.filereader.read_preamble(file, force=True)
        pydicom.filereader.read_dataset(file, False, True, stop_when=lambda tag, *_: tag.group != 2)
        inflated = zlib.decompress(data[file.tell() :], -15)
        return [*parts.literal(data[: file.tell()]), {"deflated": around(inflated)}]


def _open(path: Path) -> Dataset:
    if path.stat().st_size > _MAX_DEFLATED:
        with suppress(pydicom.errors.InvalidDicomError):
            syntax = pydicom.filereader.read_file_meta_info(path).get("TransferSyntaxUID")
            if syntax == pydicom.uid.DeflatedExplicitVRLittleEndian:
                raise InputError(f"{path} is deflated DICOM of over {_MAX_DEFLATED:,} bytes")
    dataset = pydicom.dcmread(path, force=True)
    if not dataset.get("WaveformSequence"):
        kind = getattr(dataset.get("SOPClassUID"), "name", "")
        cause = f"is {kind}" if kind and "Waveform" not in kind else "may be truncated"
        raise InputError(f"{path} is DICOM without a waveform: it {cause}")
    return dataset


def _median_group(groups: list[Dataset]) -> int | None:
    """The first group of median beats, if there is another to be the recording."""
    for index, group in enumerate(groups if len(groups) > 1 else ()):
        label = str(group.get("MultiplexGroupLabel", "")).upper()
        size = group.NumberOfWaveformSamples * group.NumberOfWaveformChannels
        if any(word in label for word in _MEDIAN_LABELS) and size <= MAX_MEDIAN:
            return index
    return None


def _read_group(
    path: Path, dataset: Dataset, index: int, definitions: list[dict[str, Any]], delay: float | None
) -> tuple[list[Channel], dict[str, Any], str]:
    """A group's channels, what the writer needs to lay them out again, and their type in the file.

    `delay` is the seconds by which the group starts after the first, and None for median beats.
    """
    group = dataset.WaveformSequence[index]
    fs = checked_rate(path, group.get("SamplingFrequency"))
    values, padding = _stored_values(path, dataset, index)
    length, width = values.shape
    if len(definitions) != width:
        raise InputError(f"{path} is damaged: it does not describe each of its {width} channels")
    late = round((delay or 0) * fs)
    check_gaps(path, (late + length) * width, length * width)
    kind = np.iinfo(values.dtype)
    marker = _marker(values, padding)
    if marker is None and delay is None:  # some writers end a median beat so, and do not say it
        marker = -32768
    widest = kind.min + (marker == kind.min), kind.max - (marker == kind.max)

    def column(channel: int, start: int, stop: int) -> Float[np.ndarray, "rows 1"]:
        stored = values[max(start - late, 0) : max(stop - late, 0), channel, None].astype(float)
        if marker is not None:
            stored[stored == marker] = np.nan
        return np.pad(stored, ((stop - start - len(stored), 0), (0, 0)), constant_values=np.nan)

    channels = []
    for k, definition in enumerate(definitions):
        name, unit, gain, baseline = interpret(definition)
        samples = Column(partial(column, k), late + length, 1, 0)
        metadata = compact(
            bits=definition.get("WaveformBitsStored"),
            uncalibrated=bool(unit) and not definition.get("ChannelSensitivity"),
            dicom=[index, k],
        )
        limits = _limits(values[:, k], definition.get("WaveformBitsStored"), widest, marker)
        channels.append(
            Channel(samples, fs, name, unit, gain, baseline, limits=limits, metadata=metadata)
        )
    layout = compact(marker=marker, delay=late, median=delay is None)
    layout |= {"length": late + length, "checksum": zlib.crc32(values.data), "padding": padding}
    order: Any = ">" if dataset.original_encoding[1] is False else "<"
    return channels, layout, values.dtype.newbyteorder(order).str


def _limits(
    values: Int[np.ndarray, " samples"], bits: Any, widest: tuple[int, int], marker: int | None
) -> tuple[int, int]:
    """What fits the bits stored. Samples beyond them are kept, and no copy goes further."""
    low, high = stored_range(bits, widest)
    if (low, high) != widest:
        present = values != marker
        low, high = (
            int(values.min(where=present, initial=low)),
            int(values.max(where=present, initial=high)),
        )
    return low + (marker == low), high - (marker == high)


def _stored_values(
    path: Path, dataset: Dataset, index: int
) -> tuple[Int[np.ndarray, "samples channels"], int | None]:
    """A group's integers and its padding value."""
    group = dataset.WaveformSequence[index]
    bits, interpretation = group.WaveformBitsAllocated, group.WaveformSampleInterpretation
    if interpretation in ("MB", "AB", "SV", "UV"):
        raise InputError(f"{path} holds companded sound or 64-bit samples, which cannot be read")
    count = group.NumberOfWaveformSamples * group.NumberOfWaveformChannels
    held = len(group.get("WaveformData") or b"") * 8 // bits
    # An odd number of bytes is padded with one more.
    if not 0 < count <= held <= count + (bits == 8):
        raise InputError(f"{path} is truncated or damaged: it has {held:,} of {count:,} samples")
    values = multiplex_array(dataset, index, as_raw=True)
    stated = group.get("WaveformPaddingValue")
    usable = isinstance(stated, bytes) and len(stated) >= values.itemsize
    padding = np.frombuffer(stated, values.dtype, 1) if usable else values[0, :0]
    if dataset.original_encoding[1] is False:  # multiplex_array ignores the byte order
        values, padding = values.byteswap(), padding.byteswap()
    return values, int(padding[0]) if usable else None


def _marker(values: Int[np.ndarray, "samples channels"], padding: int | None) -> int | None:
    """The padding value, if it cannot be a true sample. Writers declare 0, which is both."""
    if not padding:
        return None
    parts = [values[start:stop] for start, stop in spans(*values.shape)]
    below, above = any((p < padding).any() for p in parts), any((p > padding).any() for p in parts)
    return None if below and above else padding


def _start(header: dict[str, Any], offset: float) -> str:
    """The local time of the first sample."""
    candidates = [header.get("AcquisitionDateTime")]
    for event in ("Acquisition", "Content", "Study"):
        if header.get(f"{event}Date") and header.get(f"{event}Time"):
            candidates.append(header[f"{event}Date"] + header[f"{event}Time"].replace(":", ""))
    for text in (each for each in candidates if each and each != NO_TIME):
        with suppress(ValueError, OverflowError):
            stated = DT(text)
            moment = dt.datetime.combine(stated.date(), stated.time())
            return (moment + dt.timedelta(seconds=offset)).isoformat()
    return ""


def _take_annotations(header: dict[str, Any]) -> tuple[Annotation, ...]:
    """Move the texts that have a time out of the header. Coded annotations stay in it."""
    annotations, others = [], []
    for item in header.pop("WaveformAnnotationSequence", ()):
        plain = item.keys() == _PLAIN_ANNOTATION and all(item.values())
        plain = plain and item["ReferencedWaveformChannels"] == [1, 0]
        times = item["ReferencedTimeOffsets"].split("\\") if plain else []
        if (item.get("TemporalRangeType"), len(times)) in (("POINT", 1), ("SEGMENT", 2)):
            duration = float(times[1]) - float(times[0]) if times[1:] else None
            annotations.append(Annotation(float(times[0]), item["UnformattedTextValue"], duration))
        elif item:
            others.append(item)
    header.update(compact(WaveformAnnotationSequence=others))
    return tuple(annotations)
