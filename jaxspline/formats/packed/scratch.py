"""Unpacked files, which stay on disk for as long as a recording reads from them."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from gzip import GzipFile
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxspline import temporary
from jaxspline.errors import InputError
from jaxspline.formats.entry import Entry
from jaxspline.formats.limits import MAX_NESTING, check_expansion, expansion_limit
from jaxspline.recording import Recording, Samples


class Allowance(NamedTuple):
    """The bytes to which a file may expand, and how many packed files it lies in."""

    size: int
    depth: int = 0

    @classmethod
    def of(cls, path: Path, outer: "Allowance | None") -> "Allowance":
        """A file inside another shares the outer one's limit, so that limits do not multiply."""
        allowance = outer or cls(expansion_limit(path))
        if allowance.depth >= MAX_NESTING:
            raise InputError(f"{path} is packed more than {MAX_NESTING} levels deep; unpack it")
        return allowance

    def inner(self, share: float = 1.0) -> "Allowance":
        return Allowance(int(self.size * share), self.depth + 1)


# Gives the entries of an unpacked file, or those with the given names.
Opener = Callable[[Path, frozenset[str] | None, Allowance], Iterator[Entry]]


class Scratch:
    """A private temporary folder. Messages call it `shown`, since its own name helps nobody."""

    def __init__(self, shown: Path) -> None:
        self._held = temporary.Folder()
        self.folder, self.shown = self._held.path, shown

    def unpack(self, packed: IO[bytes] | GzipFile, name: str, source: Path, limit: int) -> Path:
        def chunks(size: int = 0) -> Iterator[bytes]:
            while chunk := packed.read(2**20):
                check_expansion(source, size := size + len(chunk), limit)
                yield chunk

        return self._held.write(name, chunks())

    def reworded(self, error: InputError) -> InputError:
        return InputError(str(error).replace(str(self.folder), str(self.shown)))

    def entries(self, found: Iterator[Entry]) -> Iterator[Entry]:
        """The entries of a file in this folder, with recordings that keep the folder alive."""
        try:
            yield from (entry._replace(read=partial(self._read, entry)) for entry in found)
        except InputError as error:
            raise self.reworded(error) from None
        except OSError as error:
            raise InputError(f"cannot read {self.shown}: {error.strerror or error}") from error

    def _read(self, entry: Entry) -> Recording:
        try:
            recording = entry.read()
        except InputError as error:
            raise self.reworded(error) from None
        channels = (replace(c, samples=_Held(c.samples, self)) for c in recording.channels)
        return replace(recording, channels=tuple(channels))


class _Held:
    def __init__(self, samples: Samples, scratch: Scratch) -> None:
        self.samples, self.scratch = samples, scratch

    def __len__(self) -> int:
        return len(self.samples)

    def __getitem__(self, span: slice, /) -> Float[np.ndarray, " samples"]:
        try:
            return self.samples[span]
        except InputError as error:
            raise self.scratch.reworded(error) from None
