"""A folder of cache entries that several processes share. It imports no JAX.

Nothing here fails: a cache that cannot be read or written only costs time.
"""

import os
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

# About fifty times what the command line stores for all its jobs.
SIZE_LIMIT = 256 * 2**20
# A lock's holder touches it at the first interval. After the second without a touch, in seconds,
# the holder counts as stopped or dead.
_HEARTBEAT, _SILENCE = 0.2, 3.0


def read(entry: Path) -> bytes | None:
    """The entry's content, or None. Reading makes it the last that `trim` would remove."""
    content = None
    with suppress(OSError):
        content = entry.read_bytes()
        os.utime(entry, ns=(time.time_ns(), entry.stat().st_mtime_ns))
    return content


def write(entry: Path, content: bytes) -> None:
    """The entry appears whole or not at all."""
    with suppress(OSError), tempfile.TemporaryDirectory(dir=entry.parent) as scratch:
        (draft := Path(scratch, entry.name)).write_bytes(content)
        draft.replace(entry)


def trim(folder: Path, limit: int = SIZE_LIMIT) -> None:
    """Remove the least recently used files below the folder, until the rest fit in the limit."""
    files = []
    for parent, _, names in os.walk(folder):
        for path in (Path(parent, name) for name in names):
            with suppress(OSError):
                stamp = path.stat()
                files.append((stamp.st_atime, stamp.st_size, path))
    kept = 0
    for _, size, path in sorted(files, reverse=True):
        if (kept := kept + size) > limit:
            with suppress(OSError):
                path.unlink()


@contextmanager
def leased(entry: Path) -> Iterator[None]:
    """Wait while another process shows that it is working on this entry, then show the same.

    An operating system's lock would outlast a holder that is stopped, as by Ctrl-Z. This lease
    only saves work: if two processes hold it, both write the same entry.
    """
    lock, released = entry.with_suffix(".lock"), threading.Event()

    def beat() -> None:
        while not released.wait(_HEARTBEAT):
            with suppress(OSError):
                os.utime(lock)

    _acquire(lock)
    threading.Thread(target=beat, daemon=True).start()
    try:
        yield
    finally:
        released.set()
        with suppress(OSError):
            lock.unlink()


def _acquire(lock: Path) -> None:
    """Silence is timed by this process's own clock, as a file server's may differ."""
    last_touch, deadline = None, time.monotonic() + _SILENCE
    while time.monotonic() < deadline:
        try:
            return lock.touch(exist_ok=False)
        except FileExistsError:
            time.sleep(_HEARTBEAT / 4)
        except OSError:
            return
        with suppress(OSError):
            if (touch := lock.stat().st_mtime_ns) != last_touch:
                last_touch, deadline = touch, time.monotonic() + _SILENCE
