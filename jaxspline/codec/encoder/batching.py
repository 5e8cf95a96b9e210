"""Running a jitted kernel over the rows of many recordings at once, in one shape."""

from collections.abc import Callable, Sequence

import jax
import numpy as np
from jaxtyping import Shaped

from jaxspline.fitting.chunks import devices

Rows = Shaped[np.ndarray, "rows ..."]

# A processor gains nothing from more rows than fill its cache, and so has one program for all jobs.
# An accelerator also takes these multiples, where the job fills them at least half.
ACCELERATOR_MULTIPLES = 256, 16


def over_rows(kernel: Callable, chunk: int, jobs: Sequence[Sequence[Rows]]) -> list[Rows]:
    """`kernel(*arrays)` for each job, where row i of its result needs only row i of its arguments.

    The jobs' rows are joined, and padded with zeros to whole chunks.
    """
    if not jobs:
        return []
    counts = [len(job[0]) for job in jobs]
    if devices()[0].platform != "cpu":
        chunk *= next((k for k in ACCELERATOR_MULTIPLES if 2 * sum(counts) >= k * chunk), 1)
    joined = [
        np.concatenate(
            [*parts, np.zeros((-sum(counts) % chunk, *parts[0].shape[1:]), parts[0].dtype)]
        )
        for parts in zip(*jobs, strict=True)
    ]
    with jax.enable_x64(False):  # or the caller's setting would call for programs of its own
        starts = range(0, len(joined[0]), chunk)
        results = [kernel(*(array[start : start + chunk] for array in joined)) for start in starts]
    found = np.concatenate([np.asarray(result) for result in results])
    return np.split(found, np.cumsum(counts))[:-1]


def frames_of(signal: Shaped[np.ndarray, "leads samples"], size: int, halo: int) -> Rows:
    """Each lead as frames that overlap by twice `halo`, with its end values repeated outward."""
    leads, length = signal.shape
    hop = size - 2 * halo
    padded = np.empty((leads, -(-length // hop) * hop + 2 * halo), np.float32)
    padded[:, :halo], padded[:, halo + length :] = signal[:, :1], signal[:, -1:]
    padded[:, halo : halo + length] = signal
    return np.lib.stride_tricks.sliding_window_view(padded, size, axis=1)[:, ::hop].reshape(
        -1, size
    )
