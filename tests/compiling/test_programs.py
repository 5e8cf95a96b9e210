import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxspline
from jaxspline.compiling import executables, programs, single_kernel
from jaxspline.compiling.programs import Program

X = np.arange(5, dtype=np.float32)
TRACES = []


def sines(x, *, scale=1):
    TRACES.append(scale)
    return {"sum": jnp.sin(scale * x).sum()}


def root(matrix):
    return jnp.linalg.cholesky(matrix)


sines.__module__ = root.__module__ = "jaxspline.made_up"


@pytest.fixture(autouse=True)
def store(tmp_path, monkeypatch):
    """An empty store. A new `Program` stands for a new process."""
    TRACES.clear()
    (folder := tmp_path / "store").mkdir()
    monkeypatch.setattr(executables, "_folder", lambda: folder)
    monkeypatch.setattr(jaxspline, "_IMPORTED_AT", time.time())
    return folder


@pytest.mark.parametrize("effort", ["cheap", "medium", "full"])
def test_a_stored_program_runs_without_tracing(effort):
    for _ in range(2):
        assert Program(sines, effort)(X)["sum"] == pytest.approx(np.sin(X).sum())
    assert len(TRACES) == 1


def test_the_result_of_a_loaded_program_can_be_traced_by_another():
    Program(sines)(X)
    loaded = Program(sines)(X)["sum"]
    assert Program(lambda x: lax.cond(x > 0, lambda: x, lambda: jnp.float32(0)))(loaded) == loaded


def test_threads_share_one_compilation():
    shared = Program(sines)
    with ThreadPoolExecutor(4) as pool:
        sums = [result["sum"] for result in pool.map(shared, [X, jnp.asarray(X)] * 4)]
    assert sums == pytest.approx([np.sin(X).sum()] * 8)
    assert len(TRACES) == 1


def test_another_shape_option_or_environment_is_compiled_anew(monkeypatch):
    Program(sines)(X)
    assert Program(sines)(X[:3])["sum"] == pytest.approx(np.sin(X[:3]).sum())
    assert Program(sines)(X, scale=2)["sum"] == pytest.approx(np.sin(2 * X).sum())
    monkeypatch.setattr(executables, "_environment", lambda: "edited source")
    Program(sines)(X)
    assert len(TRACES) == 4


def test_a_program_can_be_transformed():
    inner = Program(sines, "cheap")
    assert jax.grad(lambda x: inner(x)["sum"])(X) == pytest.approx(np.cos(X))
    assert jax.jit(lambda z: z + inner(X)["sum"])(1.0) == pytest.approx(1 + np.sin(X).sum())


def test_an_option_that_xla_has_retired_is_left_out(monkeypatch):
    monkeypatch.setitem(programs._CPU_OPTIONS, "cheap", {"xla_retired": True})
    assert Program(sines, "cheap")(X)["sum"] == pytest.approx(np.sin(X).sum())


def test_a_program_compiled_ahead_is_not_traced_again():
    for _ in range(2):
        ahead = Program(sines)
        assert ahead.compile_ahead(X) == {"sum": np.float32(0)}
        assert ahead(X)["sum"] == pytest.approx(np.sin(X).sum())
    assert len(TRACES) == 1


@pytest.mark.parametrize(
    ("function", "whole"),
    [(lambda x: lax.scan(lambda s, a: (s + a,) * 2, x[0], x)[1], True), (jnp.sort, False)],
    ids=["loop", "sort"],
)
def test_one_kernel_is_used_where_it_is_possible_and_changes_no_result(function, whole):
    x = np.random.default_rng(0).integers(9, size=(50, 300)).astype(np.float32)
    whole_program = Program(function, "cheap", one_kernel=True)
    np.testing.assert_array_equal(whole_program(x), function(x))
    known = single_kernel.available()
    assert ("inlineable" in whole_program._executable((x,), {}).as_text()) == (whole and known)


def test_one_kernel_bears_arguments_that_xla_finds_unused():
    def first_carry(x, carried, empty, ignored):
        loop = lax.while_loop(lambda s: s[0][0] < 9, lambda s: (s[0] + 4, s[1] * 2), (x, carried))
        return loop[0] + empty.sum()

    found = Program(first_carry, "cheap", one_kernel=True)(X, X + 1, X[:0], X > 2)
    np.testing.assert_array_equal(found, X + 12)


def test_a_damaged_entry_is_replaced(store):
    Program(sines)(X)
    (entry,) = store.iterdir()
    entry.write_bytes(entry.read_bytes()[:-20])
    for _ in range(2):
        assert Program(sines)(X)["sum"] == pytest.approx(np.sin(X).sum())
    assert len(TRACES) == 2


def test_the_store_keeps_to_jaxs_size_limit(store):
    Program(sines)(X)
    (first,) = store.iterdir()
    jax.config.update("jax_compilation_cache_max_size", first.stat().st_size * 3 // 2)
    try:
        Program(sines)(X, scale=2)
    finally:
        jax.config.update("jax_compilation_cache_max_size", -1)
    assert len(list(store.iterdir())) == 1
    assert not first.exists()


def test_closures_and_library_calls_are_not_stored(store):
    assert Program(root)(np.float32([[4]]))[0, 0] == 2
    assert [Program(lambda x, k=k: k * x)(X)[1] for k in (2, 3)] == [2, 3]
    assert not list(store.iterdir())


def test_without_jaxs_private_switch_programs_still_run(store, monkeypatch):
    monkeypatch.setattr(executables, "_least_time_to_record", None)
    assert Program(sines)(X)["sum"] == pytest.approx(np.sin(X).sum())
    assert not list(store.iterdir())


OUTLIVES_AN_UPGRADE = """
import pathlib, sys
import numpy as np
from jaxspline import made_up
if sys.argv[1:]:
    source = pathlib.Path(made_up.__file__)
    source.write_text(source.read_text().replace("2 * x", "30 * x"))
from jaxspline.compiling.programs import Program
print(Program(made_up.scaled, "cheap")(np.int32(1)))
"""


def test_old_code_is_not_stored_after_an_upgrade_and_nothing_is_stored_twice(tmp_path):
    (package := tmp_path / "jaxspline").mkdir()
    shutil.copy(jaxspline.__file__, package)
    shutil.copytree(Path(programs.__file__).parent, package / "compiling")
    (package / "made_up.py").write_text("def scaled(x):\n    return 2 * x\n")

    def run(*arguments):
        settings = {
            "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache"),
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
            "PYTHONPATH": str(tmp_path),
        }
        command = [sys.executable, "-c", OUTLIVES_AN_UPGRADE, *arguments]
        return int(subprocess.check_output(command, cwd=tmp_path, env=os.environ | settings))

    assert run("upgrade") == 2
    before = set((tmp_path / "cache").rglob("*"))
    assert run() == 30
    added = set((tmp_path / "cache").rglob("*")) - before
    assert [path.parent.name for path in added] == ["jaxspline"]
