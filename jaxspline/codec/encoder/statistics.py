"""Estimates of location and scale."""

import math

import numpy as np
from jaxtyping import Float

from jaxspline.codec.blocks import ErrorSums

_SAMPLE = 256  # values whose median stands for that of all, at most
_GAUSSIAN_MEDIAN = 0.6745  # of the magnitude, in standard deviations
_NORMAL_OCTAVES = 1000  # 2**k is a normal float64 up to here


def quantile(values: Float[np.ndarray, "*rows values"], share: float) -> Float[np.ndarray, "*rows"]:
    """The value with this share of each row before it. `np.quantile` is slow on short rows."""
    return np.sort(values)[..., int(share * values.shape[-1])]


def median(values: Float[np.ndarray, "*rows values"]) -> Float[np.ndarray, "*rows"]:
    """The upper median of each row."""
    return quantile(values, 0.5)


def deviation_of(noise: Float[np.ndarray, "*rows values"]) -> Float[np.ndarray, "*rows"]:
    """The standard deviation of zero-mean noise by its median magnitude, which ignores peaks."""
    sample = noise[..., :: noise.shape[-1] // _SAMPLE + 1]
    return median(np.abs(sample)) / _GAUSSIAN_MEDIAN


def moments_of(samples: Float[np.ndarray, " samples"]) -> ErrorSums:
    """The count, mean and spread of the samples that are present."""
    if math.isnan(low := samples.min()):
        present = samples[samples == samples]
        return moments_of(present) if len(present) else ErrorSums()
    exponent = math.frexp(max(samples.max(), -low))[1] - 1
    normal = abs(exponent) <= _NORMAL_OCTAVES
    scaled = samples * 2.0**-exponent if normal else np.ldexp(samples, -exponent)
    first = float(scaled[0])
    scaled -= first
    scaled -= (shift := float(scaled.sum()) / len(scaled))
    return ErrorSums(len(scaled), first + shift, float(scaled @ scaled), scale=2.0**exponent)
