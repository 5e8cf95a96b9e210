"""The DS1 half of the MIT-BIH Arrhythmia Database, cut into beats by the paper's protocol.

The database is by Moody and Mark (PhysioNet, ODC-By 1.0); its cardiologists labelled the beats.
"""

import argparse
import os
from itertools import pairwise
from pathlib import Path

import numpy as np
import wfdb
from jaxtyping import Float

RECORDS = (
    "101", "106", "108", "109", "112", "114", "115", "116", "118", "119", "122",
    "124", "201", "203", "205", "207", "208", "209", "215", "220", "223", "230",
)  # fmt: skip
BEAT_SYMBOLS = frozenset("NLRBAaJSVrFejnE/fQ?")
LEAD_IN = 130


def parser(description: str | None) -> argparse.ArgumentParser:
    """A command line with the `--data` option that every DS1 experiment takes."""
    arguments = argparse.ArgumentParser(description=description)
    arguments.add_argument(
        "--data",
        type=Path,
        default=os.environ.get("JAXSPLINE_DATA"),
        help="folder that holds the records or a mitdb/ of them (default: $JAXSPLINE_DATA, "
        "else they are downloaded)",
    )
    return arguments


def folder(data: Path | None) -> Path:
    """Where the records lie, after downloading those that are missing if no folder is given."""
    if data is None:
        data = Path.home() / ".cache" / "jaxspline" / "mitdb"
        if missing := _missing(data):
            try:
                wfdb.dl_database("mitdb", str(data), records=missing, annotators=["atr"])
            except Exception as error:  # wfdb passes on whatever its transport raises
                raise SystemExit(f"cannot download DS1 ({error}); pass --data FOLDER") from error
    found = data / "mitdb" if (data / "mitdb").is_dir() else data
    if missing := _missing(found):
        raise SystemExit(f"{found} lacks the MIT-BIH records {', '.join(missing)}")
    return found


def other_sets(mitdb: Path) -> dict[str, list[Path]]:
    """The WFDB records of each folder in twelve-lead/, and of holter/, beside the MIT-BIH one."""
    folders = *sorted(mitdb.parent.glob("twelve-lead/*/")), mitdb.parent / "holter"
    found = {each.name: sorted(each.glob("*.hea")) for each in folders}
    return {name: [each.with_suffix("") for each in some] for name, some in found.items() if some}


def _missing(data: Path) -> list[str]:
    parts = ("hea", "dat", "atr")
    return [r for r in RECORDS if not all((data / f"{r}.{part}").exists() for part in parts)]


def beats(record: Path) -> list[Float[np.ndarray, " samples"]]:
    """Channel 0 in mV, cut 130 samples before each label, less each beat's end-to-end line."""
    signal = wfdb.rdrecord(str(record), channels=[0]).p_signal[:, 0]
    labels = wfdb.rdann(str(record), "atr")
    cuts = labels.sample[[symbol in BEAT_SYMBOLS for symbol in labels.symbol]] - LEAD_IN
    pieces = [signal[start:stop] for start, stop in pairwise(cuts[cuts >= 0])]
    return [beat - np.linspace(beat[0], beat[-1], len(beat)) for beat in pieces]


def prdn(
    signals: list[Float[np.ndarray, " samples"]], rss: Float[np.ndarray, " beats"]
) -> Float[np.ndarray, " beats"]:
    """Each beat's PRDN in percent, from its squared residual."""
    return 100 * np.sqrt(np.asarray(rss) / [len(beat) * beat.var() for beat in signals])
