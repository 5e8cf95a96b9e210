"""A recording's original files: their names, the proof that they can be rebuilt, and rebuilding.

The metadata gets one `sha256`. It is that of what `sha256sum` prints for the files in their order,
so it covers every name and every byte.
"""

import base64
import hashlib
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxspline.errors import ArchiveError, InputError
from jaxspline.formats import metadata as meta
from jaxspline.formats.description import parts
from jaxspline.formats.description.patching import patch_for
from jaxspline.formats.description.rebuilding import rebuilt
from jaxspline.formats.output import PathLike, atomic_files, leads_outside, stays_inside
from jaxspline.recording import Recording

File = dict[str, Any]


def metadata_for(recording: Recording, files: Mapping[Path, File]) -> dict[str, Any]:
    """The metadata with which the recording rebuilds these files. The first is the main one.

    Raises:
        InputError: They cannot be rebuilt. The message is the reason alone.
    """
    folder, described, digests = next(iter(files)).parent, [], []
    if reason := _lasting_obstacle(list(files.values())):
        raise InputError(reason)
    for path, file in files.items():
        if not _is_safe(name := path.relative_to(folder).as_posix()):
            raise InputError(f"an archive cannot hold the name {name!r}")
        file = {"name": name} | file
        with path.open("rb") as opened:
            digests.append(hashlib.file_digest(opened, "sha256").hexdigest())
            size, _ = opened.tell(), opened.seek(0)
            patch = patch_for(opened, size, rebuilt(file, recording))
        described.append(file | patch)
    if not parts.fits(described):
        raise InputError(parts.TOO_MUCH)
    return {"description": described, "sha256": _summed(described, digests)}


def names(metadata: dict[str, Any]) -> list[str]:
    """The files that a recording with this metadata can rebuild, if any."""
    files: list[Any] = meta.entry(metadata, "description", [])
    found = [meta.entry(file, "name", "") for file in files]
    return found if all(found) and meta.entry(metadata, "sha256", "") else []


def obstacle(metadata: dict[str, Any]) -> str:
    """Why an archive without `names` has none, as far as it shows."""
    reason = _lasting_obstacle(meta.entry(metadata, "description", []))
    return reason or "the archive does not describe them byte for byte"


def prove(recording: Recording) -> None:
    """Rebuild every file, and compare their SHA-256 with that of the originals."""
    files = recording.metadata["description"]
    _check(recording, [_digest(rebuilt(file, recording)) for file in files])


def restore(
    recording: Recording, folder: Path, root: Path, force: bool, protected: Sequence[PathLike]
) -> dict[Path, bool]:
    """Write the files into `folder`, which lies in `root`, and say which were not there already.

    Records may share a file, so one that is there with just these bytes is no obstacle.
    """
    files = recording.metadata["description"]
    paths = [folder / file["name"] for file in files]
    for file, path in zip(files, paths, strict=True):
        if not (_is_safe(file["name"]) and stays_inside(path, root)):
            raise ArchiveError(f"it names the file {file['name']!r}, which is never written")
    if len(set(paths)) < len(paths):
        raise ArchiveError("it names a file twice")
    digests = [_digest_if_there(*pair, recording) for pair in zip(paths, files, strict=True)]
    absent = [index for index, digest in enumerate(digests) if not digest]
    order = absent[::-1]  # the main file gets its name last
    if order:
        with atomic_files([paths[k] for k in order], force=force, protected=protected) as drafts:
            for position, index in enumerate(order):
                with drafts[position] as draft:
                    digests[index] = _digest(_written(rebuilt(files[index], recording), draft))
            _check(recording, digests)  # before they get their names
    else:
        _check(recording, digests)
    return {path: index in absent for index, path in enumerate(paths)}


def _lasting_obstacle(value: Any) -> str:
    """What in a description, at any depth, no patch makes up for."""
    if isinstance(value, dict):
        if "omitted" in value:
            return "their maker compressed the samples, or a part is too large to keep"
        if "deflated" in value:  # one zlib may deflate them as the maker did, and the next not
            return "their maker deflated them"
        value = [value.get("parts"), value.get("base64")]
    return next(filter(None, map(_lasting_obstacle, value)), "") if isinstance(value, list) else ""


def _is_safe(name: str) -> bool:
    """A relative path that is text, and cannot take the place of an archive."""
    path, is_text = Path(name), name.encode(errors="replace").decode() == name
    relative = bool(path.parts) and not leads_outside(name)
    return is_text and relative and path.suffix.lower() != ".jspl"


def _written(pieces: Iterable[bytes], file: Any) -> Iterator[bytes]:
    for piece in pieces:
        file.write(piece)
        yield piece


def _digest(pieces: Iterable[bytes]) -> str:
    digest = hashlib.sha256()
    for piece in pieces:
        digest.update(piece)
    return digest.hexdigest()


def _digest_if_there(path: Path, file: File, recording: Recording) -> str:
    if not os.path.isfile(path):  # noqa: PTH113 - unlike pathlib's, this never raises
        return ""
    with path.open("rb") as opened:
        found = hashlib.file_digest(opened, "sha256").hexdigest()
    return found if found == _digest(rebuilt(file, recording)) else ""


def _summed(files: Sequence[File], digests: Sequence[str]) -> str:
    lines = (f"{digest}  {file['name']}\n" for file, digest in zip(files, digests, strict=True))
    digest = hashlib.sha256("".join(lines).encode(errors="replace")).digest()
    return base64.b64encode(digest).decode().rstrip("=")


def _check(recording: Recording, digests: Sequence[str]) -> None:
    if _summed(recording.metadata["description"], digests) != recording.metadata["sha256"]:
        raise ArchiveError("the files that it rebuilds do not have the SHA-256 of the originals")
