"""The recordings in a zip file. A member is unpacked only while it is needed."""

import zipfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path, PurePosixPath

from jaxspline.errors import InputError
from jaxspline.formats.entry import Entry
from jaxspline.formats.libraries import parsing
from jaxspline.formats.metadata import listing
from jaxspline.formats.packed.members import Member, check_directory, list_members
from jaxspline.formats.packed.scratch import Allowance, Opener, Scratch
from jaxspline.recording import Recording

# A file of these formats is one recording, so it can be listed without being opened.
_SINGLE = ("WFDB", "EDF", "DICOM", "SCP-ECG", "ISHNE", "Philips XML", "CardioSoft XML")
_Names = frozenset[str] | None


def read_zip(
    path: Path, names: _Names, outer: Allowance | None, open_file: Opener
) -> Iterator[Entry]:
    """Entries are named by their members, unless only one member is a recording."""
    packed = _Zip(path, Allowance.of(path, outer), open_file)
    members = list_members(path, packed.archive)
    count = sum(not member.skipped for member in members)
    if not count:
        causes = listing((f"{member.path} {member.skipped}" for member in members), 3)
        raise InputError(f"{path} holds no recording{': ' * bool(causes)}{causes}")
    for member in members:
        if member.skipped:
            error = InputError(f"{path / member.path} {member.skipped}")
            yield Entry.failing(member.name, error, member.skipped)
        elif count == 1:
            yield from packed.entries(member, "", "", names)
        else:
            yield from packed.entries(member, member.name, f"{member.path}/", names)


class _Zip:
    """An open zip file, which closes when the last entry that reads from it is gone.

    Only the member opened last stays open. A caller that lists all entries before it reads any
    therefore parses some members twice, but never has them all unpacked.
    """

    def __init__(self, path: Path, allowance: Allowance, open_file: Opener) -> None:
        with parsing(path, "zip"):
            self.archive = zipfile.ZipFile(path)
        check_directory(path, self.archive, allowance.size)
        self.path, self.allowance, self.open_file = path, allowance, open_file
        self.size = max(sum(info.file_size for info in self.archive.infolist()), 1)
        self.last: dict[str, dict[str, Entry]] = {}

    def entries(self, member: Member, name: str, prefix: str, names: _Names) -> list[Entry]:
        """A member's only recording is called `name`; each of several gets `prefix`."""
        wanted = {
            each: "" if each == name else each.removeprefix(prefix)
            for each in names or ()
            if each == name or each.startswith(prefix)
        }
        if names is not None and not wanted:
            return []
        if member.format in _SINGLE:
            return [Entry(name, partial(self._read, member, None, ""))]
        inner = None if names is None else frozenset(wanted.values())
        try:
            opened = self._open(member, inner)
        except InputError as error:
            return [Entry.failing(each, InputError(str(error))) for each in wanted or [name]]
        return [
            Entry(prefix + key if key else name, partial(self._read, member, inner, key), e.skipped)
            for key, e in opened.items()
        ]

    def _read(self, member: Member, names: _Names, name: str) -> Recording:
        return self._open(member, names)[name].read()

    def _open(self, member: Member, names: _Names) -> dict[str, Entry]:
        if (opened := self.last.get(member.path)) is not None:
            return opened
        self.last = {}
        scratch = Scratch(self.path / PurePosixPath(member.path).parent)
        for name, info in member.files.items():
            with (
                parsing(scratch.shown / name, "part of a zip file"),
                self.archive.open(info) as file,
            ):
                scratch.unpack(file, name, self.path, info.file_size)
        share = sum(info.file_size for info in member.files.values()) / self.size
        main = scratch.folder / next(iter(member.files))
        opened = {
            e.name: e
            for e in scratch.entries(self.open_file(main, names, self.allowance.inner(share)))
        }
        self.last = {member.path: opened}
        return opened
