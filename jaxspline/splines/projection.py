"""The best coefficients on given knots, under whatever constraints and loss a source carries.

Without either, that is the linear least-squares fit of `linear`. With them, each channel has an
active set and weights of its own, and so is solved by itself: as one quadratic program, or for a
robust loss as a sequence of them, each with the parabolas of the last spline.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxspline.compiling.tracing import sparse_jvp
from jaxspline.splines import active_set, banded, kkt, linear
from jaxspline.splines.arrays import choose, get_rows
from jaxspline.splines.constraints import Constraints, rows_of
from jaxspline.splines.linear import Projection, fitted_values
from jaxspline.splines.moments import Moments, Source, channels_of, moments, weighted_moments
from jaxspline.splines.prefix import PrefixSums
from jaxspline.splines.samples import Samples

# After a step that lowers the loss, the weights come this much closer to Newton's.
_BLEND_FALL = 0.1
# About 8 are usual. Only a loss that is nearly flat in some direction takes more.
_MOST_REWEIGHTINGS = 60


class ChannelFit(NamedTuple):
    """One channel's quadratic program and its minimum. The fields are as in `Projection`."""

    moments: Moments
    basis: Float[Array, "order powers intervals batch"]
    gram: Float[Array, "basis band batch"]
    minimum: active_set.Minimum

    @property
    def coefficients(self) -> Float[Array, "*channels basis 1 batch"]:
        return self.minimum.coefficients


class GeneralProjection(NamedTuple):
    """The best spline on given knots under constraints, or for a robust loss.

    Attributes:
        rss: What is minimised: the squared residual, or the loss in its place.
        channels: Its arrays have a first axis for the channels.
    """

    knots: Float[Array, "knots batch"]
    coefficients: Float[Array, "basis channels batch"]
    rss: Float[Array, " batch"]
    channels: ChannelFit

    @property
    def degree(self) -> int:
        return len(self.coefficients) - len(self.knots) + 1

    @property
    def first_channel(self) -> ChannelFit:
        return jax.tree.map(lambda a: a[0], self.channels)


AnyProjection = Projection | GeneralProjection


class Guess(NamedTuple):
    """A spline near the one that is sought, and its active sets if they are known."""

    knots: Float[Array, "knots batch"]
    coefficients: Float[Array, "basis channels batch"]
    sides: tuple[Float[Array, "channels basis batch"], ...] | None = None


def guess_from(fit: AnyProjection) -> Guess | None:
    if isinstance(fit, Projection):
        return None
    return Guess(fit.knots, fit.coefficients, fit.channels.minimum.system.sides)


def is_general(source: Source) -> bool:
    return source.constraints is not None or getattr(source, "loss", None) is not None


def constraints_of(source: Source) -> Constraints:
    """All the constraints, given ends included."""
    ends = source.ends if isinstance(source, Samples) else (None, None)
    return (source.constraints or Constraints())._replace(ends=ends)


def over_channels(function: Callable[[Source, Array], Any], source: Source) -> Any:
    """`function(channel, its index)` for each channel, with the results along a new first axis."""
    if (count := channels_of(source)) == 1:
        return jax.tree.map(lambda a: a[None], function(source, jnp.int32(0)))
    indices = jnp.arange(count, dtype=jnp.int32)
    return lax.map(lambda index: function(_channel(source, index), index), indices)


def _channel(source: Source, index: Int[Array, ""]) -> Source:
    def taken(tree: Any) -> Any:
        """The channels are the last axis but one."""
        return jax.tree.map(lambda a: get_rows(a.swapaxes(0, -2), index, 1).swapaxes(0, -2), tree)

    source = source._replace(constraints=taken(source.constraints))
    if isinstance(source, PrefixSums):
        return source._replace(columns=taken(source.columns))
    if loss := source.loss:
        observations = loss.observations._replace(y=taken(loss.observations.y))
        loss = loss._replace(scale=taken(loss.scale), observations=observations)
    return source._replace(y=taken(source.y), ends=taken(source.ends), loss=loss)


def project(
    source: Source, knots: Float[Array, "knots batch"], degree: int, guess: Guess | None = None
) -> AnyProjection:
    """Minimise over the coefficients. For a robust loss, the minimum is the one near the guess."""
    if not is_general(source):
        return linear.project(source, knots, degree)
    shape = len(knots) + degree - 1, channels_of(source), knots.shape[1]
    near = lax.stop_gradient(guess or Guess(knots, jnp.zeros_like(knots, shape=shape)))

    def of_channel(channel: Source, index: Array) -> tuple[ChannelFit, Array]:
        start = near.coefficients[:, index, None]
        sides = jax.tree.map(lambda a: a[index], near.sides)
        if isinstance(channel, Samples) and channel.loss is not None:
            return _robust(channel, knots, degree, Guess(near.knots, start, sides))
        fit, products = _solved(
            channel, knots, degree, moments(channel, knots, degree), start, sides
        )
        if isinstance(channel, Samples):
            return fit, linear.squared_residuals(channel, _fitted(channel, knots, fit))[0]
        c = fit.coefficients
        return fit, jnp.sum(c * (banded.multiply(fit.gram, c) - 2 * products), axis=(0, 1))

    fits, errors = over_channels(of_channel, source)
    rss = jnp.sum(errors + fits.minimum.excess, axis=0)
    rss = rss + source.energy if isinstance(source, PrefixSums) else rss
    return GeneralProjection(knots, fits.coefficients[:, :, 0].swapaxes(0, 1), rss, fits)


