"""The work of `verify` on one archive, and on its original if that is given."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

from jaxspline import formats
from jaxspline.cli import console, info, worker
from jaxspline.cli.compare import BREACHES
from jaxspline.cli.console import Report
from jaxspline.cli.plan import Job
from jaxspline.cli.sources import Sources
from jaxspline.cli.tasks import Advance, Outcome, Task
from jaxspline.codec import decompression, metrics
from jaxspline.codec.collection import members
from jaxspline.codec.container.reader import Archive
from jaxspline.errors import ArchiveError, InputError
from jaxspline.formats import listing, originals
from jaxspline.formats.description import original
from jaxspline.formats.metadata import title
from jaxspline.recording import Recording

WAYS = ("byte for byte", "with every sample", "within their error target", "with no error bound")


class Request(NamedTuple):
    """How the originals were read, and which of their channels were stored."""

    reading: formats.ReadOptions
    channels: tuple[int | str, ...] | None


def serve(request: Request, tasks: Iterable[Task], advance: Advance) -> Iterator[Outcome]:
    checker = _Checker(request)
    with listing.remembered():
        for task in tasks:
            for job in task.jobs:
                try:
                    yield job, checker.check(job, task)
                except Exception as error:  # one file must not end the run
                    yield job, job.failed(error)


class _Checker:
    def __init__(self, request: Request) -> None:
        self.request = request

        @cache
        def sources(fs: float | None, whole: bool) -> Sources:
            return Sources(replace(request.reading, fs=fs or request.reading.fs), whole)

        self._sources = sources

    def check(self, job: Job, task: Task) -> Report:
        """A job whose source is its own target has only an archive."""
        if job.archive is None:
            with suppress(InputError):
                if isinstance(several := self._sources(None, False).find(job, task), dict):
                    return several
            raise InputError(f"{job.source} has no archive")
        content = members.opened(job.archive)
        if job.sha256 and members.sha256(content) != job.sha256:
            raise ArchiveError(f"{job.archive} is not the archive that was added under that name")
        archive = Archive(content)
        archive.verify()
        restored = decompression.restore(archive, lazy=True, jobs=task.threads)
        rebuilds = (way := _way(archive)) == WAYS[0]
        report = job.report("done") | {"output": str(job.archive), "restores": way}
        report |= {"lacks_annotations": False, "notes": []}
        alone = job.source == job.target
        if alone or rebuilds:  # otherwise measuring the errors decodes every block
            _decode_all(restored)
        if rebuilds:
            original.prove(restored)
        if alone:
            return report
        if isinstance(found := self._read(job, task, restored, rebuilds), dict):
            return found
        source, report["left_out"] = found
        if not rebuilds:
            return report | self._compare(job, source, archive, restored)
        if originals.detach(source)[0].get("sha256") != restored.metadata["sha256"]:
            raise InputError(f"{job.archive} rebuilds other files than these")
        return report

    def _read(
        self, job: Job, task: Task, restored: Recording, rebuilds: bool
    ) -> tuple[Recording, dict[Path, str]] | Report:
        """The original, which takes the archive's rate if it cannot be read without one."""

        def read(fs: float | None) -> tuple[Recording, dict[Path, str]] | Report:
            found = self._sources(fs, rebuilds).find(job, task)
            if isinstance(found, dict):
                return found
            return worker.choose(found[0].read(), self.request.channels)[0], found[1]

        try:
            return read(None)
        except InputError:
            if self.request.reading.fs or not restored.channels:
                raise
        return read(restored.channels[0].fs)

    def _compare(
        self, job: Job, source: Recording, archive: Archive, restored: Recording
    ) -> Report:
        if len(restored.channels) < len(source.channels):
            raise InputError(
                f"{job.archive} has {len(restored.channels)} of its {len(source.channels)} "
                "channels; if that is meant, pass `channels` as it was given to compress"
            )
        target = archive.header.target
        errors = metrics.recording_errors(metrics.paired(source, restored), target)
        for index, (channel, error) in enumerate(zip(restored.channels, errors, strict=True)):
            for rule in error.broken:
                breach = BREACHES.get(rule, rule).format(**error._asdict())
                raise InputError(
                    f"{job.archive} misses its target in {title(channel, index)}: {breach}"
                )
        if target.knots and not _has_recorded_errors(archive, errors):
            raise InputError(f"{job.archive} is further from it than from its own original")
        if restored.annotations and tuple(restored.annotations) != tuple(source.annotations):
            raise InputError(f"{job.archive} has other annotations")
        if restored.annotations or not (count := len(source.annotations)):
            return {}
        lacking = f"{job.archive} lacks its {console.counted(count, 'annotation')}"
        return {"lacks_annotations": True, "notes": [lacking]}


def _way(archive: Archive) -> str:
    target = archive.header.target
    conditions = info.original_report(archive)["rebuilds"], target.lossless, not target.knots, True
    return next(way for way, holds in zip(WAYS, conditions, strict=True) if holds)


def _has_recorded_errors(archive: Archive, errors: list[metrics.Errors]) -> bool:
    """The paper's codec has no target, but its archives record their errors, rounded up."""
    pairs = zip(errors, archive.errors or (), strict=False)
    return all(found.rms <= 1.001 * recorded.rms for found, recorded in pairs)


def _decode_all(recording: Recording) -> None:
    """In step, so that no block is decoded twice."""
    lengths = [len(channel.samples) for channel in recording.channels]
    rounds = -(-max(lengths, default=0) // metrics.STEP_SAMPLES)
    for done in range(rounds):
        for channel, length in zip(recording.channels, lengths, strict=True):
            channel.samples[length * done // rounds : length * (done + 1) // rounds]
