"""Compiles the fits, their gradients and the coders' programs for two NVIDIA cards, without one.

XLA runs its whole GPU compiler against a description of the card. That gives the time to compile,
the device memory and the number of kernels. Nothing is run, and nothing follows about speed.

It fails if a program stalls the compiler, needs more memory than the planner allowed for, or holds
a host callback. `make check-gpu` installs the compiler and runs it.
"""

import argparse
import re
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from functools import cache, partial
from multiprocessing import get_context
from types import SimpleNamespace
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies

import jaxspline as js
from experiments import timing
from jaxspline.codec.encoder.model.rows import ACCELERATOR_MULTIPLES
from jaxspline.compiling.programs import Program
from jaxspline.fitting import chunks, direct, pipeline

BEATS, SAMPLES, KNOTS = 32_768, 384, 25
# Processor seconds after which the compiler has stalled. A busy machine must not reach them.
STALLED = 240
# What cuBLAS takes whatever the chunk. It comes out of the half of a card that no chunk gets.
WORKSPACE = 32 * 2**20


class Card(NamedTuple):
    """From NVIDIA's data sheets. Memory is in GiB, bandwidth in GB/s and the caches in KiB."""

    capability: tuple[int, int]
    multiprocessors: int
    threads_each: int
    memory: int
    bandwidth: int
    l2_cache: int
    shared_memory: int

    @property
    def usable_bytes(self) -> int:
        """JAX takes three quarters of a card."""
        return self.memory * 2**30 * 3 // 4


CARDS = {
    "A100": Card((8, 0), 108, 2048, 80, 2039, 40 * 1024, 163),
    "RTX 2060": Card((7, 5), 30, 1024, 6, 336, 3 * 1024, 64),
}


@cache
def placement(name: str) -> jax.sharding.Sharding:
    card = CARDS[name]
    fields = {
        "core_count": card.multiprocessors,
        "fpus_per_core": 64,
        "clock_rate_ghz": 1.4,
        "threads_per_warp": 32,
        "threads_per_block_limit": 1024,
        "threads_per_core_limit": card.threads_each,
        "device_memory_size": card.memory * 2**30,
        "memory_bandwidth": card.bandwidth * 10**9,
        "l2_cache_size": card.l2_cache * 1024,
        "shared_memory_per_block": 48 * 1024,
        **{f"shared_memory_per_{n}": card.shared_memory * 1024 for n in ("core", "block_optin")},
        **{f"registers_per_{n}_limit": 2**16 for n in ("core", "block")},
        **{f"block_dim_limit_{axis}": 2**n - 1 for axis, n in (("x", 31), ("y", 16), ("z", 16))},
        "cuda_compute_capability": "{{ major: {} minor: {} }}".format(*card.capability),
    }
    info = " ".join(f"{field}: {value}" for field, value in fields.items())
    versions = "dnn_version_info { major: 9 minor: 7 } runtime_version { major: 12 minor: 9 }"
    target = f'gpu_device_info {{ {info} }} platform_name: "CUDA" {versions}'
    target += f' device_description_str: "{name}"'
    topology = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    return jax.sharding.SingleDeviceSharding(topology.devices[0])


class Job(NamedTuple):
    """A function and arguments of the shapes that it is to be compiled for."""

    function: Callable
    arguments: tuple
    x64: bool = True


