"""Quantised coefficients through the adaptive model: each kind with its own guides.

Every function works in place on `values`. Those of a trellis-coded sequence count half steps.
"""

import numpy as np
from cython.cimports.libc.math import sqrt
from jaxtyping import Float, Int

from jaxspline.codec.bitstream.integers import IntegerModel
from jaxspline.codec.bitstream.range_coder import RangeCoder

_ANY = 2**63 - 2  # a bound that no field reaches

# Contexts: values without a trellis, and indices in its even and its odd states.
_SHAPES = (2, False), (2, False), (2, True)
# The first weights of each kind: where learning took them on MIT-BIH, PTB-XL and LUDB records.
_WEIGHTS = {
    "bands": (0.08, 0.25, 0.22, 0.16, 0.065, 0.14, 0.085),
    "series": (0.6, 0.02, 0.02, 0.08, 0.05, 0.15, 0.05),
    "mean": (0.045, 0.03, 0.35, 0.2, 0.06, 0.04, 0.008),
    "components": (0.04, 0.05, 0.2, 0.18, 0.05, 0.04, 0.008),
}


def model_of(coder: RangeCoder, kind: str) -> IntegerModel:
    """A fresh model for "bands", "series", "mean" or "components"."""
    contexts = _SHAPES if kind in ("bands", "series") else _SHAPES[:1]  # templates take no trellis
    model = IntegerModel(coder, contexts, _WEIGHTS[kind])
    model.reset()
    return model


def code_series(
    model: IntegerModel,
    values: Int[np.ndarray, " values"],
    priors: Float[np.ndarray, " values"],
    trellis: bool,
) -> None:
    """Values whose expected magnitudes are known beforehand."""
    if len(values):
        guides = np.empty((3, len(values)))
        for i in range(len(values)):
            guides[0, i] = guides[1, i] = guides[2, i] = priors[i]
        model.code_guided(values, guides, trellis, 0)


def code_bands(
    model: IntegerModel,
    values: Int[np.ndarray, " samples"],
    edges: Int[np.ndarray, " bands+1"],
    means: Float[np.ndarray, " bands"],
    trellis: Int[np.ndarray, " bands"],
    activity: Float[np.ndarray, " samples"],
    guides: Float[np.ndarray, "3 samples"],
) -> None:
    """A lead's wavelet bands, coarsest first. A band whose mean magnitude is 0 is skipped.

    A coefficient's guides are its parents in the band before, and the `activity` of the earlier
    leads at its place. This lead's magnitudes are then added to that. `guides` is work space.
    """
    for band in range(len(means)):
        start, stop, mean = edges[band], edges[band + 1], means[band]
        if mean == 0:
            continue
        for i in range(stop - start):
            guides[0, i] = guides[1, i] = guides[2, i] = mean
        if band > 1 and means[band - 1] > 0:
            _parents(values[edges[band - 1] : start], mean, guides[1, : stop - start])
        _siblings(activity[start:stop], mean, guides[2])
        signs = 9 * min(len(means) - 1 - band, 4)
        model.code_guided(values[start:stop], guides, trellis[band] > 0, signs)
        unit = 0.5 if trellis[band] else 1.0
        for i in range(start, stop):
            activity[i] = 0.75 * activity[i] + abs(values[i] * unit)


def _parents(
    parents: Int[np.ndarray, " parents"], mean: float, guide: Float[np.ndarray, " children"]
) -> None:
    """The magnitudes of each child's three nearest parents, scaled to about `mean`."""
    total, last = 0.0, len(parents) - 1
    for j in range(last + 1):
        total += abs(parents[j] * 1.0)
    scale = mean * (last + 1) / (8 * max(total, 1.0))
    own = right = abs(parents[0] * 1.0)
    left = own
    for j in range((len(guide) + 1) >> 1):
        if j <= last:
            left, own, right = own, right, abs(parents[min(j + 1, last)] * 1.0)
        guide[2 * j] = (4.0 * own + (3 * left + right)) * scale
        if 2 * j + 1 < len(guide):
            guide[2 * j + 1] = (4.0 * own + (left + 3 * right)) * scale


