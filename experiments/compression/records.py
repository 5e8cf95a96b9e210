"""The sets of records that are measured, and their archives, each made once.

The data are PhysioNet's: MIT-BIH (Moody and Mark, ODC-By 1.0), PTB-XL (Wagner et al., CC BY 4.0),
LUDB (Kalyakulina et al., ODC-By 1.0), Chapman-Shaoxing (Zheng et al., CC BY 4.0) and CPSC 2021
(Wang et al., CC BY 4.0).
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import wfdb
from jaxtyping import Float, Int

import jaxspline as js

Signals = Float[np.ndarray, "samples leads"]

DEFAULT: dict[str, Any] = {}
PRDN_5 = {"prdn": 5}
LOSSLESS = {"max_error": 0}

# The coder's constants were tuned on this many of a set's first records, in string order.
TUNED = {"ptbxl": 20, "ludb": 20}


class Record(NamedTuple):
    """The first `leads` channels of a WFDB record, or all of them."""

    path: Path
    leads: int | None = None

    @property
    def key(self) -> str:
        return f"{self.path.parent.name}/{self.path.name}/{self.leads or 'all'}"


@dataclass(frozen=True)
class Study:
    """What every section is given.

    Attributes:
        ds1: Channel 0 of the MIT-BIH records.
        sets: The resting ECGs and the Holter excerpts, by the name of their set.
        data: The folder that holds the sets.
        cache: A folder that keeps the sizes that other coders gave.
    """

    ds1: list[Record]
    sets: dict[str, list[Record]]
    data: Path
    cache: Path
    plot: Path | None = None


@cache
def stored(record: Record) -> Int[np.ndarray, "samples leads"]:
    """The integers in the file, as the wfdb package reads them."""
    return wfdb.rdrecord(str(record.path), physical=False).d_signal[:, : record.leads]


def physical(record: Record) -> Signals:
    """The values in mV, as the wfdb package reads them."""
    return wfdb.rdrecord(str(record.path)).p_signal[:, : record.leads]


def recording(record: Record) -> js.Recording:
    """The record as jaxspline reads it, without its annotations."""
    whole = js.read(record.path)
    return replace(whole, channels=whole.channels[: record.leads], annotations=())


def compress(recordings: Sequence[Any], **options: Any) -> list[bytes]:
    """`js.compress_many` without the warning of lost signal, which is measured here instead."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", js.SignalLossWarning)
        return js.compress_many(recordings, **options)


_archives: dict[tuple[Record, str], bytes] = {}


def archives(records: Sequence[Record], target: dict[str, Any]) -> list[bytes]:
    """The records' whole `.jspl` files at a target, which is given as arguments of `compress`."""
    new = [each for each in records if (each, str(target)) not in _archives]
    for each, data in zip(new, compress(list(map(recording, new)), **target), strict=True):
        _archives[each, str(target)] = data
    return [_archives[each, str(target)] for each in records]


def sizes(records: Sequence[Record], target: dict[str, Any]) -> Int[np.ndarray, " records"]:
    return np.array([len(data) for data in archives(records, target)])


def restored(record: Record, target: dict[str, Any]) -> js.Recording:
    return js.decompress(archives([record], target)[0])


def restored_integers(record: Record, target: dict[str, Any]) -> Signals:
    return np.stack([each.samples[:] for each in restored(record, target).channels], axis=1)
