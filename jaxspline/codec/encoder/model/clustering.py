"""Divisive clustering of whitened beats, by the Lagrangian of coding them.

A cluster is a probabilistic PCA: a mean, and the components that `costs` finds worth their bits.
Its cost is the squared error that those leave, plus λ times the bits of its templates, weights and
labels. Clusters are split in two while that lowers the sum, and then refined by Lloyd's algorithm.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxspline.codec.encoder import costs
from jaxspline.codec.encoder.costs import DISTORTION_LEVEL, LAGRANGE
from jaxspline.codec.encoder.model.subspace import Points, principal_axes
from jaxspline.codec.encoder.statistics import median, quantile

LEAST_BEATS = 24  # fewer never repaid a second cluster on PTB-XL or LUDB
_LEAST_MEMBERS = 3
_CAUTION = 1.5  # scales a cluster's own cost, as it saves less than a Gaussian model promises
_OUTLINE_BITS = 150  # a cluster's knots and scales
_LEAST_TO_SPLIT = 1.7  # times its own cost; under that, two means would cost more than the whole
_INLIERS = 0.85  # the share of the points that one of the two first splits keeps together
# Rounds of Lloyd's algorithm, by nearest mean and by least cost. From so many beats on, the quicker
# pair is used: on the half hours of DS1 it takes 5% off the encoder's time and adds no bytes.
_ROUNDS, _QUICK_ROUNDS, _MANY_BEATS = (2, 3), (3, 1), 1000
_MEDIAN_SAMPLE = 256


def cluster(beats: Float[np.ndarray, "beats leads terms"], most: int) -> Int[np.ndarray, " beats"]:
    """Labels from 0, the largest cluster first."""
    flat = beats.reshape(len(beats), -1)
    ones = np.ones(len(flat), np.float32)
    if len(beats) < LEAST_BEATS or not len(axes := principal_axes(flat, ones, most > 2)[1]):
        return np.zeros(len(beats), np.int64)
    return _labels((flat @ axes.T).astype(float), beats.shape[1], most)


class _Gaussian:
    """A cluster of `points` among `everyone`.

    Attributes:
        own_cost: That of its mean and outline.
        cost: That of all of it.
    """

    def __init__(self, points: Points, leads: int, everyone: int) -> None:
        count = len(points)
        self.mean = np.ones(count) @ points / count
        centred = points - self.mean
        variances, axes = np.linalg.eigh(centred.T @ centred / count)
        savings = costs.component_savings(variances, count, leads)
        self.variances, self.axes = variances[kept := savings > 0], axes[:, kept]
        self.label_cost = LAGRANGE * np.log2(everyone / count)
        bits = costs.template_bits(count * self.mean @ self.mean, leads) + _OUTLINE_BITS
        self.own_cost = _CAUTION * LAGRANGE * bits
        members_cost = count * (variances.sum() + self.label_cost) - savings[kept].sum()
        self.cost = members_cost + self.own_cost

    def costs(self, points: Points) -> Float[np.ndarray, " points"]:
        """Of coding each point as a member: a quadratic form, and what its weights take."""
        shrunk = self.axes * (1 - DISTORTION_LEVEL / self.variances)
        form, centred = np.eye(len(self.mean)) - shrunk @ self.axes.T, points - self.mean
        weights = DISTORTION_LEVEL * np.log(self.variances / DISTORTION_LEVEL).sum()
        return np.einsum("pd,pd->p", centred @ form, centred) + (weights + self.label_cost)


def _rounds(beats: int) -> tuple[int, int]:
    return _ROUNDS if beats < _MANY_BEATS else _QUICK_ROUNDS


def _labels(points: Points, leads: int, most: int) -> Int[np.ndarray, " points"]:
    count = len(points)
    waiting = [(points, _Gaussian(points, leads, count))]
    clusters: list[_Gaussian] = []
    while waiting:
        members, whole = waiting.pop(0)
        room = len(waiting) + len(clusters) + 2 <= most
        halves = _split(members, whole, leads, count) if room else []
        waiting += [(members[side], half) for side, half in halves]
        clusters += [] if halves else [whole]
    if len(clusters) == 1:
        return np.zeros(count, np.int64)
    for _ in range(_rounds(count)[1]):
        labels = np.argmin([each.costs(points) for each in clusters], axis=0)
        sizes = np.bincount(labels)
        kept = [k for k in np.argsort(-sizes) if sizes[k] >= min(_LEAST_MEMBERS, sizes.max())]
        clusters = [_Gaussian(points[labels == k], leads, count) for k in kept]
    labels = np.argmin([each.costs(points) for each in clusters], axis=0)
    return np.unique(labels, return_inverse=True)[1]


def _split(
    points: Points, whole: _Gaussian, leads: int, everyone: int
) -> list[tuple[Bool[np.ndarray, " points"], _Gaussian]]:
    """Two clusters that cost less than one, tried along the main axis and around the outliers."""
    best, least, tried = [], whole.cost, set()
    if not len(whole.variances) or whole.cost < _LEAST_TO_SPLIT * whole.own_cost:
        return []
    by_mean, by_cost = _rounds(everyone)
    centred = points - median(points[:: len(points) // _MEDIAN_SAMPLE + 1].T)
    along, radii = centred @ whole.axes[:, -1], np.einsum("pd,pd->p", centred, centred)
    for side in along > along.mean(), radii > quantile(radii, _INLIERS):
        for attempt in range(by_mean + by_cost):
            count = np.count_nonzero(side)
            if min(count, len(side) - count) < _LEAST_MEMBERS:
                break
            if attempt < by_mean:
                here, there = side @ points / count, ~side @ points / (len(side) - count)
                side = points @ (here - there) > (here + there) @ (here - there) / 2
                continue
            if (key := (side ^ side[0]).tobytes()) in tried:
                break  # the last round moved no point, or both starts have led to the same split
            tried.add(key)
            one, other = (_Gaussian(points[half], leads, everyone) for half in (side, ~side))
            if one.cost + other.cost < least:
                best, least = [(side, one), (~side, other)], one.cost + other.cost
            if attempt < by_mean + by_cost - 1:
                side = one.costs(points) < other.costs(points)
    return best
