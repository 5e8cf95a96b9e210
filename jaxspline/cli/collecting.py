"""Compressing into a collection.

Workers write their archives into a folder beside it, just as in a run into any folder, so such a
run resumes and spreads over a cluster in the same way. The folder is packed at the end, and the
collection is replaced in one step.
"""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from jaxspline import formats
from jaxspline.cli import console
from jaxspline.cli.console import Report
from jaxspline.cli.plan import Job, names_a_file
from jaxspline.codec.collection import packing
from jaxspline.codec.collection.index import MANIFEST, SUFFIX, Index, is_zip
from jaxspline.codec.collection.members import Member
from jaxspline.codec.container.ranges import ranges
from jaxspline.errors import ArchiveError, InputError
from jaxspline.formats.output import locked

_WAIT_SECONDS = 10  # for the workers of a run that was killed to end too


def names_a_collection(output: str) -> bool:
    return names_a_file(output) and Path(output).suffix.lower() == ".zip"


@contextmanager
def collecting(path: Path, force: bool) -> Iterator["Collector"]:
    """A collector that no other run disturbs."""
    folder = path.with_name(f"{path.name}.unfinished")
    folder.mkdir(parents=True, exist_ok=True)
    with locked(folder, _WAIT_SECONDS) as alone:
        if not alone:
            raise InputError(f"another run is writing {path}; wait for it to end")
        try:
            # Workers lock the folder in which they name a file, so theirs is another one.
            yield Collector(path, folder / "archives", force)
        finally:
            _remove_empty_folders(folder)


class Collector:
    """Adds a run's archives to those that the collection at `path` has already.

    Attributes:
        old: That collection's index, if there is one.
    """

    def __init__(self, path: Path, folder: Path, force: bool) -> None:
        self.path, self.folder, self.old = path, folder, None
        self._new: dict[str, Path] = {}
        with suppress(InputError):
            self.old = Index(path) if is_zip(ranges(path)) else None
        if self.old is None:
            formats.check_output(path, force=force)

    def place(self, job: Job) -> Job:
        """The job, with the member that may be its result already."""
        if not packing.can_hold(name := self._name(job)):
            raise InputError(f"a collection cannot hold the name {name!r}; rename {job.source}")
        if self.old and name in self.old.positions:
            return job._replace(archive=self.old.member(self.old.positions[name]))
        return job

    def take(self, job: Job, report: Report) -> Report:
        """Note a job's archive for packing, and name it by where it will be."""
        if report["status"] == "failed":
            return report
        if job.target.is_file():
            self._new[self._name(job)] = job.target
        return report | {"output": f"{self.path}/{self._name(job)}"}

    def pack(self) -> None:
        """Write the collection anew, unless it is all that it should be."""
        if self._new or (self.old and not self.old.is_as_written()):
            members, known = self._old_members()
            kept = {name: digest for name, digest in known.items() if name not in self._new}
            with formats.atomic_file(self.path, force=True) as file:
                packing.write(file, {**members, **self._new}, kept)
        for archive in self._new.values():
            archive.unlink()
        if any(self.folder.rglob(f"*{SUFFIX}")):
            console.warn("note", f"{self.folder} still holds archives of another run")

    def _old_members(self) -> tuple[dict[str, Member], dict[str, str]]:
        if (old := self.old) is None:
            return {}, {}
        members = old.others | {name: old.member(at) for name, at in old.positions.items()}
        members.pop(MANIFEST, None)
        known = None
        with suppress(ArchiveError):
            known = old.manifest()
        if old.searched and (known is None or known.keys() - members.keys() - self._new.keys()):
            # It may hold what the search did not find.
            copy = self.path.with_name(f"{self.path.name}.{os.urandom(4).hex()}.replaced")
            try:
                copy.hardlink_to(self.path)
            except OSError:
                shutil.copyfile(self.path, copy)
            console.warn("note", f"the damaged {self.path} is kept as {copy}")
        return members, known or {}

    def _name(self, job: Job) -> str:
        return job.target.relative_to(self.folder).as_posix()


def _remove_empty_folders(folder: Path) -> None:
    for top, _, _ in os.walk(folder, topdown=False):
        with suppress(OSError):
            Path(top).rmdir()
