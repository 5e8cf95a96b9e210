"""What belongs to the process and not to the library: signals, the compile cache, the device."""

import gc
import io
import os
import re
import signal
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

from jaxspline import temporary
from jaxspline.cli import console
from jaxspline.compiling import store
from jaxspline.errors import InputError

_CACHE_TROUBLE = re.compile(
    r"Error (reading|writing) persistent compilation cache entry for '(.*?)'"
)


@contextmanager
def as_a_command(warn: Callable[[str], None] = console.warn_once) -> Iterator[None]:
    """Settings for a process that runs one command and ends. `warn` gets Python's warnings."""
    warnings.showwarning = lambda message, *details, **more: warn(str(message))
    # Importing JAX and tracing make millions of objects that stay alive; sweeping them is wasted.
    gc.set_threshold(200_000, 20, 100)
    # The coder's matrices are small. On a busy machine, BLAS threads that spin while they wait for
    # each other make it several times slower.
    for variable in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    for name in ("SIGINT", "SIGTERM", "SIGHUP"):
        # An ignored signal stays ignored, as nohup asks.
        if (number := getattr(signal, name, None)) and signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, _unwind)
    try:
        yield
    except _Interrupted as interrupted:
        # Dying of the signal stops a shell's loop too, and waits for no thread that is compiling.
        temporary.release_all()
        signal.signal(interrupted.number, signal.SIG_DFL)
        signal.raise_signal(interrupted.number)
        raise
    finally:
        temporary.release_all()  # a worker ends without running finalisers
        gc.freeze()


class _Interrupted(SystemExit):
    def __init__(self, number: int) -> None:
        super().__init__(128 + number)
        self.number = number


def _unwind(number: int, frame: object) -> None:
    """Leave through the `finally` blocks, which remove unfinished files."""
    raise _Interrupted(number)


def cache_folder() -> Path:
    if root := os.environ.get("XDG_CACHE_HOME"):  # on every system, not on Linux alone
        return Path(root, "jaxspline", "compiled")
    from platformdirs import user_cache_path

    return user_cache_path("jaxspline", appauthor=False, opinion=False) / "compiled"


def share_gpu() -> None:
    """Keep JAX from reserving three quarters of a GPU's memory, which other workers need too."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def keep_compiled_code() -> None:
    """Have JAX cache what it compiles, unless the user or a host program has set JAX up.

    JAX reads these variables when it is imported, which a job that fits nothing never does.
    """
    if "jax" in sys.modules:
        return
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        with suppress(OSError, RuntimeError):  # without a writable home, every run compiles
            (folder := cache_folder()).mkdir(mode=0o700, parents=True, exist_ok=True)
            os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
            store.trim(folder)  # JAX's own entries lie there too, and it removes none
            _mend_cache_on_warning(folder)


def _mend_cache_on_warning(folder: Path) -> None:
    """JAX writes entries in place and never replaces one, so a kill can spoil one for good."""
    show = warnings.showwarning

    def mend(message: Warning | str, *details: Any, **more: Any) -> None:
        if not (trouble := _CACHE_TROUBLE.match(str(message))):
            return show(message, *details, **more)
        with suppress(OSError):
            for entry in folder.iterdir():
                if entry.name.startswith(f"{trouble[2]}-"):
                    entry.unlink()

    warnings.showwarning = mend


def parse_device(name: str) -> tuple[str, int | None]:
    """The kind of device, and the index of one if the name has it."""
    if not (parts := re.fullmatch(r"(cpu|gpu|cuda|tpu)(?::(\d{1,4}))?", name.lower())):
        raise InputError(f"--device must be cpu, gpu or tpu, or one such as gpu:1, not {name!r}")
    return parts[1].replace("cuda", "gpu"), None if parts[2] is None else int(parts[2])


def on_device(name: str | None) -> AbstractContextManager[Any]:
    """Fit on all devices of a kind (`gpu`), on one (`gpu:1`), or by default where JAX likes."""
    if name is None:
        return nullcontext()
    kind, index = parse_device(name)
    if kind == "cpu" and "jax" not in sys.modules:
        os.environ["JAX_PLATFORMS"] = "cpu"  # or JAX would reserve most of a GPU's memory
    import jax

    try:
        devices = jax.local_devices(backend=kind)
    except RuntimeError:
        advice = 'install the "cuda" extra, or ' if kind == "gpu" else ""
        raise InputError(f"JAX finds no {kind} here; {advice}pass --device cpu") from None
    if index is not None and index >= len(devices):
        raise InputError(f"there is no {name}; the last is {kind}:{len(devices) - 1}")
    return jax.default_device(kind if index is None else devices[index])
