"""Handing block groups to the pipeline in batches, on several threads and in bounded memory."""

import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import nullcontext
from functools import partial
from itertools import chain, islice

from jaxspline.codec.blocks import BlockGroup
from jaxspline.codec.encoder.groups import Group
from jaxspline.codec.threads import batches, map_threads

# Gives a function's results on some items, in order, and maybe by threads.
Mapper = Callable[[Callable, Sequence], list]

_BATCH_VALUES = 2**20  # short recordings share the calls of JAX programs, up to so many samples
_MOST_BATCHES = 4  # at work at once, each with up to 300 MB; further threads share their blocks
_THREADED_VALUES = 2**18  # in a smaller group, threads would mostly wait for the interpreter


def in_batches(
    encode: Callable[[list[Group], Mapper], list[BlockGroup]], groups: Iterable[Group], jobs: int
) -> Iterator[BlockGroup]:
    """The groups' results in order. Groups are read only a few batches ahead."""
    waiting = batches(groups, lambda group: group.values, _BATCH_VALUES)
    first = list(islice(waiting, min(jobs, _MOST_BATCHES)))
    workers, device = max(len(first), 1), _current_device()

    def run(batch: list[Group]) -> list[BlockGroup]:
        threads = -(-jobs // workers) if batch[-1].values >= _THREADED_VALUES else 1
        with device():
            return encode(batch, partial(map_threads, jobs=threads))

    waiting = chain((first.pop(0) for _ in range(len(first))), waiting)
    if workers == 1:
        yield from chain.from_iterable(map(run, waiting))
        return
    from concurrent.futures import ThreadPoolExecutor

    with ThreadPoolExecutor(workers) as pool:
        running = deque(pool.submit(run, batch) for batch in islice(waiting, workers))
        while running:
            done = running.popleft().result()
            running.extend(pool.submit(run, batch) for batch in islice(waiting, 1))
            yield from done


def _current_device() -> Callable:
    """A context that gives another thread this one's choice of JAX device."""
    if (jax := sys.modules.get("jax")) is None:
        return nullcontext
    return partial(jax.default_device, jax.config.jax_default_device)
