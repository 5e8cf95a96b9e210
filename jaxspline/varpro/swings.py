"""Finding where a spline leaves the range of its data, and which gaps let it.

The gap penalty yields to any large gain, and an outlier is one: close knots fit it, and the spline
can then swing far beyond it between two samples. So `refinement` raises the penalty on the gaps
around each swing.
"""

from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxspline.splines.arrays import pad_rows
from jaxspline.splines.linear import Projection, combine
from jaxspline.splines.moments import Source
from jaxspline.splines.projection import AnyProjection
from jaxspline.splines.samples import Samples
from jaxspline.varpro import penalty

Limits = Float[Array, "2 channels batch"]

# A swing leaves the data's range by a tenth of it. The rest allows for peaks between the points at
# which each polynomial piece is evaluated.
_MARGIN = 0.09
_POINTS = 17
# With this many samples in every nearby gap, an overshoot is the least-squares fit's own ripple.
# That of one outlier is about 0.6 / gap of its height, and so stays within the margin.
_WIDE_GAP = 8


def limits_of(samples: Samples, *others: Float[Array, "samples channels batch"]) -> Limits:
    """The least and the greatest value that is no swing, from y, the ends and other values at x."""
    counted = (samples.masses > 0)[:, None]
    values = samples.y, *others
    low = jnp.min(jnp.where(counted, reduce(jnp.minimum, values), jnp.inf), axis=0)
    high = jnp.max(jnp.where(counted, reduce(jnp.maximum, values), -jnp.inf), axis=0)
    for end in (end for end in samples.ends if end is not None):
        low, high = jnp.minimum(low, end), jnp.maximum(high, end)
    margin = _MARGIN * jnp.max(high - low, axis=0, keepdims=True)
    return lax.stop_gradient(jnp.stack([low - margin, high + margin]))


def beyond(
    limits: Limits,
    knots: Float[Array, "knots batch"],
    polynomials: Float[Array, "powers intervals channels batch"],
) -> Bool[Array, "intervals batch"]:
    """The knot intervals on which the spline, as `polynomials_of` gives it, passes the limits."""
    widths = jnp.diff(knots, axis=0)
    return _beyond(limits, polynomials, 0 * widths, 1 + 0 * widths) & (widths > 0)


def _beyond(
    limits: Limits,
    polynomials: Float[Array, "powers intervals channels batch"],
    start: Float[Array, "intervals batch"],
    width: Float[Array, "intervals batch"],
) -> Bool[Array, "intervals batch"]:
    shares = np.linspace(0, 1, _POINTS, dtype=start.dtype)[:, None, None]
    u = (start[None] + shares * width[None])[:, :, None]
    values = reduce(lambda value, term: value * u + term[None], polynomials[::-1], 0 * u)
    excess = jnp.maximum(limits[0][None, None] - values, values - limits[1][None, None])
    return jnp.max(excess, axis=(0, 2)) > 0


def blamed_gaps(
    source: Source, fit: AnyProjection, limits: Limits
) -> Bool[Array, "intervals batch"]:
    """The narrow gaps that share a B-spline with an interval on which the spline swings."""
    local = fit if isinstance(fit, Projection) else fit.first_channel
    sums, widths = local.moments, jnp.diff(fit.knots, axis=0)
    start, width = (fit.knots[:-1] - sums.origin) / sums.scale, widths / sums.scale
    swings = _beyond(limits, combine(local.basis, fit.coefficients), start, width) & (widths > 0)
    shifts = range(-fit.degree, fit.degree + 1)
    near = reduce(jnp.logical_or, (pad_rows(swings, k, -k) for k in shifts if abs(k) < len(swings)))
    return near & (widths > 0) & (penalty.gaps_in_samples(source, fit.knots) < _WIDE_GAP)
