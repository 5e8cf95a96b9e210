"""Reading a chunked HDF5 data set a record at a time, without expanding its chunks for each.

A chunk is expanded whole, however little of it is asked for, and may reach across all records.
So a read is widened to its chunks' edges, as far as memory allows, and kept for the next reads.
"""

import math
import threading
from collections.abc import Callable, Hashable, Sequence

import numpy as np

from jaxspline.formats.datasets.variables import Index

KEPT_BYTES = 2**27  # for all data sets of a file

Box = list[range]


class ChunkCache:
    """The last box that was read of each data set."""

    def __init__(self) -> None:
        self._kept: dict[Hashable, tuple[Box, np.ndarray]] = {}
        self._lock = threading.Lock()

    def read(
        self,
        key: Hashable,
        load: Callable[[Index], np.ndarray],
        layout: tuple[Sequence[int], Sequence[int], int],
        index: Index,
    ) -> np.ndarray:
        """`load(index)`, for a `layout` of a shape, the shape of a chunk and bytes a value."""
        spans = [slice(at, at + 1) if isinstance(at, int) else at for at in index]
        wanted = [range(length)[span] for length, span in zip(layout[0], spans, strict=True)]
        with self._lock:
            box, values = self._kept.pop(key, None) or (None, None)
            if box is None or values is None or not all(map(_holds, box, wanted)):
                box, values = _widened(wanted, *layout), None  # which frees the old one first
                self._make_room(math.prod(map(len, box)) * layout[2])
                values = load(tuple(slice(each.start, each.stop) for each in box))
            self._kept[key] = box, values
        inside = (
            at - own.start
            if isinstance(at, int)
            else slice(w.start - own.start, w.stop - own.start)
            for at, w, own in zip(index, wanted, box, strict=True)
        )
        return values[tuple(inside)].copy()

    def _make_room(self, size: int) -> None:
        while self._kept and size + sum(v.nbytes for _, v in self._kept.values()) > KEPT_BYTES:
            del self._kept[next(iter(self._kept))]


def _holds(outer: range, inner: range) -> bool:
    return outer.start <= inner.start and inner.stop <= outer.stop


def _widened(wanted: Box, shape: Sequence[int], chunk: Sequence[int], itemsize: int) -> Box:
    """Axes are widened from the last, so that a record is whole before a further one is taken."""
    box = list(wanted)
    for axis in reversed(range(len(box))):
        own, size = box[axis], chunk[axis]
        across = math.prod(map(len, box)) // max(len(own), 1) * itemsize
        most = max(KEPT_BYTES // 2 // max(across, 1), len(own))
        start, stop = own.start - own.start % size, min(-(-own.stop // size) * size, shape[axis])
        start = start if stop - start <= most else own.start
        box[axis] = range(start, min(stop, start + most))
    return box
