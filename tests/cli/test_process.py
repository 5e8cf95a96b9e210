"""The command as a real process: start-up, signals, a full disk, a terminal, the compile cache."""

import json
import os
import shlex
import sys
from pathlib import Path

import numpy as np
import pytest

from jaxspline.cli.app import app
from tests.cli.files import COMMAND, finish, listing, own_cache, record, records, start
from tests.codec.archives import heartbeats

linux = pytest.mark.skipif(sys.platform != "linux", reason="uses signals, limits and terminals")
HEAVY = {"jax", "scipy", "matplotlib", "pandas", "wfdb", "distributed", "rich"}


def imported(*arguments):
    status, _, err = finish(start(sys.executable, "-X", "importtime", *COMMAND[1:], *arguments))
    assert status == 0, err
    return {line.rpartition("|")[2].strip() for line in err.splitlines()}


def test_help_imports_not_even_numpy():
    modules = imported("compress", "--help")
    assert "click" in modules
    assert not modules & (HEAVY | {"numpy"})


def test_restoring_imports_nothing_heavy():
    modules = imported(
        "decompress", Path(__file__).parents[1] / "codec" / "golden" / "v1", "-o", "out"
    )
    assert "numpy" in modules
    assert not modules & HEAVY


def test_blas_is_held_to_one_thread_before_numpy_loads():
    program = (
        "import os, sys; from jaxspline.cli import process\n"
        "with process.as_a_command(): print(os.environ[sys.argv[1]], 'numpy' in sys.modules)"
    )
    name = "OPENBLAS_NUM_THREADS"
    plain = {key: value for key, value in os.environ.items() if key != name}
    assert finish(start(sys.executable, "-c", program, name, env=plain))[1] == "1 False\n"


@pytest.mark.parametrize("name", ["", "compress", "decompress", "info", "compare", "fit", "demo"])
def test_help_has_examples_that_parse(run, name):
    examples = run(f"{name} --help").out.partition("Examples:")[2].strip().splitlines()
    assert examples
    for example in examples:
        _, command, *arguments = shlex.split(example)
        app.commands[command].make_context(command, arguments)


@linux
@pytest.mark.parametrize(
    "line",
    ["compress a -o old.jspl", "decompress a.jspl -o old.hea", "decompress a.jspl -o old.dcm"],
)
def test_a_full_disk_leaves_what_was_there(run, line):
    record("a", np.random.default_rng(0).integers(-2000, 2000, (9000, 2)))
    record("old")
    run("compress a old")
    before = {name: Path(name).read_bytes() for name in listing()}
    limited = ("sh", "-c", 'ulimit -f 4; exec "$@"', "sh")
    status, _, err = finish(start(*limited, *COMMAND, *line.split(), "--force"))
    assert status == 1
    assert "cannot write old." in err and len(err.splitlines()) == 1
    assert {name: Path(name).read_bytes() for name in listing()} == before


@linux
def test_progress_goes_to_a_terminal_and_keeps_out_of_the_json():
    records("in", 2)
    screen, terminal = os.openpty()
    options = {"stderr": terminal, "env": os.environ | {"TERM": "xterm"}}
    status, out, _ = finish(start(*COMMAND, "compress", "in", "-o", "out", "--json", **options))
    os.set_blocking(screen, False)
    shown = os.read(screen, 2**16)
    os.close(screen)
    os.close(terminal)
    assert (status, json.loads(out)["done"]) == (0, 2)
    assert b"Compressing" in shown
    assert b"100%" in shown


def test_a_record_of_another_length_compiles_nothing_new():
    def compress(name, seconds, seed):
        signal = heartbeats(seconds, seed=seed)[0]
        record(name, np.rint(200 * np.column_stack([signal, np.roll(signal, 3)])), fs=360)
        assert finish(start(*COMMAND, "compress", name, env=own_cache()))[::2] == (0, "")
        files = Path(".cache/jaxspline/compiled").rglob("*")
        return {file: file.stat().st_mtime_ns for file in files if file.is_file()}

    first = compress("a", 120, 0)
    assert first
    assert compress("b", 47, 1) == first
