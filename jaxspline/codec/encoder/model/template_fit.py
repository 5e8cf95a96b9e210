"""Each cluster's mean beat and principal components, by Newton steps on the weighted residual.

Windows overlap, so a beat cannot just be cut from the signal. Its estimate is what the templates
made of it in the last round, plus M⁻¹ times its window's share of W·r (see `weighting`). The
templates are then the PCA of those estimates, whitened, in which errors count as they will cost.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxspline.codec.bitstream.beats import PHASES
from jaxspline.codec.encoder import costs
from jaxspline.codec.encoder.model import weighting, windows
from jaxspline.codec.encoder.model.alignment import Places, Window
from jaxspline.codec.encoder.model.subspace import principal_axes
from jaxspline.codec.encoder.model.weighting import Leads, Metric, Series
from jaxspline.codec.encoder.statistics import median

MOST_COMPONENTS = 8
# A component's cost is scaled by the first figure plus the second · leads / beats, counting at most
# so many leads. On few beats it mostly fits their noise, and the mixes of leads would save much of
# what it saves. Chosen for the fewest bytes on PTB-XL, LUDB and excerpts of DS1.
_LEAST_CAUTION, _CAUTION, _CAUTION_LEADS = 2, 8, 5
_ROUNDS_UP = 0.4  # added to a weight's magnitude, this tells about what it will be quantised to
_MOST_TICK_SECONDS, _MOST_MOVE_SECONDS = 1 / 50, 1 / 180
_LEAST_POWER = 1e-6  # of a mean beat's slope
_PADDING = 5  # as `windows.subtract` takes it


class Estimated(NamedTuple):
    """Each beat's estimate, whitened by the metric and in units of its steps.

    Attributes:
        misfits: How far from that the last templates were, as a sum of squares.
        tick: The places are multiples of this.
    """

    window: Window
    places: Places
    clusters: Int[np.ndarray, " beats"]
    metric: Metric
    whitened: Float[np.ndarray, "beats leads terms"]
    misfits: Float[np.ndarray, " beats"]
    tick: int = 1

    @property
    def members(self) -> list[Int[np.ndarray, " members"]]:
        return [np.flatnonzero(self.clusters == k) for k in range(self.clusters.max() + 1)]


class Fitted(NamedTuple):
    """Each cluster's templates before quantisation, and each member's weight of each.

    The templates are sine series in units of the steps. The first is the mean, with the weight 1.
    """

    beats: Estimated
    series: list[Float[np.ndarray, "templates leads terms"]]
    weights: list[Float[np.ndarray, "templates members"]]

    def curves(self, cluster: int) -> Float[np.ndarray, "templates leads width"]:
        series, sines = self.series[cluster], weighting.sines(self.beats.window.width)
        return (series.reshape(-1, len(sines)) @ sines).reshape(*series.shape[:2], -1)

    def taken_from(self, signal: Leads, first: int = 0) -> Leads:
        """The signal, which begins at the group's sample `first`, less the sum of the beats."""
        residual, steps = signal.copy(), self.beats.metric.steps.astype(np.float32)
        padded_width = self.beats.window.width + 2 * _PADDING
        for cluster, members in enumerate(self.beats.members):
            weights = self.weights[cluster]
            padded = np.zeros((len(weights), len(steps), padded_width), np.float32)
            padded[..., _PADDING:-_PADDING] = self.curves(cluster) * steps[:, None]
            beats = np.dot(weights.T, padded.reshape(len(weights), -1))
            places = self.beats.places[members] - first * PHASES
            windows.subtract(residual, beats.reshape(-1, *padded.shape[1:]), places)
        return residual


