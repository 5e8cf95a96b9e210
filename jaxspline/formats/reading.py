"""Choosing the reader for a file."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import fields, replace
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxspline.errors import InputError
from jaxspline.formats.entry import Entry
from jaxspline.formats.files import locate
from jaxspline.formats.options import ReadOptions
from jaxspline.formats.output import PathLike
from jaxspline.formats.points import Table, npy_points, text_points
from jaxspline.formats.recognition import format_of
from jaxspline.recording import Recording

if TYPE_CHECKING:
    from jaxspline.formats.packed.scratch import Allowance

# It gets a recording, its main file, that file's format, and its name if the file holds several.
Finish = Callable[[Recording, Path, str, str], Recording]

_TABLE = ("fs", "columns", "transpose")
_ARRAYS = (*_TABLE, "axes", "variable")
# Each format's reader, and the options that it heeds. A reader is imported when it is needed, so
# that no command waits for a library that it does not use.
_READERS = {
    "WFDB": ("wfdb.read:read_wfdb", ("encoding",)),
    "EDF": ("edf.read:read_edf", ()),
    "text": ("text.read:read_text", (*_TABLE, "encoding", "decimal")),
    "DICOM": ("dicom.read:read_dicom", ()),
    "SCP-ECG": ("clinical.scp:read_scp", ()),
    "ISHNE": ("clinical.ishne:read_ishne", ()),
    "HL7 aECG": ("clinical.markup:read_aecg", ()),
    "MUSE XML": ("clinical.markup:read_muse", ()),
    "CardioSoft XML": ("clinical.cardiosoft:read_cardiosoft", ()),
    "Philips XML": ("clinical.markup:read_philips", ()),
    "npy": ("datasets.numpy_files:read_array_file", (*_TABLE, "axes")),
    "npz": ("datasets.numpy_files:read_npz", _ARRAYS),
    "MATLAB": ("datasets.matlab:read_matlab", _ARRAYS),
    "HDF5": ("datasets.hdf5:read_hdf5", _ARRAYS),
    "Parquet": ("datasets.parquet:read_parquet", ("fs", "columns", "axes", "transpose")),
}
_UNPACKERS = {"gzip": "packed.gzipped:read_gzip", "zip": "packed.zipped:read_zip"}
_PURPOSES = {
    "decimal": "it is for text",
    "encoding": "it is for text and WFDB headers",
    "columns": "it is for tables; choose signals with `channels`",
    "transpose": "it is for text and arrays",
    "axes": "it is for arrays",
    "variable": "it is for MATLAB, HDF5 and .npz files",
}


def read(path: PathLike, options: ReadOptions | None = None, **choices: Any) -> Recording:
    """Open the recording in a file of any supported format, which is recognised by its content.

    Keywords settle what a file leaves open: `fs`, `columns`, `transpose`, `decimal`, `encoding`,
    `variable`, `axes`, `record` and `unit`, as in `ReadOptions`. `metadata["notes"]`, if present,
    lists what was assumed or left out.
    """
    every = entries(path, options, **choices)
    found = list(islice((entry for entry in every if not entry.skipped), 4))
    if len(found) > 1:
        names = ", ".join(entry.name for entry in found[:3]) + ", ..." * (len(found) > 3)
        raise InputError(f"{path} holds several recordings ({names}); choose one with `record`")
    return found[0].read()


def read_many(
    path: PathLike, options: ReadOptions | None = None, **choices: Any
) -> Iterator[tuple[str, Recording]]:
    """The name and the recording of each row or member of a file, read one at a time.

    It takes the keywords of `read`. Members of a zip file that are no recordings are passed over.
    """
    for entry in entries(path, options, **choices):
        if not entry.skipped:
            yield entry.name, entry.read()


def entries(
    path: PathLike,
    options: ReadOptions | None = None,
    *,
    only: Iterable[str] | None = None,
    **choices: Any,
) -> Iterator[Entry]:
    """An entry for each recording in a file, or `only` for those so named. There is at least one.

    Unlike `read_many`, it lets a caller go on after a recording that cannot be read.
    """
    yield from finished_entries(path, _with_choices(options or ReadOptions(), choices), only)


def finished_entries(
    path: PathLike, options: ReadOptions, only: Iterable[str] | None, finish: Finish | None = None
) -> Iterator[Entry]:
    """As `entries`. Each recording goes through `finish` while its files are there, unpacked."""
    if only is None and options.record is not None:
        only = [options.record]
    with _reading(path):
        names = None if only is None else frozenset(only)
        yield from _entries(options, finish, locate(path), names, None)


def _with_choices(options: ReadOptions, choices: dict[str, Any]) -> ReadOptions:
    known = [field.name for field in fields(ReadOptions)]
    if unknown := choices.keys() - known:
        raise TypeError(f"{min(unknown)!r} is no option for reading; they are {', '.join(known)}")
    options = replace(options, **{k: v for k, v in choices.items() if v is not None})
    if options.unit is not None and not (isinstance(options.unit, str) and options.unit.strip()):
        raise InputError(f"`unit` must be a text such as uV or mV, not {options.unit!r}")
    # Python callers may give a number for a name, one name for several, or a list for a text.
    columns: Any = options.columns
    if isinstance(columns, str | int):
        columns = str(columns).split(",")
    axes, variable = (
        ",".join(value) if isinstance(value, list | tuple) else value
        for value in (options.axes, options.variable)
    )
    return replace(
        options,
        columns=None if columns is None else tuple(map(str, columns)),
        axes=axes,
        variable=variable,
        record=None if options.record is None else str(options.record),
    )


def _entries(
    options: ReadOptions,
    finish: Finish | None,
    path: Path,
    names: frozenset[str] | None,
    allowance: "Allowance | None",
) -> Iterator[Entry]:
    kind = format_of(path, options.encoding)
    if kind in _UNPACKERS:
        found = _function(_UNPACKERS[kind])(
            path, names, allowance, partial(_entries, options, finish)
        )
    else:
        found = _open(path, kind, options, finish)
    absent, any_found = set(names or ()), False
    for entry in found:
        if names is None or (entry.name in names and not entry.skipped) or not entry.name:
            yield entry
            any_found = True
            absent.discard(entry.name)
            if names is not None and not (absent and entry.name):
                return
    if absent:
        raise InputError(f"{path} holds no recording named {min(absent)!r}; see `record`")
    if not any_found:
        raise InputError(f"{path} holds no recording")


def _function(name: str) -> Any:
    module, _, function = name.partition(":")
    return getattr(import_module(f"jaxspline.formats.{module}"), function)


def _open(path: Path, kind: str, options: ReadOptions, finish: Finish | None) -> Iterator[Entry]:
    name, heeded = _READERS[kind]
    arguments = [options.encoding] if kind == "WFDB" else [options] if heeded else []
    if kind == "Parquet" and find_spec("pyarrow") is None:
        raise InputError(f"{path} is Parquet, which needs pip install 'jaxspline[parquet]'")
    content = _function(name)(path, *arguments)

    def read_entry(entry: Entry) -> Recording:
        with _reading(path):
            recording = entry.read()
            if finish:
                recording = finish(recording, path, kind, entry.name)
        notes = [*recording.metadata.get("notes", ()), *_ignored(recording, kind, options)]
        if options.unit:
            channels = (replace(c, unit=c.unit or options.unit) for c in recording.channels)
            recording = replace(recording, channels=tuple(channels))
        if options.record is not None and not entry.name:
            notes.append("`record` was ignored: the file holds one recording")
        return (
            replace(recording, metadata=recording.metadata | {"notes": notes})
            if notes
            else recording
        )

    for entry in [Entry("", lambda: content)] if isinstance(content, Recording) else content:
        yield entry._replace(read=partial(read_entry, entry))


def _ignored(recording: Recording, kind: str, options: ReadOptions) -> Iterator[str]:
    """Notes on options that do not apply. They are no error, since a folder may mix formats."""
    _, heeded = _READERS[kind]
    differs = options.fs is not None and any(c.fs != options.fs for c in recording.channels)
    if differs and "fs" not in heeded:
        yield f"`fs` was ignored: {kind} states its rate"
    if options.unit and all(recording.units) and set(recording.units) != {options.unit}:
        yield "`unit` was ignored: the file states its units"
    for option, purpose in _PURPOSES.items():
        if getattr(options, option) and option not in heeded:
            yield f"`{option}` was ignored: {purpose}"


def read_table(path: PathLike, options: ReadOptions | None = None) -> Table:
    """The columns of a text or `.npy` table: x is the first, and y the rest."""
    options = options or ReadOptions()
    with _reading(path):
        path = locate(path)
        kind = format_of(path, options.encoding)
        if kind in ("text", "npy"):
            return (text_points if kind == "text" else npy_points)(path, options)
    raise InputError(f"{path} is {kind}, not a table; restore the part to fit as .csv first")


@contextmanager
def _reading(path: PathLike) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"cannot read {error.filename or path}: {error.strerror or error}"
        ) from error
