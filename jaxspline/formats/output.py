"""Files that appear whole or not at all, and are on the disk once they have appeared.

An output is written as a draft, synced, and only then given its name. Its folder is synced last.
"""

import errno
import os
import shutil
import sys
import time
from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from itertools import takewhile
from pathlib import Path, PureWindowsPath
from typing import Any, BinaryIO

from jaxspline.errors import InputError

# Naming files takes milliseconds. A lock that lasts longer is another program's, such as flock(1).
LOCK_SECONDS = 2.0
# A draft without a name holds a descriptor to the end, and a process may have as few as 256.
UNNAMED_DRAFTS = 64

PathLike = str | os.PathLike[str]


def check_output(
    path: PathLike, *, force: bool = False, protected: Iterable[PathLike] = ()
) -> None:
    """Refuse a path that is an input, or that exists unless `force` is set."""
    path = Path(path)
    if not os.path.lexists(path):
        return
    for source in protected:
        with suppress(OSError):
            if path.samefile(source):
                raise InputError(
                    f"{path} is an input and is never overwritten; choose another `path`"
                )
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not an ordinary file; choose another `path`")
    if not force:
        raise InputError(f"{path} exists; pass `force=True` to overwrite it")


def leads_outside(name: str) -> bool:
    """Whether a name that a file gives is absolute, climbs out of its folder, or is no path."""
    return bool((path := Path(name)).anchor) or ".." in path.parts or "\0" in name


def stays_inside(path: Path, root: Path) -> bool:
    """Whether a file written at `path` lies below `root`, wherever links on the way lead."""
    if sys.platform == "win32" and (PureWindowsPath(path).is_reserved() or ":" in path.name):
        return False  # a device, or a stream of another file
    try:
        return path.parent.resolve().is_relative_to(root.resolve()) and path.name != ".."
    except (OSError, ValueError, RuntimeError):
        return False


@contextmanager
def atomic_file(
    path: PathLike, *, force: bool = False, protected: Iterable[PathLike] = ()
) -> Iterator[BinaryIO]:
    """A binary file that gets its name only if the block ends without an error."""
    with atomic_files([Path(path)], force=force, protected=protected) as (file,):
        yield file


@contextmanager
def atomic_files(
    paths: Sequence[Path], *, force: bool = False, protected: Iterable[PathLike] = ()
) -> Iterator[Sequence[BinaryIO]]:
    """Files of one recording that get their names together. By the last, a reader finds the rest.

    Each is opened when it is first indexed. A writer of very many closes each when it is done.
    """
    protected, output, held = list(protected), _Output(paths, force), _held.get()
    try:
        for path in reversed(paths):
            check_output(path, force=force, protected=protected)
        output.open()
        yield _Files(output.drafts)
        for draft in output.drafts:
            draft.start_sync()
    except BaseException as error:
        output.close()
        if isinstance(error, OSError):
            raise output.explain(error) from error
        raise
    if held is not None:
        held.append(output)
    elif errors := _publish([output]):
        raise errors[output]


class OutputBatch:
    """Outputs that are synced together, which for small files is ten times as fast as one by one.

    What is written inside `holding` gets its name at `publish`. Leaving the batch drops the rest.
    """

    def __init__(self) -> None:
        self._keys: dict[_Output, Hashable] = {}

    def __enter__(self) -> "OutputBatch":
        return self

    def __exit__(self, *exception: object) -> None:
        for output in self._keys:
            output.close()

    @property
    def open_files(self) -> int:
        return sum(len(output.drafts) for output in self._keys)

    @contextmanager
    def holding(self, key: Hashable) -> Iterator[None]:
        """Hold back what `atomic_files` writes in this block, or drop it if the block fails."""
        outputs: list[_Output] = []
        token = _held.set(outputs)
        try:
            yield
        except BaseException:
            for output in outputs:
                output.close()
            raise
        finally:
            _held.reset(token)
        self._keys |= dict.fromkeys(outputs, key)

    def publish(self) -> dict[Hashable, InputError]:
        """Give all that is held its name, and return the error of each key that failed."""
        keys, self._keys = self._keys, {}
        return {keys[output]: error for output, error in _publish(list(keys)).items()}


