"""Version 1's hum and beats, which every block holds for itself."""

import math
from collections.abc import Iterable
from itertools import accumulate, pairwise

import numpy as np
from jaxtyping import Float, Int

from jaxspline.codec.bitstream import beats, oscillator, rhythm, splines, templates, wavelet
from jaxspline.codec.bitstream.fields import Reader, damaged
from jaxspline.codec.bitstream.integers import HALF_STEP
from jaxspline.codec.bitstream.scales import size_of, sizes_of
from jaxspline.codec.bitstream.v1.orthonormal import orthonormal
from jaxspline.codec.bitstream.v1.sequences import ABSENT, MEAN_CODES, Stream, guide

Values = Int[np.ndarray, " values"]
_Cluster = tuple[
    Float[np.ndarray, "templates leads width"], Float[np.ndarray, "components members"]
]

_MOST_COEFFICIENT = 2**29


def read(reader: Reader, leads: int, length: int) -> Float[np.ndarray, "leads length"]:
    """The sum of the beats and the hum in each lead that has them."""
    waves = []
    for _ in range(reader.small("lines", 0, 8)):
        frequency, spacing = reader.field(19), reader.number(16, length)
        hats, knots = oscillator.hat(frequency, spacing), oscillator.knot_count(length, spacing)
        for lead in range(leads):
            if reader.flag("hums"):
                scale = size_of(reader.small("hum scale", -256, 256), 4)
                waves.append((lead, _series(reader, "hum", 2, knots) * scale, hats, frequency))
    total = _beats(reader, leads, length) if reader.flag("beats") else np.zeros((leads, length))
    for lead, envelopes, hats, frequency in waves:
        oscillator.add_wave(total[lead], envelopes, hats, frequency)
    return total


def _series(
    reader: Reader, name: str, count: int, length: int
) -> Float[np.ndarray, "count length"]:
    priors, dense = np.zeros((count, length)), np.zeros((count, length), bool)
    depths, code, (low, high) = np.zeros(count, np.int64), 0, MEAN_CODES
    for row in range(count):
        depths[row] = depth = reader.small((name, "depth"), 0, wavelet.greatest_depth(length))
        for band, (start, stop) in enumerate(pairwise(wavelet.band_edges(length, depth).tolist())):
            if reader.flag((name, "used")):
                code += reader.small((name, "size", min(band, 2)), low - code, high - code)
                priors[row, start:stop] = size_of(code, 2)
                dense[row, start:stop] = reader.flag(("dense", code > -3))
    coefficients = np.zeros((count, length))
    for trellis in False, True:
        if len(prior := priors[chosen := (priors > 0) & (dense == trellis)]):
            values = Stream(reader, name).read(len(prior), prior=prior, trellis=trellis)
            coefficients[chosen] = values * (HALF_STEP if trellis else 1.0)
    return wavelet.inverse(coefficients, depths)


