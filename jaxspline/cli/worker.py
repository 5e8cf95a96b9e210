"""The work of `compress`, in this process, in a local worker or on a cluster."""

import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from jaxspline import formats
from jaxspline.cli import console, info, process, resume
from jaxspline.cli.console import Report
from jaxspline.cli.flags import as_flags
from jaxspline.cli.plan import Job
from jaxspline.cli.sources import Sources
from jaxspline.cli.tasks import Advance, Outcome, Task, write_each
from jaxspline.codec import compression, decompression, selection
from jaxspline.codec.container.ranges import Data
from jaxspline.codec.container.reader import Archive
from jaxspline.codec.target import Target
from jaxspline.errors import InputError
from jaxspline.formats import files, listing, originals
from jaxspline.formats.description import original
from jaxspline.recording import Recording

# Recordings up to SHORT_SAMPLES wait for each other, until BATCH_SAMPLES are coded together.
SHORT_SAMPLES = 2**19
BATCH_SAMPLES = 2**21
BATCH_FILES = 32


class Request(NamedTuple):
    """What is to be done with every file of a run."""

    target: Target
    reading: formats.ReadOptions
    channels: tuple[int | str, ...] | None = None
    annotations: bool = True
    metadata: bool = True
    device: str | None = None
    force: bool = False


class _Loaded(NamedTuple):
    """A recording as it is to be stored, and what the user is to hear of it."""

    plain: Recording
    notes: list[str]
    left_out: dict[Path, str]
    original: dict[str, Any]  # the metadata that rebuilds its files
    obstacle: str  # why there is none

    @property
    def recording(self) -> Recording:
        return replace(self.plain, metadata=self.plain.metadata | self.original)

    @property
    def samples(self) -> int:
        return sum(len(channel.samples) for channel in self.plain.channels)


def read(
    path: Path, reading: formats.ReadOptions, channels: selection.ChannelChoice = None
) -> tuple[Recording, list[str]]:
    """The chosen channels of a recording, and the reader's notes, which are not stored."""
    return choose(formats.read(path, reading), channels)


def choose(recording: Recording, channels: selection.ChannelChoice) -> tuple[Recording, list[str]]:
    metadata = dict(recording.metadata)
    notes = [as_flags(note) for note in metadata.pop("notes", [])]
    indices = selection.channel_indices(recording.channels, channels)
    chosen = tuple(recording.channels[index] for index in indices)
    return replace(recording, channels=chosen, metadata=metadata), notes


def serve(request: Request, tasks: Iterable[Task], advance: Advance) -> Iterator[Outcome]:
    """Compress the jobs of each task."""
    process.keep_compiled_code()
    process.share_gpu()
    compressor = _Compressor(request, advance)
    with process.on_device(request.device), listing.remembered():
        for task in tasks:
            yield from compressor.run(task)


