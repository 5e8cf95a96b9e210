"""Whether an archive that is in a job's way is the job's own result."""

import json
from pathlib import Path
from typing import Any

from jaxspline.codec import compression, metrics, notes
from jaxspline.codec.collection.members import Member, opened
from jaxspline.codec.container.reader import Archive
from jaxspline.codec.decompression import restore
from jaxspline.codec.target import Target
from jaxspline.codec.waveform import is_waveform
from jaxspline.errors import ArchiveError, InputError
from jaxspline.formats.metadata import title
from jaxspline.recording import Channel, Recording

_REDO = "pass --force to write it anew"
_KEEP = "choose another -o, unless you are sure that it is no longer needed"


def finished(
    path: Path | Member, recording: Recording, target: Target, plain: Recording | None = None
) -> Archive:
    """The archive at `path`, if it is intact and of just this recording and target.

    The content decides, all of it. A file's dates say nothing, since copying can keep them.
    Overwriting is advised only where the archive is known to hold the same signals.

    Args:
        plain: The recording without its original files. An archive of that is finished too.
    """
    try:
        archive = Archive(opened(path))
        archive.verify()
        rebuilds = "sha256" in archive.header.metadata
        reason = _difference(archive, recording if rebuilds else plain or recording, target)
    except ArchiveError:
        reason = f"is no intact archive; see what `salvage` restores of it, or {_KEEP}"
    if reason:
        raise InputError(f"{path} exists, and {reason}")
    return archive


def _difference(archive: Archive, recording: Recording, target: Target) -> str:
    own = archive.header.target
    if compression.made_from(archive, recording, target):
        return _lossy_in_a_list(archive, recording)
    if archive.version == 1 and own.lossless and target.lossless and _restores(archive, recording):
        return ""
    if not (compression.made_from(archive, recording, own) or _stands_for(archive, recording)):
        return f"was made from another recording, other channels, or before a change; {_KEEP}"
    if archive.version == 1 and not own.lossless:
        doubt = "which cannot show that its input is unchanged"
        return f"is a lossy archive of format 1, {doubt}; {_REDO}"
    return f"holds these signals, but with other options or metadata; {_REDO}"


def _lossy_in_a_list(archive: Archive, recording: Recording) -> str:
    """An archive's default target may have allowed loss in more channels than today's does."""
    pairs = zip(recording.channels, notes.rules(archive), strict=True)
    for index, (channel, rule) in enumerate(pairs if archive.header.target.safe else ()):
        if rule != notes.LOSSLESS and not is_waveform(channel):
            return f"is lossy in {title(channel, index)}, which is no waveform; {_REDO}"
    return ""


def _stands_for(archive: Archive, recording: Recording) -> bool:
    """Whether each of the archive's channels is one of the recording's, under the rule it got."""
    restored, target = restore(archive, lazy=True, jobs=1), archive.header.target
    try:
        errors = metrics.recording_errors(metrics.paired(recording, restored), target)
    except InputError:
        return False
    return not target.knots and not any(
        set(each.broken) - {"codes"} or (rule == notes.LOSSLESS and each.max_error)
        for each, rule in zip(errors, notes.rules(archive), strict=True)
    )


def _restores(archive: Archive, recording: Recording) -> bool:
    """Whether decoding gives the recording. Format 1 has no fingerprint of all its content."""
    restored = restore(archive, lazy=True, jobs=1)
    if _description(restored) != _description(recording):
        return False
    pairs = list(zip(recording.channels, restored.channels, strict=True))
    # Format 1 spelt out fields that had their usual value, so the archive may have more.
    if not all(_as_stored(a.metadata).items() <= b.metadata.items() for a, b in pairs):
        return False
    return not any(e.max_error or e.misplaced for e in metrics.recording_errors(pairs))


def _description(recording: Recording) -> Any:
    def scale(c: Channel) -> tuple[Any, ...]:
        return len(c.samples), c.fs, c.name, c.unit, c.gain, c.baseline

    metadata = _as_stored(recording.metadata)
    # Format 1 listed every annotation file, with or without anything to say of it.
    described = {name: about for name, about in metadata.pop("annotators", {}).items() if about}
    return list(map(scale, recording.channels)), tuple(recording.annotations), metadata, described


def _as_stored(metadata: dict[str, Any]) -> dict[str, Any]:
    return dict(json.loads(json.dumps(metadata)))
