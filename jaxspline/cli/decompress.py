"""`jaxspline decompress`."""

import math
import os
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxspline import formats
from jaxspline.cli import archives, console, info, plan, running
from jaxspline.cli.console import Report
from jaxspline.cli.flags import as_flags
from jaxspline.cli.tasks import Advance, Outcome, Task, write_each
from jaxspline.codec import decompression, selection
from jaxspline.codec.collection.members import opened
from jaxspline.codec.container.reader import Archive
from jaxspline.errors import InputError
from jaxspline.formats import listing
from jaxspline.formats.description import original
from jaxspline.formats.output import stays_inside
from jaxspline.recording import Recording, Samples

ORIGINAL = ".original"  # a suffix that no file gets: each has its own name
WORKER_BYTES = 2**28
# Archives are restored one by one. A task of several only shares its syncs.
TASK_FILES = 32
TASKS_PER_WORKER = 4


class Part(NamedTuple):
    """What to restore of each archive."""

    start: float | None
    end: float | None
    channels: tuple[int | str, ...] | None
    salvage: bool


class _Request(NamedTuple):
    part: Part
    force: bool
    protected: Sequence[Path]
    root: Path  # the output folder
    original: bool


def run(
    inputs: Sequence[Path],
    output: str,
    kind: str | None,
    part: Part,
    cores: int | None,
    force: bool,
    as_json: bool,
) -> None:
    name = (kind or "hea").lower().removeprefix(".")
    suffix = "." + {"wfdb": "hea", "dicom": "dcm"}.get(name, name)
    if suffix not in (*formats.OUTPUT_SUFFIXES, ORIGINAL):
        known = ", ".join(each[1:] for each in (*formats.OUTPUT_SUFFIXES, ORIGINAL))
        raise InputError(f"--format must be one of {known}, not {kind!r}")
    if suffix == ORIGINAL:
        if part[:3] != (None, None, None):
            raise InputError("--format original restores whole files; leave the part's flags out")
        if plan.names_a_file(output) and Path(output).suffix.lower() in formats.OUTPUT_SUFFIXES:
            raise InputError("with --format original, files get their own names; pass -o a folder")
        output += "/" * (output != "-")

    def stem(path: Path) -> str:
        # A WFDB record's name cannot hold a dot.
        return path.stem.replace(".", "_") if suffix == ".hea" else path.stem

    found = archives.Finder(todo := plan.Plan()).find(inputs)
    todo.assign(found, inputs, output, suffix, stem)
    jobs = todo.jobs
    if kind and jobs and jobs[0].target.suffix.lower() != suffix:
        raise InputError(f"-o {output} and --format {kind} disagree; leave --format out")
    protected = list(filter(_may_be_an_output, {file for each in found for file in each.files}))
    request = _Request(part, force, protected, Path(output), suffix == ORIGINAL)

    def reports(bar: running.Bar) -> Generator[Report, None, None]:
        yield from todo.failures
        for job, report in running.locally(
            partial(_serve, request),
            jobs,
            bar.advance,
            cores=cores,
            bytes_each=WORKER_BYTES,
            most_jobs=lambda n: min(TASK_FILES, math.ceil(len(jobs) / (TASKS_PER_WORKER * n))),
        ):
            bar.finish(job)
            yield report

    with console.progress("Restoring", sum(job.size for job in jobs)) as advance:
        seen = console.announce(reports(running.Bar(advance)), _show, as_json)
    console.conclude(seen, todo.left_out, as_json)


def _may_be_an_output(archive: Path) -> bool:
    """No restored file ends in .jspl, so only other archives need checking against each one."""
    return archive.suffix != plan.SUFFIX or os.path.islink(archive)  # noqa: PTH114


def _serve(request: _Request, tasks: Iterable[Task], advance: Advance) -> Iterator[Outcome]:
    with listing.remembered():
        for task in tasks:
            restore, again = partial(_restore, request, advance, task.threads), []
            for job, report in write_each(task.jobs, restore):
                # Another record may have been writing a file that the two share.
                if request.original and report["status"] == "failed":
                    again.append(job)
                else:
                    yield job, report
            for job in again:
                yield from write_each([job], restore)


