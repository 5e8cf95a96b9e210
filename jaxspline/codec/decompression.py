"""From archives to recordings, decoding only the blocks that are asked for."""

import math
from collections.abc import Iterable, Sequence
from io import IOBase
from os import PathLike

from jaxspline.codec import selection
from jaxspline.codec.collection.index import Index, is_zip
from jaxspline.codec.container.ranges import Data, Ranges
from jaxspline.codec.container.reader import Archive
from jaxspline.codec.container.source import Source
from jaxspline.codec.sample_reader import SampleReader, View
from jaxspline.codec.threads import map_threads, thread_count
from jaxspline.errors import InputError
from jaxspline.recording import Channel, Recording, Samples

# A few bytes can describe days of a flat line, so a size alone never earns more memory than this.
EAGER_VALUES = 2**28


def decompress(
    data: Data | Ranges,
    *,
    start: float | None = None,
    end: float | None = None,
    channels: selection.ChannelChoice = None,
    salvage: bool = False,
    lazy: bool = False,
    jobs: int | None = None,
) -> Recording:
    """Restore a recording, or a part of it, from a `.jspl` file.

    Args:
        data: The file's bytes or path, or any seekable binary file.
        start: Seconds from which to restore. Annotation times then count from the first restored
            sample, whose time is `metadata["offset"]`.
        end: Seconds up to which to restore.
        channels: Indices or names of the channels to restore.
        salvage: Restore what is intact in a damaged file. Lost samples are NaN,
            `metadata["lost"]` lists their ranges, and `metadata["lost_annotations"]` is a count.
            If any bytes were mended, `metadata["mended"]` counts them. Of archives that were
            joined into one file the first is restored; `metadata["unread"]` lists the byte ranges
            of the others, and of anything else after its end.
        lazy: Decode blocks only when `Channel.samples` is sliced, which needs the file to stay in
            place. Without it, at most 2**28 values are restored.
        jobs: The number of threads; by default, one for each core.

    Raises:
        ArchiveError: The file is truncated, altered, foreign or of a newer version.
    """
    return restore(one_archive(data, salvage), start, end, channels, lazy, jobs)


def restore(
    archive: Archive,
    start: float | None = None,
    end: float | None = None,
    channels: selection.ChannelChoice = None,
    lazy: bool = False,
    jobs: int | None = None,
) -> Recording:
    """As `decompress`, for an archive that is open."""
    described = archive.header.channels
    indices = selection.channel_indices(described, channels)
    start, end = selection.time_range([described[index] for index in indices], start, end)
    ranges = {index: selection.sample_range(described[index], start, end) for index in indices}
    reader = SampleReader(archive, ranges, thread_count(jobs))
    if not lazy:
        size = sum(stop - first for first, stop in ranges.values())
        refuse_too_many(size, "pass start and end, or lazy=True")
    annotations, lost_annotations = archive.annotations(start or -math.inf, end, start)
    metadata = dict(archive.header.metadata)
    if "description" in metadata and (start or end < math.inf or channels is not None):
        metadata.pop("sha256", None)  # a part rebuilds no file
    if start:
        earlier = metadata.get("offset")
        metadata["offset"] = start + (earlier if isinstance(earlier, float) else 0.0)
    if archive.salvage:
        metadata |= {"lost": reader.lost, "lost_annotations": lost_annotations}
        if archive.source.mended:
            metadata["mended"] = len(archive.source.mended)
        if archive.unread:
            metadata["unread"] = archive.unread
    samples: Sequence[Samples]
    samples = [View(reader, i, *ranges[i]) for i in indices] if lazy else reader.read_all()
    restored = (
        Channel(**vars(described[i]) | {"samples": s})
        for i, s in zip(indices, samples, strict=True)
    )
    return Recording(tuple(restored), annotations, metadata)


def one_archive(data: Data | Ranges, salvage: bool = False) -> Archive:
    """The archive in a file, which may also be a collection of just that one."""
    if is_zip(file := Source(data).file):
        if len((index := Index(file)).names) != 1:
            raise InputError(
                f"{file.name} is a collection of {len(index.names):,} archives; "
                "open it with open_collection"
            )
        file = index.member(0).open(salvage)
    return Archive(file, salvage)


def refuse_too_many(size: int, advice: str) -> None:
    if size > EAGER_VALUES:
        raise InputError(
            f"{size:,} samples are more than the {EAGER_VALUES:,} restored at once; {advice}"
        )


def decompress_many(
    archives: Iterable[Data],
    *,
    start: float | None = None,
    end: float | None = None,
    channels: selection.ChannelChoice = None,
    salvage: bool = False,
    lazy: bool = False,
    jobs: int | None = None,
) -> list[Recording]:
    """One recording for each archive, decoded side by side.

    The arguments are those of `decompress`, and apply to all. An error names the archive by its
    position.
    """
    if not isinstance(archives, Iterable) or isinstance(
        archives, bytes | bytearray | memoryview | str | PathLike | IOBase
    ):
        raise InputError("expected several archives; for one, call decompress")
    given, threads = list(archives), thread_count(jobs)
    if isinstance(channels, Iterable) and not isinstance(channels, str):
        channels = list(channels)
    each = max(threads // max(len(given), 1), 1)

    def restore(number: int) -> Recording:
        try:
            return decompress(
                given[number], start=start, end=end, channels=channels, salvage=salvage,
                lazy=lazy, jobs=each,
            )  # fmt: skip
        except InputError as error:
            raise type(error)(f"archive {number}: {error}") from error

    return map_threads(restore, range(len(given)), threads)
