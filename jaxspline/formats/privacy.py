"""A recording without what describes the patient, the visit and the device."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxspline.formats.datasets.variables import is_lead
from jaxspline.formats.metadata import entry, listing, title
from jaxspline.formats.samples import spans
from jaxspline.recording import Channel, Recording
from jaxspline.units import volts

# What is kept is listed, so that a reader's new field is dropped until it is known to be harmless.
_RECORDING_KEYS = ("dtype", "flat", "frame_rate", "matlab", "lost", "median")
_CHANNEL_KEYS = (
    "format", "bits", "zero", "range", "uncalibrated", "checksum_error", "skewed", "surplus",
    "source_bits",
)  # fmt: skip


_GLANCE = 256  # times shorter than usual are the parts read, as the first settles most channels


def without_metadata(recording: Recording, notes: list[str] | None = None) -> Recording:
    """Only what the signals need: samples, rates, scales, units, channel names and median beats.

    Patient fields, constant columns, comments, the start time, annotations and the source's
    description go. This is no certified anonymisation: a channel's name is free text, and an ECG
    itself can identify a person. `notes` gets what the user may not expect to lose.
    """
    notes = [] if notes is None else notes
    signals = [c for c in recording.channels if not _may_be_a_field(c)] or recording.channels
    channels = (replace(c, metadata=_only(c.metadata, _CHANNEL_KEYS)) for c in signals)
    metadata = _only(recording.metadata, _RECORDING_KEYS)
    if fields := [title(c, k) for k, c in enumerate(recording.channels) if c not in signals]:
        notes.append(
            f"constant columns were left out, as they may be personal: {listing(fields, 99)}"
        )
    if "description" in recording.metadata:
        notes.append("the file's description was left out, with all that became no channel")
    edf: dict[str, Any] = entry(recording.metadata, "edf", {})
    if (variant := entry(edf, "reserved", "")[:5]) in ("EDF+D", "BDF+D"):  # where its gaps are
        metadata["edf"] = _only(edf, ("duration", "runs")) | {"reserved": variant}
    dicom: dict[str, Any] = entry(recording.metadata, "dicom", {})
    if dicom.get("Modality", "ECG") != "ECG":  # or an EEG would come back as an ECG
        metadata["dicom"] = _only(dicom, ("SOPClassUID", "Modality"))
    return Recording(tuple(channels), metadata=metadata)


def _may_be_a_field(channel: Channel) -> bool:
    """Whether the channel is one number all through, such as a patient's in a column of a table.

    A lead that is flat is none: it has a lead's name or unit, or no name and a converter's value.
    """
    if volts(channel.unit) or is_lead(channel.name):
        return False
    found = np.zeros(0)
    for start, stop in spans(len(channel.samples), _GLANCE):
        values = channel.physical(slice(start, stop))
        if len(found := np.union1d(found, values[values == values])) > 1:
            return False
    return bool(found.any() and (channel.name or abs(found[0]) > 2**16))


def _only(metadata: dict[str, Any], keys: tuple[str, ...]) -> dict[str, Any]:
    return {key: value for key, value in metadata.items() if key in keys}
