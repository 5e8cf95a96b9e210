"""A fit with a robust loss, as an MM-estimate: a resistant start, its scale, then an M-estimate.

The whole search runs by least squares on the samples that `outliers.cleaned` gives, so that no knot
is spent on an outlier. Its residuals give the scale. Newton steps then minimise the loss itself,
over the samples as they were given.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxspline.fitting.problem import Signals
from jaxspline.fitting.scaling import Scaling
from jaxspline.knots.removal import interior_count
from jaxspline.splines import losses, outliers
from jaxspline.splines.arrays import reciprocal, square_root
from jaxspline.splines.linear import fitted_values, squared_residuals
from jaxspline.splines.ordering import Observations
from jaxspline.splines.samples import Samples
from jaxspline.varpro.refinement import Candidate

# The estimated noise is a power of 2 ** (1 / this) times the signal's standard deviation. That
# makes it a discrete choice, so a fit's derivatives need not follow the search behind it.
_STEPS_PER_OCTAVE = 8
# Of the start's RMS error. The median residual is 0 where most of a signal is fitted exactly.
_LEAST_NOISE = 0.25


class Robust(NamedTuple):
    """The loss that was asked for, in the kernels' units. Its `scale` may be left to estimate."""

    kind: losses.Kind
    scale: Float[Array, "channels batch"] | None
    observations: Observations


def scaled(signals: Signals, scaling: Scaling) -> Robust:
    """The signals' loss. One that is constant but for its outliers stays so."""
    assert signals.loss is not None and scaling.observations is not None
    scale, searched = signals.loss_scale, scaling.troubles.none[None]
    if scale is not None:
        scale = scale.T * reciprocal(scaling.unit)[None]
        scale = jnp.maximum(jnp.where(searched, scale, 1), float(jnp.finfo(scale.dtype).eps))
    # The clean samples lie within ±2. A sample beyond this pulls no differently than one on it, but
    # would leave the loss no digits.
    far = float(jnp.finfo(scaling.size.dtype).eps) ** -0.25
    y = jnp.where(searched[None], jnp.clip(scaling.observations.y, -far, far), 0)
    return Robust(signals.loss, scale, scaling.observations._replace(y=y))


def relative_noise(
    samples: Samples, robust: Robust, found: Candidate
) -> Float[Array, "channels batch"]:
    """The noise by the median absolute residual, over the standard deviation of the signal."""
    samples, (_, _, observations), found = lax.stop_gradient((samples, robust, found))
    fitted, counted = fitted_values(samples, *found[:2]), observations.weights[:, None] > 0
    noise = outliers.median(jnp.abs(observations.residuals(fitted)), counted)
    count = _count(observations)
    # Residuals are smaller than the noise, by the share of the samples that the fit uses up.
    used = (2 * interior_count(found.knots) + found.degree + 1)[None]
    noise *= jnp.sqrt(count / jnp.maximum(count - used.astype(count.dtype), count / 4))
    least = _LEAST_NOISE * jnp.sqrt(squared_residuals(samples, fitted) / count)
    share = jnp.maximum(noise / outliers.NORMAL_MEDIAN, least) / _deviation(samples, count)
    octaves = jnp.log2(jnp.maximum(share, float(jnp.finfo(share.dtype).eps) ** 0.5))
    return jnp.exp2(jnp.round(_STEPS_PER_OCTAVE * octaves) / _STEPS_PER_OCTAVE)


def posed(
    samples: Samples, robust: Robust, noise: Float[Array, "channels batch"] | None
) -> tuple[Samples, Float[Array, "1 batch"]]:
    """The samples with their loss, at the `relative_noise`; and a factor for the gap penalty.

    Outliers add a constant to the loss, and under the logarithm that would strengthen the penalty.
    The factor is the share of the loss that noise alone would make up.
    """
    (kind, scale, observations), count = robust, _count(robust.observations)
    if scale is None:
        assert noise is not None
        scale = kind.tuning * noise * _deviation(samples, count)
    loss, usual = losses.Loss(kind, scale, observations), count * (scale / kind.tuning) ** 2
    usual = jnp.sum(usual, axis=0, keepdims=True)
    return samples._replace(loss=loss), usual / (usual + loss.value(samples.y)[None])


def _count(observations: Observations) -> Float[Array, "1 batch"]:
    counted = observations.weights > 0
    return jnp.maximum(jnp.sum(counted, axis=0, dtype=observations.y.dtype), 1)[None]


def _deviation(samples: Samples, count: Float[Array, "1 batch"]) -> Float[Array, "channels batch"]:
    """The RMS of the weighted distance from the mean, and never quite 0."""
    masses = samples.masses[:, None]
    mean = jnp.sum(masses * samples.y, axis=0) * reciprocal(jnp.sum(masses, axis=0))
    squares = jnp.sum(masses * (samples.y - mean[None]) ** 2, axis=0)
    return jnp.maximum(square_root(squares / count), float(jnp.finfo(count.dtype).eps))
