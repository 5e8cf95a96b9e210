"""Which files make up a recording, and which recordings lie in a folder."""

import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from jaxspline.errors import InputError
from jaxspline.formats import listing
from jaxspline.formats.clinical.ishne_beats import beat_files
from jaxspline.formats.edf.read import edf_files
from jaxspline.formats.output import PathLike
from jaxspline.formats.recognition import recognise
from jaxspline.formats.wfdb.files import annotation_files, is_annotator, named_files, record_files

# A file that claims to be a recording by its suffix is tried as one, so that a broken one fails.
_SUFFIXES = (
    ".hea", ".edf", ".bdf", ".rec", ".npy", ".csv", ".tsv", ".txt", ".dcm", ".scp", ".npz", ".h5",
    ".hdf5", ".parquet",
)  # fmt: skip
_EDF_SUFFIXES = (".edf", ".bdf", ".rec")
# A record's signal and annotation files can look like these.
_WEAK_FORMATS = ("", "text", "MATLAB")


def locate(path: PathLike) -> Path:
    """The file to open for `path`: for any name of a WFDB record, that is its header."""
    path = Path(path)
    if not path.is_file():
        if path.name and (header := path.with_name(f"{path.name}.hea")).is_file():
            return header
        if path.suffix == ".dat" and (header := path.with_suffix(".hea")).is_file():
            return header
        if path.is_dir():
            raise InputError(f"{path} is a folder; name one recording in it")
        problem = "is not an ordinary file" if path.exists() else "does not exist"
        raise InputError(f"{path} {problem}")
    if path.suffix.lower() in _SUFFIXES:
        return path
    header = path.with_suffix(".hea")
    if header.is_file() and (path.suffix == ".dat" or path in named_files(header)):
        return header
    if recognise(path).format not in _WEAK_FORMATS:
        return path
    if header.is_file() and is_annotator(path.suffix[1:]):
        return header
    owners = [
        other for other in path.parent.glob("*.hea") if path in named_files(other, segments=False)
    ]
    return owners[0] if len(owners) == 1 else path


def record_name(path: PathLike) -> str:
    """The name of a recording without its suffix."""
    with suppress(InputError, OSError):
        path = locate(path)
    return bare_name(Path(path))


def bare_name(path: Path) -> str:
    """`a` for both `a.edf` and `a.edf.gz`."""
    return Path(path.stem).stem if path.suffix.lower() == ".gz" else path.stem


def source_files(path: PathLike) -> list[Path]:
    """Every existing file that the recording at `path` consists of. The first is to be read."""
    files = [Path(path)]
    with suppress(InputError, OSError):
        main = locate(path)
        files.insert(0, main)
        if main.suffix.lower() == ".hea":
            files += record_files(main)
        elif main.suffix.lower() in _EDF_SUFFIXES:
            files += edf_files(main)
        else:
            files += _side_files(main, ())
    return [file for file in dict.fromkeys(files) if os.path.isfile(file)]  # noqa: PTH113


def _signal_files(main: Path) -> list[Path]:
    return named_files(main) if main.suffix.lower() == ".hea" else []


def _side_files(main: Path, named: Iterable[Path]) -> list[Path]:
    """The files that are named like annotation files of a recording or of its `named` segments."""
    if main.suffix.lower() in _EDF_SUFFIXES:
        return annotation_files(main.parent, main.name)
    if main.suffix.lower() != ".hea":
        return [file for file in beat_files(main) if recognise(main).format == "ISHNE"]
    headers = (path for path in (main, *named) if path.suffix.lower() == ".hea")
    return [file for header in headers for file in annotation_files(header.parent, header.stem)]


def annotation_sources(main: Path) -> dict[Path, bool]:
    """The files that are named like the recording's annotation files, and whether each is one."""
    named, used = _signal_files(main), source_files(main)
    others = (file for file in _side_files(main, named) if file not in named)
    return {f: f in used for f in others if f in used or recognise(f).role != "recording"}


class Contents(NamedTuple):
    """All that lies in a folder and below it. A reason is worded to follow the file's name.

    Attributes:
        recordings: The files of each recording, by the one that is to be read.
        left_out: The reason for each file or folder that is part of no recording.
        unlisted: The reason for each folder that could not be searched.
    """

    recordings: dict[Path, list[Path]]
    left_out: dict[Path, str]
    unlisted: dict[Path, str]


def survey(folder: PathLike) -> Contents:
    """Account for everything in a folder. Formats are recognised by content."""
    contents = Contents({}, {}, {})
    paths = sorted(walk(Path(folder), contents.left_out, contents.unlisted), key=lambda p: p.parts)
    named = {path: named_files(path) for path in paths if path.name.lower().endswith(".hea")}
    parts = {part for header, files in named.items() for part in files if part != header}
    used: set[Path] = set()
    annotators = _Annotators()
    with listing.remembered():
        # A header is asked first, since only it knows its files. Then `a.edf` precedes `a.edf.qrs`.
        for path in dict.fromkeys([*named, *paths]):
            if path in parts or path in used:
                continue
            verdict = recognise(path)
            claimed = path.suffix.lower() in _SUFFIXES and verdict.role != "companion"
            if verdict.role == "recording" or claimed:
                own = named.get(path, [])
                sides = (file for file in _side_files(path, own) if file in annotators)
                contents.recordings[path] = list(dict.fromkeys([path, *own, *sides]))
                used.update(contents.recordings[path])
            else:
                contents.left_out[path] = verdict.reason
    for path in used:  # `a.ann` comes before the `a.ecg` that it belongs to
        contents.left_out.pop(path, None)
    for path in parts.intersection(paths) - used:
        contents.left_out[path] = "is named only by headers that are segments of others"
    ordered = sorted(contents.recordings.items(), key=lambda item: item[0].parts)
    return contents._replace(recordings=dict(ordered))


class _Annotators:
    """Tells `a.atr` from a recording `a.ecg` of its own, by one file of each folder and suffix."""

    def __init__(self) -> None:
        self._known: dict[tuple[tuple[str, ...], str], bool] = {}

    def __contains__(self, path: Path) -> bool:
        if not self._known.get(key := (path.parts[:-1], path.suffix)):
            self._known[key] = recognise(path).role != "recording"
        return self._known[key]


def walk(folder: Path, left_out: dict[Path, str], unlisted: dict[Path, str]) -> Iterator[Path]:
    """The files in a folder and below it. What is passed over is entered with its reason."""

    def refuse(error: OSError) -> None:
        unlisted[Path(error.filename)] = f"cannot be listed: {error.strerror}"

    for top, folders, names in os.walk(folder, onerror=refuse):
        parent = Path(top)
        for name in folders:
            if name.startswith("."):
                left_out[parent / name] = "is a hidden folder; give it as an input to search it"
            elif (parent / name).is_symlink():
                left_out[parent / name] = "is a linked folder; give it as an input to search it"
        folders[:] = [name for name in folders if not name.startswith(".")]
        for name in names:
            if name.startswith("."):
                left_out[parent / name] = "is a hidden file"
            else:
                yield parent / name


def find_recordings(folder: PathLike) -> list[Path]:
    """One path for each recording in a folder and below it. Hidden files are passed over."""
    contents = survey(folder)
    for path, reason in contents.unlisted.items():
        raise InputError(f"{path} {reason}")
    return list(contents.recordings)
