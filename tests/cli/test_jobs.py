"""`--jobs`: worker processes, how work is divided among them, and what their deaths cost."""

import gzip
import json
import os
import signal
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest

from jaxspline import resources
from jaxspline.cli import pool, tasks
from jaxspline.cli.plan import Job
from jaxspline.codec import decompress
from jaxspline.codec.bitstream import uncompiled
from tests.cli.files import STALLING, finish, listing, record, records, start, stored, walk

linux = pytest.mark.skipif(sys.platform != "linux", reason="uses signals, and forked workers")
COMPRESS = "compress in -o out --max-error 0 --json --jobs 2"


def assert_archived(expected):
    for name, digital in expected.items():
        np.testing.assert_array_equal(decompress(f"out/{name}.jspl").signal, digital / 200)


def test_a_process_that_has_jax_spawns_workers_that_write_the_same_bytes(run):
    assert not pool._may_fork()
    records("in", 3)
    run(COMPRESS)
    run("compress in -o alone --max-error 0 --jobs 1")
    assert len(listing("out")) == 3
    for name in listing("out"):
        assert Path("out", name).read_bytes() == Path("alone", name).read_bytes()


@linux
def test_a_file_that_kills_its_worker_fails_alone(run):
    expected = records("in", 5)
    record("in/deadly")
    status, out, err = finish(start(*STALLING, "none", "jaxspline", *COMPRESS.split()))
    assert (status, json.loads(out)["done"]) == (1, 5)
    assert err.startswith("error: in/deadly.hea: its worker process died")
    assert len(err.splitlines()) == 1
    assert_archived(expected)

    run("compress in -o out --max-error 0")
    line = "decompress out -o back --json --jobs 2"
    status, out, _ = finish(start(*STALLING, "none", "jaxspline", *line.split()))
    assert (status, json.loads(out)["done"], json.loads(out)["failed"]) == (1, 5, 1)
    for name, digital in expected.items():
        np.testing.assert_array_equal(stored(f"back/{name}"), digital)


@linux
def test_a_worker_that_is_killed_from_outside_costs_no_file_and_leaves_none(tmp_path_factory):
    expected, temporary = records("in", 3), tmp_path_factory.mktemp("temporary")
    np.save("packed.npy", walk())
    Path("in/a.npy.gz").write_bytes(gzip.compress(Path("packed.npy").read_bytes()))
    line, environment = f"{COMPRESS} --fs 10", os.environ | {"TMPDIR": str(temporary)}
    command = start(*STALLING, "r01.jspl", "jaxspline", *line.split(), env=environment)
    worker = int(command.stdout.readline().split()[1])
    assert worker != command.pid
    assert list(temporary.rglob("a.npy"))
    os.kill(worker, signal.SIGKILL)
    assert finish(command)[::2] == (0, "")
    assert_archived(expected)
    assert not list(temporary.iterdir())


@linux
@pytest.mark.parametrize(
    ("name", "send", "jobs"),
    [
        ("SIGINT", "killpg", 2),
        ("SIGTERM", "kill", 2),
        ("SIGKILL", "kill", 2),
        ("SIGINT", "kill", 1),
    ],
)
def test_an_interrupted_run_leaves_whole_files_and_no_process_and_resumes(run, name, send, jobs):
    expected, number = records("in", 10, samples=50), getattr(signal, name)
    line = f"compress in -o out --max-error 0 --json --jobs {jobs}"
    command = start(*STALLING, "r09.jspl", "jaxspline", *line.split(), start_new_session=True)
    assert command.stdout.readline().startswith("stalled")
    workers = psutil.Process(command.pid).children()
    assert len(workers) == (0 if jobs == 1 else 2)
    getattr(os, send)(command.pid, number)
    # The outputs end only when the workers, which share them, have ended too.
    assert finish(command)[::2] == (-number, "")
    left = listing("out")
    assert set(left) <= {f"r{n:02}.jspl" for n in range(8)}
    report = run(line.replace("--jobs 2", "")).json
    assert (report["skipped"], report["done"]) == (len(left), 10 - len(left))
    assert_archived(expected)


@linux
def test_a_warning_that_every_worker_gives_is_printed_once():
    records("in", 10, samples=50)
    program = (
        "from jaxspline.codec.bitstream import uncompiled; uncompiled.COMPILED = False\n"
        "from jaxspline.cli import main; main()"
    )
    status, _, err = finish(start(sys.executable, "-c", program, *COMPRESS.split()))
    assert (status, err) == (0, f"warning: {uncompiled.MESSAGE}\n")


def jobs_of(*sizes):
    return [Job(Path(str(index)), Path(), True, size) for index, size in enumerate(sizes)]


def test_long_recordings_go_first_and_alone_and_short_ones_together():
    jobs = jobs_of(*[120_000] * 100, 2_000_000, 93_000_000)
    divided = tasks.divide(jobs, cores=8, most_jobs=32)
    assert [len(task.jobs) for task in divided] == [1, 1, *[13] * 7, 9]
    assert [job for task in divided for job in task.jobs] == [jobs[-1], jobs[-2], *jobs[:-2]]
    assert [task.threads for task in divided] == [7, *[1] * 9]
    assert [len(task.jobs) for task in tasks.divide(jobs_of(*[9] * 128), 3, 32)] == [22] * 5 + [18]
    assert [task.threads for task in tasks.divide(jobs_of(9), 8, 32)] == [8]


def test_the_default_keeps_within_a_containers_cores_and_memory(tmp_path, monkeypatch):
    (tmp_path / "job" / "step").mkdir(parents=True)
    (tmp_path / "own").write_text("0::/job/step\n")
    (tmp_path / "job/step/cpu.max").write_text("max 100000\n")
    monkeypatch.setattr(resources, "CGROUPS", tmp_path)
    monkeypatch.setattr(resources, "OWN_CGROUP", tmp_path / "own")
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(64), raising=False)
    assert resources.default_jobs(1) == 64
    (tmp_path / "job/cpu.max").write_text("550000 100000\n")
    resources._core_quota.cache_clear()
    assert resources.default_jobs(1) == 6
    (tmp_path / "job/memory.max").write_text("3500\n")
    assert [resources.default_jobs(size) for size in (1000, 9000)] == [3, 1]
