"""Random access for training: windows of an archive by sample, and records of a collection."""

import operator
import warnings
from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np
from jaxtyping import Float

from jaxspline.codec import selection
from jaxspline.codec.collection.index import SUFFIX, Index
from jaxspline.codec.container.ranges import Data, Ranges
from jaxspline.codec.decompression import decompress, one_archive, refuse_too_many
from jaxspline.codec.sample_reader import SampleReader
from jaxspline.codec.threads import map_threads, thread_count
from jaxspline.errors import InputError
from jaxspline.recording import Recording

Key = int | str


def open_archive(file: Data) -> "ArchiveReader":
    """Open an archive to read windows of it. Only its header and tables are read now.

    Args:
        file: A path, the bytes, or any seekable binary file, such as one from fsspec.

    Returns:
        A reader, which can be pickled and shared by threads and forked processes.

    Example:
        >>> import jaxspline as js
        >>> archive = js.open_archive(js.compress([[1, 5], [2, 6], [3, 7]], fs=1, max_error=0))
        >>> archive.read(1, 3).tolist()
        [[2.0, 6.0], [3.0, 7.0]]
    """
    return ArchiveReader(file)


def open_collection(file: Data) -> "Collection":
    """Open a zip file of archives, as `jaxspline compress FOLDER -o set.zip` writes it.

    Only its index is read now. If that is damaged, the file is searched, with a warning.

    Args:
        file: A path, the bytes, or any seekable binary file, such as one from fsspec.

    Returns:
        A sequence of recordings, which can be pickled and shared by threads and forked processes.

    Example:
        >>> import io, zipfile
        >>> import jaxspline as js
        >>> with zipfile.ZipFile(file := io.BytesIO(), "w") as packed:
        ...     packed.writestr("a.jspl", js.compress([1, 2, 3], fs=1, max_error=0))
        >>> records = js.open_collection(file)
        >>> records.names, records.read([0, "a"]).shape
        (['a'], (2, 3, 1))
    """
    index = Index(file)
    if index.searched:
        found = f"a search found {len(index.names):,} archives, and `jaxspline verify` tells more"
        warnings.warn(f"the index of {index.file.name} is damaged; {found}", stacklevel=2)
    return Collection(index)


class ArchiveReader:
    """An open archive. Its length is the number of samples of its longest channel.

    Attributes:
        names, units: A text for each channel.
        metadata: As in the `Recording` that `decompress` returns.
    """

    def __init__(self, file: Data | Ranges) -> None:
        self._archive = one_archive(file)
        described = Recording(self._archive.header.channels, (), self._archive.header.metadata)
        self.names, self.units, self.metadata = described.names, described.units, described.metadata
        self._described = described

    @property
    def fs(self) -> float:
        """The rate in Hz that the channels share. Raises `InputError` if they differ."""
        return self._described.fs

    def __len__(self) -> int:
        return max((len(channel.samples) for channel in self._described.channels), default=0)

    def __repr__(self) -> str:
        return f"ArchiveReader({self._archive.source.name!r})"

    def read(
        self, start: int = 0, stop: int | None = None, channels: selection.ChannelChoice = None
    ) -> Float[np.ndarray, "samples channels"]:
        """Physical values from sample `start` up to `stop`, with NaN where they are missing.

        Only the blocks that hold them are read. The channels, by index or name, must share a rate.
        A window that reaches beyond them is an error, so the result is never shorter than asked.
        """
        described, name = self._described.channels, self._archive.source.name
        chosen = {k: described[k] for k in selection.channel_indices(described, channels)}
        if len(rates := {channel.fs for channel in chosen.values()}) > 1:
            listed = ", ".join(f"{rate:g}" for rate in sorted(rates))
            raise InputError(f"{name} has rates of {listed} Hz; choose `channels` of one rate")
        length = min((len(channel.samples) for channel in chosen.values()), default=0)
        start, stop = _whole(start), length if stop is None else _whole(stop)
        if not 0 <= start <= stop <= length:
            raise InputError(f"{name} has the samples 0 to {length:,}, not {start:,} to {stop:,}")
        refuse_too_many((stop - start) * len(chosen), "pass a shorter window")
        stored = SampleReader(self._archive, dict.fromkeys(chosen, (start, stop)), 1).read_all()
        values = np.empty((stop - start, len(chosen)))
        for column, own, channel in zip(values.T, stored, chosen.values(), strict=True):
            np.divide(own - channel.baseline, channel.gain, out=column)
        return values


class Collection:
    """An open collection: a sequence of recordings, which can also be asked for by name."""

    def __init__(self, index: Index) -> None:
        self._index = index

    @cached_property
    def names(self) -> list[str]:
        """Each record's path in the zip file, without `.jspl`."""
        return [name.removesuffix(SUFFIX) for name in self._index.names]

    def __len__(self) -> int:
        return len(self._index.names)

    def __repr__(self) -> str:
        return f"Collection({self._index.file.name!r}, {len(self)} records)"

    def __getitem__(self, key: Key) -> Recording:
        return decompress(self._content(key), jobs=1)

    def __iter__(self) -> Iterator[Recording]:
        return (self[position] for position in range(len(self)))

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and self._position(name) is not None

    def open(self, key: Key) -> ArchiveReader:
        """One record's archive, to read several windows of it."""
        return ArchiveReader(self._content(key))

    def read(
        self,
        indices: Iterable[Key] | slice,
        start: int = 0,
        stop: int | None = None,
        channels: selection.ChannelChoice = None,
        *,
        jobs: int | None = None,
    ) -> Float[np.ndarray, "records samples channels"]:
        """The physical values of records as one array, decoded on `jobs` threads or all cores.

        `start`, `stop` and `channels` are those of `ArchiveReader.read`. They must give every
        record the same shape and rate.
        """
        if isinstance(indices, str) or not isinstance(indices, Iterable | slice):
            raise InputError(f"expected several indices or names, such as [{indices!r}]")
        keys = list(range(len(self))[indices] if isinstance(indices, slice) else indices)
        if isinstance(channels, Iterable) and not isinstance(channels, str):
            channels = list(channels)

        def window(key: Key) -> tuple[Float[np.ndarray, "samples channels"], str]:
            archive = self.open(key)
            values, described = archive.read(start, stop, channels), archive._described.channels
            first = selection.channel_indices(described, channels)[:1]
            rate = "".join(f" at {described[k].fs:g} Hz" for k in first)
            return values, f"{len(values):,} samples of {values.shape[1]} channels{rate}"

        windows = map_threads(window, keys, thread_count(jobs))
        for key, (_, form) in zip(keys, windows, strict=True):
            if form != windows[0][1]:
                raise InputError(
                    f"record {keys[0]} has {windows[0][1]}, and record {key} {form}; "
                    "pass `stop` and `channels`, or read them one by one"
                )
        return np.stack([values for values, _ in windows]) if windows else np.zeros((0, 0, 0))

    def _position(self, name: str) -> int | None:
        positions = self._index.positions
        return positions.get(name + SUFFIX, positions.get(name))

    def _content(self, key: Key) -> Ranges:
        name = self._index.file.name
        if isinstance(key, str):
            if (position := self._position(key)) is None:
                raise KeyError(f"{name} has no record named {key!r}")
        elif not -len(self) <= (position := operator.index(key)) < len(self):
            raise IndexError(f"{name} has {len(self):,} records, and none at {position:,}")
        return self._index.member(position % len(self)).open()


def _whole(sample: int) -> int:
    try:
        return operator.index(sample)
    except TypeError:
        raise InputError(
            f"`start` and `stop` count samples, and {sample!r} is no integer"
        ) from None
