"""Errors of amplitude in the waves that LUDB's cardiologists marked in each lead."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import wfdb

from experiments.compression import records
from experiments.compression.measures import Signal, Table
from experiments.compression.records import DEFAULT, PRDN_5, Record, Study

WAVES = {"p": "P wave", "N": "QRS complex", "t": "T wave"}
ST_DELAY, LEVEL_SECONDS = 0.06, 0.02


def marked(record: Record, lead: str) -> Iterator[tuple[str, int, int, int]]:
    """Each wave's symbol, onset, peak and end."""
    marks = wfdb.rdann(str(record.path), lead)
    for k in range(1, len(marks.symbol) - 1):
        before, symbol, after = marks.symbol[k - 1 : k + 2]
        if (before, after) == ("(", ")") and symbol in WAVES:
            yield symbol, *marks.sample[k - 1 : k + 2]


def st_level(signal: Signal, onset: int, end: int, fs: float) -> float:
    """The mean of 20 ms around J + 60 ms, less that of the 20 ms before the QRS complex."""
    width = round(LEVEL_SECONDS * fs)
    start = end + round(ST_DELAY * fs) - width // 2
    return float(signal[start : start + width].mean() - signal[onset - width : onset].mean())


def errors(ludb: list[Record], target: dict[str, Any]) -> dict[str, list[float]]:
    """The absolute errors in µV, by what they are errors of."""
    found = defaultdict(list)
    records.archives(ludb, target)
    for record in ludb:
        restored = records.restored(record, target)
        differences = 1000 * (restored.signal - records.physical(record))
        for lead, error in zip(restored.names, differences.T, strict=True):
            for symbol, onset, peak, end in marked(record, lead):
                found[f"{WAVES[symbol]}, at its peak"].append(abs(error[peak]))
                found[f"{WAVES[symbol]}, worst sample"].append(np.abs(error[onset : end + 1]).max())
                if symbol == "N":
                    found["ST level"].append(abs(st_level(error, onset, end, restored.fs)))
    return found


def tables(study: Study) -> Iterator[Table | str]:
    if not (ludb := study.sets.get("ludb")):
        yield "The marked waves are left out, as there is no twelve-lead/ludb."
        return
    default, plain = errors(ludb, DEFAULT), errors(ludb, PRDN_5)

    def summary(values: list[float]) -> str:
        return " / ".join(f"{each:.0f}" for each in np.quantile(values, [0.5, 0.99, 1]))

    rows = [[k, len(default[k]), summary(default[k]), summary(plain[k])] for k in sorted(default)]
    title = "Errors in LUDB's waves, in µV: median / 99th centile / largest"
    yield Table(title, ["Error of", "Count", "Default", "`prdn=5`"], rows)
