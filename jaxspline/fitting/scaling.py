"""From users' signals to the kernels' units and layout, and back.

The kernels see y with mean 0 and about unit size, x from 0 with a mean spacing of 1, and weights
of mean square 1. A fit does not depend on how y and the weights are scaled, so those scales carry
no gradient. Its steps do depend on the unit of x.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxspline.fitting.problem import Signals
from jaxspline.fitting.result import Fit, Status
from jaxspline.splines import givens, ordering
from jaxspline.splines.arrays import pick, reciprocal, row_numbers
from jaxspline.splines.linear import polynomials_of, squared_residuals, values_of
from jaxspline.splines.samples import Samples, first_samples
from jaxspline.splines.spline import Spline
from jaxspline.varpro import swings
from jaxspline.varpro.refinement import Candidate


class Troubles(NamedTuple):
    """Why there is nothing to search for in a signal. Of several, the last is reported."""

    flat: Bool[Array, " batch"]
    unsorted: Bool[Array, " batch"]
    too_short: Bool[Array, " batch"]
    negative_weight: Bool[Array, " batch"]
    not_finite: Bool[Array, " batch"]

    @property
    def ok(self) -> Bool[Array, " batch"]:
        """The signal gets a spline, if only a constant one."""
        return ~(self.unsorted | self.too_short | self.negative_weight | self.not_finite)

    @property
    def none(self) -> Bool[Array, " batch"]:
        return self.ok & ~self.flat

    def status(self, converged: Bool[Array, " batch"]) -> Int[Array, " batch"]:
        status = jnp.where(converged, int(Status.CONVERGED), int(Status.ITERATION_LIMIT))
        for name, trouble in zip(self._fields, self, strict=True):
            status = jnp.where(trouble, int(Status[name.upper()]), status)
        return status.astype(jnp.int32)


class Scaling(NamedTuple):
    """How to get users' units back.

    Attributes:
        offset: What was taken off y, and `size` what it was then divided by.
        weight: What the weights were divided by.
        x: The users' own x, and `spacing` its mean step.
        scatter: The share of the squared residual that no spline can remove, in the kernels' units.
        true_weights: The scaled weights before they were capped and squared, if they may be wide.
    """

    troubles: Troubles
    offset: Float[Array, "channels batch"]
    size: Float[Array, " batch"]
    weight: Float[Array, " batch"]
    x: Float[Array, "samples batch"] | None
    spacing: Float[Array, " batch"] | None
    scatter: Float[Array, "channels batch"]
    true_weights: Float[Array, "samples batch"] | None

    @property
    def unit(self) -> Float[Array, " batch"]:
        """A weighted residual of 1, in the users' units."""
        return self.size * self.weight

    def scaled_x(self, x: Float[Array, "rows batch"]) -> Float[Array, "rows batch"]:
        if self.x is None or self.spacing is None:
            return x
        return (x - self.x[:1]) / self.spacing[None]

    def users_knots(
        self, samples: Samples, knots: Float[Array, "knots batch"]
    ) -> Float[Array, "knots batch"]:
        """Measured from the next sample, so that a knot on a sample stays exactly on it."""
        if self.x is None or self.spacing is None:
            return knots
        index = first_samples(knots, samples.lengths, samples.x)
        index = jnp.minimum(index, samples.lengths[None] - 1)
        return pick(self.x, index) + (knots - samples.positions(index)) * self.spacing[None]


