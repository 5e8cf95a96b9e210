"""The default target's ratios and errors beside those of PRDN 5 alone."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import wfdb

from experiments.compression import records
from experiments.compression.measures import MITDB_BITS, Table, worst_five_seconds
from experiments.compression.records import DEFAULT, PRDN_5, TUNED, Record, Study

PACED = "107"  # a MIT-BIH record outside DS1
OTHER_BITS = 16


def row(chosen: list[Record], bits: int, target: dict[str, Any]) -> list[Any]:
    sizes = records.sizes(chosen, target)
    raw = np.array([bits * records.stored(each).size / 8 for each in chosen])
    largest = worst = 0.0
    for record in chosen:
        original, restored = records.physical(record), records.restored(record, target)
        error, fs = restored.signal - original, wfdb.rdheader(str(record.path)).fs
        if np.any(np.mean(error**2, axis=0) > 0.05**2 * original.var(axis=0)):
            raise SystemExit(f"{record.key} has a PRDN over 5")
        largest = max(largest, 1000 * np.abs(error).max())
        worst = max(
            worst,
            *(worst_five_seconds(*pair, fs) for pair in zip(original.T, error.T, strict=True)),
        )
    ratios = np.mean(raw / sizes), raw.sum() / sizes.sum(), np.min(raw / sizes)
    return [*(f"{each:.1f}" for each in ratios), f"{largest:.0f}", f"{worst:.0f}"]


def tables(study: Study) -> Iterator[Table]:
    sets = {"DS1": (study.ds1, MITDB_BITS)}
    if (paced := study.ds1[0].path.with_name(PACED)).with_suffix(".hea").exists():
        sets[f"Record {PACED}, not tuned on"] = [Record(paced, 1)], MITDB_BITS
    for name, chosen in study.sets.items():
        if tuned := TUNED.get(name, 0):
            sets[f"{name}, tuned on"] = chosen[:tuned], OTHER_BITS
        if chosen[tuned:]:
            sets[f"{name}, not tuned on"] = chosen[tuned:], OTHER_BITS
    rows = [
        [name, len(chosen), label, *row(chosen, bits, target)]
        for name, (chosen, bits) in sets.items()
        for label, target in (("Default", DEFAULT), ("`prdn=5`", PRDN_5))
    ]
    heads = ["Set", "Records", "Target", "Mean CR", "CR of all bytes", "Least CR"]
    yield Table("The default", [*heads, "Largest error, µV", "Worst five seconds, %"], rows)
