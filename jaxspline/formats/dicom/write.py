"""Writing a recording as a DICOM ECG."""

import hashlib
import io
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pydicom
from pydicom import uid
from pydicom.dataset import FileMetaDataset

from jaxspline.errors import InputError
from jaxspline.formats import metadata as meta
from jaxspline.formats.dicom.attributes import from_json
from jaxspline.formats.dicom.definitions import Attributes, interpret
from jaxspline.formats.dicom.groups import Group, build_group
from jaxspline.formats.dicom.header import build_header, identify
from jaxspline.formats.dicom.source import unchanged_file
from jaxspline.formats.digital import rounding_notes
from jaxspline.formats.libraries import caught_warnings
from jaxspline.formats.median import median_beats
from jaxspline.formats.output import PathLike, atomic_file
from jaxspline.recording import Channel, Recording


class _StorageClass(NamedTuple):
    """A kind of DICOM ECG, and the most that it may hold (PS3.3 A.34)."""

    uid: str
    groups: int
    channels_a_group: int
    channels: int
    samples: int
    rates: tuple[int, int]


_CLASSES = (
    _StorageClass(uid.TwelveLeadECGWaveformStorage, 5, 13, 13, 16384, (200, 1000)),
    _StorageClass(uid.GeneralECGWaveformStorage, 4, 24, 96, 2**32, (200, 1000)),
    _StorageClass(uid.AmbulatoryECGWaveformStorage, 1, 12, 12, 2**32, (50, 1000)),
)
_Layouts = list[dict[str, Any]]


def write_dicom(
    recording: Recording, path: Path, force: bool, protected: Iterable[PathLike]
) -> list[str]:
    notes: list[str] = []
    with caught_warnings():  # of values that broke the standard in the source already
        content = unchanged_file(recording) or _new_file(recording, notes)
    with atomic_file(path, force=force, protected=protected) as file:
        file.write(content)
    return notes


def _new_file(recording: Recording, notes: list[str]) -> memoryview:
    source, layouts = _source(recording, notes)
    groups, same_layout = _groups(recording, layouts, notes)
    whole = same_layout and all(group.unchanged for group in groups)
    if not whole or _may_differ(recording):
        source.pop("SOPInstanceUID", None)  # it names that very content
    if not same_layout and source.pop("WaveformAnnotationSequence", None):
        notes.append("the source's coded annotations were left out: they are of the whole ECG")
    if tags := meta.strings(recording.metadata, "dicom_left_out"):
        notes.append(f"long or damaged attributes were left out: {meta.listing(tags)}")
    header = build_header(recording, source, notes)
    header["SOPClassUID"] = _storage_class(groups, source, layouts, notes)
    header["WaveformSequence"] = [group.attributes for group in groups]
    content = hashlib.sha256(repr(header).encode())
    for group in groups:
        content.update(group.data)
    identify(header, content.digest(), notes)
    notes += rounding_notes([d for group in groups for d in group.digitisers], "DICOM")
    # In memory, since pydicom would wrap the error of a full disk in a traceback.
    pydicom.dcmwrite(file := io.BytesIO(), _dataset(header, groups), enforce_file_format=True)
    return file.getbuffer()


def _may_differ(recording: Recording) -> bool:
    """With a description, `unchanged_file` has found that it does. Without one, only this shows."""
    return "description" in recording.metadata or "\ufffd" in str(recording.metadata.get("dicom"))


def _source(recording: Recording, notes: list[str]) -> tuple[Attributes, _Layouts]:
    """The header and groups of the DICOM file that the recording came from, if it did."""
    header: Attributes = meta.entry(recording.metadata, "dicom", {})
    layouts: _Layouts = meta.entry(recording.metadata, "dicom_groups", [])
    try:
        # Metadata may come from a foreign archive. What can be written once can be written.
        definitions = [each for layout in layouts for each in layout["channels"]]
        items = [*definitions, *(layout["attributes"] for layout in layouts)]
        trial = from_json(
            header | {"WaveformSequence": items, "SpecificCharacterSet": "ISO_IR 192"}
        )
        pydicom.dcmwrite(io.BytesIO(), trial, implicit_vr=False, little_endian=True)
        for definition in definitions:
            interpret(definition)
    except Exception:
        notes.append("the source's DICOM header cannot be written, and was left out")
        return {}, []
    return dict(header), layouts