class _Compressor:
    def __init__(self, request: Request, advance: Advance) -> None:
        self.request, self.advance = request, advance
        flag = "--channels" if request.channels else "" if request.metadata else "--no-metadata"
        self._obstacle = flag and f"{flag} is set"
        self._sources = Sources(request.reading, original=request.target.lossless and not flag)

    def run(self, task: Task) -> Iterator[Outcome]:
        batch: dict[Job, _Loaded] = {}
        for job in task.jobs:
            try:
                loaded = self._load(job, task)
            except Exception as error:  # one file must not end the run
                loaded = job.failed(error)
            if not isinstance(loaded, _Loaded):
                yield job, loaded
            elif loaded.samples > SHORT_SAMPLES:
                yield from self._write({job: loaded}, {}, task.threads)
            else:
                batch[job] = loaded
            if job is task.jobs[-1] or sum(x.samples for x in batch.values()) >= BATCH_SAMPLES:
                yield from self._code_together(batch, task.threads)
                batch = {}

    def _load(self, job: Job, task: Task) -> _Loaded | Report:
        """The job's recording, or its report if there is nothing to code."""
        request, resuming = self.request, self._resuming(job)
        if not job.resumable and os.path.lexists(job.target):
            formats.check_output(job.target, force=request.force)
        if isinstance(found := self._sources.find(job, task), dict):
            return found
        (recording, notes), left_out = choose(found[0].read(), request.channels), found[1]
        rebuilding, obstacle = originals.detach(recording)
        left_out |= self._unused_files(job, notes)
        if not request.metadata:
            if request.annotations and (count := len(recording.annotations)):
                notes.append(f"--no-metadata left out {console.counted(count, 'annotation')}")
            recording = formats.without_metadata(recording, notes)
        if not request.annotations:
            if recording.annotations or "annotators" in recording.metadata:
                rebuilding, obstacle = {}, "--no-annotations is set"
            recording = replace(recording, annotations=())
            recording.metadata.pop("annotators", None)
        loaded = _Loaded(recording, notes, left_out, rebuilding, self._obstacle or obstacle)
        return self._skip(job, loaded) if resuming else loaded

    def _unused_files(self, job: Job, notes: Sequence[str]) -> dict[Path, str]:
        """The files that were planned as part of the recording, and are not."""
        kept = self.request.annotations and self.request.metadata
        if job.record or (kept and not notes):  # a reader notes each file that it passes over
            return {}
        flag = "--no-annotations" if self.request.metadata else "--no-metadata"
        return {
            file: f"holds annotations, and {flag} is set" if valid else "is no annotation file"
            for file, valid in files.annotation_sources(job.source).items()
            if not (valid and kept)
        }

    def _resuming(self, job: Job) -> bool:
        return (
            job.resumable and not self.request.force and (bool(job.archive) or job.target.is_file())
        )

    def _skip(self, job: Job, loaded: _Loaded) -> Report:
        """The report on a job whose target exists, if that is just what the job would write."""
        stored = job.archive if job.archive and not job.target.is_file() else job.target
        archive = resume.finished(stored, loaded.recording, self.request.target, loaded.plain)
        return _report(job, "skipped", loaded, archive)

    def _code_together(self, batch: dict[Job, _Loaded], threads: int) -> Iterator[Outcome]:
        coded: dict[Job, bytes] = {}
        if len(batch) > 1:
            recordings = [loaded.recording for loaded in batch.values()]
            try:
                archives = compression.archives(recordings, self.request.target, threads)
            except Exception as error:  # one by one, the file at fault fails alone
                yield from _mentioning(error, list(self._write(batch, {}, threads)))
                return
            coded = dict(zip(batch, archives, strict=True))
        yield from self._write(batch, coded, threads)

    def _write(
        self, batch: dict[Job, _Loaded], coded: dict[Job, bytes], threads: int
    ) -> Iterator[Outcome]:
        """Write each job's archive, and code it on the way unless it is in `coded`."""

        def write(job: Job) -> Report:
            loaded = batch[job]

            def advance(samples: int) -> None:
                self.advance(job, samples / loaded.samples)

            with formats.atomic_file(job.target, force=self.request.force) as file:
                if job in coded:
                    file.write(coded[job])
                else:
                    target = self.request.target
                    file.writelines(compression.stream(loaded.recording, target, advance, threads))
                _prove(loaded.recording, coded.get(job, file), threads)
            return job.report("done")

        for job, report in write_each(list(batch), write):
            try:
                if report["status"] == "done":
                    report = _report(job, "done", batch[job], Archive(coded.get(job, job.target)))
                elif self._resuming(job):  # another run has written the archive meanwhile
                    report = self._skip(job, batch[job])
            except Exception as error:  # one file must not end the run
                report = job.failed(error)
            yield job, report


def _prove(recording: Recording, archive: Data, threads: int) -> None:
    """Rebuild the original files from the very bytes that are about to get their name."""
    if original.names(recording.metadata):
        original.prove(decompression.restore(Archive(archive), lazy=True, jobs=threads))


def _mentioning(error: Exception, outcomes: list[Outcome]) -> list[Outcome]:
    """The outcomes of a batch that was coded one by one, with its error if no file had that too."""
    cause, first = console.explain(error), outcomes[0][1]
    failures = [report["error"] for _, report in outcomes if report["status"] == "failed"]
    if not (failures if isinstance(error, InputError) else any(cause in x for x in failures)):
        first.setdefault("warnings", []).append(f"its batch was coded one by one after: {cause}")
    return outcomes


def _report(job: Job, status: str, loaded: _Loaded, archive: Archive) -> Report:
    rules = info.target_report(archive) | {"channels": info.rules_report(archive)}
    rules |= info.original_report(archive, loaded.obstacle)
    warnings = info.warnings(archive)
    remarks = {"notes": loaded.notes, "warnings": warnings, "left_out": loaded.left_out}
    return job.report(status) | info.archive_size(archive) | rules | remarks
