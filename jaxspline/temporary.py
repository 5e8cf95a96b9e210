"""Temporary copies of recordings, which must not outlast the process even if it is killed.

On Linux a copy is a file without a name, which ends with the process, and a link to it. Where that
cannot be, the copy has a name. Each process holds a lock while it has any folder, so `sweep` can
tell which folders a dead one has left.
"""

import os
import re
import shutil
import sys
import tempfile
import threading
import weakref
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from jaxspline.errors import InputError

# Each file without a name holds a descriptor, and a process may have as few as 256.
_UNNAMED = threading.Semaphore(96)
_LOCK_NAME = re.compile(r"(jaxspline-[0-9a-f]{16})\.lock")


class _Lock:
    """A file that this process holds for as long as any of its folders exists."""

    def __init__(self) -> None:
        self.owner = os.getpid(), tempfile.gettempdir()
        self.prefix = f"jaxspline-{os.urandom(8).hex()}"
        path = Path(self.owner[1], f"{self.prefix}.lock")
        _take(descriptor := os.open(path, os.O_CREAT | os.O_EXCL | os.O_RDWR, 0o600))
        self.release = weakref.finalize(self, _release, os.getpid(), descriptor, path)


_locks: weakref.WeakSet[_Lock] = weakref.WeakSet()
_changing = threading.RLock()


class Folder:
    """A private folder, which is removed when the last reference to it has gone."""

    def __init__(self) -> None:
        with _blaming_the_folder(), _changing:
            owner = os.getpid(), tempfile.gettempdir()
            self._lock = next((lock for lock in _locks if lock.owner == owner), None) or _Lock()
            _locks.add(self._lock)
            self.path = Path(tempfile.mkdtemp(prefix=f"{self._lock.prefix}-"))
        self._descriptors: list[int] = []
        weakref.finalize(self, _remove, os.getpid(), self.path, self._descriptors)

    def write(self, name: str, parts: Iterable[bytes]) -> Path:
        """A file of this name. An error in making the `parts` is passed on as it is."""
        with _blaming_the_folder():
            self._link_to_unnamed(path := self.path / name)
            file = path.open("wb", buffering=0)
        with file:
            for part in parts:
                rest = memoryview(part)
                with _blaming_the_folder():
                    while rest:
                        rest = rest[file.write(rest) :]
        return path

    def _link_to_unnamed(self, path: Path) -> None:
        if not _UNNAMED.acquire(blocking=False):
            return
        try:
            descriptor = os.open(self.path, os.O_TMPFILE | os.O_RDWR, 0o600)
        except (AttributeError, OSError):
            return _UNNAMED.release()
        self._descriptors.append(descriptor)
        with suppress(OSError):
            path.symlink_to(Path(f"/proc/self/fd/{descriptor}"))
            if not path.exists():  # there is no /proc
                path.unlink()


def release_all() -> None:
    """Remove this process's folders now, as it is about to end without Python's clean-up."""
    with _changing:
        for lock in list(_locks):
            lock.release()


def sweep() -> None:
    """Remove the folders of this user's processes that were killed."""
    with suppress(OSError):
        for path in Path(tempfile.gettempdir()).glob("jaxspline-*.lock"):
            with suppress(OSError):
                if _LOCK_NAME.fullmatch(path.name) and _is_abandoned(path):
                    _remove_folders(path)


def _is_abandoned(lock: Path) -> bool:
    if sys.platform == "win32":
        lock.unlink()  # which fails while a process has it open
        return True
    descriptor = os.open(lock, os.O_RDWR | os.O_NOFOLLOW | os.O_NONBLOCK)
    try:
        return os.fstat(descriptor).st_uid == os.getuid() and _take(descriptor)
    finally:
        os.close(descriptor)


def _take(descriptor: int) -> bool:
    if sys.platform != "win32":
        import fcntl

        with suppress(OSError):  # it is held, or the file system has no locks
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return True
    return False


def _remove_folders(lock: Path) -> None:
    for folder in lock.parent.glob(f"{lock.stem}-*"):
        shutil.rmtree(folder, ignore_errors=True)
    with suppress(OSError):
        lock.unlink()


def _release(owner: int, descriptor: int, lock: Path) -> None:
    os.close(descriptor)
    if owner == os.getpid():  # a forked process leaves its parent's alone
        _remove_folders(lock)


def _remove(owner: int, folder: Path, descriptors: list[int]) -> None:
    if owner == os.getpid():
        shutil.rmtree(folder, ignore_errors=True)
    for descriptor in descriptors:
        os.close(descriptor)
        _UNNAMED.release()


@contextmanager
def _blaming_the_folder() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise no_room(error) from error


def no_room(error: OSError) -> InputError:
    """The error for a temporary file that cannot be written, which is no fault of the input."""
    folder = tempfile.tempdir or "the temporary folder"
    return InputError(
        f"cannot write a temporary file in {folder} ({error.strerror}); "
        "set TMPDIR to a folder with more room"
    )
