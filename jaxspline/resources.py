"""How many cores and how much memory a run may use, within the limits of a container or job."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

CGROUPS = Path("/sys/fs/cgroup")
OWN_CGROUP = Path("/proc/self/cgroup")


def default_jobs(bytes_each: int) -> int:
    """All usable cores, or as many as the memory has room for."""
    return max(1, int(min(usable_cores(), usable_memory() / bytes_each)))


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _core_quota(CGROUPS, OWN_CGROUP))


@cache
def _core_quota(*files: Path) -> int:
    """Read once from these `files`, since that takes a tenth as long as decoding a short record."""
    return min([2**16, *(math.ceil(quota / period) for quota, period in _limits("cpu.max"))])


def usable_memory() -> float:
    """Bytes, or inf where the system does not say."""
    sizes = [math.inf, *(size for (size,) in _limits("memory.max"))]
    with suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return min(size for size in sizes if size > 0)


def _limits(name: str) -> Iterator[list[int]]:
    """The numbers in a file of this process's control group (version 2), and of those above it."""
    group = Path()
    with suppress(OSError):
        for line in OWN_CGROUP.read_text().splitlines():
            if line.startswith("0::/"):
                group = Path(line.removeprefix("0::/"))
    for folder in (group, *group.parents):
        with suppress(OSError, ValueError):  # "max" is no limit
            yield [int(word) for word in (CGROUPS / folder / name).read_text().split()]
