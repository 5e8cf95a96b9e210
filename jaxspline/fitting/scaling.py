"""From users' signals to the kernels' units and layout, and back.

The kernels see y with mean 0 and about unit size, x from 0 with a mean spacing of 1, and weights
of mean square 1. A fit does not depend on how y and the weights are scaled, so those scales carry
no gradient. Its steps do depend on the unit of x.
"""

from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxspline.fitting.problem import Signals
from jaxspline.fitting.result import Fit, Status
from jaxspline.knots import fixed
from jaxspline.splines import constraints, givens, ordering, outliers, projection
from jaxspline.splines.arrays import pick, reciprocal, row_numbers, sort_rows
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
        observations: The samples as they were given, in the kernels' units, where they are needed.
        bounds, fixed_knots: The users' own, which a result takes without any rounding.
    """

    troubles: Troubles
    offset: Float[Array, "channels batch"]
    size: Float[Array, " batch"]
    weight: Float[Array, " batch"]
    x: Float[Array, "samples batch"] | None
    spacing: Float[Array, " batch"] | None
    scatter: Float[Array, "channels batch"]
    true_weights: Float[Array, "samples batch"] | None
    observations: ordering.Observations | None = None
    bounds: constraints.Pair = (None, None)
    fixed_knots: Float[Array, "fixed batch"] | None = None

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
        found = pick(self.x, index) + (knots - samples.positions(index)) * self.spacing[None]
        return fixed.with_values(fixed.held(samples.fixed_knots, knots), found, self.fixed_knots)


def normalise(
    signals: Signals, least_samples: Int[Array, " batch"] | int, observed: bool = False
) -> tuple[Samples, Scaling]:
    """Signals that cannot be fitted become zeros, which no kernel can trip over.

    For a robust loss, the samples are those without outliers. The scaling then has the
    observations, as it has if they are to be `observed`.
    """
    y, traits = jnp.moveaxis(signals.y, (0, 2), (2, 0)), signals.traits
    x = None if signals.x is None else signals.x.T
    dtype, rows = y.dtype, row_numbers(len(y))
    lengths = jnp.clip(signals.lengths, 0, len(y))
    counts = rows < lengths[None]
    finite = ordered = jnp.ones_like(lengths, bool)
    for knots in (each for each in (signals.knots, signals.fixed_knots) if each is not None):
        finite &= jnp.isfinite(knots).all(axis=1)

    weights, negative = None, ~ordered
    if signals.weights is not None:
        weights = jnp.where(counts, signals.weights.T, 0)
        finite &= jnp.isfinite(weights).all(axis=0)
        negative = (weights < 0).any(axis=0)
        weights = jnp.where((finite & ~negative)[None], weights, 0)
    unsorted = x is not None and traits.spacing == "any"
    if x is not None and unsorted:
        ordered = (jnp.isfinite(x) | ~counts).all(axis=0)
        x = jnp.where(ordered[None], x, rows.astype(dtype))
        weights = counts.astype(dtype) if weights is None else weights
        x, y, weights = ordering.in_order(x, y, weights, lengths)
    given = ordering.Observations(y, counts.astype(dtype) if weights is None else weights, None)
    if signals.loss is not None:
        places = jnp.broadcast_to(rows.astype(dtype), counts.shape) if x is None else x
        y = outliers.cleaned(jnp.where(counts, places, 0), y, given.weights != 0, lengths)
    deviations = None
    if x is not None and weights is not None and unsorted:
        x, y, weights, lengths, deviations, group = ordering.merged(x, y, weights, lengths)
        given = given._replace(group=group)

    rotated = traits.wide_weights and not signals.general  # Givens rotations know no constraints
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
        true_weights = uncapped * reciprocal(weight)[None] if rotated else None
        weights = (weights * reciprocal(weight)[None]) ** 2

    # y is measured from its heaviest sample, and then from its mean, so the heavy keep most digits.
    first = y[0] if weights is None else pick(y, jnp.argmax(weights, axis=0).astype(jnp.int32))
    first, kept = lax.stop_gradient(first), counts[:, None]
    rises = jnp.where(kept, y - first[None], 0)
    ends = [None if end is None else end.T - first for end in signals.ends]
    shares = reciprocal(count.astype(dtype))[None] * (1 if weights is None else weights)
    mean = jnp.sum(lax.stop_gradient(rises * shares[:, None]), axis=0)

    short, lengths = count < least_samples, jnp.maximum(lengths, 2)
    spacing = None
    if x is not None:
        last = jnp.minimum(rows, lengths[None] - 1)
        x = pick(x, last)
        ordered &= short | jnp.isfinite(x[-1] - x[0])
        x = jnp.where((ordered & ~short)[None], x, last.astype(dtype))
        spacing = (x[-1] - x[0]) / (lengths - 1).astype(dtype)

    # A constraint that a constant would miss counts towards the size, so such a signal is not flat.
    demanded = jax.tree.map(jnp.transpose, signals.constraints or constraints.Constraints())
    slopes = jax.tree.map(
        lambda s: s if spacing is None else s * spacing[None], demanded.end_slopes
    )
    size = jnp.max(jnp.abs(lax.stop_gradient(rises)), axis=(0, 1))
    outside = constraints.within(demanded.bounds, first[None])[0] - first
    for demand in lax.stop_gradient(
        jax.tree.leaves((ends, slopes, signals.constraints and outside))
    ):
        size = jnp.maximum(size, jnp.max(jnp.abs(demand), axis=0))
        finite &= jnp.isfinite(demand).all(axis=0)
    for bound in jax.tree.leaves(demanded.bounds):
        finite &= ~jnp.isnan(bound).any(axis=0)
    flat = size < jnp.finfo(dtype).tiny
    finite &= jnp.isfinite(mean).all(axis=0) & jnp.isfinite(size)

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
    samples = Samples(y, lengths, x, weights, tuple(ends))
    if signals.loss is not None or observed or (traits.wide_weights and not rotated):
        known = (given.weights != 0) & sound
        values = jnp.where(known[:, None], given.y - first[None] - mean[None], 0) / size[None, None]
        scaled = jnp.where(known, given.weights * reciprocal(weight)[None], 0)
        scaling = scaling._replace(observations=given._replace(y=values, weights=scaled))
    if signals.constraints is not None:
        samples = samples._replace(
            constraints=_scaled(demanded._replace(end_slopes=slopes), scaling)
        )
        scaling = scaling._replace(bounds=demanded.bounds)
    if signals.fixed_knots is not None:
        own = sort_rows(jnp.where(sound, signals.fixed_knots.T, 0))
        held = jnp.clip(scaling.scaled_x(own), 0, samples.end[None])
        samples, scaling = samples._replace(fixed_knots=held), scaling._replace(fixed_knots=own)
    return samples, scaling


def _scaled(demanded: constraints.Constraints, scaling: Scaling) -> constraints.Constraints:
    """In the kernels' y. A signal that cannot be fitted gets constraints that zeros meet."""
    sound, size = scaling.troubles.ok[None], scaling.size[None]
    bounds = jax.tree.map(lambda b: jnp.where(sound, b - scaling.offset, 0) / size, demanded.bounds)
    slopes = jax.tree.map(lambda s: jnp.where(sound, s, 0) / size, demanded.end_slopes)
    return demanded._replace(bounds=bounds, end_slopes=slopes)