class _Share:
    """How far one file has come, from 0 to 1."""

    def __init__(self, advance: Callable[[float], None]) -> None:
        self._advance, self._done = advance, 0.0

    def reach(self, done: float) -> None:
        if done > self._done:
            self._advance(done - self._done)
            self._done = done


@dataclass(frozen=True)
class _Watched:
    samples: Samples
    share: _Share

    def __len__(self) -> int:
        return len(self.samples)

    def __getitem__(self, span: slice, /) -> Float[np.ndarray, " samples"]:
        self.share.reach(span.indices(len(self))[0] / max(len(self), 1))
        return self.samples[span]


def _restore(request: _Request, advance: Advance, threads: int, job: plan.Job) -> Report:
    if job.archive and job.resumable and not stays_inside(job.target, request.root):
        raise InputError(f"{job.target} would lie outside {request.root}, and is never written")
    start, end, channels, salvage = request.part
    archive = Archive(opened(job.archive or job.source, salvage), salvage)
    recording = decompression.restore(archive, start, end, channels, lazy=True, jobs=threads)
    # The list of lost ranges grows as blocks fail to decode, so it is read after the writing.
    losses = _take_losses(recording) if request.part.salvage else {}
    share = _Share(partial(advance, job))
    watched = (replace(c, samples=_Watched(c.samples, share)) for c in recording.channels)
    recording = replace(recording, channels=tuple(watched))
    protected = [job.source, *request.protected]
    report, notes = job.report("done"), []
    if not request.original:
        notes = formats.write(recording, job.target, force=request.force, protected=protected)
    elif reason := info.original_report(archive)["cannot_rebuild"]:
        raise InputError(f"the original files cannot be rebuilt: {reason}; choose another --format")
    else:
        new = original.restore(recording, job.target.parent, request.root, request.force, protected)
        report |= {"output": str(next(iter(new))), "files": list(map(str, new))}
        report["status"] = "done" if any(new.values()) else "skipped"
    content = {
        "channels": len(recording.channels),
        "duration": selection.duration(recording.channels),
        "notes": [*_loss_notes(losses), *map(as_flags, notes)],
    }
    return report | content | losses


def _take_losses(recording: Recording) -> Report:
    keys = ("lost", "lost_annotations", "mended", "unread")
    return {key: recording.metadata.pop(key, 0) for key in keys}


def _loss_notes(losses: Report) -> Iterator[str]:
    ranges: dict[tuple[float, float], list[str]] = {}
    for lost in losses.get("lost", ()):
        ranges.setdefault((lost["start"], lost["end"]), []).append(str(lost["channel"]))
    for (start, end), channels in sorted(ranges.items()):
        which = f"channel{'s' * (len(channels) > 1)} {', '.join(channels)}"
        yield f"lost {console.clock(start)} to {console.clock(end)} of {which}; marked as missing"
    if mended := losses.get("mended"):
        yield f"mended {console.counted(mended, 'byte')}; the archive itself is still damaged"
    for span in (unread := losses.get("unread") or ()):
        start, size = span["start"], span["end"] - span["start"]
        what = "another archive" if span["archive"] else "damaged, or no part of this archive"
        how = f"; `tail -c +{start + 1} FILE | head -c {size}` copies it out" * span["archive"]
        yield f"left {console.counted(size, 'byte')} from byte {start:,} unread: {what}{how}"
    if count := losses.get("lost_annotations"):
        yield f"lost {console.counted(count, 'annotation')}"
    elif losses and not ranges and not unread:
        yield "nothing was lost"


def _show(report: Report) -> None:
    content = (
        f"{console.counted(report['channels'], 'channel')}, {console.clock(report['duration'])}"
    )
    if "files" in report:
        content = f"{console.counted(len(report['files']), 'file')} with the original SHA-256"
        content += ", there already" * (report["status"] == "skipped")
    console.say(f"{report['input']} -> {report['output']}: {content}")
