"""Worker processes on this machine.

The standard library's pools fail or hang as a whole when one worker dies. Here a worker has its own
pipe and one task at a time, so a death is traced to the file that caused it.
"""

import multiprocessing
import os
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from multiprocessing.connection import wait
from pathlib import Path
from typing import Any

from jaxspline import temporary
from jaxspline.cli import console, process
from jaxspline.cli.plan import Job
from jaxspline.cli.tasks import Advance, Outcome, Serve, Task
from jaxspline.errors import InputError

# The time that a worker gets to remove its drafts. One that is compiling hears nothing until then.
GRACE_SECONDS = 2.0
# Windows cannot wait on more pipes than this.
MOST_WORKERS = 60 if sys.platform == "win32" else sys.maxsize


def run(serve: Serve, tasks: Sequence[Task], count: int, advance: Advance) -> Iterator[Outcome]:
    """The outcome of each job, as it ends, from at most `count` workers.

    The jobs that a dead worker leaves are tried again one by one. A job fails if it then kills the
    worker that has it alone.
    """
    waiting, suspects = deque(tasks), set[Job]()
    workers: dict[Any, _Worker] = {}
    try:
        while waiting or any(worker.jobs for worker in workers.values()):
            idle = [worker for worker in workers.values() if not worker.jobs]
            while len(idle) < len(waiting) and len(workers) < min(count, MOST_WORKERS):
                idle.append(worker := _Worker(serve))
                workers[worker.pipe] = worker
            for worker in idle[: len(waiting)]:
                worker.give(waiting.popleft())
            advance(tasks[0].jobs[0], 0)  # starts the bar, whose thread would have ruled out fork
            for pipe in wait(list(workers)):
                worker = workers[pipe]
                try:
                    kind, job, value = worker.pipe.recv()
                except (EOFError, OSError):
                    death = workers.pop(pipe).bury()
                    yield from ((job, job.failed(death)) for job in suspects & worker.jobs.keys())
                    again = [job for job in worker.jobs if job not in suspects]
                    suspects.update(again)
                    waiting.extend(Task([job], worker.threads) for job in again)
                    continue
                if kind == "error":
                    raise InputError(value)
                if kind == "warning":
                    console.warn_once(value)
                elif kind == "progress":
                    advance(job, value)
                else:
                    del worker.jobs[job]
                    yield job, value
    finally:
        _stop(list(workers.values()))


class _Worker:
    """A process, and the jobs that it has yet to report."""

    def __init__(self, serve: Serve) -> None:
        context: Any = multiprocessing.get_context("fork" if _may_fork() else "spawn")
        self.pipe, theirs = context.Pipe()
        self.process = context.Process(target=_work, args=(serve, theirs), daemon=True)
        self.jobs: dict[Job, None] = {}
        self.threads = 1
        self.process.start()
        theirs.close()

    def give(self, task: Task) -> None:
        self.jobs, self.threads = dict.fromkeys(task.jobs), task.threads
        with suppress(OSError):  # a worker that has died shows as the end of its pipe
            self.pipe.send(task)

    def bury(self) -> InputError:
        """Why the worker died, for the job that is at fault."""
        _stop([self])
        if (code := self.process.exitcode) >= 0:
            return InputError(f"its worker process ended with status {code}")
        cause = f"its worker process died ({signal.strsignal(-code)})"
        if -code == getattr(signal, "SIGKILL", None):
            cause += ", as happens when memory runs out; try fewer --jobs"
        return InputError(cause)


def _may_fork() -> bool:
    """A fork saves importing everything again, but can deadlock once JAX or any thread runs."""
    if sys.platform != "linux" or "jax" in sys.modules:
        return False
    with suppress(OSError):
        return len(list(Path("/proc/self/task").iterdir())) == 1
    return False


def _stop(workers: Sequence[_Worker]) -> None:
    for worker in workers:
        if worker.jobs:
            worker.process.terminate()
        else:
            with suppress(OSError):
                worker.pipe.send(None)
    deadline = time.monotonic() + GRACE_SECONDS
    for worker in workers:
        worker.process.join(max(deadline - time.monotonic(), 0))
        worker.process.kill()
        worker.process.join()
        worker.pipe.close()


def _work(serve: Serve, pipe: Any) -> None:
    """The life of a worker process."""
    # A terminal signals all its processes. The command answers for the workers, by SIGTERM.
    for name in ("SIGINT", "SIGHUP"):
        if number := getattr(signal, name, None):
            signal.signal(number, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    sending = threading.Lock()  # progress may come from any of the coder's threads

    def send(*message: Any) -> None:
        with sending:
            pipe.send(message)

    with process.as_a_command(partial(send, "warning", None)), suppress(EOFError, ConnectionError):
        try:
            for outcome in serve(iter(pipe.recv, None), lambda *step: send("progress", *step)):
                send("outcome", *outcome)
        except InputError as error:  # no file's fault, such as a device that is not there
            send("error", None, console.explain(error))


def _end_with_parent() -> None:
    """A command that is killed cannot stop its workers, so each watches for that itself."""
    if parent := multiprocessing.parent_process():
        wait([parent.sentinel])
        temporary.release_all()
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(GRACE_SECONDS)
        os._exit(1)
