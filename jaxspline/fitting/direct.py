"""A call on known arrays: its chunks go to threads and devices, in the buckets of `chunks`."""

import math
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import jax
import numpy as np

from jaxspline.compiling.programs import Effort, Program
from jaxspline.fitting import chunks, pipeline
from jaxspline.fitting.delivery import delivered
from jaxspline.fitting.problem import Method, Problem
from jaxspline.fitting.result import Fit, shapes_of_fit


def solve(problem: Problem, method: Method) -> Fit:
    """A `Fit` of NumPy arrays with the axes (signals, channels) first, whatever the x64 switch."""
    signals, axes = problem.signals, problem.signals.lengths.ndim
    count, dtype, listed = signals.lengths.size, signals.traits.dtype, isinstance(signals.y, list)
    if axes != 1:
        problem = jax.tree.map(lambda a: np.reshape(a, (count, *np.shape(a)[axes:])), problem)
    shapes = shapes_of_fit((count, 1 if listed else signals.y.shape[-2]), method, dtype)
    fit = jax.tree.map(lambda a: np.empty(a.shape, a.dtype), shapes)

    def fit_chunk(members: np.ndarray, bucket: chunks.Bucket, stages: _Stages) -> None:
        # Both settings are local to a thread.
        with jax.enable_x64(dtype == np.float64), jax.default_device(stages.device):
            packed = pack(problem, members, bucket, bucket.rows - method.rows)
            part = stages.run(packed, method._replace(rows=bucket.rows), bucket.table)
        for whole, values in zip(jax.tree.leaves(fit), jax.tree.leaves(part), strict=True):
            # Spare knots repeat the right end, so leaving them off leaves the same spline.
            whole[members] = np.asarray(values)[tuple(map(slice, (len(members), *whole.shape[1:])))]

    devices, pool = chunks.devices(), ThreadPoolExecutor(_threads())
    try:
        tasks = []
        for bucket, members in chunks.plan(problem, method).items():
            # Each further device compiles again, which cheap work would not repay.
            used = devices[: 1 if bucket.effort == "cheap" else None]
            stages = [_Stages(bucket.effort, device) for device in used]
            for number in range(math.ceil(len(members) / bucket.size)):
                chunk = members[number * bucket.size :][: bucket.size]
                tasks.append((number, chunk, bucket, stages[number % len(used)]))
        # Each bucket's first chunk goes first, so that all of them compile side by side.
        tasks.sort(key=lambda task: (task[0] > 0, task[2].effort == "cheap"))
        list(pool.map(lambda task: fit_chunk(*task[1:]), tasks))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    return delivered(fit, problem.signals)


def _threads() -> int:
    """A chunk for each core and one being packed, or two for each accelerator."""
    if (devices := chunks.devices())[0].platform != "cpu":
        return 2 * len(devices)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return (cores or 1) + 1


_program = cache(Program)


class _Stages:
    """The pipeline for one bucket of a call on one device, with each stage as a program."""

    def __init__(self, effort: Effort, device: Any) -> None:
        self.effort, self.device, self._lock, self._started = (
            effort,
            device,
            threading.Lock(),
            False,
        )
        self._executables: dict[Callable, Callable] = {}

    def run(self, problem: Problem, method: Method, table: int | None) -> Fit:
        with self._lock:
            if not self._started:
                # A dry run on zeros sets all the stages compiling side by side.
                pipeline.run(problem, method, table, self._compile_ahead)
                self._started = True
        return pipeline.run(problem, method, table, self._call)

    def _compile_ahead(self, stage: Callable, *arguments: Any, **static: Any) -> Any:
        return _program(stage, self.effort, one_kernel=True).compile_ahead(*arguments, **static)

    def _call(self, stage: Callable, *arguments: Any, **static: Any) -> Any:
        if stage not in self._executables:
            program = _program(stage, self.effort, one_kernel=True)
            self._executables[stage] = program.compile(*arguments, **static)
        return self._executables[stage](*arguments)


def pack(problem: Problem, members: np.ndarray, bucket: chunks.Bucket, spare_knots: int) -> Problem:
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
        return None if knots is None else np.pad(knots, [(0, 0), (0, spare_knots)])

    rest: Any = signals._replace(y=None, x=None, weights=None)  # type: ignore[arg-type]
    chunk = jax.tree.map(taken, problem._replace(signals=rest))
    y, x, weights = map(padded, (signals.y, signals.x, signals.weights))
    rest = chunk.signals._replace(y=y.reshape(size, -1, length), x=x, weights=weights)
    rest = rest._replace(knots=with_spare(rest.knots))
    return chunk._replace(signals=rest, fractions=with_spare(chunk.fractions))
