"""Which file each input becomes, in a run over files and folders."""

import os
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from jaxspline import formats
from jaxspline.cli.console import Report, failure
from jaxspline.codec.collection.index import SUFFIX
from jaxspline.codec.collection.members import Member
from jaxspline.errors import InputError
from jaxspline.formats import files, listing

_FILE_SUFFIXES = (SUFFIX, *formats.OUTPUT_SUFFIXES)


class Job(NamedTuple):
    """One input, and the file that it is to become.

    Attributes:
        resumable: Whether the target's name was made up here, and so may be an earlier run's.
        size: The input's bytes, as a measure of the work.
        record: The name of the recording, in a source that holds several.
        archive: The archive to read, or the member of a collection that may be the result.
        sha256: What its collection lists for that archive.
    """

    source: Path
    target: Path
    resumable: bool
    size: float = 1
    record: str = ""
    archive: Path | Member | None = None
    sha256: str | None = None

    def failed(self, error: Exception) -> Report:
        return failure(self.source, error, self.record)

    def report(self, status: str) -> Report:
        names = {"input": str(self.source)} | ({"record": self.record} if self.record else {})
        return names | {"output": str(self.target), "status": status}


class Found(NamedTuple):
    """An input, the folders between the one that was named and it, and all its files."""

    path: Path
    below: Path
    files: Sequence[Path]
    member: Member | None = None  # if it is an archive in a collection

    @property
    def archive(self) -> Path | Member:
        return self.member or self.path

    @property
    def size(self) -> int:
        with suppress(OSError):
            sizes = [self.member.size] if self.member else (f.stat().st_size for f in self.files)
            return max(1, sum(sizes))
        return 1


class Plan:
    """The jobs of a run, the inputs that failed before they had one, and what has no job."""

    def __init__(self) -> None:
        self.inputs: list[Path] = []  # every file of every recording
        self.jobs: list[Job] = []
        self.failures: list[Report] = []
        self.left_out: dict[Path, str] = {}
        # Some file systems take A and a for one name, so the targets here are in one case.
        self._owners: dict[str, Job] = {}

    def add(self, job: Job) -> None:
        if (owner := self._owners.setdefault(str(job.target).casefold(), job)) is job:
            self.jobs.append(job)
        else:
            clash = f"{job.source} and {owner.source} would both become {job.target}"
            self.failures.append(job.failed(InputError(f"{clash}; give each its own -o")))

    def add_records(self, job: Job, names: Sequence[str]) -> None:
        """Give each recording of a source a job, in a folder named like the source's archive."""
        folder, size = job.target.with_suffix(""), job.size / len(names)
        for name in names:
            self.add(Job(job.source, folder / f"{name}{SUFFIX}", True, size, name))

    def take(self) -> tuple[list[Job], list[Report]]:
        """The jobs and failures that were added since the last call."""
        taken, self.jobs, self.failures = (self.jobs, self.failures), [], []
        return taken

    def expand(
        self, inputs: Sequence[Path], survey: Callable[[Path], files.Contents], what: str
    ) -> Iterable[Found]:
        """The files among `inputs`, without their companions, and all that is inside the others."""
        for path in inputs:
            if not os.path.isdir(path):  # noqa: PTH112 - it raises for no permission
                yield Found(path, Path(), ())
                continue
            found, left_out, unlisted = survey(path)
            self.left_out |= left_out
            if not found and not unlisted:
                unlisted = {path: f"holds no {what}"}
            self.failures += [failure(f, InputError(f"{f} {why}")) for f, why in unlisted.items()]
            depth = len(path.parts)
            for main, parts in found.items():
                yield Found(main, Path(*main.parts[depth:-1]), parts)

    def assign(
        self,
        found: Sequence[Found],
        inputs: Sequence[Path],
        output: str,
        suffix: str,
        stem: Callable[[Path], str],
    ) -> None:
        """Add a job for each input, with `output` as its target or as its target's folder."""
        folder = Path(output)
        if output == "-":
            raise InputError("nothing is written to standard output; pass -o a file or a folder")
        if names_a_file(output) and len(found) <= 1 and not any(map(os.path.isdir, inputs)):
            self.jobs += [
                Job(each.path, folder, False, each.size, archive=each.member) for each in found
            ]
            return
        if folder.is_file() or (names_a_file(output) and folder.suffix.lower() in _FILE_SUFFIXES):
            raise InputError(
                f"-o {output} is one file, and a folder or several inputs need a folder"
            )
        keys = [f"{each.below}/{stem(each.path)}".casefold() for each in found]
        names = {(key, each.path.name) for key, each in zip(keys, found, strict=True)}
        namesakes = Counter(key for key, _ in names)
        for key, each in zip(keys, found, strict=True):
            name = each.path.name if namesakes[key] > 1 else stem(each.path)
            target = folder / each.below / f"{name}{suffix}"
            self.add(Job(each.path, target, True, each.size, archive=each.member))


def recordings(inputs: Sequence[Path], output: str, collections: Sequence[Path] = ()) -> Plan:
    """The plan of `compress`. A record that is named by several of its files is done once.

    Args:
        collections: The run's own, which are no recordings even if they lie among them.
    """
    if names_a_file(output) and Path(output).suffix.lower() in formats.OUTPUT_SUFFIXES:
        raise InputError(
            f"-o {output} would pass for a recording; end an archive's name in {SUFFIX}"
        )
    plan, distinct = Plan(), dict[str, Found]()
    with listing.remembered():
        for each in plan.expand(inputs, files.survey, "recordings"):
            parts = each.files or formats.source_files(each.path) or [each.path]
            distinct.setdefault(_absolute(parts[0]), Found(parts[0], each.below, parts))
    own = set(map(_absolute, collections)) - set(map(_absolute, inputs))
    found = [each for name, each in distinct.items() if name not in own]
    plan.inputs = [file for each in found for file in each.files]
    plan.assign(found, inputs, output, SUFFIX, files.bare_name)
    _protect(plan.jobs, found)
    _forget_what_is_used(plan, inputs, found, Path(output))
    return plan


def names_a_file(output: str) -> bool:
    """Whether `-o` is a file: it has a suffix, and is neither a folder nor written as one."""
    return (
        bool(Path(output).suffix)
        and not output.endswith(("/", os.sep))
        and not Path(output).is_dir()
    )


def _protect(jobs: Sequence[Job], found: Sequence[Found]) -> None:
    """Refuse a run in which one input's archive would take the place of another input."""
    if taken := {_identity(job.target): job.target for job in jobs if os.path.lexists(job.target)}:
        for identity in (_identity(path) for each in found for path in each.files):
            if identity and identity in taken:
                raise InputError(
                    f"{taken[identity]} is an input and is never overwritten; choose another -o"
                )


def _forget_what_is_used(
    plan: Plan, inputs: Sequence[Path], found: Sequence[Found], output: Path
) -> None:
    """What is an input in its own right is not left out, and neither are the run's archives."""
    if not plan.left_out:
        return
    used = {_absolute(path) for path in (*inputs, *(p for each in found for p in each.files))}
    below = os.path.join(_absolute(output), "")  # noqa: PTH118
    plan.left_out = {
        path: reason
        for path, reason in plan.left_out.items()
        if (name := _absolute(path)) not in used
        and not (path.suffix == SUFFIX and name.startswith(below))
    }


def _absolute(path: Path) -> str:
    return os.path.abspath(path)  # noqa: PTH100 - links are not followed


def _identity(path: Path) -> tuple[int, int] | None:
    with suppress(OSError):
        status = path.stat()
        return status.st_dev, status.st_ino
    return None
