"""The DICOM file that a recording came from, rebuilt from its description."""

import io
from contextlib import suppress
from pathlib import Path

import pydicom

from jaxspline.errors import InputError
from jaxspline.formats import metadata as meta
from jaxspline.formats.description.rebuilding import rebuilt
from jaxspline.formats.dicom.header import malformed_uids
from jaxspline.formats.dicom.read import to_recording
from jaxspline.formats.libraries import parsing
from jaxspline.recording import Recording

_NO_CONTENT = ("description", "sha256", "notes", "lost", "lost_annotations", "mended", "unread")


def unchanged_file(recording: Recording) -> bytes | None:
    """The source's own bytes, if reading them gives just this recording.

    Its metadata holds a checksum of each group's samples, so equal metadata means equal samples.
    Only such a file may keep its instance UID. One with malformed UIDs needs new ones in any case.
    """
    files: list = meta.entry(recording.metadata, "description", [])
    if len(files) != 1 or malformed_uids(meta.entry(recording.metadata, "dicom", {})):
        return None
    with suppress(InputError), parsing("the source", "DICOM"):
        data = b"".join(rebuilt(files[0], recording))
        again, _ = to_recording(Path("the source"), pydicom.dcmread(io.BytesIO(data), force=True))
        if _content(again) == _content(recording):
            return data
    return None


def _content(recording: Recording) -> tuple:
    metadata = {k: v for k, v in recording.metadata.items() if k not in _NO_CONTENT}
    scales = [
        (len(c.samples), c.fs, c.name, c.unit, c.gain, c.baseline) for c in recording.channels
    ]
    return metadata, scales, tuple(recording.annotations)
