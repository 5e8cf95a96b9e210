"""Which signals run together, in what shape, and how hard the compiler works on it.

The choice depends on the call alone. Optimised code runs about ten times faster than cheaply
compiled code, and takes several times longer to compile, so only much work gets it. Little work
runs in a cheap bucket that is shared between batch sizes, lengths and nearby knot counts.
"""

import os
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from jaxspline.compiling.programs import Effort
from jaxspline.errors import InputError
from jaxspline.fitting import pipeline
from jaxspline.fitting.problem import Method, Problem
from jaxspline.splines.prefix import prefix_limit, table_rows
from jaxspline.varpro.exchange import TRIALS

# Signals in a chunk. On a CPU they are not a power of two, as rows of such a size would all fall
# into the same few sets of its cache. A multiple of 32 compiles a quarter sooner than one of 8,
# since no vector loop needs an epilogue.
_CHEAP_SIZE, _CPU_SIZES, _ACCELERATOR_SIZE = 8, (96, 56, 24, 8, 4, 2, 1), 32_768
# A direct call spends time in Python on each chunk, so from so many signals on it takes this size.
_LARGER_SIZES = {256: 160, 16_384: 288}
# A CPU's chunk has at most this many samples. With more knots than this it takes the second size,
# which stays nearer the cache; still smaller ones vectorise badly.
_CPU_SAMPLES, _MANY_KNOTS = 2**20, 128
# Bounds on a signal's memory on an accelerator, which `make check-gpu` holds against the compiler.
_BYTES_PER_SAMPLE, _BYTES_PER_KNOT, _DERIVATIVE_FACTOR = 160, 3000, 3
_BYTES_PER_PAIR, _GENERAL_FACTOR = 64, 4  # of knots in a dense system; for constraints or a loss
# A chunk may take this share of a card's memory. A card that is not at hand is taken to have this.
_MEMORY_SHARE, _ASSUMED_MEMORY = 0.5, 12 * 2**30
# A table of prefix sums has at least this many rows, so that cheap chunks of the first two of these
# lengths share their search with short ones.
_SHARED_TABLE, _SHARED_LENGTHS = 54_000, (1024, 6144, 49_152)
# Longer signals run one at a time where a chunk's idle places would cost as much as real ones.
_LONG = 2048
# Signals get optimised code if cheap code would take this many seconds for them. If it would take
# under the second figure in the cheap bucket of longer signals, they join those.
_WORTH_OPTIMISING, _WORTH_A_BUCKET = 1.0, 0.1
# Beside optimised work, signals that take less than this run one at a time. All their lengths then
# share one search.
_OUTLIERS = 0.25
# This many signals of nearly one length, in one call, get a bucket that fits them closely.
_MANY_SIGNALS = 4096

_PINNED: ContextVar[tuple[Effort, int, bool] | None] = ContextVar("pinned", default=None)