def _siblings(
    activity: Float[np.ndarray, " band"], mean: float, guide: Float[np.ndarray, " at_least_band"]
) -> None:
    """The smoothed activity, scaled to about `mean`. Without any, the guide stays as it is."""
    total, last = 0.0, len(activity) - 1
    for i in range(last + 1):
        total += activity[i]
    if total > 0:
        scale = mean * (last + 1) / (4 * total)
        for i in range(1, last):
            guide[i] = (activity[i - 1] + 2 * activity[i] + activity[i + 1]) * scale
        guide[0] = (activity[0] + 2 * activity[0] + activity[min(1, last)]) * scale
        guide[last] = (activity[max(last - 1, 0)] + 2 * activity[last] + activity[last]) * scale


def code_templates(
    means: IntegerModel,
    components: IntegerModel,
    coordinates: Int[np.ndarray, "templates leads functions"],
    neighbours: Int[np.ndarray, "functions 2"],
) -> None:
    """A cluster's mean, then its components, which begin with the root of the mean's activity."""
    activity = np.empty(coordinates.shape[2])
    activity[:] = 0.0
    _code_template(means, coordinates[0], neighbours, activity, 64.0)
    for f in range(len(activity)):
        activity[f] = sqrt(activity[f])
    for k in range(1, len(coordinates)):
        _code_template(components, coordinates[k], neighbours, activity, 4.0)


def _code_template(
    model: IntegerModel,
    values: Int[np.ndarray, "rows functions"],
    neighbours: Int[np.ndarray, "functions 2"],
    activity: Float[np.ndarray, " functions"],
    first: float,
) -> None:
    """Rows of spline coefficients, coarse to fine. `first` is about the size of a row's first.

    A coefficient's guides are those of the two coarser knots beside its own, and the `activity` of
    the earlier rows, scaled by how this row has compared with them so far.
    """
    for row in range(len(values)):
        own, others = first, activity[0] + activity[1] + 0.25
        model.begin(first)
        for f in range(len(activity)):
            coarser = first
            if f >= 2:
                left, right = values[row, neighbours[f, 0]], values[row, neighbours[f, 1]]
                coarser = 0.75 * abs(left) + 0.25 * abs(right)
            earlier = activity[f] * own / others if activity[0] > 0 else coarser
            value = model.code(values[row, f], model.expect(0.25, coarser, earlier), 0, 0)
            values[row, f] = value
            model.observe(abs(value))
            own = 0.875 * own + (abs(value) + 0.0625)
            others = 0.875 * others + activity[f] + 0.0625
            activity[f] = 0.625 * activity[f] + 0.375 * (abs(value) + 0.015625)


def code_sparse(coder: RangeCoder, name: str, values: Int[np.ndarray, " length"]) -> int:
    """Integers of which most are 0, as the gaps between the others and their values.

    A sign is relative to the one before. The variants of the context are the count, a gap, a
    size, and from 3 on a change of sign after a gap of 0, 1 or more.
    """
    length, count = len(values), 0
    if coder.decoding:
        values[:] = 0
    else:
        for i in range(length):
            count += values[i] != 0
    sign, place = 1, 0
    for _ in range(coder.small(name, 0, count, 0, length)):
        gap = 0
        while not coder.decoding and not values[place + gap]:
            gap += 1
        gap = coder.small(name, 1, gap, 0, length - 1 - place)
        place += gap
        sign = -sign if coder.flag(name, 3 + min(gap, 2), values[place] * sign < 0) else sign
        values[place] = sign * (1 + abs(coder.small(name, 2, abs(values[place]) - 1, -_ANY, _ANY)))
        place += 1
    return 0
