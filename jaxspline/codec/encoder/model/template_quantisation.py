"""From fitted templates to quantised ones: spline coordinates first, then each beat's weights.

The spline basis is orthonormal, so a template is transform-coded. An error in it recurs in every
beat, and its step is therefore the wavelet step over the norm of its weights. The weights are then
fitted anew by least squares, to the templates as the decoder will have them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxspline.codec.bitstream import rhythm, templates
from jaxspline.codec.bitstream.beats import PHASES
from jaxspline.codec.bitstream.scales import codes_of, sizes_of
from jaxspline.codec.bitstream.templates import SCALES_PER_OCTAVE, Cluster, Templates
from jaxspline.codec.encoder import quantiser
from jaxspline.codec.encoder.costs import LAGRANGE
from jaxspline.codec.encoder.model import spectra, weighting
from jaxspline.codec.encoder.model.intervals import fit_rhythm
from jaxspline.codec.encoder.model.knots import Knots
from jaxspline.codec.encoder.model.template_fit import Fitted

Weights = Float[np.ndarray, "components members"]

# The steps of a template's coordinates and of its weights, by their effect on the signal, relative
# to the wavelet step. Chosen for the fewest bytes on excerpts of DS1.
_TEMPLATE_STEP, _WEIGHT_STEP = 1.5, 1.0
LEVELS = 7  # of knots, at most; the eighth is hardly ever worth its bits
_COORDINATE_BITS, _ZERO_BITS = 10, 0.02  # about what they take at the finest levels
_MOST_COORDINATE, _MOST_GAIN = 2.0**40, 480  # well within the format's limits
_LEAST_NORM, _RIDGE = 1e-3, 1e-3  # a component that quantises to less is dropped


class BlockBeats(NamedTuple):
    """The beats that touch one block, with each cluster's weights in steps."""

    places: Int[np.ndarray, " beats"]
    clusters: Int[np.ndarray, " beats"]
    weights: list[Weights]


class _Quantised(NamedTuple):
    """A cluster's templates as in `Cluster`, and the weights that suit them, not yet rounded."""

    levels: int
    coordinates: Int[np.ndarray, "templates leads functions"]
    scales: Int[np.ndarray, " templates"]
    weights: Weights


def quantise(
    fitted: Fitted, knots: Sequence[Knots], spans: list[slice]
) -> tuple[Templates, list[BlockBeats]]:
    """The templates, and the beats of each block."""
    beats, steps = fitted.beats, fitted.beats.metric.steps
    width, labels = beats.window.width, beats.clusters
    gains = codes_of(steps, templates.GAINS_PER_OCTAVE).clip(-_MOST_GAIN, _MOST_GAIN)
    units = (sizes_of(gains, templates.GAINS_PER_OCTAVE) / steps).astype(np.float32)[:, None]
    touching = [_touching(beats.places, span, width, beats.tick) for span in spans]
    clusters, weights = [], []
    for label, members in enumerate(beats.members):
        whitened = (beats.whitened[members] / units).reshape(len(members), -1)
        found = _cluster(fitted, label, fitted.curves(label) / units, whitened, knots[label])
        ends = [members.searchsorted([own.start, own.stop]) for own, _ in touching]
        weights.append([found.weights[:, first:stop] for first, stop in ends])
        described, _ = spectra.describe([each[:, None] for each in weights[-1]])
        clusters.append(
            Cluster(knots[label], found.levels, found.coordinates, found.scales, described)
        )
    predictor = fit_rhythm(beats.places // beats.tick, labels, beats.tick)
    blocks = [
        BlockBeats(places, labels[own], [each[block] for each in weights])
        for block, (own, places) in enumerate(touching)
    ]
    return Templates(width, gains, predictor, clusters), blocks


def _touching(
    places: Int[np.ndarray, " beats"], span: slice, width: int, tick: int
) -> tuple[slice, Int[np.ndarray, " some"]]:
    """Which beats touch a block, and their places in it. Its ticks count from its own start."""
    own = (places - span.start * PHASES + tick // 2) // tick * tick
    length = span.stop - span.start
    first, stop = np.searchsorted(own, [0, rhythm.last_place(length, width) + 1])
    stop = min(stop, first + rhythm.most_beats(length, width))
    return slice(first, stop), own[first:stop]


def _cluster(
    fitted: Fitted,
    label: int,
    curves: Float[np.ndarray, "templates leads width"],
    beats: Float[np.ndarray, "members dimensions"],
    knots: Knots,
) -> _Quantised:
    (count, leads, width), metric = curves.shape, fitted.beats.metric
    factors = np.linalg.norm(fitted.weights[label], axis=1).astype(float) / _TEMPLATE_STEP
    mean_scale = codes_of(1 / factors[:1], SCALES_PER_OCTAVE)
    factors[:1] = 1 / sizes_of(mean_scale, SCALES_PER_OCTAVE)
    basis = templates.basis_of(knots, width, LEVELS)
    exact = basis.coordinates((curves * factors[:, None, None]).reshape(-1, width))
    levels, rows = _rounded(exact.clip(-_MOST_COORDINATE, _MOST_COORDINATE), basis.ends)
    series = basis.curves(rows, np.ones(len(rows))).astype(np.float32) @ weighting.sines(width).T
    whitened = metric.whiten(series.reshape(count, leads, -1)).reshape(count, -1).astype(float)
    norms = np.linalg.norm(whitened, axis=1)
    kept = np.flatnonzero((norms > _LEAST_NORM) | (np.arange(count) == 0))
    scales = np.append(mean_scale, codes_of(_WEIGHT_STEP / norms[kept[1:]], SCALES_PER_OCTAVE))
    scaled = whitened[kept] * sizes_of(scales, SCALES_PER_OCTAVE)[:, None]
    mean, others = scaled[0].astype(np.float32), scaled[1:]
    products = others.astype(np.float32) @ (beats - mean).T
    weights = np.linalg.solve(others @ others.T + _RIDGE * np.eye(len(others)), products)
    return _Quantised(levels, rows.reshape(count, leads, -1)[kept], scales, weights)


def _rounded(
    exact: Float[np.ndarray, "rows functions"], ends: list[int]
) -> tuple[int, Int[np.ndarray, "rows first"]]:
    """The levels of knots that are worth their bits, and the rounded coordinates on them."""
    whole = quantiser.quantise(exact.ravel(), None, False, LAGRANGE).reshape(exact.shape)
    bits = _COORDINATE_BITS * (whole != 0) + _ZERO_BITS
    saved = (exact**2 - (exact - whole) ** 2 - LAGRANGE * bits).sum(axis=0).cumsum()
    levels = max(range(templates.LEAST_LEVELS, len(ends)), key=lambda k: saved[ends[k] - 1])
    return levels, np.ascontiguousarray(whole[:, : ends[levels]])
