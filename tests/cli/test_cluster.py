"""`--scheduler`, with a real scheduler and worker processes that listen on loopback alone."""

import json
import socket
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest

from jaxspline.cli import cluster
from jaxspline.codec import decompress, open_collection
from tests.cli.files import COMMAND, STALLING, finish, listing, record, records, start

pytest.importorskip("distributed", reason='needs the "cluster" extra')

LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
WORKER = (
    "worker",
    "--no-nanny",
    "--nthreads",
    "1",
    "--memory-limit",
    "0",
    "--local-directory",
    ".",
)
DASK = (sys.executable, "-m", "dask")
LINE = ("compress", "in", "-o", "out", "--max-error", "0", "--json", "--scheduler")


def wait_for(process, logged):
    deadline = time.monotonic() + 120
    while logged not in (log := process.log.read_text()):
        assert process.poll() is None, log
        assert time.monotonic() < deadline, log
        time.sleep(0.05)


@pytest.fixture
def spawn():
    """Starts processes, none of which outlives the test."""
    with ExitStack() as stack:

        def one(*arguments, **options):
            process = stack.enter_context(start(*arguments, **options))
            stack.callback(process.kill)
            return process

        yield one


@pytest.fixture
def launch(spawn, tmp_path_factory):
    """Starts a part of a cluster in a folder of its own, and waits until it logs `ready`."""

    def one(*arguments, ready):
        folder = tmp_path_factory.mktemp("dask")
        shared = ("--scheduler-file", Path("scheduler.json").absolute())
        with (log := folder / "log").open("w") as file:
            process = spawn(*arguments, *LOOPBACK, *shared, cwd=folder, stdout=file, stderr=file)
        process.log = log
        wait_for(process, ready)
        return process

    return one


def test_every_record_arrives_whole_though_a_worker_is_killed(launch, spawn):
    expected = records("in", 24)
    Path("in/empty.csv").touch()
    scheduler = launch(*DASK, "scheduler", "--port", "0", ready="Scheduler at")
    victim = launch(*STALLING, "any", "dask", *WORKER, ready="Registered to")
    survivor = launch(*DASK, *WORKER, ready="Registered to")
    address = json.loads(Path("scheduler.json").read_text())["address"]

    command = spawn(*COMMAND, *LINE, address)
    wait_for(victim, "stalled ")
    assert command.poll() is None
    victim.kill()
    status, out, err = finish(command)
    report = json.loads(out)
    assert (status, err) == (1, f"error: {Path('in/empty.csv').absolute()} is empty\n")
    assert (report["done"], report["failed"]) == (24, 1)
    assert [file for file in listing("out") if file[0] != "."] == [f"{n}.jspl" for n in expected]
    for name, digital in expected.items():
        np.testing.assert_array_equal(decompress(f"out/{name}.jspl").signal, digital / 200)

    Path("in/empty.csv").unlink()
    Path("out/r07.jspl").unlink()
    status, out, _ = finish(spawn(*COMMAND, *LINE, "scheduler.json"))
    assert (status, json.loads(out)["done"], json.loads(out)["skipped"]) == (0, 1, 23)

    survivor.kill()
    wait_for(scheduler, "Lost all workers")
    command = spawn(*COMMAND, *LINE, address)
    assert "no workers yet" in command.stderr.readline()
    scheduler.kill()
    status, _, err = finish(command)
    assert status == 1
    assert "lost the scheduler" in err
    assert "Traceback" not in err


def test_a_file_that_kills_its_workers_fails_alone(launch, spawn, monkeypatch):
    """One worker at a time holds several tasks, and the scheduler blames them all for its death."""
    monkeypatch.setenv("DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES", "0")
    expected = records("in", 6)
    record("in/deadly")
    launch(*DASK, "scheduler", "--port", "0", ready="Scheduler at")
    worker = launch(*STALLING, "none", "dask", *WORKER, ready="Registered to")
    command = spawn(*COMMAND, *LINE, "scheduler.json")
    for _ in range(2):
        worker.wait(timeout=120)
        worker = launch(*STALLING, "none", "dask", *WORKER, ready="Start worker at")
    status, out, err = finish(command)
    assert (status, json.loads(out)["failed"]) == (1, 1)
    assert "deadly.hea: the cluster says: it kills every worker" in err
    assert listing("out") == [f"{name}.jspl" for name in expected]


def test_an_absent_scheduler_is_named(run, monkeypatch):
    record("in/a")
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        assert (
            f"cannot reach a Dask scheduler at {address}" in run("", *LINE, address, status=1).err
        )


def test_without_the_extra_the_message_says_what_to_install(run, monkeypatch):
    record("in/a")
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert 'the "cluster" extra' in run("", *LINE, "scheduler.json", status=1).err
    run("compress in -o out")


def test_a_cluster_writes_and_resumes_a_collection(launch, spawn):
    expected = records("in", 6)
    launch(*DASK, "scheduler", "--port", "0", ready="Scheduler at")
    launch(*DASK, *WORKER, ready="Registered to")
    line = ["set.zip" if word == "out" else word for word in LINE]
    for outcome in "done", "skipped":
        status, out, _ = finish(spawn(*COMMAND, *line, "scheduler.json"))
        assert (status, json.loads(out)[outcome]) == (0, 6)
    found = open_collection("set.zip").read(list(expected))
    np.testing.assert_array_equal(found, np.array(list(expected.values())) / 200)
