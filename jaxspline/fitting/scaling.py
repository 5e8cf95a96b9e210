"""From users' signals to the kernels' units and layout. `unscaling` goes back.

The kernels see y with mean 0 and about unit size, x from 0 with a mean spacing of 1, and weights
of mean square 1. A fit does not depend on how y and the weights are scaled, so those scales carry
no gradient. Its steps do depend on the unit of x.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxspline.fitting.problem import Signals
from jaxspline.fitting.result import Status
from jaxspline.knots import fixed
from jaxspline.splines import givens, ordering, outliers
from jaxspline.splines.arrays import pick, reciprocal, row_numbers, sort_rows
from jaxspline.splines.constraints import Constraints, Pair, within
from jaxspline.splines.samples import Samples, first_samples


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
    bounds: Pair = (None, None)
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
    demanded = _in_spacings(signals.constraints, spacing)
    size = jnp.max(jnp.abs(lax.stop_gradient(rises)), axis=(0, 1))
    for demand in lax.stop_gradient(jax.tree.leaves((ends, _beyond(demanded, first)))):
        size = jnp.maximum(size, jnp.max(jnp.abs(demand), axis=0))
        finite &= jnp.isfinite(demand).all(axis=0)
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
    return _with_restrictions(samples, scaling, demanded, signals.fixed_knots)


def _in_spacings(given: Constraints | None, spacing: Array | None) -> Constraints | None:
    """The constraints with the batch axis last, and with slopes by the kernels' x."""
    if given is None:
        return None
    turned: Constraints = jax.tree.map(jnp.transpose, given)
    step = 1 if spacing is None else spacing[None]
    return turned._replace(end_slopes=jax.tree.map(lambda slope: slope * step, turned.end_slopes))


def _beyond(demanded: Constraints | None, level: Float[Array, "channels batch"]) -> tuple:
    """By how much a constant at this level would miss each constraint; NaN for a bound of NaN."""
    if demanded is None:
        return ()
    outside = within(demanded.bounds, level[None])[0] - level
    unknown = jax.tree.map(lambda b: jnp.where(jnp.isnan(b), b, 0), demanded.bounds)
    return demanded.end_slopes, outside, unknown


def _with_restrictions(
    samples: Samples, scaling: Scaling, demanded: Constraints | None, fixed_knots: Array | None
) -> tuple[Samples, Scaling]:
    """A signal that cannot be fitted gets constraints that zeros meet."""
    sound = scaling.troubles.ok[None]

    def scaled(pair: Pair, offset: Array | float) -> Pair:
        return jax.tree.map(lambda a: jnp.where(sound, a - offset, 0) / scaling.size[None], pair)

    if demanded is not None:
        bounds, slopes = scaled(demanded.bounds, scaling.offset), scaled(demanded.end_slopes, 0)
        samples = samples._replace(constraints=Constraints(demanded.shape, bounds, slopes))
        scaling = scaling._replace(bounds=demanded.bounds)
    if fixed_knots is not None:
        own = sort_rows(jnp.where(sound, fixed_knots.T, 0))
        held = jnp.clip(scaling.scaled_x(own), 0, samples.end[None])
        samples, scaling = samples._replace(fixed_knots=held), scaling._replace(fixed_knots=own)
    return samples, scaling