_held: ContextVar["list[_Output] | None"] = ContextVar("held", default=None)


def _publish(outputs: Sequence["_Output"]) -> dict["_Output", InputError]:
    """Sync the drafts, name them, and sync their folders. An output that fails stops no other."""
    errors: dict[_Output, InputError] = {}
    synced: set[Path] = set()
    try:
        for step in (_Output.sync_drafts, _Output.name_drafts, lambda o: o.sync_folders(synced)):
            for output in (each for each in outputs if each not in errors):
                try:
                    step(output)
                except (InputError, OSError) as error:
                    errors[output] = output.explain(error)
    finally:
        for output in outputs:
            output.close()
    return errors


class _Output:
    """The files of one recording, on their way to their names."""

    def __init__(self, paths: Sequence[Path], force: bool) -> None:
        self.paths, self.force, self.folder = paths, force, paths[-1].parent
        self.drafts: list[_Draft] = []
        self._changed_folders: dict[Path, None] = {}
        self._replaced: Path | None = None

    def open(self) -> None:
        for folder in dict.fromkeys(path.parent for path in self.paths):
            lineage = (folder, *folder.parents)
            made = list(takewhile(lambda each: not os.path.lexists(each), lineage))
            self._changed_folders |= dict.fromkeys([folder, *(each.parent for each in made)])
            if made:
                folder.mkdir(parents=True, exist_ok=True)
        for path in self.paths:
            self.drafts.append(_Draft(path, unnamed=len(self.paths) <= UNNAMED_DRAFTS))

    def sync_drafts(self) -> None:
        for draft in self.drafts:
            draft.sync()

    def name_drafts(self) -> None:
        with locked(self.folder):
            for path in self.paths:
                check_output(path, force=self.force)  # another run may have written it meanwhile
            if len(self.drafts) == 1:
                self.drafts[0].take_name(replace=self.force)
            else:
                self._name_together()

    def _name_together(self) -> None:
        """No rename covers several files, so a record that is replaced first moves to a folder.

        A kill leaves it there, whole and visible. The old header goes first and the new one comes
        last, so that neither describes the other's files.
        """
        old = [path for path in self.paths if os.path.lexists(path)]
        backup = self.folder / f"{self.paths[-1].name[:40]}.{os.urandom(4).hex()}.replaced"
        try:
            if old:
                _set_aside(old, backup)
            for draft in self.drafts:
                draft.take_name(replace=False)
        except BaseException:
            for draft in reversed(self.drafts):
                if draft.named:
                    draft.path.unlink(missing_ok=True)
            for path in old:
                if not os.path.lexists(path):
                    (backup / path.name).replace(path)
            shutil.rmtree(backup, ignore_errors=True)
            raise
        self._replaced = backup if old else None

    def sync_folders(self, synced: set[Path]) -> None:
        for folder in self._changed_folders:
            if folder not in synced:
                _sync_folder(folder)
                synced.add(folder)

    def close(self) -> None:
        for draft in self.drafts:
            draft.close()
        if self._replaced is not None:
            shutil.rmtree(self._replaced, ignore_errors=True)

    def explain(self, error: InputError | OSError) -> InputError:
        if isinstance(error, InputError):
            return error
        return InputError(f"cannot write {self.paths[-1]}: {error.strerror or error}")


class _Files(Sequence[BinaryIO]):
    """The files of drafts, each opened when it is first asked for."""

    def __init__(self, drafts: Sequence["_Draft"]) -> None:
        self._drafts = drafts

    def __len__(self) -> int:
        return len(self._drafts)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return _Files(self._drafts[index])
        return self._drafts[index].file


