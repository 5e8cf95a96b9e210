"""Sorting samples by x, and merging those that share an x.

Σw²(y - s)² over the samples at one x is W²(ȳ - s)² plus their scatter Σw²(y - ȳ)², where W² = Σw²
and ȳ is their mean with the weights w². So one sample ȳ of weight W has the same minimiser.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxspline.splines.arrays import pad_rows, pick, reciprocal, row_numbers, running, square_root


class Observations(NamedTuple):
    """The samples in the order of x, before any are merged.

    Attributes:
        weights: Multiply the residuals. Where one is zero, so is y.
        group: The merged sample that each belongs to; None if no two share an x.
    """

    y: Float[Array, "samples channels batch"]
    weights: Float[Array, "samples batch"]
    group: Int[Array, "samples batch"] | None

    def residuals(self, fitted: Float[Array, "samples channels batch"]) -> Array:
        """The weighted residuals, from a spline's values at the merged samples."""
        own = fitted if self.group is None else pick(fitted, self.group)
        return self.weights[:, None] * (self.y - own)

    def summed(self, values: Float[Array, "samples channels batch"]) -> Array:
        """The sum over each merged sample."""
        if self.group is None:
            return values
        return jnp.stack([_summed(self.group, each) for each in values.swapaxes(0, 1)], axis=1)

    def greatest(self, values: Float[Array, "samples batch"]) -> Array:
        return values if self.group is None else _greatest(self.group, values)


class Merged(NamedTuple):
    """Samples with a strictly increasing x, and the terms w(y - ȳ) of the scatter."""

    x: Float[Array, "samples batch"]
    y: Float[Array, "samples channels batch"]
    weights: Float[Array, "samples batch"]
    lengths: Int[Array, " batch"]
    deviations: Float[Array, "samples channels batch"]
    group: Int[Array, "samples batch"]


def in_order(
    x: Float[Array, "samples batch"],
    y: Float[Array, "samples channels batch"],
    weights: Float[Array, "samples batch"],
    lengths: Int[Array, " batch"],
) -> tuple[Array, Array, Array]:
    """x, y and the weights, sorted by x, which must be finite."""
    rows = row_numbers(len(x))
    present = rows < lengths[None]
    keys = lax.stop_gradient(jnp.where(present, x, jnp.inf))
    order = lax.cond(
        jnp.all(keys[1:] >= keys[:-1]),
        lambda: jnp.broadcast_to(rows, x.shape),
        lambda: jnp.argsort(keys, axis=0, stable=True).astype(jnp.int32),
    )
    return jnp.where(present, pick(x, order), 0), pick(y, order), pick(weights, order)


def _summed(group: Int[Array, "samples batch"], values: Float[Array, "samples batch"]) -> Array:
    return jnp.zeros_like(values).at[group, row_numbers(group.shape[1]).T].add(values)


def _greatest(group: Int[Array, "samples batch"], values: Float[Array, "samples batch"]) -> Array:
    places = jnp.full_like(values, -jnp.inf).at[group, row_numbers(group.shape[1]).T]
    return places.max(lax.stop_gradient(values))


def merged(
    x: Float[Array, "samples batch"],
    y: Float[Array, "samples channels batch"],
    weights: Float[Array, "samples batch"],
    lengths: Int[Array, " batch"],
) -> Merged:
    """For samples `in_order`, with weights of zero past the lengths. A NaN spreads to its mean."""
    rows = row_numbers(len(x))
    present = rows < lengths[None]
    begins = present & ((rows == 0) | (x > pad_rows(x, 1, -1)))
    group = jnp.maximum(running(jnp.add, begins.astype(jnp.int32)) - 1, 0)
    summed, greatest = partial(_summed, group), partial(_greatest, group)

    def mean(values: Array, shares: Array) -> Array:
        """Taken about a sample of the group, so that equal values keep exactly their value."""
        anchors = greatest(jnp.where(shares != 0, values, -jnp.inf))
        anchors = jnp.where(jnp.isneginf(anchors), 0, anchors)
        return anchors + summed(shares * (values - pick(anchors, group)))

    heaviest = jnp.maximum(greatest(weights), 0)
    joint = heaviest * square_root(summed((weights * pick(reciprocal(heaviest), group)) ** 2))
    shares = (weights * pick(reciprocal(joint), group)) ** 2
    y = jnp.where(weights[:, None] != 0, y, 0)
    means = jnp.stack([mean(channel, shares) for channel in y.swapaxes(0, 1)], axis=1)
    counted = present.astype(x.dtype)
    places = mean(x, counted * pick(reciprocal(summed(counted)), group))
    distinct = jnp.sum(begins, axis=0, dtype=jnp.int32)
    deviations = weights[:, None] * (y - pick(means, group))
    return Merged(places, means, joint, distinct, deviations, group)
