# cython: boundscheck=True, wraparound=True, infer_types=False, cdivision=False
"""What the blocks of a group share: the leads' units, the hum and the templates."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxspline.codec.bitstream import combination, hum, oscillator, rhythm, templates
from jaxspline.codec.bitstream.beats import clusters_within, count_members
from jaxspline.codec.bitstream.combination import Combination
from jaxspline.codec.bitstream.fields import Reader, Writer
from jaxspline.codec.bitstream.series import Series
from jaxspline.codec.bitstream.storage import Scaling

MOST_EXPONENT, MOST_CENTRE = 1100, 2**52


class LossyLead(NamedTuple):
    """A lead that is a prediction plus a wavelet residual.

    Attributes:
        row: Its place among the block's channels.
        combination: Predicts it from the lossy leads before it. Without one, the lead is
            *independent*, and the hum and the beats predict it.
    """

    row: int
    scaling: Scaling
    combination: Combination | None = None


class Beats(NamedTuple):
    """A block's part of the model: its beats, and the quantised weights and hum envelopes."""

    places: Int[np.ndarray, " beats"]
    clusters: Int[np.ndarray, " beats"]
    series: Series


@dataclass(frozen=True)
class Model:
    """The channels that are not among `leads` are coded sample by sample."""

    leads: list[LossyLead]
    lines: list[hum.Line] = field(default_factory=list)
    templates: "templates.Templates | None" = None

    @cached_property
    def independent(self) -> int:
        return sum(lead.combination is None for lead in self.leads)

    @cached_property
    def _curves(self) -> dict[int, Float[np.ndarray, "templates leads width"]]:
        return {}

    def order(self, channels: int) -> list[int]:
        """A block's rows in coding order: the lossy leads, then the other channels."""
        rows = [lead.row for lead in self.leads]
        return rows + [row for row in range(channels) if row not in rows]

    def series(self, clusters: Int[np.ndarray, " beats"], length: int) -> Series:
        """The series of a block: each line's envelopes, then each cluster's weights."""
        spectra = [line.spectra for line in self.lines]
        lengths = [oscillator.knot_count(length, line.spacing) for line in self.lines]
        if self.templates:
            spectra += [cluster.spectra for cluster in self.templates.clusters]
            lengths += count_members(clusters, len(self.templates.clusters))
        return Series(spectra, lengths)

    def render(
        self, beats: Beats, length: int, start: int, stop: int
    ) -> Float[np.ndarray, "independent length"]:
        """The prediction of each independent lead, of which `start` to `stop` is computed."""
        signals, total = beats.series.signals(), np.empty((self.independent, length))
        if self.templates:
            near = clusters_within(beats.clusters, beats.places, self.templates.width, start, stop)
            for cluster in near - self._curves.keys():
                self._curves[cluster] = self.templates.curves(cluster)
            curves = [self._curves.get(k) for k in range(len(self.templates.clusters))]
            weights = signals[len(self.lines) :]
            templates.render(total, curves, weights, beats.places, beats.clusters, start, stop)
        else:
            total[:, start:stop] = 0
        for line, rows in zip(self.lines, signals, strict=False):
            hum.add(total, line, rows.reshape(-1, 2, rows.shape[1]), start, stop)
        return total


def write(writer: Writer, model: Model, channels: int) -> None:
    rows = {lead.row for lead in model.leads}
    for row in range(channels):
        writer.flag(row in rows, "lossy")
    for position, lead in enumerate(model.leads):
        writer.small(lead.scaling.exponent - _previous(model.leads[:position]), "exponent")
        writer.small(lead.scaling.centre, "centre")
        writer.flag(lead.combination is not None, "derived")
        if lead.combination:
            combination.write(writer, lead.combination)
    if model.independent:
        hum.write(writer, model.lines, model.independent)
        writer.flag(model.templates is not None, "templates")
        if model.templates:
            templates.write(writer, model.templates)


def read(reader: Reader, channels: int) -> Model:
    leads: list[LossyLead] = []
    for position, row in enumerate([row for row in range(channels) if reader.flag("lossy")]):
        near = _previous(leads)
        exponent = near + reader.small("exponent", -MOST_EXPONENT - near, MOST_EXPONENT - near)
        scaling = Scaling(exponent, reader.small("centre", -MOST_CENTRE, MOST_CENTRE))
        derived = combination.read(reader, position) if reader.flag("derived") else None
        leads.append(LossyLead(row, scaling, derived))
    if not (independent := sum(lead.combination is None for lead in leads)):
        return Model(leads)
    lines = hum.read(reader, independent)
    return Model(
        leads, lines, templates.read(reader, independent) if reader.flag("templates") else None
    )


def _previous(leads: list[LossyLead]) -> int:
    return leads[-1].scaling.exponent if leads else 0


def write_beats(writer: Writer, model: Model, beats: Beats) -> None:
    if model.templates:
        rhythm.write_beats(writer, model.templates.rhythm, beats.places, beats.clusters)
    beats.series.code(writer.coder)


def read_beats(reader: Reader, model: Model, length: int) -> Beats:
    places = clusters = np.zeros(0, np.int64)
    if model.templates:
        width = model.templates.width
        places, clusters = rhythm.read_beats(reader, model.templates.rhythm, length, width)
    (series := model.series(clusters, length)).code(reader.coder)
    return Beats(places, clusters, series)
