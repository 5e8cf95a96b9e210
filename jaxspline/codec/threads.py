"""Cutting work into batches, and spreading what releases the GIL over threads."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from numbers import Integral
from threading import Thread
from typing import TypeVar

from jaxspline.errors import InputError
from jaxspline.resources import usable_cores

Item = TypeVar("Item")
Result = TypeVar("Result")


def thread_count(jobs: int | None) -> int:
    """`jobs`, or by default the cores that this process may run on."""
    if jobs is None:
        return usable_cores()
    if isinstance(jobs, bool) or not isinstance(jobs, Integral) or jobs < 1:
        raise InputError(f"`jobs` must be a whole number from 1 up, not {jobs!r}")
    return int(jobs)


def batches(items: Iterable[Item], size: Callable[[Item], int], most: int) -> Iterator[list[Item]]:
    """Runs of items whose sizes sum to at most `most`, or single larger ones."""
    batch: list[Item] = []
    total = 0
    for item in items:
        if batch and total + size(item) > most:
            yield batch
            batch, total = [], 0
        batch.append(item)
        total += size(item)
    if batch:
        yield batch


def map_threads(
    function: Callable[[Item], Result], items: Sequence[Item], jobs: int
) -> list[Result]:
    """The results in order, or the error of the first item that fails.

    Each thread takes the next item when it is free, and the caller is one of them: a caller that
    woke for every result would compete with them for the GIL. No thread outlives the call, so a
    process may fork afterwards.
    """
    if min(jobs, len(items)) <= 1:
        return [function(item) for item in items]
    waiting = deque(range(len(items)))
    results: dict[int, Result] = {}
    errors: dict[int, Exception] = {}

    def work() -> None:
        while not errors:
            try:
                index = waiting.popleft()
            except IndexError:
                return
            try:
                results[index] = function(items[index])
            except Exception as error:
                errors[index] = error

    helpers = []
    try:
        for _ in range(min(jobs, len(items)) - 1):
            (helper := Thread(target=work)).start()
            helpers.append(helper)
        work()
    finally:
        waiting.clear()
        for helper in helpers:
            helper.join()
    if errors:
        raise errors[min(errors)]
    return [results[index] for index in range(len(items))]