def estimate(
    window: Window, places: Places, metric: Metric, gradient: Series, last: Fitted | None
) -> Estimated:
    """The `last` round's beats after a Newton step along the series of their weighted residuals."""
    whitened = metric.newton_step(gradient)
    flat = whitened.reshape(len(places), -1)
    misfits = np.einsum("bd,bd->b", flat, flat)
    if last is None:
        return Estimated(window, places, np.zeros(len(places), np.int64), metric, whitened, misfits)
    rescaled = (last.beats.metric.steps / metric.steps).astype(np.float32)[:, None]
    for members, series, weights in zip(last.beats.members, last.series, last.weights, strict=True):
        templates = metric.whiten(series * rescaled).reshape(len(series), -1)
        flat[members] += np.dot(weights.T, templates)
    return Estimated(window, places, last.beats.clusters, metric, whitened, misfits)


def realign(beats: Estimated, final: bool) -> Estimated:
    """Move each beat by a Gauss–Newton step towards its cluster's mean m: by -⟨beat, m′⟩ / |m′|².

    The estimates follow by Taylor's series. The `final` places are rounded to a tick that changes a
    beat by about one step.
    """
    window, metric, labels = beats.window, beats.metric, beats.clusters
    flat, sizes = beats.whitened.reshape(len(labels), -1), np.bincount(labels)
    belongs = (labels == np.arange(len(sizes))[:, None]).astype(np.float32)
    means = belongs @ flat / sizes[:, None].astype(np.float32)
    means = metric.colour(means.reshape(-1, *beats.whitened.shape[1:]))
    first = weighting.slopes(means, window.width)
    both = metric.whiten(np.concatenate([first, weighting.slopes(first, window.width)]))
    slopes, derivatives = both[: len(sizes)].reshape(len(sizes), -1), both.reshape(len(both), -1)
    powers = np.einsum("cd,cd->c", slopes, slopes, dtype=float) + _LEAST_POWER
    along = (flat @ slopes.T)[np.arange(len(labels)), labels]
    shifts = ((np.bincount(labels, along) / sizes)[labels] - along) / powers[labels]
    sharpness = np.exp(sizes @ np.log(powers) / len(labels) / 2)
    coarsest = min(1 / sharpness, _MOST_TICK_SECONDS * window.fs)
    tick = max(round(PHASES * coarsest), 1) if final else 1
    reach = max(_MOST_MOVE_SECONDS * window.fs, 0.5)
    places = window.on_ticks(beats.places + shifts.clip(-reach, reach) * PHASES, tick)
    moves = ((places - beats.places) / PHASES).astype(np.float32)
    moved = np.concatenate([belongs * moves, belongs * (moves**2 / 2)]).T @ derivatives
    moved += flat
    return beats._replace(places=places, tick=tick, whitened=moved.reshape(beats.whitened.shape))


def fit(beats: Estimated, most: int, thorough: bool) -> Fitted:
    """Each cluster's mean, and up to `most` principal components that are worth their bits."""
    series, weights, leads = [], [], beats.whitened.shape[1]
    for members in beats.members:
        points = beats.whitened[members].reshape(len(members), -1)
        ones = np.ones((1, len(members)), np.float32)
        templates, own = ones @ points / len(members), ones
        if most:
            points -= templates
            # As in robust PCA, a beat that was last missed by over the median counts less.
            misfits = beats.misfits[members] + np.float32(costs.DISTORTION_LEVEL)
            trust = np.sqrt(np.minimum(1, median(misfits) / misfits))
            variances, axes = principal_axes(points, trust, thorough)
            caution = _LEAST_CAUTION + _CAUTION * min(leads, _CAUTION_LEADS) / len(members)
            savings = costs.component_savings(variances[:most], len(members), leads, caution)
            found = (axes := axes[:most][savings > 0]) @ points.T
            rounded = np.copysign(np.floor(np.abs(found) + np.float32(_ROUNDS_UP)), found)
            templates, own = np.concatenate([templates, axes]), np.concatenate([ones, rounded])
        series.append(beats.metric.colour(templates.reshape(len(templates), leads, -1)))
        weights.append(own)
    return Fitted(beats, series, weights)
