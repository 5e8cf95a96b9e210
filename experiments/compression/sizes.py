"""The total bytes of each set at PRDN 5 and without loss, beside the peers."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import wfdb

from experiments import compression_peers as peers
from experiments.compression import records
from experiments.compression.measures import Table
from experiments.compression.others import Sizes, lead_by_lead_sizes, peer_sizes
from experiments.compression.records import LOSSLESS, PRDN_5, TUNED, Record, Study


def sets(study: Study) -> dict[str, list[Record]]:
    found = {
        "DS1, channel 0": study.ds1,
        "DS1, both leads": [Record(each.path) for each in study.ds1],
    }
    for name, chosen in study.sets.items():
        found[name] = chosen
        if name in TUNED and (others := chosen[TUNED[name] :]):
            found[f"{name}, not tuned on"] = others
    return found


def lossy_peers(study: Study, chosen: list[Record]) -> dict[str, Sizes | None]:
    return {
        "CDF 9/7 + LZMA": lead_by_lead_sizes(study, chosen, peers.wavelet_encode, 5),
        "SZ3": lead_by_lead_sizes(study, chosen, peers.sz3_at_prdn, 5),
    }


def lossless_peers(study: Study, chosen: list[Record]) -> dict[str, Sizes | None]:
    fs, leads = wfdb.rdheader(str(chosen[0].path)).fs, records.stored(chosen[0]).shape[1]
    wavpack = peers.has_wavpack()
    return {
        "FLAC": lead_by_lead_sizes(study, chosen, peers.flac_encode, fs),
        "WavPack": peer_sizes(study, chosen, peers.wavpack_encode, fs) if wavpack else None,
        "xz peer": peer_sizes(study, chosen, peers.xz_encode) if leads == 12 else None,
    }


def table(study: Study, target: dict[str, Any]) -> Table:
    lossless, rows = target == LOSSLESS, []
    for name, chosen in sets(study).items():
        ours = records.sizes(chosen, target).sum()
        for each in chosen if lossless else ():
            if not np.array_equal(records.restored_integers(each, target), records.stored(each)):
                raise SystemExit(f"{each.key} does not come back exactly")
        others = (lossless_peers if lossless else lossy_peers)(study, chosen)
        bits = 8 * ours / sum(records.stored(each).size for each in chosen)
        shares = ("" if each is None else f"{ours / each.sum():.3f}" for each in others.values())
        rows.append([name, ours, f"{bits:.3f}", *shares])
    title = f"{'Lossless' if lossless else 'At PRDN 5'}: our bytes, and their share of the others'"
    return Table(title, ["Set", "Bytes", "Bits a sample", *others], rows)


def tables(study: Study) -> Iterator[Table | str]:
    if not peers.has_wavpack():
        yield "WavPack is left out, as the wavpack command is not installed."
    yield table(study, PRDN_5)
    yield table(study, LOSSLESS)
