"""The sizes that other coders give, kept in a folder so that each is measured once."""

import json
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Int

from experiments.compression.records import Record, Study, stored

Sizes = Int[np.ndarray, " records"]


def peer_sizes(
    study: Study, records: Sequence[Record], encode: Callable[..., bytes], *settings: float
) -> Sizes:
    """The lengths of `encode(samples, *settings)`, where the samples hold all leads."""

    def measure(new: list[Record]) -> Iterable[int]:
        return (len(encode(stored(each), *settings)) for each in new)

    return _cached(study.cache, [encode.__name__, *settings], records, measure)


def lead_by_lead_sizes(
    study: Study, records: Sequence[Record], encode: Callable[..., bytes], *settings: float
) -> Sizes:
    """The same for a coder that takes one lead at a time."""

    def measure(new: list[Record]) -> Iterable[int]:
        return (sum(len(encode(lead, *settings)) for lead in stored(each).T) for each in new)

    return _cached(study.cache, [encode.__name__, *settings], records, measure)


def _cached(
    folder: Path,
    name: list[Any],
    records: Sequence[Record],
    measure: Callable[[list[Record]], Iterable[int]],
) -> Sizes:
    path = folder / f"{'-'.join(map(str, name))}.json"
    known = json.loads(path.read_text()) if path.exists() else {}
    if new := [each for each in records if each.key not in known]:
        known.update(zip((each.key for each in new), measure(new), strict=True))
        folder.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(known))
    return np.array([known[each.key] for each in records])
