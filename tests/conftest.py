import atexit
import os
import shutil
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# The workers already fill the cores, and a threaded BLAS would only wait for them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Compiling takes most of the time, so LLVM does less, unless this is set to 0. Workers and commands
# also share one cache, new for each run.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
# Large jobs too run in the programs that small ones have compiled.
os.environ.setdefault("JAXSPLINE_EFFORT", "cheap")
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    os.environ["JAX_COMPILATION_CACHE_DIR"] = cache = tempfile.mkdtemp(prefix="jaxspline-tests-")
    atexit.register(shutil.rmtree, cache, ignore_errors=True)


@pytest.fixture
def x64():
    import jax

    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def data():
    """The folder of real records; tests that need it skip where it is absent."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("JAXSPLINE_DATA", default))
    if not folder.is_dir():
        pytest.skip("real records are absent; point JAXSPLINE_DATA at them")
    return folder


@pytest.fixture
def small_chunks(monkeypatch):
    """Makes short files take the paths of long ones."""
    monkeypatch.setattr("jaxspline.formats.samples.CHUNK", 64)
