"""Files that are read by ranges of bytes: in memory, at a path, open, or behind fsspec.

Each can be pickled, and read by several threads and by forked processes at once.
"""

import io
import os
import threading
from abc import ABC, abstractmethod
from pathlib import Path
from typing import IO, Any

from jaxspline.errors import InputError

Data = bytes | bytearray | memoryview | str | os.PathLike[str] | IO[bytes]


class Ranges(ABC):
    """A file of `size` bytes, which messages call `name`.

    Attributes:
        small: A file of up to so many bytes is best read whole.
    """

    name: str
    size: int
    small = 2**14

    def read(self, offset: int, size: int) -> bytes:
        """Up to `size` bytes from `offset`."""
        if (size := min(size, self.size - offset)) <= 0:
            return b""
        try:
            return self._read(offset, size)
        except OSError as error:
            raise InputError(f"cannot read {self.name}: {error.strerror or error}") from error

    @abstractmethod
    def _read(self, offset: int, size: int) -> bytes: ...


def ranges(data: "Data | Ranges") -> Ranges:
    if isinstance(data, Ranges):
        return data
    if isinstance(data, bytes | bytearray | memoryview):
        return InMemory(bytes(data), "the data")
    if not hasattr(data, "read") and isinstance(data, str | os.PathLike):
        return _Named(data)
    if not (hasattr(data, "read") and hasattr(data, "seek")) or isinstance(data, io.TextIOBase):
        raise InputError(
            f"expected an archive's bytes or path, or a binary file, got a {type(data).__name__}"
        )
    file: Any = data
    names = (getattr(file, key, None) for key in ("path", "name"))
    name = next((os.fspath(each) for each in names if isinstance(each, str | os.PathLike)), "")
    try:
        position, _ = file.tell(), file.seek(0, os.SEEK_END)
        size, _ = file.tell(), file.seek(position)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot seek in {name or 'the file'}: {error}") from error
    if name and hasattr(getattr(file, "fs", None), "cat_file"):
        return _Remote(file.fs, name, size)
    return _Opened(file, name, size)


class InMemory(Ranges):
    def __init__(self, data: bytes, name: str) -> None:
        self._data, self.name, self.size = data, name, len(data)

    def _read(self, offset: int, size: int) -> bytes:
        return self._data[offset : offset + size]


class Slice(Ranges):
    """`size` bytes of another file, from `start` on."""

    def __init__(self, file: Ranges, start: int, size: int, name: str) -> None:
        self._file, self._start, self.small = file, start, file.small
        self.name, self.size = name, min(size, max(file.size - start, 0))

    def _read(self, offset: int, size: int) -> bytes:
        return self._file.read(self._start + offset, size)


class _Named(Ranges):
    """It is open only during a read, so it needs no closing."""

    small = 2**18  # reading this much takes about as long as opening the file a few times more

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._path, self.name = Path(path).absolute(), str(path)
        if not os.path.isfile(path):  # noqa: PTH113 - unlike pathlib's, this never raises
            found = os.path.exists(path)  # noqa: PTH110
            raise InputError(f"{path} {'is not a file' if found else 'does not exist'}")
        self.size = self._path.stat().st_size

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Named) and self._path == other._path

    def __hash__(self) -> int:
        return hash(self._path)

    def _read(self, offset: int, size: int) -> bytes:
        with self._path.open("rb") as file:
            file.seek(offset)
            return file.read(size)


class _Remote(Ranges):
    """Asks an fsspec file's system for each range, as the file itself reads megabytes ahead."""

    def __init__(self, system: Any, path: str, size: int) -> None:
        self._system, self._process, self.name, self.size = system, os.getpid(), path, size

    def __reduce__(self) -> tuple[Any, ...]:
        return _Remote, (self._own_system(), self.name, self.size)

    def _own_system(self) -> Any:
        """An asynchronous file system does not survive a fork, so it is made again."""
        if self._process != os.getpid():
            make, arguments = self._system.__reduce__()[:2]
            self._system, self._process = make(*arguments), os.getpid()
        return self._system

    def _read(self, offset: int, size: int) -> bytes:
        try:
            data = self._own_system().cat_file(self.name, start=offset, end=offset + size)
        except Exception as error:  # each file system has errors of its own
            raise OSError(str(error) or type(error).__name__) from error
        if len(data) > size:
            raise OSError("its server does not answer requests for ranges of bytes")
        return bytes(data)


class _Opened(Ranges):
    """Any seekable file. It must stay open, and a copy of a file on disk opens it by its name."""

    def __init__(self, file: Any, path: str, size: int) -> None:
        self._file, self.name, self.size = file, path or "the file", size
        self._on_disk = isinstance(getattr(file, "raw", file), io.FileIO)
        self._path = Path(path).absolute() if path and self._on_disk else None
        self._locks: dict[int, threading.Lock] = {}  # by process, as a fork may copy one held
        if self._on_disk:
            file.flush()

    def __reduce__(self) -> tuple[Any, ...]:
        return (ranges, (self._path or self._file,))

    def _read(self, offset: int, size: int) -> bytes:
        if getattr(self._file, "closed", False):
            raise OSError("it has been closed")
        pieces = []
        while size and (piece := self._piece(offset, size)):
            pieces.append(piece)
            offset, size = offset + len(piece), size - len(piece)
        return b"".join(pieces)

    def _piece(self, offset: int, size: int) -> bytes:
        if self._on_disk and hasattr(os, "pread"):  # forked processes share a file's position
            return os.pread(self._file.fileno(), size, offset)
        with self._locks.setdefault(os.getpid(), threading.Lock()):
            self._file.seek(offset)
            return bytes(self._file.read(size))