def beats(dtype: type = np.float64, *channels: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((BEATS, *channels, SAMPLES), dtype)


def traced(function: Callable, *arguments: Any, **options: Any) -> Callable[[str], list[Job]]:
    return lambda card: [Job(partial(function, n_knots=KNOTS, **options), arguments or (beats(),))]


def gradient(y: jax.Array, n_knots: int, **options: Any) -> jax.Array:
    def loss(y: jax.Array) -> jax.Array:
        fit = js.fit(y, n_knots, **options)
        return sum((part**2).sum() for part in (*jax.tree.leaves(fit.spline), fit.rss))

    return jax.grad(loss)(y)


def stages_of(call: Callable[[], Any], card: str) -> list[Job]:
    """The stages that a direct call would compile on the card. It ends before any of them runs."""
    jobs: list[Job] = []

    def noted(stage: Callable, *arguments: Any, **static: Any) -> Any:
        jobs.append(Job(partial(stage, **static), arguments))
        # With every flag set, `polish` is called too.
        shapes = jax.eval_shape(jobs[-1].function, *arguments)
        return jax.tree.map(lambda a: np.broadcast_to(np.ones((), a.dtype), a.shape), shapes)

    def first_chunk(problem: Any, method: Any) -> None:
        with on_card(card):
            bucket, members = next(iter(chunks.plan(problem, method).items()))
        chunk = direct.pack(problem, members, bucket, method.rows)
        pipeline.run(chunk, method, bucket.table, noted)
        raise InterruptedError

    with mock.patch.object(direct, "solve", first_chunk), suppress(InterruptedError):
        call()
    return jobs


def ecg() -> np.ndarray:
    """A minute of made-up beats of two shapes, with hum."""
    time, random = np.arange(60 * 360) / 360, np.random.default_rng(0)
    height = np.where(time // 0.8 % 4 == 3, -1.5, 1)
    spikes = height * np.exp(-(((time % 0.8 - 0.3) / 0.015) ** 2))
    return spikes + 0.02 * np.sin(2 * np.pi * 50 * time) + random.normal(0, 0.01, len(time))


def dense_stages(card: str) -> list[Job]:
    """The default coder's own programs, in the largest chunks that an accelerator gets."""
    jobs, call = {}, Program.__call__

    def noted(program: Program, *arguments: Any) -> Any:
        most = max(ACCELERATOR_MULTIPLES)
        shapes = [jax.ShapeDtypeStruct((most * len(a), *a.shape[1:]), a.dtype) for a in arguments]
        jobs[program] = Job(program.function, tuple(shapes), x64=False)
        return call(program, *arguments)

    with mock.patch.object(Program, "__call__", noted):
        js.compress(ecg(), 360)
    return list(jobs.values())


PROGRAMS: dict[str, Callable[[str], list[Job]]] = {
    "The default": traced(js.fit),
    "The default, float32": traced(js.fit, beats(np.float32)),
    "The paper's method": traced(js.fit, init="foba", jacobian="full"),
    "Any `x`, with weights": traced(
        lambda y, x, weights, n_knots: js.fit(y, n_knots, x=x, weights=weights), *[beats()] * 3
    ),
    "`iterations=100`": traced(js.fit, iterations=100),
    "`fit_shared`, 3 channels": traced(js.fit_shared, beats(np.float64, 3)),
    "`fit_auto`": traced(lambda y, n_knots: js.fit_auto(y, n_knots)),
    "`fit_thorough`": traced(js.fit_thorough),
    "Increasing and convex": traced(js.fit, shape=("increasing", "convex")),
    "Periodic, with Cauchy's loss": traced(js.fit, periodic=True, loss="cauchy"),
    "Gradient of the default": traced(gradient),
    "Gradient, `iterations=100`": traced(gradient, iterations=100),
    "Gradient, increasing": traced(gradient, iterations=40, shape="increasing"),
    "The per-beat coder": partial(stages_of, lambda: js.compress(ecg(), 360, knots=KNOTS)),
    "The default coder's fit": partial(stages_of, lambda: js.compress(ecg(), 360)),
    "The default coder's other programs": dense_stages,
}


def on_card(name: str) -> Any:
    stats = {"bytes_limit": CARDS[name].usable_bytes}
    card = SimpleNamespace(platform="gpu", memory_stats=lambda: stats)
    return mock.patch.object(chunks, "devices", lambda: [card])


def operations(text: str) -> Counter:
    """How often a run starts a kernel, and reads a flag back to go on with a loop or a branch.

    A loop of unknown length counts once, and a condition by its longest branch.
    """
    bodies: dict[str, list[str]] = {}
    for line in text.splitlines():
        if head := re.match(r"(ENTRY )?%?([\w.-]+) .*\{$", line):
            body = bodies["entry" if head[1] else head[2]] = []
        elif line.startswith("  ") and bodies:
            body.append(line)

    def called(line: str, field: str) -> Iterator[Counter]:
        names = re.findall(rf"{field}=(\{{[^}}]*\}}|[%\w.-]+)", line)
        return map(count, re.findall(r"[\w.-]+", " ".join(names)))

    def count(name: str) -> Counter:
        found: Counter = Counter()
        for line in bodies[name]:
            kind = re.search(r"[\]})] ([a-z][\w-]*)\(", line)
            if not kind or kind[1] in ("parameter", "constant", "bitcast") or "tuple" in kind[1]:
                continue
            if kind[1] == "while":
                known = re.search(r"known_trip_count\D+(\d+)", line)
                found["read-backs"] += not known
                for inner in called(line, "body"):
                    found.update({k: n * (int(known[1]) if known else 1) for k, n in inner.items()})
            elif kind[1] == "conditional":
                found["read-backs"] += 1
                found.update(max(called(line, "_computations?"), key=Counter.total))
            elif kind[1] == "call":
                found.update(*called(line, "to_apply"))
            else:
                found["kernels"] += 1
        return found

    return count("entry")


def check(card: str, name: str) -> tuple[list[str], list[str]]:
    """A row of the table, and the faults."""
    jax.config.update("jax_enable_x64", True)
    chunk_size, planned = chunks.Footprint.most, {}

    def most(footprint: chunks.Footprint, platform: str) -> int:
        size = chunk_size(footprint, platform)
        if platform != "cpu":
            planned[footprint] = size
        return size

    seconds, memory, found, faults = [], [], Counter(), []
    with mock.patch.object(chunks.Footprint, "most", most):
        jobs = PROGRAMS[name](card)
        count = jax.tree.leaves(jobs[0].arguments)[0].shape[0]
        for function, arguments, x64 in jobs:
            placed = jax.tree.map(
                lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=placement(card)),
                arguments,
            )
            began = time.process_time()
            with jax.enable_x64(x64), on_card(card):
                program = jax.jit(function).lower(*placed).compile()
            seconds.append(time.process_time() - began)
            memory.append(program.memory_analysis().temp_size_in_bytes)
            found += operations(program.as_text())
            if "callback" in program.as_text():
                faults.append("holds a host callback")
    planned = {footprint: min(size, count) for footprint, size in planned.items()}
    allowed = max((size * footprint.bytes for footprint, size in planned.items()), default=None)
    if max(seconds) > STALLED:
        faults.append(f"took {max(seconds):.0f} s to compile")
    if max(memory) > (allowed or CARDS[card].usable_bytes) + WORKSPACE:
        faults.append("needs more memory than was planned")
    size = f"{min(planned.values()):,}" if planned else ""
    sizes = (f"{each / 2**20:,.0f}" if each else "" for each in (max(memory), allowed))
    counts = (f"{found[kind]:,}" for kind in ("kernels", "read-backs"))
    row = [name, size, f"{max(seconds):.0f}", *sizes, *counts]
    return row, [f"{card}: {name} {fault}" for fault in faults]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--card", choices=CARDS, help="default: both")
    parser.add_argument("--only", default="", help="a pattern for the programs' names")
    arguments = parser.parse_args()
    names, faults = [name for name in PROGRAMS if re.search(arguments.only, name)], []
    # A new process for each program, so that none is timed with another's traces at hand.
    with ProcessPoolExecutor(2, get_context("spawn"), max_tasks_per_child=1) as pool:
        cards = [arguments.card] if arguments.card else CARDS
        for card, results in [(c, pool.map(partial(check, c), names)) for c in cards]:
            rows, found = zip(*results, strict=True)
            faults += [fault for each in found for fault in each]
            columns = "Chunk", "CPU s", "MiB", "Planned MiB", "Kernels", "Read-backs"
            timing.table([card, *columns], list(rows))
    sys.exit("\n".join(faults) or None)


if __name__ == "__main__":
    main()
