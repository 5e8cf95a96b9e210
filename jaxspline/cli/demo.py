"""`jaxspline demo`."""

import time
from itertools import count
from pathlib import Path

import numpy as np

from jaxspline import formats
from jaxspline.cli import compare, console, info, plots
from jaxspline.codec import compress, decompress, metrics
from jaxspline.codec.container.reader import Archive
from jaxspline.recording import Channel, Recording

# The excerpt came from an 11-bit converter with 200 steps a millivolt, centred on 1024.
GAIN, BASELINE, LIMITS = 200.0, 1024.0, (0, 2047)


def run(folder: Path, force: bool) -> None:
    from sleepecg import get_toy_ecg

    millivolts, fs = get_toy_ecg()
    stored = np.rint(millivolts * GAIN + BASELINE)
    lead = Channel(stored, float(fs), "MLII", "mV", GAIN, BASELINE, limits=LIMITS)
    seconds, recording = len(stored) / fs, Recording((lead,))
    console.say(f"{seconds / 60:g} minutes of record 208 of the MIT-BIH Arrhythmia Database")
    archive, record, plot = _unused_names(folder, force)

    times = [time.perf_counter()]
    with console.progress("Compressing; a first run also compiles", None):
        for _ in range(2):
            data = compress(recording)
            times.append(time.perf_counter())
    restored = decompress(data)
    first, again, restoring = np.diff([*times, time.perf_counter()])

    with formats.atomic_file(archive, force=force) as file:
        file.write(data)
    formats.write(restored, record, force=force)
    pairs = metrics.paired(recording, restored)
    opened = Archive(data)
    errors = metrics.recording_errors(pairs, opened.header.target)
    report = compare.measure(opened, errors)
    title = f"MIT-BIH 208: {info.size_line(report)}"
    plots.save(plots.worst_windows(pairs, errors, title), plot, force)

    console.say()
    compare.show(report)
    console.say()
    console.say(
        f"Compressed in {again:.2f} s, {seconds / again:,.0f} times real time "
        f"({first:.1f} s the first time, with start-up); restored in {restoring:.3f} s"
    )
    console.say(f"Wrote {archive}, the restored record {record} and the plot {plot}")


def _unused_names(folder: Path, force: bool) -> list[Path]:
    """A second demo goes beside the first, unless it may overwrite it."""
    stems = ("ecg" if number == 1 else f"ecg-{number}" for number in count(1))
    stem = next(stem for stem in stems if force or not any(folder.glob(f"{stem}.*")))
    return [folder / f"{stem}{suffix}" for suffix in (".jspl", ".hea", ".png")]
