"""Finding the leads that were computed from others, as III, aVR, aVL and aVF are from I and II.

A lead is derived if its regression on the earlier leads leaves a variance within a given slack.
The regressors are taken in order, since a recorder computes its leads from the first ones.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxspline.codec.bitstream.combination import MOST_FACTOR, Combination
from jaxspline.codec.encoder.regression import regression_on

ROUNDING = 0.35  # the variance, in stored steps, that rounding leaves in a computed lead
_SAMPLE = 512  # samples of each lead that are looked at, about
_LEAST_SAMPLES = 8  # for each lead; with fewer, a relation can be chance
_NEW_VARIANCE = 4  # times the slack; a lead that adds less to the earlier ones is itself derived
_MOST_PRECISION = 16
# Rounder factors are preferred while they leave at most this many times the least variance, plus
# this share of the slack.
_ROUND_GROWTH, _ROUND_SLACK = 1.1, 0.3


def covariance_of(
    leads: Sequence[Float[np.ndarray, " samples"]],
) -> Float[np.ndarray, "leads leads"] | None:
    """From a sample of the leads; None if that is too short to tell a relation from chance."""
    stride = len(leads[0]) // _SAMPLE | 1  # odd, so as to meet every phase of a resampling
    rows = np.array([lead[::stride] for lead in leads], float)
    if len(rows) < 2 or rows.shape[1] < _LEAST_SAMPLES * len(rows):
        return None
    rows -= rows.sum(axis=1, keepdims=True) / rows.shape[1]
    return rows @ rows.T / rows.shape[1]


def combination(covariance: Float[np.ndarray, "leads leads"], slack: float) -> Combination | None:
    """The last lead from the earliest leads that suffice, with the roundest factors that do."""
    regression = regression_on(covariance)
    for lead in range(len(covariance) - 1):
        new = regression.can_take(lead) and regression.variance(lead) > _NEW_VARIANCE * slack
        if new and regression.residual() > slack:
            regression.take(lead)
    if regression.residual() > slack:
        return None
    most = _ROUND_GROWTH * regression.residual() + _ROUND_SLACK * slack
    factors = np.empty(len(covariance) - 1, np.int64)
    for precision in range(_MOST_PRECISION + 1):
        regression.round(regression.taken, precision, MOST_FACTOR, factors)
        if regression.residual_of(factors, precision) <= most:
            return Combination(precision, tuple(factors.tolist()))
    return None
