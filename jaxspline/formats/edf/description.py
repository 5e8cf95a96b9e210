"""Where an EDF or BDF file holds what its recording holds."""

from itertools import pairwise
from pathlib import Path
from typing import cast

import numpy as np

from jaxspline.formats.description import parts
from jaxspline.formats.description.parts import Column, Part
from jaxspline.formats.edf.header import read_header, sample_bytes
from jaxspline.formats.edf.read import edf_files
from jaxspline.formats.edf.records import RecordSamples
from jaxspline.formats.samples import read_bytes
from jaxspline.formats.wfdb.description import other_file
from jaxspline.recording import Recording


def describe_edf(path: Path, recording: Recording) -> dict[Path, dict]:
    """The file that `read_edf` has just read, and its annotation files.

    Annotation signals are zeros here, and their text goes into the patch.
    """
    header, (_, *others) = read_header(path), edf_files(path)
    found = parts.literal(read_bytes(path, 0, header.size).tobytes())
    if signals := [cast(RecordSamples, channel.samples) for channel in recording.channels]:
        found += _runs(signals, 8 * sample_bytes(header.kind))
    files = {path: found} | {other: other_file(other, recording) for other in others}
    return {each: parts.file(own) for each, own in files.items()}


def _runs(signals: list[RecordSamples], storage: int) -> list[Part]:
    """A part for each run of data records. Their samples are those of WFDB's formats 16 and 24."""
    records, edges = signals[0].records, {0, signals[0].records.count}
    for each in signals:
        if each.starts is not None:
            edges.update((np.flatnonzero(np.diff(each.starts) != each.count) + 1).tolist())

    def run(first: int, stop: int) -> Part:
        columns = [Column(None, 0, count) for count in records.counts]
        for index, each in enumerate(signals):
            start = 0 if each.starts is None else int(each.starts[first])
            columns[each.signal] = Column(index, start, each.count)
        return parts.samples([c for c in columns if c.count], stop - first, storage)

    return [run(*span) for span in pairwise(sorted(edges))]
