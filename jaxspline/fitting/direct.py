"""A call on known arrays: its chunks go to threads and devices, in the buckets of `chunks`."""

from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import cycle
from typing import Any

import jax
import numpy as np

from jaxspline.compiling.programs import Program
from jaxspline.fitting import chunks, pipeline
from jaxspline.fitting.delivery import delivered
from jaxspline.fitting.problem import Method, Problem
from jaxspline.fitting.result import Fit, shapes_of_fit
from jaxspline.resources import usable_cores


def solve(problem: Problem, method: Method) -> Fit:
    """A `Fit` of NumPy arrays with the axes (signals, channels) first, whatever the x64 switch."""
    signals, axes = problem.signals, problem.signals.lengths.ndim
    count, dtype, listed = signals.lengths.size, signals.traits.dtype, isinstance(signals.y, list)
    if axes != 1:
        problem = jax.tree.map(lambda a: np.reshape(a, (count, *np.shape(a)[axes:])), problem)
    channels = 1 if listed else signals.y.shape[-2]
    shapes = shapes_of_fit((count, channels), method, dtype)
    fit = jax.tree.map(lambda a: np.empty(a.shape, a.dtype), shapes)

    def fit_chunk(members: np.ndarray, stages: _Stages) -> None:
        part = stages.run(pack(problem, members, stages.bucket, method.rows))
        for whole, values in zip(jax.tree.leaves(fit), jax.tree.leaves(part), strict=True):
            # Spare knots repeat the right end, so leaving them off leaves the same spline.
            whole[members] = np.asarray(values)[tuple(map(slice, (len(members), *whole.shape[1:])))]

    kind = channels, jax.tree.structure(problem, is_leaf=lambda node: isinstance(node, list))
    devices, tasks, pool = chunks.devices(), [], ThreadPoolExecutor(_threads())
    try:
        # Optimised code takes longest to compile, so it starts first.
        for bucket, members in sorted(chunks.plan(problem, method).items(), key=_is_cheap):
            # Each further device compiles again, which cheap work would not repay.
            used = cycle(devices[: 1 if bucket.effort == "cheap" else None])
            for first, device in zip(range(0, len(members), bucket.size), used, strict=False):
                stages = _stages(bucket, method._replace(rows=bucket.rows), device, kind)
                tasks.append((members[first : first + bucket.size], stages))
                if not stages.started:
                    pool.submit(stages.start, pack(problem, members, bucket, method.rows)).result()
        list((pool.map if tasks[1:] else map)(lambda task: fit_chunk(*task), tasks))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    return delivered(fit, problem.signals, problem.target if method.goal == "max_error" else None)


def _is_cheap(group: tuple[chunks.Bucket, np.ndarray]) -> bool:
    return group[0].effort == "cheap"


def _threads() -> int:
    """A chunk for each core and one being packed, or two for each accelerator."""
    if (devices := chunks.devices())[0].platform != "cpu":
        return 2 * len(devices)
    return usable_cores() + 1


class _Stages:
    """The pipeline as a program for each stage. `kind` tells apart chunks of other arrays."""

    def __init__(self, bucket: chunks.Bucket, method: Method, device: Any, kind: Hashable) -> None:
        self.bucket, self.method, self.device, self.started = bucket, method, device, False
        self._executables: dict[Callable, Callable] = {}

    def start(self, chunk: Problem) -> None:
        """A dry run on zeros, which sets all the stages compiling side by side."""
        self.run(
            chunk, lambda stage, *a, **static: self._program(stage).compile_ahead(*a, **static)
        )
        self.started = True

    def run(self, chunk: Problem, call: Callable | None = None) -> Fit:
        # Both settings are local to a thread.
        with jax.enable_x64(chunk.signals.y.dtype == np.float64), jax.default_device(self.device):
            return pipeline.run(chunk, self.method, self.bucket.table, call or self._call)

    def _program(self, stage: Callable) -> Program:
        return _program(stage, self.bucket.effort, one_kernel=True)

    def _call(self, stage: Callable, *arguments: Any, **static: Any) -> Any:
        if stage not in self._executables:
            self._executables[stage] = self._program(stage).compile(*arguments, **static)
        return self._executables[stage](*arguments)


_program, _stages = cache(Program), cache(_Stages)


def pack(problem: Problem, members: np.ndarray, bucket: chunks.Bucket, n_knots: int) -> Problem:
    """One chunk's arrays. Its spare places repeat its last signal."""
    signals, size, length = problem.signals, bucket.size, bucket.length
    dtype, members = signals.traits.dtype, members[np.minimum(np.arange(size), len(members) - 1)]

    def padded(rows: Any) -> Any:
        if rows is None:
            return None
        if isinstance(rows, np.ndarray):
            block = np.zeros((size, *rows.shape[1:-1], length), dtype)
            block[..., : rows.shape[-1]] = rows[members, ..., :length]
            return block
        # Rows are cut from the signals laid end to end, so the next signals are the padding.
        joined = np.concatenate([*(rows[member] for member in members.tolist()), np.zeros(length)])
        ends = np.cumsum(signals.lengths[members])
        windows = np.lib.stride_tricks.sliding_window_view(joined, length)
        return windows[ends - signals.lengths[members]].astype(dtype, copy=False)

    def taken(values: np.ndarray) -> np.ndarray:
        return values[members].astype(dtype if values.dtype.kind == "f" else values.dtype)

    def with_spare(knots: Any) -> Any:
        return None if knots is None else np.pad(knots, [(0, 0), (0, bucket.rows - n_knots)])

    rest: Any = signals._replace(y=None, x=None, weights=None)  # type: ignore[arg-type]
    chunk = jax.tree.map(taken, problem._replace(signals=rest))
    y, x, weights = map(padded, (signals.y, signals.x, signals.weights))
    rest = chunk.signals._replace(y=y.reshape(size, -1, length), x=x, weights=weights)
    rest = rest._replace(knots=with_spare(rest.knots))
    return chunk._replace(signals=rest, fractions=with_spare(chunk.fractions))
