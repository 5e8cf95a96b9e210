"""Sorting samples by x, and merging those that share an x.

Σw²(y - s)² over the samples at one x is W²(ȳ - s)² plus their scatter Σw²(y - ȳ)², where W² = Σw²
and ȳ is their mean with the weights w². So one sample ȳ of weight W has the same minimiser.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxspline.splines.arrays import pad_rows, pick, reciprocal, row_numbers, running, square_root


class Merged(NamedTuple):
    """Samples with a strictly increasing x, and the terms w(y - ȳ) of the scatter."""

    x: Float[Array, "samples batch"]
    y: Float[Array, "samples channels batch"]
    weights: Float[Array, "samples batch"]
    lengths: Int[Array, " batch"]
    deviations: Float[Array, "samples channels batch"]


def merged(
    x: Float[Array, "samples batch"],
    y: Float[Array, "samples channels batch"],
    weights: Float[Array, "samples batch"],
    lengths: Int[Array, " batch"],
) -> Merged:
    """x must be finite, and the weights zero past the lengths. A y of NaN spreads to its mean."""
    rows, columns = row_numbers(len(x)), row_numbers(len(lengths)).T
    present = rows < lengths[None]
    keys = lax.stop_gradient(jnp.where(present, x, jnp.inf))
    order = lax.cond(
        jnp.all(keys[1:] >= keys[:-1]),
        lambda: jnp.broadcast_to(rows, x.shape),
        lambda: jnp.argsort(keys, axis=0, stable=True).astype(jnp.int32),
    )
    x, y, weights = jnp.where(present, pick(x, order), 0), pick(y, order), pick(weights, order)
    begins = present & ((rows == 0) | (x > pad_rows(x, 1, -1)))
    group = jnp.maximum(running(jnp.add, begins.astype(jnp.int32)) - 1, 0)

    def summed(values: Array) -> Array:
        return jnp.zeros_like(values).at[group, columns].add(values)

    def greatest(values: Array) -> Array:
        return jnp.full_like(values, -jnp.inf).at[group, columns].max(lax.stop_gradient(values))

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
    return Merged(places, means, joint, distinct, weights[:, None] * (y - pick(means, group)))
