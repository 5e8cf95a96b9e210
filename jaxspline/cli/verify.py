"""`jaxspline verify`: which archive belongs to which original, and the verdict on them all."""

import os
from collections import Counter
from collections.abc import Generator, Iterator, Sequence
from functools import partial
from pathlib import Path

from jaxspline.cli import archives, checks, console, plan, running
from jaxspline.cli.console import Report, counted
from jaxspline.cli.plan import Found, Job
from jaxspline.cli.tasks import Outcome
from jaxspline.errors import InputError

WORKER_BYTES = 2**29
TASK_FILES = 32
_NOWHERE = Path(os.devnull)  # the folder into which the originals would have been compressed


def run(
    inputs: Sequence[Path],
    originals: Path | None,
    request: checks.Request,
    cores: int | None,
    as_json: bool,
) -> None:
    finder = archives.Finder(stored := plan.Plan())
    found = finder.find(inputs)
    own = [Path(index.file.name) for index in finder.collections]
    todo = plan.recordings([originals], f"{_NOWHERE}/", own) if originals else plan.Plan()
    pairing = _Pairing(found, finder, len(todo.jobs))

    def outcomes(jobs: list[Job], bar: running.Bar) -> Iterator[Outcome]:
        return running.locally(
            partial(checks.serve, request),
            jobs,
            bar.advance,
            cores=cores,
            bytes_each=WORKER_BYTES,
            most_jobs=lambda workers: TASK_FILES,
        )

    def reports(bar: running.Bar) -> Generator[Report, None, None]:
        yield from stored.failures
        yield from _changed_collections(finder)
        yield from running.rounds(todo, outcomes, bar, pairing.place, pairing.take)
        todo.jobs = pairing.unpaired()
        for report in running.rounds(todo, outcomes, bar):
            if originals and report["status"] == "done":
                report["notes"].append(f"{originals} holds no original of it")
            yield report

    total = sum(job.size for job in todo.jobs) or sum(each.size for each in found)
    with console.progress("Verifying", total) as advance:
        seen = console.announce(reports(running.Bar(advance)), lambda report: None, as_json)
    # An archive or a collection among the originals is no original.
    others = {path: why for path, why in todo.left_out.items() if path.suffix != plan.SUFFIX}
    verdict = _verdict(seen, originals, len(others))
    console.conclude(seen, stored.left_out | others, as_json, verdict)


class _Pairing:
    """An original's archive has the name that `compress` would give it, or is the only one."""

    def __init__(self, found: list[Found], finder: archives.Finder, originals: int) -> None:
        self._found, self._lone = found, len(found) == 1 == originals
        self._named = {each.below / each.path.name: each for each in found}
        self._listed = {index.file: listed for index, listed in finder.collections.items()}
        self._paired: set[object] = set()

    def place(self, job: Job) -> Job:
        lone = self._found[0] if self._lone and not job.record else None
        each = self._named.get(job.target.relative_to(_NOWHERE), lone)
        return self._with_archive(job, each) if each else job

    def take(self, job: Job, report: Report) -> Report:
        self._paired.add(job.archive)
        return report

    def unpaired(self) -> list[Job]:
        rest = (each for each in self._found if each.archive not in self._paired)
        return [self._with_archive(Job(e.path, e.path, False, e.size), e) for e in rest]

    def _with_archive(self, job: Job, found: Found) -> Job:
        listed = found.member and self._listed.get(found.member.file)
        digest = listed.get(found.member.name) if listed and found.member else None
        return job._replace(archive=found.archive, sha256=digest)


def _changed_collections(finder: archives.Finder) -> Iterator[Report]:
    for index, listed in finder.collections.items():
        name = index.file.name
        if not index.is_as_written():
            cure = "compressing into it again mends its index, but no archive"
            yield console.failure(
                name, InputError(f"{name} has changed since it was written; {cure}")
            )
        if listed is None:
            console.warn("note", f"{name} has no list of its archives, so none can be missed")
        elif added := [each for each in index.names if each not in listed]:
            console.warn(
                "note", f"{counted(len(added), 'archive')} of {name} came from another tool"
            )


def _verdict(reports: list[Report], originals: Path | None, others: int) -> str:
    if failed := sum(report["status"] == "failed" for report in reports):
        checked = counted(len(reports), "check")
        return f"The archives cannot stand in for the originals: {failed:,} of {checked} failed."
    ways = Counter(report["restores"] for report in reports)
    how = ", ".join(f"{ways[way]:,} {way}" for way in checks.WAYS if ways[way])
    if bare := sum(report["lacks_annotations"] for report in reports):
        how += f", but {bare:,} without their annotations"
    if not originals:
        return (
            f"The archives are intact, and can stand in for the recordings that they were made "
            f"from ({how}), though only --originals shows that each recording has one."
        )
    rest = f", but not for its {counted(others, 'other file')}" * bool(others)
    return f"The archives can stand in for the recordings in {originals} ({how}){rest}."
