# cython: boundscheck=True, wraparound=True, infer_types=False, cdivision=False
"""Spectral lines, such as mains hum: a fixed frequency under a slow envelope in each lead."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxspline.codec.bitstream import oscillator, series
from jaxspline.codec.bitstream.fields import Reader, Writer
from jaxspline.codec.bitstream.scales import size_of

MOST_LINES = 8
LEAST_SPACING, MOST_SPACING = 16, 2**16
SCALES_PER_OCTAVE, MOST_SCALE = 4, 256


class Line(NamedTuple):
    """One frequency, in 2**-20 turns a sample.

    Attributes:
        spacing: The samples between the knots of the envelopes.
        scales: For each lead that hums, the code of its envelopes' step.
        spectra: Of the envelopes of those leads: two rows each, for the cosine and the sine.
    """

    frequency: int
    spacing: int
    scales: dict[int, int]
    spectra: series.Spectra


def add(
    signal: Float[np.ndarray, "leads samples"],
    line: Line,
    envelopes: Float[np.ndarray, "humming 2 knots"],
    start: int,
    stop: int,
) -> None:
    """Add the line's samples from `start` to `stop` to the leads that hum, in place."""
    hats = oscillator.hat(line.frequency, line.spacing)
    for (lead, scale), pair in zip(line.scales.items(), envelopes, strict=True):
        scaled = pair * size_of(scale, SCALES_PER_OCTAVE)
        oscillator.add_wave(signal[lead, :stop], scaled, hats, line.frequency, start)


def write(writer: Writer, lines: list[Line], leads: int) -> None:
    writer.small(len(lines), "lines")
    for line in lines:
        writer.field(line.frequency, 19)
        writer.number(line.spacing)
        for lead in range(leads):
            writer.flag(lead in line.scales, "hums")
            if lead in line.scales:
                writer.small(line.scales[lead], "hum scale")
        series.write(writer, series.Spectra(*(each[::2] for each in line.spectra)), "hum")


def read(reader: Reader, leads: int) -> list[Line]:
    lines = []
    for _ in range(reader.small("lines", 0, MOST_LINES)):
        frequency, spacing = reader.field(19), reader.number(LEAST_SPACING, MOST_SPACING)
        scales = {
            lead: reader.small("hum scale", -MOST_SCALE, MOST_SCALE)
            for lead in range(leads)
            if reader.flag("hums")
        }
        spectra = (each.repeat(2, axis=0) for each in series.read(reader, len(scales), "hum"))
        lines.append(Line(frequency, spacing, scales, series.Spectra(*spectra)))
    return lines
