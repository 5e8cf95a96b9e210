# cython: boundscheck=True, wraparound=True, infer_types=False, cdivision=False
"""Beat templates: for each cluster, a mean beat and principal components on one set of knots."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxspline.codec.bitstream import beats, rhythm, sequences, series, splines
from jaxspline.codec.bitstream.fields import Reader, Writer, damaged
from jaxspline.codec.bitstream.range_coder import RangeCoder
from jaxspline.codec.bitstream.rhythm import Rhythm
from jaxspline.codec.bitstream.scales import size_of

MOST_CLUSTERS = 16
MOST_TEMPLATES = 32
MOST_KNOTS = 63
LEAST_LEVELS = 2
LEAST_WIDTH, MOST_WIDTH = 8, 2**13
MOST_VALUES = 2**24  # of all templates at all their samples
GAINS_PER_OCTAVE, MOST_GAIN = 8, 512
SCALES_PER_OCTAVE, MOST_SCALE = 4, 256


class Cluster(NamedTuple):
    """Each of its beats is the first template plus a weighted sum of the others.

    Attributes:
        knots: The free knots, which `levels` of a `splines.Basis` order and refine.
        coordinates: In the orthonormal basis of those levels.
        scales: The code of each template's quantisation step.
        spectra: Of the weights of each template but the first.
    """

    knots: tuple[int, ...]
    levels: int
    coordinates: Int[np.ndarray, "templates leads functions"]
    scales: Int[np.ndarray, " templates"]
    spectra: series.Spectra


class Templates(NamedTuple):
    """The clusters of beats of `width` samples. `gains` are the codes of each lead's unit."""

    width: int
    gains: Int[np.ndarray, " leads"]
    rhythm: Rhythm
    clusters: list[Cluster]

    def curves(self, cluster: int) -> Float[np.ndarray, "templates leads width"]:
        """One cluster's templates at their samples."""
        knots, levels, coordinates, scales, _ = self.clusters[cluster]
        gains = [size_of(gain, GAINS_PER_OCTAVE) for gain in self.gains.tolist()]
        units = [size_of(code, SCALES_PER_OCTAVE) * g for code in scales.tolist() for g in gains]
        rows = coordinates.reshape(-1, coordinates.shape[2])
        curves = basis_of(knots, self.width, levels).curves(rows, np.array(units))
        return curves.reshape(len(scales), len(gains), -1)


@lru_cache(maxsize=16)  # the encoder asks when it quantises, when it writes and when it verifies
def basis_of(knots: tuple[int, ...], width: int, levels: int) -> splines.Basis:
    return splines.Basis(knots, width, levels)


def render(
    total: Float[np.ndarray, "leads length"],
    curves: Sequence[Float[np.ndarray, "templates leads width"] | None],
    weights: Sequence[Float[np.ndarray, "components members"]],
    places: Int[np.ndarray, " beats"],
    clusters: Int[np.ndarray, " beats"],
    start: int,
    stop: int,
) -> None:
    """Set `start` to `stop` to the sum of the beats, given each cluster's templates and weights.

    A cluster that has no beat there needs no templates.
    """
    if not (given := [each for each in curves if each is not None]):
        total[:, start:stop] = 0
        return
    table, firsts = np.empty((len(places), max(map(len, given)))), [0]
    for cluster, (own, rows) in enumerate(zip(curves, weights, strict=True)):
        firsts.append(firsts[-1] + (0 if own is None else len(own)))
        if own is not None:
            beats.spread_weights(rows, cluster, clusters, table)
    stacked = given[0] if len(given) == 1 else np.concatenate(given)
    beats.overlap_add(total, stacked, np.array(firsts), clusters, table, places, start, stop)


def write(writer: Writer, templates: Templates) -> None:
    writer.number(templates.width)
    writer.small(len(templates.clusters) - 1, "clusters")
    for gain in templates.gains.tolist():
        writer.small(gain - 16, "gain")
    rhythm.write(writer, templates.rhythm)
    for cluster in templates.clusters:
        write_knots(writer, cluster.knots)
        writer.small(splines.MOST_LEVELS - cluster.levels, "levels")
        writer.small(len(cluster.scales) - 1, "components")
        for previous, scale in pairwise([0, *cluster.scales.tolist()]):
            writer.small(scale - previous, "scale")
        series.write(writer, cluster.spectra, "weights")
    _code_coordinates(writer.coder, templates)


def read(reader: Reader, leads: int) -> Templates:
    width = reader.number(LEAST_WIDTH, MOST_WIDTH)
    count = 1 + reader.small("clusters", 0, MOST_CLUSTERS - 1)
    gains = np.array([16 + reader.small("gain", -MOST_GAIN, MOST_GAIN) for _ in range(leads)])
    templates, room = Templates(width, gains, rhythm.read(reader, count), []), MOST_VALUES
    for _ in range(count):
        knots, levels, scales = read_outline(reader, width)
        if (room := room - len(scales) * leads * width) < 0:
            raise damaged("its templates are too large")
        functions = len(basis_of(knots, width, levels).neighbours)
        coordinates = np.empty((len(scales), leads, functions), np.int64)
        spectra = series.read(reader, len(scales) - 1, "weights")
        templates.clusters.append(Cluster(knots, levels, coordinates, scales, spectra))
    _code_coordinates(reader.coder, templates)
    return templates


def write_knots(writer: Writer, knots: tuple[int, ...]) -> None:
    writer.small(len(knots), "knots")
    for left, right in pairwise([0, *knots]):
        writer.small(bits := (right - left).bit_length() - 1, "gap")
        writer.field(right - left, bits)


def read_outline(
    reader: Reader, width: int
) -> tuple[tuple[int, ...], int, Int[np.ndarray, " templates"]]:
    """A cluster's free knots, its levels, and its templates' scales."""
    knots = [0]
    for _ in range(reader.small("knots", 0, MOST_KNOTS)):
        bits = reader.small("gap", 0, width.bit_length())
        knots.append(knots[-1] + (1 << bits | reader.field(bits)))
    if knots[-1] > width:
        raise damaged("a knot lies outside its beat")
    levels = splines.MOST_LEVELS - reader.small("levels", 0, splines.MOST_LEVELS - LEAST_LEVELS)
    scales = [0]
    for _ in range(1 + reader.small("components", 0, MOST_TEMPLATES - 1)):
        last = scales[-1]
        scales.append(last + reader.small("scale", -MOST_SCALE - last, MOST_SCALE - last))
    return tuple(knots[1:]), levels, np.array(scales[1:])


def _code_coordinates(coder: RangeCoder, templates: Templates) -> None:
    """Write every cluster's coordinates, or read them in place."""
    means, components = sequences.model_of(coder, "mean"), sequences.model_of(coder, "components")
    for knots, levels, coordinates, _, _ in templates.clusters:
        neighbours = basis_of(knots, templates.width, levels).neighbours
        sequences.code_templates(means, components, coordinates, neighbours)