def normalise(
    signals: Signals, least_samples: Int[Array, " batch"] | int
) -> tuple[Samples, Scaling]:
    """Signals that cannot be fitted become zeros, which no kernel can trip over."""
    y, traits = jnp.moveaxis(signals.y, (0, 2), (2, 0)), signals.traits
    x = None if signals.x is None else signals.x.T
    dtype, rows = y.dtype, row_numbers(len(y))
    lengths = jnp.clip(signals.lengths, 0, len(y))
    counts = rows < lengths[None]
    finite = ordered = jnp.ones_like(lengths, bool)
    if signals.knots is not None:
        finite &= jnp.isfinite(signals.knots).all(axis=1)

    weights, negative = None, ~ordered
    if signals.weights is not None:
        weights = jnp.where(counts, signals.weights.T, 0)
        finite &= jnp.isfinite(weights).all(axis=0)
        negative = (weights < 0).any(axis=0)
        weights = jnp.where((finite & ~negative)[None], weights, 0)
    deviations = None
    if x is not None and traits.spacing == "any":
        ordered = (jnp.isfinite(x) | ~counts).all(axis=0)
        x = jnp.where(ordered[None], x, rows.astype(dtype))
        weights = counts.astype(dtype) if weights is None else weights
        x, y, weights, lengths, deviations = ordering.merged(x, y, weights, lengths)

    weight, count, true_weights = jnp.ones_like(y[0, 0]), lengths, None
    if weights is not None:
        counts, uncapped = weights != 0, weights
        count = jnp.sum(counts, axis=0, dtype=jnp.int32)
        weights = givens.capped(weights, least_samples) if traits.wide_weights else weights
        largest = lax.stop_gradient(jnp.max(weights, axis=0))
        shares = lax.stop_gradient(weights) * reciprocal(largest)[None]
        weight = largest * jnp.sqrt(
            jnp.sum(shares**2, axis=0) / jnp.maximum(count, 1).astype(dtype)
        )
        true_weights = uncapped * reciprocal(weight)[None] if traits.wide_weights else None
        weights = (weights * reciprocal(weight)[None]) ** 2

    # y is measured from its heaviest sample, and then from its mean, so the heavy keep most digits.
    first = y[0] if weights is None else pick(y, jnp.argmax(weights, axis=0).astype(jnp.int32))
    first, kept = lax.stop_gradient(first), counts[:, None]
    rises = jnp.where(kept, y - first[None], 0)
    ends = [None if end is None else end.T - first for end in signals.ends]
    size = jnp.max(jnp.abs(lax.stop_gradient(rises)), axis=(0, 1))
    for end in (lax.stop_gradient(end) for end in ends if end is not None):
        size = jnp.maximum(size, jnp.max(jnp.abs(end), axis=0))
        finite &= jnp.isfinite(end).all(axis=0)
    shares = reciprocal(count.astype(dtype))[None] * (1 if weights is None else weights)
    mean = jnp.sum(lax.stop_gradient(rises * shares[:, None]), axis=0)
    flat = size < jnp.finfo(dtype).tiny
    finite &= jnp.isfinite(mean).all(axis=0) & jnp.isfinite(size)

    short, lengths = count < least_samples, jnp.maximum(lengths, 2)
    spacing = None
    if x is not None:
        last = jnp.minimum(rows, lengths[None] - 1)
        x = pick(x, last)
        ordered &= short | jnp.isfinite(x[-1] - x[0])
        x = jnp.where((ordered & ~short)[None], x, last.astype(dtype))
        spacing = (x[-1] - x[0]) / (lengths - 1).astype(dtype)

    troubles = Troubles(flat, ~ordered, short, negative, ~finite)
    sound = troubles.ok[None]
    mean, size = jnp.where(sound, mean, 0), jnp.where(troubles.none, size, 1)
    offset, scatter = jnp.where(sound, first + mean, 0), jnp.zeros_like(mean)
    if deviations is not None:
        deviations = jnp.where(sound[None], deviations, 0) * reciprocal(size * weight)[None, None]
        scatter = jnp.sum(deviations**2, axis=0)
    scaling = Scaling(troubles, offset, size, weight, x, spacing, scatter, true_weights)
    y = jnp.where(kept & sound[None], rises - mean[None], 0) / size[None, None]
    ends = [None if end is None else jnp.where(sound, end - mean, 0) / size[None] for end in ends]
    x = None if x is None or traits.spacing == "even" else scaling.scaled_x(x)
    return Samples(y, lengths, x, weights, tuple(ends)), scaling


def users_fit(samples: Samples, scaling: Scaling, found: Candidate, check_swings: bool) -> Fit:
    """The fit in users' units, with the axes (batch, channels) first."""
    knots, coefficients = found.knots, found.coefficients
    if scaling.true_weights is not None:
        coefficients = givens.corrected(samples, scaling.true_weights, knots, coefficients)
    size, offset = scaling.size[None, None], scaling.offset[None]
    spline = Spline(scaling.users_knots(samples, knots), coefficients * size + offset)
    if knots.dtype == np.float32:
        # The error must be that of the numbers returned, and an offset costs them digits.
        coefficients += lax.stop_gradient((spline.coefficients - offset) / size - coefficients)
        if len(coefficients) >= len(knots):  # degree 1 or more
            rounded = jnp.where(knots < knots[-1:], scaling.scaled_x(spline.knots), knots)
            knots += lax.stop_gradient(jnp.minimum(rounded, knots[-1:]) - knots)
    polynomials = polynomials_of(knots, coefficients)
    fitted = values_of(samples, knots, polynomials)
    rss = real_rss(samples, scaling, fitted)
    overflows = ~jnp.isfinite(spline.coefficients).all(axis=(0, 1))
    troubles = scaling.troubles._replace(not_finite=scaling.troubles.not_finite | overflows)
    status = troubles.status(found.converged)
    if check_swings:
        swinging = swings.beyond(swings.limits_of(samples, fitted), knots, polynomials)
        status = jnp.where(troubles.none & swinging.any(axis=0), int(Status.SWINGS), status)

    def per_channel(values: Array) -> Array:
        return jnp.broadcast_to(values[:, None], rss.T.shape)

    def unless_failed(values: Array) -> Array:
        return jnp.where(jnp.broadcast_to(troubles.ok, values.shape), values, jnp.nan).T

    knots = jnp.broadcast_to(spline.knots[:, None], (len(knots), *rss.shape))
    return Fit(
        Spline(unless_failed(knots), unless_failed(spline.coefficients)),
        unless_failed(rss),
        per_channel(found.iterations),
        per_channel(status),
    )


def real_rss(samples: Samples, scaling: Scaling, fitted: Array) -> Array:
    """Each channel's squared residual in the users' units, with their own weights and samples."""
    rss = squared_residuals(samples, fitted)
    if scaling.true_weights is not None:
        # A pin's residual is mere rounding, which its weight would magnify in a derivative.
        true = jnp.sum((scaling.true_weights[:, None] * (samples.y - fitted)) ** 2, axis=0)
        rss = lax.stop_gradient(true) + (rss - lax.stop_gradient(rss))
    return (rss + scaling.scatter) * scaling.unit[None] * scaling.unit[None]
