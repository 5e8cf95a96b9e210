"""Running a JAX program over the rows of many recordings at once, so that it has one shape."""

from collections.abc import Callable, Mapping, Sequence
from itertools import accumulate, pairwise

import jax
import numpy as np
from jaxtyping import Shaped

from jaxspline.fitting.chunks import devices

Rows = Shaped[np.ndarray, "rows ..."]

# A processor gains nothing from more rows than fill its cache, and so has one program for all jobs.
# An accelerator also takes these multiples, where the job fills them at least half.
ACCELERATOR_MULTIPLES = 256, 16


def over_rows(program: Callable, chunk: int, jobs: Mapping[int, Sequence[Rows]]) -> dict[int, Rows]:
    """`program(*arrays)` for each job, where row i of its result needs only row i of its arguments.

    The jobs' rows are joined and cut into chunks, of which the last is padded with zeros.
    """
    edges = [0, *accumulate(len(job[0]) for job in jobs.values())]
    if not (count := edges[-1]):
        return {}
    if not (on_processor := devices()[0].platform == "cpu"):
        chunk *= next((k for k in ACCELERATOR_MULTIPLES if 2 * count >= k * chunk), 1)
    joined = [
        np.concatenate(parts) if parts[1:] else parts[0]
        for parts in zip(*jobs.values(), strict=True)
    ]
    found = None
    with jax.enable_x64(False):  # or the caller's setting would call for programs of its own
        results = (
            program(*(_padded(array[start : start + chunk], chunk) for array in joined))
            for start in range(0, count, chunk)
        )
        # A processor's result is copied while it is still in the cache; a card's calls are queued.
        for index, result in enumerate(results if on_processor else list(results)):
            if found is None:
                found = np.empty((-(-count // chunk) * chunk, *result.shape[1:]), result.dtype)
            found[index * chunk : (index + 1) * chunk] = result
    assert found is not None
    return {
        key: found[start:stop] for key, (start, stop) in zip(jobs, pairwise(edges), strict=True)
    }


def _padded(rows: Rows, count: int) -> Rows:
    if len(rows) == count:
        return rows
    return np.concatenate([rows, np.zeros((count - len(rows), *rows.shape[1:]), rows.dtype)])


def frames_of(signal: Shaped[np.ndarray, "leads samples"], size: int, halo: int) -> Rows:
    """Each lead as frames that overlap by twice `halo`, with its end values repeated outward."""
    (leads, length), hop = signal.shape, size - 2 * halo
    frames = np.empty((leads, -(-length // hop), size), np.float32)
    for frame, start in zip(frames.swapaxes(0, 1), range(-halo, length, hop), strict=False):
        first, stop = max(-start, 0), min(length - start, size)
        frame[:, first:stop] = signal[:, start + first : start + stop]
        if stop - first < size:
            frame[:, :first], frame[:, stop:] = signal[:, :1], signal[:, -1:]
    return frames.reshape(-1, size)