def _beats(reader: Reader, leads: int, length: int) -> Float[np.ndarray, "leads length"]:
    width = reader.number(templates.LEAST_WIDTH, min(templates.MOST_WIDTH, length))
    count = reader.number(2, min(rhythm.MOST_BEATS, rhythm.MOST_OVERLAP * length // width))
    n_clusters = reader.number(1, min(templates.MOST_CLUSTERS, length // width))
    gains = sizes_of(np.array([16 + reader.small("gain", -512, 512) for _ in range(leads)]), 8)
    beats.code_clusters(reader.coder, clusters := np.zeros(count, np.int64), n_clusters)
    places = _places(reader, clusters, n_clusters, rhythm.last_place(length, width))
    counts = beats.count_members(clusters, n_clusters)
    if not all(counts):
        raise damaged("a cluster has no beats")
    parts = (_cluster(reader, width, gains, members) for members in counts)
    return _render(parts, places, clusters, length)


def _cluster(
    reader: Reader, width: int, gains: Float[np.ndarray, " leads"], members: int
) -> _Cluster:
    curves = _curves(reader, width, len(gains)) * gains[:, None]
    return curves, _series(reader, "weights", len(curves) - 1, members)


def _render(
    parts: Iterable[_Cluster], places: Values, clusters: Values, length: int
) -> Float[np.ndarray, "leads length"]:
    """The sum of all beats. This version limits their size, but not that of the templates.

    So a cluster with more templates than beats is kept as its beats, each a cluster of its own.
    """
    curves: list[Float[np.ndarray, "templates leads width"]] = []
    weights, labels = [], np.empty_like(clusters)
    for cluster, (own, rows) in enumerate(parts):
        members = np.flatnonzero(clusters == cluster)
        if len(own) <= len(members):
            labels[members] = len(curves)
            curves.append(own)
            weights.append(rows)
        else:
            labels[members] = len(curves) + np.arange(len(members))
            curves += [sum(map(np.multiply, column, own[1:]), own[:1]) for column in rows.T]
            weights += [np.zeros((0, 1))] * len(members)
    total = np.empty((curves[0].shape[1], length))
    templates.render(total, curves, weights, places, labels, 0, length)
    return total


def _places(reader: Reader, clusters: Values, n_clusters: int, last_place: int) -> Values:
    last = last_place // (tick := reader.number(1, last_place))
    first, usual = reader.number(0, last), reader.number(0, last)
    shifts, spreads = np.zeros((2, 2, n_clusters), np.int64)
    if n_clusters > 1:
        shifts.flat[:] = [reader.small("shift", -4 * last, 4 * last) for _ in range(shifts.size)]
    reach, taps = 0, np.zeros(rhythm.ORDER, np.int64)
    if len(clusters) > 24:
        reach = reader.number(0, 16 * last)
        taps[:] = [reader.small("tap", -64, 64) for _ in taps]
    if n_clusters > 1:
        spreads.flat[:] = [reader.small("spread", 0, 24) for _ in range(spreads.size)]
    sizes = rhythm.by_cluster(1 << spreads, clusters)
    errors = Stream(reader, "rhythm").read(len(sizes), sizes * (len(sizes) / int(sizes.sum())))
    predictor = rhythm.Rhythm(tick, usual, shifts, reach, taps, spreads)
    return rhythm.places_of(predictor, first, errors, clusters, last)


def _curves(reader: Reader, width: int, leads: int) -> Float[np.ndarray, "templates leads width"]:
    knots, levels, scales = templates.read_outline(reader, width)
    hierarchy = splines.Basis(knots, width, levels)
    first, second, *later = (list(hierarchy.knots[a:b]) for a, b in pairwise(hierarchy.ends))
    tiers = [[0, 0, *sorted(first + second)], *filter(None, later)]
    spans = [slice(*span) for span in pairwise(accumulate(map(len, tiers), initial=0))]
    coefficients = np.zeros((len(scales), leads, spans[-1].stop), np.int64)
    for name, rows in [("first", coefficients[:1]), ("others", coefficients[1:])][: len(scales)]:
        stream = Stream(reader, name)
        for tier, span in enumerate(spans):
            part, parent, sibling = rows[..., span], ABSENT, ABSENT
            if tier:
                above = np.abs(rows[..., spans[tier - 1]])
                right = np.searchsorted(tiers[tier - 1], tiers[tier])
                beside = above.take(right - 1, -1, mode="clip") + above.take(right, -1, mode="clip")
                parent = guide(beside.ravel(), part.size)
            if name == "others":
                roots = np.sqrt(4 * np.abs(coefficients[0, :, span])).astype(np.int64)
                sibling = guide(np.tile(roots.ravel(), len(rows)), part.size)
            part[:] = stream.read(part.size, parent, sibling).reshape(part.shape)
            if np.abs(part).max() > _MOST_COEFFICIENT:
                raise damaged("a template is too large")
    basis = orthonormal(hierarchy.values())
    # Whole numbers whose sums stay under 2**53 add up exactly in any order, as in a fast product.
    # So the coefficients' bits from the 24th up, which are seldom set, get a product of their own.
    flat = coefficients.reshape(-1, len(basis)).astype(np.float64)
    whole = (low := np.fmod(flat, 2.0**24)) @ basis
    if (high := flat - low).any():
        whole += high @ basis
    units = sizes_of(scales, 4) / math.pow(2, 20)
    return (whole + 0.0).reshape(len(scales), leads, width) * units[:, None, None]
