"""`jaxspline compress`."""

from collections.abc import Generator, Iterator, Sequence
from functools import partial
from pathlib import Path

from jaxspline import formats
from jaxspline.cli import collecting, console, plan, process, running, worker
from jaxspline.cli.console import Report
from jaxspline.cli.info import original_line, rules_line, size_line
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
    if not collecting.names_a_collection(output):
        todo = plan.recordings(inputs, output)
        seen = _compress(todo, request, cores, scheduler, as_json)
    else:
        with collecting.collecting(path := Path(output), request.force) as collector:
            todo = plan.recordings(inputs, f"{collector.folder}/", [path] * bool(collector.old))
            formats.check_output(path, force=True, protected=todo.inputs)
            seen = _compress(todo, request, cores, scheduler, as_json, collector)
            with console.progress("Packing", None):
                collector.pack()
    console.conclude(seen, todo.left_out, as_json)


def _compress(
    todo: plan.Plan,
    request: worker.Request,
    cores: int | None,
    scheduler: str | None,
    as_json: bool,
    collector: collecting.Collector | None = None,
) -> list[Report]:
    serve = partial(worker.serve, request)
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
        hooks = (collector.place, collector.take) if collector else ()
        yield from running.rounds(todo, outcomes, bar, *hooks)

    with console.progress("Compressing", sum(job.size for job in todo.jobs)) as advance:
        return console.announce(reports(running.Bar(advance)), _show, as_json)


def _show(report: Report) -> None:
    outcome = "already done" if report["status"] == "skipped" else size_line(report)
    if report["safe"] and report["channels"]:
        outcome += f"; {rules_line(report['channels'])}"
    if report["guarantee"] == "lossless":
        outcome += f"; {original_line(report)}"
    console.say(f"{console.label(report)} -> {report['output']}: {outcome}")
