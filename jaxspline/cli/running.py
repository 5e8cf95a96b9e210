"""Carry out a plan: choose where its jobs run, and turn their progress into one bar."""

from collections.abc import Callable, Iterator, Sequence

from jaxspline import resources, temporary
from jaxspline.cli.console import Report
from jaxspline.cli.plan import Job, Plan
from jaxspline.cli.tasks import Advance, Outcome, Serve, divide
from jaxspline.errors import InputError


def locally(
    serve: Serve,
    jobs: Sequence[Job],
    advance: Advance,
    *,
    cores: int | None,
    bytes_each: int,
    most_jobs: Callable[[int], int],
) -> Iterator[Outcome]:
    """The outcomes of jobs on this machine. A lone job, or `--jobs 1`, starts no other process.

    Args:
        cores: The value of `--jobs`.
        bytes_each: The memory that a worker may need, which bounds their number by default.
        most_jobs: The most jobs that a task is to have, given the number of workers.
    """
    count = cores or resources.default_jobs(bytes_each)
    tasks = divide(jobs, count, most_jobs(count))
    temporary.sweep()
    try:
        if len(jobs) > 1 and cores != 1:
            from jaxspline.cli import pool

            yield from pool.run(serve, tasks, count, advance)
        elif jobs:
            advance(jobs[0], 0)
            yield from serve(tasks, advance)
    finally:
        temporary.sweep()  # what a worker left that died


def rounds(
    todo: Plan,
    outcomes: Callable[[list[Job], "Bar"], Iterator[Outcome]],
    bar: "Bar",
    place: Callable[[Job], Job] = lambda job: job,
    take: Callable[[Job, Report], Report] = lambda job, report: report,
) -> Iterator[Report]:
    """The reports on a plan's recordings. Each job goes through `place`, and its report `take`.

    Only a worker opens an input. One that holds many recordings comes back as their names, which
    make the next round.
    """
    while todo.jobs or todo.failures:
        (planned, failures), jobs = todo.take(), []
        for job in planned:
            try:
                jobs.append(place(job))
            except InputError as error:
                failures.append(job.failed(error))
        yield from failures
        for job, report in outcomes(jobs, bar) if jobs else ():
            todo.left_out |= report.pop("left_out", {})
            if report["status"] == "several":
                todo.add_records(job, report["records"])
            else:
                bar.finish(job)
                yield take(job, report)


class Bar:
    """Turns shares of jobs into progress through the bytes of all of them."""

    def __init__(self, advance: Callable[[float], None]) -> None:
        self._advance = advance
        self._done: dict[Job, float] = {}

    def advance(self, job: Job, share: float) -> None:
        done = self._done.get(job, 0.0)
        self._done[job] = min(done + share, 1)  # a job that is tried again goes over old ground
        self._advance((self._done[job] - done) * job.size)

    def finish(self, job: Job) -> None:
        self._advance((1 - self._done.pop(job, 0.0)) * job.size)