def _groups(recording: Recording, layouts: _Layouts, notes: list[str]) -> tuple[list[Group], bool]:
    """The groups, and whether they have the channels and lengths that the source's had."""
    places = {(g, k) for g, layout in enumerate(layouts) for k in range(len(layout["channels"]))}
    unplaced = len(layouts)
    # Keys order the groups: by their place in the source, and otherwise with median beats last.
    sets: dict[tuple[int, bool, float, int], list[tuple[Channel, int | None]]] = {}

    def add(channel: Channel, place: Sequence[Any], median: bool) -> None:
        known = all(type(each) is int for each in place) and tuple(place) in places
        group, index = place if known else (unplaced, None)
        sets.setdefault((group, median, channel.fs, len(channel.samples)), []).append(
            (channel, index)
        )

    for number, channel in enumerate(recording.channels):
        if len(channel.samples):
            add(channel, meta.entry(channel.metadata, "dicom", []), False)
        else:
            notes.append(f"{meta.title(channel, number)} has no samples, and was left out")
    if not sets:
        raise InputError("the recording has no samples, and a DICOM waveform needs some")
    if beats := median_beats(recording):
        home = next((g for g, layout in enumerate(layouts) if layout.get("median")), unplaced)
        for index, channel in enumerate(beats.channels):
            add(channel, (home, index), True)
    fields: dict[str, Any] = meta.entry(recording.metadata, "fields", {})
    groups, same_layout = [], len(sets) == len(layouts) and not meta.offset(recording)
    for key in sorted(sets, key=lambda key: key[:2]):
        layout = layouts[key[0]] if key[0] < unplaced else {}
        channels, indices = zip(*sets[key], strict=True)
        definitions = [{} if k is None else layout["channels"][k] for k in indices]
        label = "MEDIAN BEAT" if key[1] else "RHYTHM"
        groups.append(
            build_group(
                channels,
                definitions,
                layout,
                label,
                fields,
                0 if key[1] else meta.offset(recording),
            )
        )
        same_layout &= indices == tuple(range(len(layout.get("channels", ()))))
        same_layout &= key[3] == layout.get("length")
    if any(len(channel.name.encode(errors="replace")) > 16 for channel in recording.channels):
        notes.append("DICOM labels a channel with at most 16 characters")
    if not all(recording.units):
        notes.append("a viewer cannot scale channels that have no unit")
    return groups, same_layout


def _storage_class(
    groups: list[Group], source: Attributes, layouts: _Layouts, notes: list[str]
) -> str:
    """The source's class, else the first in which the groups are allowed."""
    stated = meta.entry(source, "SOPClassUID", "")
    had_32_bits = any(each["attributes"].get("WaveformBitsAllocated") == 32 for each in layouts)
    if any(g.attributes["WaveformBitsAllocated"] > 16 for g in groups) and not had_32_bits:
        notes.append("the samples need 32 bits, which few DICOM viewers open")
        if not stated or stated in (kind.uid for kind in _CLASSES):
            return uid.General32bitECGWaveformStorage
    if stated:
        return stated
    widths = [len(group.digitisers) for group in groups]
    leads = [group.digitisers[0].channel for group in groups]
    for kind in _CLASSES:
        if (
            len(groups) <= kind.groups
            and max(widths) <= kind.channels_a_group
            and sum(widths) <= kind.channels
            and all(len(lead.samples) <= kind.samples for lead in leads)
            and all(kind.rates[0] <= lead.fs <= kind.rates[1] for lead in leads)
        ):
            return kind.uid
    notes.append("the rates or channels exceed what DICOM allows an ECG; a viewer may refuse it")
    return uid.GeneralECGWaveformStorage


def _dataset(header: Attributes, groups: list[Group]) -> pydicom.Dataset:
    dataset = from_json(header | {"SpecificCharacterSet": "ISO_IR 192"})  # UTF-8
    for item, group in zip(dataset.WaveformSequence, groups, strict=True):
        if group.padding:
            item.add_new("WaveformPaddingValue", "OW", _even(group.padding))
        item.add_new("WaveformData", "OW", _even(group.data))
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    return dataset


def _even(data: bytes) -> bytes:
    return data + b"\0" if len(data) % 2 else data
