"""Spread work that releases the GIL over threads."""

from collections.abc import Callable, Sequence
from numbers import Integral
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


def map_threads(
    function: Callable[[Item], Result], items: Sequence[Item], jobs: int
) -> list[Result]:
    """The results in order. No thread outlives the call, so a process may fork afterwards."""
    if min(jobs, len(items)) <= 1:
        return [function(item) for item in items]
    from concurrent.futures import ThreadPoolExecutor

    with ThreadPoolExecutor(min(jobs, len(items))) as pool:
        return list(pool.map(function, items))