def users_fit(samples: Samples, scaling: Scaling, found: Candidate, check_swings: bool) -> Fit:
    """The fit in users' units, with the axes (batch, channels) first."""
    knots, coefficients = found.knots, found.coefficients
    if scaling.true_weights is not None:
        coefficients = givens.corrected(samples, scaling.true_weights, knots, coefficients)
    size, offset = scaling.size[None, None], scaling.offset[None]
    if samples.constraints is not None:
        exact = constraints.enforced(samples.constraints, *lax.stop_gradient((knots, coefficients)))
        coefficients = _with_value(coefficients, exact)
    feasible, values = _feasible(samples, knots, coefficients), coefficients * size + offset
    if samples.constraints is not None:
        values = _with_value(values, constraints.within(scaling.bounds, values))
    spline = Spline(scaling.users_knots(samples, knots), values)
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
    ok = troubles.ok
    if feasible is not None:
        status = jnp.where(troubles.ok & ~feasible, int(Status.INFEASIBLE), status)
        ok &= feasible

    def per_channel(values: Array) -> Array:
        return jnp.broadcast_to(values[:, None], rss.T.shape)

    def unless_failed(values: Array) -> Array:
        return jnp.where(jnp.broadcast_to(ok, values.shape), values, jnp.nan).T

    knots = jnp.broadcast_to(spline.knots[:, None], (len(knots), *rss.shape))
    return Fit(
        Spline(unless_failed(knots), unless_failed(spline.coefficients)),
        unless_failed(rss),
        per_channel(found.iterations),
        per_channel(status),
    )


def _with_value(values: Array, value: Array) -> Array:
    """Exactly this value, with the derivative of the `values` that it corrects."""
    return lax.stop_gradient(value) + (values - lax.stop_gradient(values))


def _feasible(samples: Samples, knots: Array, coefficients: Array) -> Bool[Array, " batch"] | None:
    """Whether the spline meets its constraints to half the digits; None if it has none."""
    samples, knots, coefficients = lax.stop_gradient((samples, knots, coefficients))
    degree, verdicts = len(coefficients) - len(knots) + 1, []

    def violation(channel: Any, index: Array) -> Array:
        rows = constraints.rows_of(projection.constraints_of(channel), knots, degree)
        return constraints.violation(rows, coefficients[:, index, None])

    if samples.constraints is not None:
        worst = jnp.max(projection.over_channels(violation, samples), axis=0)
        verdicts.append(worst <= float(jnp.finfo(knots.dtype).eps) ** 0.5)
    if (held := samples.fixed_knots) is not None:
        verdicts.append((held[0] > 0) & (held[-1] < samples.end))
    return reduce(jnp.logical_and, verdicts) if verdicts else None


def real_rss(samples: Samples, scaling: Scaling, fitted: Array) -> Array:
    """Each channel's squared residual in the users' units, with their own weights and samples."""
    if scaling.observations is not None:
        return jnp.sum((scaling.observations.residuals(fitted) * scaling.unit[None, None]) ** 2, 0)
    rss = squared_residuals(samples, fitted)
    if scaling.true_weights is not None:
        # A pin's residual is mere rounding, which its weight would magnify in a derivative.
        true = jnp.sum((scaling.true_weights[:, None] * (samples.y - fitted)) ** 2, axis=0)
        rss = _with_value(rss, true)
    return (rss + scaling.scatter) * scaling.unit[None] * scaling.unit[None]
