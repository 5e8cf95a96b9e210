"""Lowering the largest error until it meets a bound, by Lawson's algorithm.

Each round multiplies a sample's weight by its error, and refines the knots for those weights. On
fixed knots the weighted least-squares fits converge to the best uniform approximation.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxspline.splines.arrays import choose, reciprocal
from jaxspline.splines.linear import fitted_values
from jaxspline.splines.ordering import Observations
from jaxspline.splines.samples import Samples
from jaxspline.varpro.refinement import Candidate, GapPenalty, refine, unfitted

# Lawson's rounds for one knot count, and the steps that the knots take in each but the first.
# Twice as many of either save no knots on smooth or noisy signals.
_ROUNDS, _STEPS = 30, 2
# Of the mean weight. A sample keeps this much, so that it counts again once its error has grown.
_LEAST_WEIGHT = 1e-3
# The search meets a bound that is smaller by this share, which leaves room for rounding.
_MARGIN = 1e-3


class Corridor(NamedTuple):
    """The samples at each x as their midrange and half their range, and the bound on the error."""

    centre: Float[Array, "samples batch"]
    radius: Float[Array, "samples batch"]
    counted: Bool[Array, "samples batch"]
    bound: Float[Array, " batch"]

    def errors(self, fitted: Float[Array, "samples 1 batch"]) -> Float[Array, "samples batch"]:
        """That of the furthest sample at each x."""
        return jnp.where(self.counted, jnp.abs(fitted[:, 0] - self.centre) + self.radius, 0)


def corridor_of(observations: Observations, bound: Float[Array, " batch"]) -> Corridor:
    y, counted = observations.y[:, 0], observations.weights > 0
    high, low = (
        sign * observations.greatest(jnp.where(counted, sign * y, -jnp.inf)) for sign in (1, -1)
    )
    some = high >= low
    high, low = jnp.where(some, high, 0), jnp.where(some, low, 0)
    return Corridor((high + low) / 2, (high - low) / 2, some, bound)


def narrowed(
    samples: Samples,
    corridor: Corridor,
    knots: Float[Array, "knots batch"],
    degree: int,
    iterations: Int[Array, " batch"],
    active: Bool[Array, " batch"],
    penalty: GapPenalty | None,
) -> tuple[Candidate, Float[Array, " batch"]]:
    """The first fit that meets the bound, or else the closest; and its error over the bound."""
    State = tuple[Array, Array, Array, Candidate, Array, Array]
    count = jnp.sum(corridor.counted, axis=0, dtype=knots.dtype)
    tiny = float(jnp.finfo(knots.dtype).eps)

    def one_round(state: State) -> State:
        number, weights, knots, best, least, going = state
        weighted = samples._replace(y=corridor.centre[:, None], weights=weights)
        steps = jnp.where(number == 0, iterations, jnp.minimum(iterations, _STEPS))
        found = refine(weighted, knots, degree, jnp.where(going, steps, 0), penalty)
        errors = corridor.errors(fitted_values(samples, found.knots, found.coefficients))
        excess = jnp.max(errors, axis=0) / jnp.maximum((1 - _MARGIN) * corridor.bound, tiny)
        better = going & ((number == 0) | (excess < least))
        best = choose(better, found, best)._replace(iterations=best.iterations + found.iterations)
        least = jnp.where(better, excess, least)
        weights = weights * errors
        weights *= (count * reciprocal(jnp.sum(weights, axis=0)))[None]
        weights = jnp.where(corridor.counted, jnp.maximum(weights, _LEAST_WEIGHT), 0)
        return number + 1, weights, found.knots, best, least, going & (least > 1)

    best = unfitted(knots, degree)
    state = jnp.int32(0), corridor.counted.astype(knots.dtype), knots, best, best.rss, active
    state = lax.while_loop(lambda state: (state[0] < _ROUNDS) & state[-1].any(), one_round, state)
    return state[3], state[4]
