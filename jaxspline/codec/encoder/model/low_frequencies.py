"""The templates' slowest sine terms, refitted to all beats at once by weighted least squares.

Below a few hertz, overlapping windows and the baseline can stand in for each other, and Newton
steps beat by beat converge slowly. Those few terms are cheap to solve for, on the coarse wavelet
bands. A coefficient with the variance σ² around it has the weight θ / (θ + σ²), as in `weighting`.
"""

import numpy as np
from jaxtyping import Float, Int

from jaxspline.codec.bitstream import layout, wavelet
from jaxspline.codec.bitstream.beats import PHASES
from jaxspline.codec.encoder.costs import DISTORTION_LEVEL
from jaxspline.codec.encoder.model.template_fit import Fitted

_TERMS, _LEAST_WIDTH = 6, 24
_TEMPLATES = 4  # those with the most beats, where a cluster's k-th template counts 1 / k² of them
_POINTS = 9  # at least this many to a window
_MOST_WINDOWS = 1200  # of a longer signal, the middle is enough for so few unknowns
_RIDGE, _RELATIVE_RIDGE = 1e-3, 1e-5
_REACH = 3  # coefficients on either side that show the variance around one


def refit(fitted: Fitted, signal: Float[np.ndarray, "leads samples"]) -> Fitted:
    """The templates refitted to the signal. The beats' estimates move with them."""
    beats, window = fitted.beats, fitted.beats.window
    if window.width < _LEAST_WIDTH:
        return fitted
    members = beats.members
    templates = [(cluster, k) for cluster, own in enumerate(fitted.series) for k in range(len(own))]
    chosen = sorted(templates, key=lambda t: -len(members[t[0]]) / (t[1] + 1) ** 2)[:_TEMPLATES]
    weights = np.zeros((len(chosen), len(beats.places)), np.float32)
    for row, (cluster, k) in zip(weights, chosen, strict=True):
        row[members[cluster]] = fitted.weights[cluster][k]
    length = min(window.length, _MOST_WINDOWS * window.width)
    first = (window.length - length) // 2
    residual = fitted.taken_from(signal[:, first : first + length], first)
    depth = layout.wavelet_depth(length, layout.segment_length(window.fs))
    skipped = min(max((window.width // _POINTS).bit_length() - 1, 0), depth)
    count, places = -(-length >> skipped), beats.places - first * PHASES
    targets = wavelet.forward(residual, depth)[:, :count] / beats.metric.steps[:, None]
    trains = _pulse_trains(count, 1 << skipped, window.width, places, weights)
    design = wavelet.forward(trains, depth - skipped).astype(np.float32)
    edges = wavelet.band_edges(count, depth - skipped)
    solutions = _solve(design, targets.astype(np.float32), edges)
    changes = np.zeros((len(chosen), *fitted.series[0].shape[1:]), np.float32)
    changes[..., :_TERMS] = solutions.reshape(len(targets), -1, _TERMS).swapaxes(0, 1)
    series, whitened = [each.copy() for each in fitted.series], beats.whitened.copy()
    for change, (cluster, k) in zip(changes, chosen, strict=True):
        series[cluster][k] += change
    whitened[..., :_TERMS] += np.tensordot(weights.T, beats.metric.whiten(changes)[..., :_TERMS], 1)
    return fitted._replace(beats=beats._replace(whitened=whitened), series=series)


def _solve(
    design: Float[np.ndarray, "unknowns coefficients"],
    targets: Float[np.ndarray, "leads coefficients"],
    edges: Int[np.ndarray, " bands+1"],
) -> Float[np.ndarray, "leads unknowns"]:
    ridge = np.diag(_RIDGE + _RELATIVE_RIDGE * np.einsum("uc,uc->u", design, design).astype(float))
    places, lengths = np.arange(edges[-1]), np.diff(edges)
    first = np.maximum(places - _REACH, edges[:-1].repeat(lengths))
    stop = np.minimum(places + _REACH + 1, edges[1:].repeat(lengths))
    sums = np.zeros((len(targets), len(places) + 1))
    np.square(targets, dtype=float).cumsum(axis=1, out=sums[:, 1:])
    variances = np.maximum(sums.take(stop, 1) - sums.take(first, 1), 0) / (stop - first)
    weights = (DISTORTION_LEVEL / (DISTORTION_LEVEL + variances)).astype(np.float32)
    weighted = design * weights[:, None]
    return np.linalg.solve(weighted @ design.T + ridge, weighted @ targets[..., None])[..., 0]


def _pulse_trains(
    count: int,
    stride: int,
    width: int,
    places: Int[np.ndarray, " beats"],
    weights: Float[np.ndarray, "templates beats"],
) -> Float[np.ndarray, "templates*terms count"]:
    """Each term of each template laid down at every beat, as a wavelet approximation holds it."""
    opening = places / PHASES - width - 1
    points = np.ceil(opening / stride).astype(int)[:, None] + np.arange(width // stride + 2)
    phases = ((points * stride - opening[:, None]) / (width + 1)).astype(np.float32)
    inside = (phases < 1) & (points >= 0) & (points < count)
    beats, points, phases = inside.nonzero()[0], points[inside], phases[inside]
    terms = np.sin(np.outer(np.arange(1, _TERMS + 1, dtype=np.float32) * np.pi, phases))
    terms *= (2 * stride / (width + 1)) ** 0.5
    scales = weights[:, beats]
    return np.array(
        [np.bincount(points, scale * term, count) for scale in scales for term in terms]
    )
