"""The members of a zip file, sorted into recordings, their companions and the rest."""

import zipfile
from collections import Counter
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from jaxspline import temporary
from jaxspline.errors import InputError
from jaxspline.formats.clinical import ishne_beats
from jaxspline.formats.entry import Namer
from jaxspline.formats.libraries import parsing
from jaxspline.formats.limits import MAX_HEADER, MAX_MEMBERS, check_expansion
from jaxspline.formats.recognition import Verdict, examine, unzipped_name
from jaxspline.formats.wfdb.files import is_annotator, named_files

# Python expands bzip2 and LZMA without a limit on each step.
_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
_Files = dict[PurePosixPath, list[PurePosixPath]]


class Member(NamedTuple):
    """A file in a zip file.

    Attributes:
        path: Its safe and distinct path.
        name: What its recording is called: `path` without the suffix, unless that is ambiguous.
        files: What must be unpacked to read it, by file name: itself, and its companions.
        format: What it was recognised as.
        skipped: Why it is no recording, if it is none.
    """

    path: str
    name: str
    files: dict[str, zipfile.ZipInfo]
    format: str = ""
    skipped: str = ""


def check_directory(path: Path, archive: zipfile.ZipFile, limit: int) -> None:
    """Refuse what is beyond the limits. zipfile holds each member to its stated size."""
    infos = archive.infolist()
    if len(infos) > MAX_MEMBERS:
        raise InputError(f"{path} has {len(infos):,} members; the limit is {MAX_MEMBERS:,}")
    size = sum(info.file_size for info in infos)
    check_expansion(path, size, limit)
    if any(info.compress_type not in _METHODS for info in infos):
        raise InputError(f"{path} is compressed by another method than deflate; unpack it first")
    if any(info.flag_bits & 1 for info in infos):
        raise InputError(f"{path} is encrypted; unpack it first")


def list_members(path: Path, archive: zipfile.ZipFile) -> list[Member]:
    """Every file but the signal and annotation files of a recording, and macOS's own folder."""
    namer, infos, hidden = Namer(), {}, []
    for info in sorted(archive.infolist(), key=lambda info: info.filename):
        parts = [part for part in info.filename.replace("\\", "/").split("/") if part.strip(".")]
        if info.is_dir() or "__MACOSX" in parts:
            continue
        name = namer("/".join(parts))
        if any(part.startswith(".") for part in parts):
            hidden.append(Member(name, name, {}, skipped="is a hidden file"))
        else:
            infos[PurePosixPath(name)] = info
    owned = _record_files(path, archive, infos)
    named = {part for header, parts in owned.items() for part in parts if part != header}
    verdicts = {k: _judge(path, archive, k, info) for k, info in infos.items() if k not in named}
    recordings = _with_annotation_files(verdicts, owned)
    used = {file for files in recordings.values() for file in files}
    names = _names(list(recordings), list(infos))
    members = []
    for each, verdict in verdicts.items():
        if each in recordings:
            files = {file.name: infos[file] for file in recordings[each]}
            members.append(Member(str(each), names[each], files, verdict.format))
        elif each not in used:
            members.append(Member(str(each), str(each), {}, skipped=verdict.reason))
    return members + hidden


def _with_annotation_files(verdicts: dict[PurePosixPath, Verdict], owned: _Files) -> _Files:
    """All files of each recording, the main one first."""
    beside: _Files = {}
    for each, verdict in verdicts.items():
        if verdict.role == "unknown" and is_annotator(each.suffix[1:]):
            beside.setdefault(each.with_suffix(""), []).append(each)
    recordings = {}
    for each, verdict in verdicts.items():
        if verdict.role == "recording":
            files = [each, *owned.get(each, ())]
            # Annotations of `a.hea` are in `a.atr`, and those of `a.edf` in `a.edf.atr`.
            stems = [file.with_suffix("") for file in files if file.suffix.lower() == ".hea"]
            stems += [each] * (verdict.format == "EDF")
            recordings[each] = files + [file for stem in stems for file in beside.get(stem, ())]
            if verdict.format == "ISHNE":
                others = beside.get(each.with_suffix(""), ())
                recordings[each] += [file for file in others if file.suffix in ishne_beats.SUFFIXES]
    return recordings


def _judge(
    path: Path, archive: zipfile.ZipFile, name: PurePosixPath, info: zipfile.ZipInfo
) -> Verdict:
    try:
        with parsing(path, "zip"), archive.open(info) as file:
            return examine(name.name, file)
    except InputError:
        return Verdict("recording")  # reading it will fail, and say why


def _record_files(
    path: Path, archive: zipfile.ZipFile, infos: dict[PurePosixPath, zipfile.ZipInfo]
) -> _Files:
    """The members that each WFDB header names."""
    folders: _Files = {}
    for each in infos:
        if each.suffix.lower() == ".hea":
            folders.setdefault(each.parent, []).append(each)
    owned = {}
    for headers in folders.values():
        scratch = temporary.Folder()
        for header in headers:
            content = b""  # reading a damaged one will fail, and say why
            with suppress(InputError), parsing(path, "zip"), archive.open(infos[header]) as file:
                content = file.read(MAX_HEADER)
            scratch.write(header.name, [content])
        for header in headers:
            files = (header.with_name(f.name) for f in named_files(scratch.path / header.name))
            owned[header] = [file for file in files if file in infos]
    return owned


def _names(
    recordings: list[PurePosixPath], everything: list[PurePosixPath]
) -> dict[PurePosixPath, str]:
    stems = {
        each: str(each.with_name(PurePosixPath(unzipped_name(each.name)).stem))
        for each in recordings
    }
    taken = Counter(name.casefold() for name in (*stems.values(), *map(str, everything)))
    return {
        each: stem if taken[stem.casefold()] == 1 else str(each) for each, stem in stems.items()
    }
