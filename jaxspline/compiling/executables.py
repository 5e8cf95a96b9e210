"""Executables kept on disk, in the folder of JAX's compilation cache.

JAX finds an entry of its own cache by the traced program, and tracing takes longer than fitting a
whole record. These entries are found by the function's name, its shapes and the package's source
instead. Like JAX's, they are code: only those whom the user trusts may write to the folder.

A program is left to JAX's own cache if its name does not determine it (it is a closure, lies
outside this package, or has such a static argument), or if it calls a library such as LAPACK.
"""

import dataclasses
import enum
import hashlib
import math
import os
import pickle
import platform
import time
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable

import jaxspline
from jaxspline.compiling import store

try:  # JAX has no public way to keep one compilation out of its cache.
    from jax._src.config import persistent_cache_min_compile_time_secs as _least_time_to_record
except ImportError:
    _least_time_to_record = None  # type: ignore[assignment]

_CONFIG: Any = jax.config  # its options are attributes made at run time
_PACKAGE = Path(jaxspline.__file__).parent
# Settings with these words in their names change no program.
_IRRELEVANT_SETTINGS = "cache", "log", "platform", "default_device", "traceback"
# A refusal comes only after the program has been converted, so it is worth remembering.
_REFUSED_OPTIONS: set[str] = set()


def entry(function: Callable, effort: tuple, signature: tuple, device: Any) -> Path | None:
    """The file for one program, or None if it cannot be kept. Static arguments lead `signature`."""
    folder = _folder()
    if folder is None or not callable(_least_time_to_record):
        return None
    static, *shapes = signature
    try:
        name = _stable_name((function, static))
        environment = _environment()
    except (ValueError, OSError):
        return None
    if not _source_is_as_imported():
        return None
    settings = sorted(
        (setting, str(value))
        for setting, value in _CONFIG.values.items()
        if not any(word in setting for word in _IRRELEVANT_SETTINGS)
    )
    target = device.id, device.device_kind, device.client.platform_version
    key = name, effort, shapes, target, environment, settings, os.environ.get("XLA_FLAGS")
    return folder / hashlib.sha256(repr(key).encode()).hexdigest()


def load(path: Path, device: Any) -> Callable | None:
    """The stored executable, or None."""
    # A missing, damaged or outdated entry can fail in many ways, and all have one remedy.
    with suppress(Exception):
        code, inputs, outputs = pickle.loads(zlib.decompress(store.read(path) or b""))
        return serialize_executable.deserialize_and_load(
            code, inputs, outputs, backend=device.client, execution_devices=[device]
        )
    return None


def compile_and_store(
    path: Path, jitted: Any, arguments: tuple, options: dict, device: Any
) -> Callable:
    """Compile a jitted function and keep the executable, unless another process is doing so."""
    with store.leased(path):
        return load(path, device) or _compile_and_store(path, jitted, arguments, options)


def _compile_and_store(path: Path, jitted: Any, arguments: tuple, options: dict) -> Callable:
    def renamed(*arguments: Any) -> Any:
        return jitted(*arguments)

    # What JAX loads from its own cache serialises without its kernels. This name is never there.
    renamed.__name__ = f"{jitted.__name__}_stored"
    lowered = jax.jit(renamed).lower(*arguments)
    if "custom_call" in lowered.as_text():
        # Lowering is what loads a library such as LAPACK; without it the call would crash.
        return compiled(jitted.lower(*arguments), options)
    with _least_time_to_record(math.inf):
        executable = compiled(lowered, options)
    unstorable = OSError, ValueError, NotImplementedError, AttributeError, pickle.PicklingError
    with suppress(*unstorable, jax.errors.JaxRuntimeError):
        content = zlib.compress(pickle.dumps(serialize_executable.serialize(executable)), 1)
        # Tracing may have imported modules, so the source is checked once more.
        if _source_is_as_imported():
            store.write(path, content)
            limit = _CONFIG.jax_compilation_cache_max_size  # -1 unless the user has set it
            store.trim(path.parent, store.SIZE_LIMIT if limit < 0 else limit)
    return executable


def compiled(lowered: Any, options: dict[str, Any]) -> Any:
    """XLA renames and retires its options, so one that it refuses by name is left out."""
    options = {name: value for name, value in options.items() if name not in _REFUSED_OPTIONS}
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        if not (refused := [name for name in options if name in str(error)]):
            raise
    _REFUSED_OPTIONS.update(refused)
    return compiled(lowered, options)


def _folder() -> Path | None:
    """Our part of JAX's cache folder, if there is a local one that can be used."""
    root = _CONFIG.jax_compilation_cache_dir
    if not root or "://" in str(root) or not _CONFIG.jax_enable_compilation_cache:
        return None
    try:
        (folder := Path(root, "jaxspline")).mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return None
    return folder


def _stable_name(value: Any) -> str:
    """Text that means this value in every process with the same source; else a `ValueError`."""
    if value is None or isinstance(value, int | float | str | bytes | enum.Enum):
        return repr(value)
    if isinstance(value, np.dtype | np.generic):
        return repr(value)
    if isinstance(value, tuple):
        return f"{type(value).__name__}({', '.join(map(_stable_name, value))})"
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = (getattr(value, field.name) for field in dataclasses.fields(value))
        return _stable_name((type(value), *fields))
    name = f"{getattr(value, '__module__', '')}.{getattr(value, '__qualname__', '<>')}"
    if not name.startswith("jaxspline.") or "<" in name or hasattr(value, "__self__"):
        raise ValueError(f"{value!r} has no stable name")
    return name


def _sources() -> list[Path]:
    return sorted(_PACKAGE.rglob("*.py"))


def _source_is_as_imported() -> bool:
    """False in a process that has outlived an upgrade: its code is not what the files hold."""
    try:
        stamps = [source.stat() for source in _sources()]
    except OSError:
        return False
    began, now = jaxspline._IMPORTED_AT, time.time()
    changes = (when for stamp in stamps for when in (stamp.st_mtime, stamp.st_ctime))
    return bool(stamps) and not any(began <= when <= now for when in changes)


@cache
def _environment() -> str:
    """What else an executable depends on: the source, the libraries and the processor."""
    digest = hashlib.sha256()
    for source in _sources():
        digest.update(source.read_bytes())
    features: Any = np.show_config(mode="dicts").get("SIMD Extensions")
    with suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        features = next(
            (line for line in lines if line.startswith(("flags", "Features"))), features
        )
    versions = jax.__version__, jaxlib.__version__, np.__version__, platform.python_version()
    return repr((digest.hexdigest(), versions, platform.machine(), features))