class _Draft:
    """A file beside `path`. Where it can have no name, not even a kill leaves it behind."""

    def __init__(self, path: Path, unnamed: bool) -> None:
        self.path, self.named = path, False
        self._file: BinaryIO | None = None
        self._descriptor: int | None = None  # of a draft without a name
        if unnamed:
            with suppress(AttributeError, OSError):
                self._descriptor = os.open(path.parent, os.O_TMPFILE | os.O_RDWR, 0o666)
        self._hidden = _hidden_name(path) if self._descriptor is None else None

    @property
    def file(self) -> BinaryIO:
        if self._file is None and self._descriptor is not None:
            self._file = os.fdopen(self._descriptor, "w+b", closefd=False)
        elif self._file is None:
            self._file = self._hide().open("x+b")
        return self._file

    def start_sync(self) -> None:
        """Send the bytes on their way to the disk, without waiting for them."""
        self.file.close()
        if self._descriptor is not None:
            with suppress(OSError):
                os.posix_fadvise(self._descriptor, 0, 0, os.POSIX_FADV_DONTNEED)

    def sync(self) -> None:
        if self._descriptor is not None:
            _sync(self._descriptor)
        else:
            with self._hide().open("r+b") as file:
                _sync(file.fileno())

    def take_name(self, replace: bool) -> None:
        self.named = True  # first, so that an interruption after the link finds it set
        if not replace:
            try:
                self._link(self.path)  # unlike a rename, this never replaces a file
                return
            except OSError:  # the name is taken, or the file system has no links
                self.named = False
                check_output(self.path)
                self.named = True
        self._hide().replace(self.path)

    def close(self) -> None:
        if self._file is not None:
            with suppress(OSError):  # closing flushes, which fails again on a full disk
                self._file.close()
        descriptor, self._descriptor = self._descriptor, None
        if descriptor is not None:
            os.close(descriptor)
        if self._hidden is not None:
            with suppress(OSError):  # it may have been renamed, or never made
                self._hidden.unlink()

    def _link(self, path: Path) -> None:
        if self._descriptor is None:
            os.link(self._hide(), path)
        else:
            # Python follows the link in /proc only if it is also given a directory descriptor,
            # which the absolute path then overrides.
            os.link(f"/proc/self/fd/{self._descriptor}", path, src_dir_fd=self._descriptor)

    def _hide(self) -> Path:
        """The draft's hidden name. A draft without a name gets one, to be renamed from."""
        if self._hidden is None:
            self._hidden = _hidden_name(self.path)
            try:
                self._link(self._hidden)
            except OSError:
                self._copy_to(self._hidden)
        return self._hidden

    def _copy_to(self, path: Path) -> None:
        assert self._descriptor is not None
        with os.fdopen(self._descriptor, "rb", closefd=False) as draft, path.open("xb") as copy:
            draft.seek(0)
            shutil.copyfileobj(draft, copy)
            copy.flush()
            _sync(copy.fileno())


def _sync(descriptor: int) -> None:
    """On macOS, `fsync` leaves the bytes in the drive's own cache."""
    if sys.platform == "darwin":
        import fcntl

        with suppress(OSError):  # a network share may not know the request
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)


def _hidden_name(path: Path) -> Path:
    return path.with_name(f".{path.name[:40]}.{os.urandom(6).hex()}.part")


def _set_aside(paths: Sequence[Path], folder: Path) -> None:
    """Move files into a new folder. With hard links, all are there before the first has gone."""
    folder.mkdir()
    for path in paths:
        with suppress(OSError, NotImplementedError):
            os.link(path, folder / path.name, follow_symlinks=False)
    for path in reversed(paths):
        if os.path.lexists(folder / path.name):
            path.unlink()
        else:
            path.replace(folder / path.name)


@contextmanager
def _opened(folder: Path) -> Iterator[int | None]:
    """A folder's descriptor, or None on Windows and for a folder that may only be written."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
    except PermissionError:
        yield None
        return
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def _sync_folder(folder: Path) -> None:
    with _opened(folder) as descriptor:
        try:
            if descriptor is not None:
                _sync(descriptor)
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.EBADF):  # it cannot be done
                raise


@contextmanager
def locked(folder: Path, seconds: float | None = None) -> Iterator[bool]:
    """Keep other runs out of a folder, where its file system has locks.

    It gives False if another process still holds the folder after so many seconds.
    """
    with _opened(folder) as descriptor:
        deadline = time.monotonic() + (seconds or LOCK_SECONDS)
        while (busy := descriptor is not None and _is_busy(descriptor)) and (
            time.monotonic() < deadline
        ):
            time.sleep(0.001)
        yield not busy


def _is_busy(descriptor: int) -> bool:
    """Try to lock a folder, and tell whether another process holds it."""
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return isinstance(error, BlockingIOError)
    return False
