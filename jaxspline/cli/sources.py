"""Opening each job's recording, in whichever process does the job."""

from collections.abc import Sequence
from pathlib import Path

from jaxspline import formats
from jaxspline.cli.console import Report
from jaxspline.cli.plan import Job
from jaxspline.cli.tasks import Task
from jaxspline.errors import InputError
from jaxspline.formats import originals
from jaxspline.formats.entry import Entry
from jaxspline.formats.reading import finished_entries


class Sources:
    """With `original`, a recording comes with what rebuilding its files takes."""

    def __init__(self, reading: formats.ReadOptions, original: bool) -> None:
        self._reading, self._finish = reading, originals.attach if original else None
        self._opened: tuple[Path | None, dict[str, Entry]] = None, {}

    def find(self, job: Job, task: Task) -> tuple[Entry, dict[Path, str]] | Report:
        """The job's entry and what its source leaves out, or else a report of its many names."""
        only = None if self._reading.record is None else [self._reading.record]
        found = self._record(job, task) if job.record else self._entries(job, only)
        left_out = {job.source / entry.name: entry.skipped for entry in found if entry.skipped}
        entries = [entry for entry in found if not entry.skipped]
        if len(entries) > 1 and job.resumable:
            return {"status": "several", "records": [e.name for e in entries], "left_out": left_out}
        if len(entries) != 1:
            raise InputError(_why_not_one(job, entries))
        return entries[0], left_out

    def _entries(self, job: Job, only: list[str] | None) -> list[Entry]:
        return list(finished_entries(job.source, self._reading, only, self._finish))

    def _record(self, job: Job, task: Task) -> list[Entry]:
        """The job's entry in a source of many recordings.

        Opening a source can take a pass over all of it. The first task opens only its own
        recordings, as it may be the last, and a second opens them all for the tasks that follow.
        """
        source, entries = self._opened
        if source != job.source or job.record not in entries:
            own = [each.record for each in task.jobs if each.source == job.source]
            found = self._entries(job, own if source != job.source else None)
            self._opened = job.source, (entries := {entry.name: entry for entry in found})
        return [entries[job.record]] if job.record in entries else []


def _why_not_one(job: Job, entries: Sequence[Entry]) -> str:
    if not entries:
        return f"{job.source} holds no {'such ' * bool(job.record)}recording"
    names = ", ".join(entry.name for entry in entries[:3]) + ", ..." * (len(entries) > 3)
    return (
        f"{job.source} holds {len(entries):,} recordings ({names}); "
        "pass -o a folder for all of them, or choose one with --record"
    )
