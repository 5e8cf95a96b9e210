"""Reading a recording together with all that rebuilding its files takes."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from jaxspline.errors import InputError
from jaxspline.formats.clinical.ishne_beats import beat_files
from jaxspline.formats.description.original import File, metadata_for
from jaxspline.formats.edf.description import describe_edf
from jaxspline.formats.wfdb.description import describe_wfdb
from jaxspline.recording import Recording

# The recordings of these formats hold all that their files say, so only rebuilding needs more.
_DESCRIBED_ON_DEMAND: dict[str, Callable[[Path, Recording], dict[Path, File]]] = {
    "WFDB": describe_wfdb,
    "EDF": describe_edf,
}


def attach(recording: Recording, path: Path, kind: str, name: str) -> Recording:
    """Add what `detach` takes off again, once the recording has left its unpacked files behind."""
    found: dict[str, Any] | str
    try:
        found = metadata_for(recording, _described(recording, path, kind, name))
    except InputError as error:
        found = str(error)
    return replace(recording, metadata=recording.metadata | {"original": found})


def detach(recording: Recording) -> tuple[dict[str, Any], str]:
    """The metadata that rebuilds the recording's files, or else the reason why there is none."""
    found = recording.metadata.pop("original", "")
    return ({}, found) if isinstance(found, str) else (found, "")


def _described(recording: Recording, path: Path, kind: str, name: str) -> dict[Path, File]:
    if kind in _DESCRIBED_ON_DEMAND:
        return _DESCRIBED_ON_DEMAND[kind](path, recording)
    if "description" not in recording.metadata:
        raise InputError(f"only the content of {kind} files is kept")
    if name:
        raise InputError("the file holds several recordings")
    paths = [path, *(beat_files(path) if kind == "ISHNE" else ())]
    return dict(zip(paths, recording.metadata["description"], strict=True))
