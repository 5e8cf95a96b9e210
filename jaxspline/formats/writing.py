"""Choosing the writer for a path."""

import math
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from jaxspline.errors import InputError
from jaxspline.formats import metadata as meta
from jaxspline.formats.arrays import write_npy
from jaxspline.formats.caveats import caveats
from jaxspline.formats.edf.write import write_edf
from jaxspline.formats.limits import check_size, checked_rate
from jaxspline.formats.output import PathLike, check_output
from jaxspline.formats.text.write import write_csv
from jaxspline.formats.wfdb.write import write_wfdb
from jaxspline.recording import Recording


def _write_dicom(
    recording: Recording, path: Path, force: bool, protected: Iterable[PathLike]
) -> list[str]:
    from jaxspline.formats.dicom.write import write_dicom  # pydicom is slow to import

    return write_dicom(recording, path, force, protected)


_WRITERS = {
    ".hea": write_wfdb,
    ".edf": write_edf,
    ".bdf": write_edf,
    ".csv": write_csv,
    ".npy": write_npy,
    ".dcm": _write_dicom,
}
OUTPUT_SUFFIXES = tuple(_WRITERS)


def write(
    recording: Recording, path: PathLike, *, force: bool = False, protected: Iterable[PathLike] = ()
) -> list[str]:
    """Write in the format that the suffix names, and return notes on what it could not hold.

    An existing file is replaced only with `force`, and one in `protected` never.
    """
    path, protected = Path(path), list(protected)
    if (writer := _WRITERS.get(path.suffix.lower())) is None:
        raise InputError(f"{path} must end in one of {', '.join(OUTPUT_SUFFIXES)}")
    check_output(path, force=force, protected=protected)
    for channel in recording.channels:
        checked_rate(f"channel {channel.name!r}", channel.fs)
        check_size("the recording", len(recording.channels), len(channel.samples))
        if not (1e-200 < abs(channel.gain) < 1e200 and math.isfinite(channel.baseline)):
            raise InputError(f"channel {channel.name!r} has no usable gain and baseline")
    notes = caveats(recording, path.suffix.lower())
    if "description" in recording.metadata and "fields" in recording.metadata:
        notes.append("of the source's description, only the usual fields were written")
    if writer is not _write_dicom:
        recording = _for_other_formats(recording, notes)
    return list(dict.fromkeys(notes + writer(recording, path, force, protected)))


def _for_other_formats(recording: Recording, notes: list[str]) -> Recording:
    """Only DICOM has a place for a hospital's fields. Elsewhere they become comments."""
    if recording.metadata.get("median"):
        notes.append("the median beats were left out; .dcm holds them")
    if recording.metadata.get("dicom"):
        notes.append("nested DICOM attributes, such as coded annotations, were left out")
    if lines := meta.described(recording.metadata):
        comments = meta.strings(recording.metadata, "comments") + lines
        return replace(recording, metadata=recording.metadata | {"comments": comments})
    return recording
