"""`jaxspline compress`."""

from collections.abc import Generator, Iterator, Sequence
from functools import partial
from pathlib import Path

from jaxspline.cli import console, plan, process, running, worker
from jaxspline.cli.console import Report
from jaxspline.cli.info import rules_line, size_line
from jaxspline.cli.tasks import Outcome

# The peak of a worker that compiles, or codes a record of any length.
WORKER_BYTES = 2**30


def run(
    inputs: Sequence[Path],
    output: str,
    request: worker.Request,
    cores: int | None,
    scheduler: str | None,
    as_json: bool,
) -> None:
    if request.device is not None:
        process.parse_device(request.device)
    todo, serve = plan.recordings(inputs, output), partial(worker.serve, request)
    if not request.metadata:
        console.warn("note", "--no-metadata is no certified anonymisation")

    def outcomes(jobs: list[plan.Job], bar: running.Bar) -> Iterator[Outcome]:
        if scheduler is None:
            return running.locally(
                serve,
                jobs,
                bar.advance,
                cores=cores,
                bytes_each=WORKER_BYTES,
                most_jobs=lambda workers: worker.BATCH_FILES,
            )
        from jaxspline.cli import cluster

        return cluster.run(serve, jobs, bar.advance, scheduler, threads=cores or 1)

    def reports(bar: running.Bar) -> Generator[Report, None, None]:
        # Only a worker opens an input. One that holds many recordings comes back as their names.
        while todo.jobs or todo.failures:
            jobs, failures = todo.take()
            yield from failures
            for job, report in outcomes(jobs, bar) if jobs else ():
                todo.left_out |= report.pop("left_out", {})
                if report["status"] == "several":
                    todo.add_records(job, report["records"])
                else:
                    bar.finish(job)
                    yield report

    with console.progress("Compressing", sum(job.size for job in todo.jobs)) as advance:
        seen = console.announce(reports(running.Bar(advance)), _show, as_json)
    console.conclude(seen, todo.left_out, as_json)


def _show(report: Report) -> None:
    outcome = "already done" if report["status"] == "skipped" else size_line(report)
    if report["safe"] and report["channels"]:
        outcome += f"; {rules_line(report['channels'])}"
    console.say(f"{console.label(report)} -> {report['output']}: {outcome}")