def _solved(
    channel: Source,
    knots: Float[Array, "knots batch"],
    degree: int,
    sums: Moments,
    start: Float[Array, "basis 1 batch"],
    sides: kkt.Sides | None,
) -> tuple[ChannelFit, Float[Array, "basis 1 batch"]]:
    """The fit to these moments, and Φᵀy."""
    basis, gram, products = linear.normal_equations(sums, knots, degree)
    least = linear.least_mass(channel, sums)
    # In degree 0 the band is widened for the penalty, or an empty piece would be drawn towards 0.
    gram = linear.regularised(jnp.pad(gram, [(0, 0), (0, int(degree == 0)), (0, 0)]), least)
    rows = rows_of(constraints_of(channel), knots, degree)
    minimum = active_set.minimise(gram, products, rows, least, start, sides)
    return ChannelFit(sums, basis, gram, minimum), products


def _fitted(channel: Samples, knots: Array, fit: ChannelFit) -> Float[Array, "samples 1 batch"]:
    polynomials = linear.combine(fit.basis, fit.coefficients)
    return linear.values_at(channel, knots, fit.moments.origin, fit.moments.scale, polynomials)


def _reweighted(
    channel: Samples, knots: Array, degree: int, fitted: Array, near: Guess, blend: Array
) -> ChannelFit:
    """The minimum of the loss's parabolas at the `fitted` values."""
    assert channel.loss is not None
    masses, products = channel.loss.parabolas(fitted, blend)
    sums = weighted_moments(channel, knots, degree, masses, products)
    return _solved(channel, knots, degree, sums, near.coefficients, near.sides)[0]


def _newton_step(channel: Samples, knots: Array, degree: int, near: Guess) -> ChannelFit:
    """A trace of the secant weights keeps a B-spline determined that covers only outliers."""
    fitted = fitted_values(channel, knots, near.coefficients)
    blend = jnp.full_like(knots[0], float(jnp.finfo(knots.dtype).eps) ** 0.5)
    return _reweighted(channel, knots, degree, fitted, near, blend)


def _robust(channel: Samples, knots: Array, degree: int, guess: Guess) -> tuple[ChannelFit, Array]:
    """The M-estimate with the moments of Newton's parabolas there, and its loss."""
    assert channel.loss is not None
    found = _descended(*lax.stop_gradient((channel, knots)), degree, guess)
    c = _stationary(degree, channel, knots, found)
    fit = _newton_step(channel, knots, degree, found._replace(coefficients=c))
    fit = fit._replace(minimum=fit.minimum._replace(coefficients=c))
    return fit, channel.loss.value(fitted_values(channel, knots, c))


class _Reweighting(NamedTuple):
    """The best spline so far, and the `blend` of the next weights, as `Loss.parabolas` takes it."""

    near: Guess
    fitted: Float[Array, "samples 1 batch"]
    loss: Float[Array, " batch"]
    blend: Float[Array, " batch"]
    converged: Bool[Array, " batch"]


def _descended(channel: Samples, knots: Array, degree: int, guess: Guess) -> Guess:
    """Iteratively reweighted least squares, which goes over to Newton's method while that succeeds.

    A step with the secant weights never raises the loss, so after a failure it starts from those.
    """
    assert channel.loss is not None
    loss, eps = channel.loss, float(jnp.finfo(knots.dtype).eps)

    def step(carry: tuple[Array, _Reweighting]) -> tuple[Array, _Reweighting]:
        count, now = carry
        fit = _reweighted(channel, knots, degree, now.fitted, now.near, now.blend)
        fitted, secant = _fitted(channel, knots, fit), now.blend == 1
        value = loss.value(fitted) + fit.minimum.excess
        # Comparing losses finds a minimum to only half the digits, so rounding is no failure.
        accept = secant | (value <= now.loss + 16 * eps * (now.loss + jnp.sqrt(now.loss)))
        moves = channel.masses[:, None] * (fitted - now.fitted) ** 2
        converged = (count > 0) & ~(jnp.max(moves, axis=(0, 1)) > eps**1.5)
        near = Guess(knots, fit.coefficients, fit.minimum.system.sides)
        after = _Reweighting(near, fitted, value, _BLEND_FALL * now.blend, converged)
        after = choose(accept, after, now._replace(blend=jnp.ones_like(value)))
        return count + 1, choose(now.converged, now, after)

    def unfinished(carry: tuple[Array, _Reweighting]) -> Array:
        return (carry[0] < _MOST_REWEIGHTINGS) & ~carry[1].converged.all()

    bands = rows_of(constraints_of(channel), knots, degree).bands
    sides = guess.sides or tuple(jnp.zeros_like(band.lower) for band in bands)
    fitted, ones = fitted_values(channel, *guess[:2]), jnp.ones_like(knots[0])
    first = _Reweighting(Guess(knots, guess.coefficients, sides), fitted, ones, ones, ones < 0)
    return lax.while_loop(unfinished, step, (jnp.int32(0), first))[1].near


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _stationary(degree: int, channel: Samples, knots: Array, found: Guess) -> Array:
    """The coefficients that were found, with the derivative of a minimum of the loss."""
    return found.coefficients


@partial(_stationary.defjvp, symbolic_zeros=True)
def _stationary_jvp(degree: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """A minimum is a fixed point of Newton's step, and has the derivative of that step."""
    near = primals[2]._replace(coefficients=_stationary(degree, *primals))

    def stepped(channel: Samples, knots: Array) -> Array:
        return _newton_step(channel, knots, degree, near).coefficients

    return near.coefficients, sparse_jvp(stepped, primals[:2], tangents[:2])[1]