class Footprint(NamedTuple):
    """What one signal takes of a chunk.

    Attributes:
        trials: The copies of it that are fitted side by side.
        differentiated: The chunk holds the residuals of a derivative too.
        general: It has constraints or a robust loss.
    """

    length: int
    channels: int
    n_knots: int
    trials: int = 1
    differentiated: bool = False
    general: bool = False

    @property
    def bytes(self) -> int:
        # Channels that share knots solve a dense system, as an implicit derivative does.
        pairs = self.n_knots**2
        dense = _BYTES_PER_PAIR * pairs if self.channels > 1 or self.differentiated else 0
        each = _BYTES_PER_SAMPLE * self.length * self.channels + _BYTES_PER_KNOT * self.n_knots
        if self.general:
            each, dense = _GENERAL_FACTOR * each, _GENERAL_FACTOR * _BYTES_PER_PAIR * pairs
            dense *= self.channels
        return (each * (_DERIVATIVE_FACTOR if self.differentiated else 1) + dense) * self.trials

    def most(self, platform: str) -> int:
        """The most signals in a chunk: what suits a CPU's cache, or an accelerator's memory."""
        if platform != "cpu":
            most = int(_MEMORY_SHARE * accelerator_memory()) // self.bytes
            return 1 << (max(min(most, _ACCELERATOR_SIZE // self.trials), 1).bit_length() - 1)
        dense = self.n_knots**2 // 4 if self.channels > 1 else 0
        samples = max(self.length * self.channels, 8 * self.n_knots, dense)
        most = min(max(_CPU_SAMPLES // samples, 1), _CPU_SIZES[self.n_knots > _MANY_KNOTS])
        return max(next(size for size in _CPU_SIZES if size <= most) // self.trials, 1)

    def chunk_size(self, platform: str, count: int) -> int:
        """The size of equal chunks for `count` signals, where a program has only one."""
        chunks = -(-count // (most := self.most(platform)))
        return count if chunks == 1 else min(-(-count // (16 * chunks)) * 16, most)


def footprint(length: int, channels: int, method: Method) -> Footprint:
    # Reduction starts with a knot on every sample.
    knots = max(length // 2, method.rows) if method.start == "reduction" else method.rows
    return Footprint(
        length, channels, knots, TRIALS if method.search == "global" else 1, general=method.general
    )


class Bucket(NamedTuple):
    """The sizes and the effort that a direct call's stages are compiled with.

    Attributes:
        size: Signals in a chunk, and `length` the samples that they are padded to.
        rows: Of knots, the spare ones included.
        table: Rows of prefix sums: 0 for as many as a chunk needs, None without prefix sums.
    """

    size: int
    length: int
    rows: int
    table: int | None
    effort: Effort


@contextmanager
def pinned(effort: Effort, length: int = 0, alone: bool = False) -> Iterator[None]:
    """Run direct calls with this effort, and with signals padded to at least `length` samples.

    With a `length`, or with cheap code, no bucket and so no rounding depends on the batch's size.
    With `alone`, a CPU takes one signal at a time in just its own shape. That suits a caller who
    has only one shape, and few signals in a call.
    """
    token = _PINNED.set((effort, length, alone))
    try:
        yield
    finally:
        _PINNED.reset(token)


def plan(problem: Problem, method: Method) -> dict[Bucket, Int[np.ndarray, " _"]]:
    """The signals of a flat batch that run in each bucket, the longest first."""
    effort, shortest, singly = _PINNED.get() or (_effort_in_environment(), 0, False)
    available = devices()
    platform, summed = available[0].platform, pipeline.takes_prefix_sums(problem, method)
    channels = 1 if isinstance(problem.signals.y, list) else problem.signals.y.shape[1]
    steps = sum(int(phase.max(initial=0)) for phase in problem.schedule if phase is not None)
    if singly and platform == "cpu":
        exact = Bucket(
            1, int(problem.signals.lengths.max()), method.rows, 0 if summed else None, effort
        )
        return {exact: np.arange(len(problem.signals.lengths))}
    spare_rows, reduces = _rounded_knots(method), method.start == "reduction"
    lengths = np.maximum(problem.signals.lengths, max(spare_rows + method.degree, shortest))

    def bucket(size: int, length: int, rows: int, effort: Effort) -> Bucket:
        size = 1 if length > _LONG and (reduces or (effort == "cheap" and not summed)) else size
        table = size * table_rows(max(length, prefix_limit(method.degree)), method.degree)
        table = max(table, _SHARED_TABLE) if platform == "cpu" else 0
        return Bucket(size, length, rows, table if summed else None, effort)

    def cheap(length: int, outliers: bool) -> Bucket:
        size = min(_CHEAP_SIZE, footprint(length, channels, method).most(platform))
        alone = outliers or method.search != "local" or length > _SHARED_LENGTHS[1]
        return bucket(1 if alone else size, length, spare_rows, "cheap")

    def optimised(count: int, length: int) -> Bucket:
        size = footprint(length, channels, method).most(platform)
        each = -(-count // len(available))
        if not shortest:
            # Small batches get one of a few smaller sizes, each about a twelfth of the last.
            while size > 1 and each <= 2 * (smaller := max(size // 12, 1)):
                size = smaller
            if size == _CPU_SIZES[0] and length <= 512:
                size = max(
                    [size, *(n for least, n in _LARGER_SIZES.items() if len(lengths) >= least)]
                )
        return bucket(size, length, method.rows, "full")

    def seconds(count: int, length: int) -> float:
        return count * _cheap_seconds(length * channels, method, steps, summed)

    rooms = _rooms(lengths, method, summed, closely=effort != "cheap" and not shortest)
    groups: dict[Bucket, list[np.ndarray]] = defaultdict(list)
    values, counts = (each[::-1].tolist() for each in np.unique(rooms, return_counts=True))
    times = list(map(seconds, counts, values))
    worth, longer = _WORTH_OPTIMISING * _program_size(method, steps), None
    for room, count, time in zip(values, counts, times, strict=True):
        members = np.flatnonzero(rooms == room)
        longest = int(lengths[members].max())
        if platform != "cpu" or effort == "full" or (effort is None and time > worth):
            chosen = optimised(count, room if shortest else min(room, _padded(longest, summed)))
        elif effort is None and longer and seconds(count, longer.length) < _WORTH_A_BUCKET:
            chosen = longer
        else:
            outliers = effort is None and max(times) > worth and time < _OUTLIERS
            chosen = longer = cheap(room, outliers)
        groups[chosen].append(members)
    joined = {bucket: np.concatenate(parts) for bucket, parts in groups.items()}
    return {bucket: m[np.argsort(-lengths[m], kind="stable")] for bucket, m in joined.items()}


def _effort_in_environment() -> Any:
    effort = os.environ.get("JAXSPLINE_EFFORT") or "auto"
    if effort not in ("auto", "cheap", "full"):
        raise InputError(f"JAXSPLINE_EFFORT must be auto, cheap or full, not {effort!r}")
    return None if effort == "auto" else effort


def _rooms(lengths: np.ndarray, method: Method, summed: bool, closely: bool) -> np.ndarray:
    """The most that each signal is padded to."""
    power = np.maximum(1 << np.frexp(lengths - 1)[1].astype(np.int64), 32)
    rooms = np.where(lengths <= 128, 128, np.maximum(power, 512))
    if summed:
        shared = () if method.start == "reduction" else _SHARED_LENGTHS
        for length in (*reversed(shared), prefix_limit(method.degree)):
            rooms = np.where(lengths <= length, length, rooms)
    if closely and len(lengths) >= _MANY_SIGNALS:
        step = np.where(power >= 512, power // 8, power // 4)
        values, counts = np.unique(-(-lengths // step) * step, return_counts=True)
        for length in values[counts >= _MANY_SIGNALS][::-1]:
            rooms = np.where((lengths <= length) & (4 * lengths > length), length, rooms)
    return rooms


def _padded(longest: int, summed: bool) -> int:
    """A power of two, or three quarters of one where the padding would slow every iteration."""
    power = max(32, 1 << (longest - 1).bit_length())
    return 3 * power // 4 if 4 * longest <= 3 * power >= (2048 if summed else 1024) else power


def _cheap_seconds(samples: int, method: Method, steps: int, summed: bool) -> float:
    """A rough time for one signal in cheap code. The microseconds were measured on heartbeats."""
    step = 2.2 * method.rows + (0 if summed and steps <= 10 else 0.15 * samples)
    removal = 0.6 * (samples if method.start == "reduction" else method.rows) ** 2
    search = (removal + (min(steps, 30) + 1) * step) * (1 if method.search == "local" else 20)
    return (samples * (0.15 + 0.02 * method.rows) + search) / 1e6


def _program_size(method: Method, steps: int) -> int:
    """About how many times longer than the default fit this one takes to compile."""
    return 5 if method.search != "local" or steps >= 60 else 3 if steps > 10 else 1


def _rounded_knots(method: Method) -> int:
    """8, 12, 16, 24, 32, 48 and so on, where spare knots can be parked."""
    if method.search != "local" or method.rows == 2:
        return method.rows
    step = max(4, 1 << ((method.rows - 1).bit_length() - 2))
    return max(8, -(-method.rows // step) * step)


def accelerator_memory() -> int:
    """Bytes that JAX may use on the card at hand, or on one that a program is exported for."""
    with suppress(TypeError, KeyError):
        return devices()[0].memory_stats()["bytes_limit"]
    return _ASSUMED_MEMORY


def devices() -> list[Any]:
    """The device named by `jax.default_device`, or all local ones of its or the default backend."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return (
        jax.local_devices(backend=chosen) if chosen is None or isinstance(chosen, str) else [chosen]
    )
