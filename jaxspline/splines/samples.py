"""A batch of signals as the kernels see it, and where knots fall among its samples."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxspline.splines.arrays import materialise, pick, row_numbers, running
from jaxspline.splines.constraints import Constraints
from jaxspline.splines.losses import Loss


class Samples(NamedTuple):
    """Signals padded with zeros to one length. Channels share their knots.

    Attributes:
        x: Increasing from 0, then constant over the padding; None stands for 0, 1, 2, ...
        weights: Multiply the *squared* residuals, and are zero over the padding.
        ends: The values that the spline must take at the first and the last x, where given.
        fixed_knots: In increasing order.
        loss: What is minimised in place of the squared residual of `y`.
    """

    y: Float[Array, "samples channels batch"]
    lengths: Int[Array, " batch"]
    x: Float[Array, "samples batch"] | None = None
    weights: Float[Array, "samples batch"] | None = None
    ends: tuple[Float[Array, "channels batch"] | None, ...] = (None, None)
    constraints: Constraints | None = None
    fixed_knots: Float[Array, "fixed batch"] | None = None
    loss: Loss | None = None

    @property
    def present(self) -> Bool[Array, "samples batch"]:
        return row_numbers(len(self.y)) < self.lengths[None]

    @property
    def masses(self) -> Float[Array, "samples batch"]:
        """What each squared residual is multiplied by."""
        return self.present.astype(self.y.dtype) if self.weights is None else self.weights

    @property
    def abscissae(self) -> Float[Array, "samples batch"]:
        if self.x is not None:
            return self.x
        return jnp.minimum(row_numbers(len(self.y)), self.lengths[None] - 1).astype(self.y.dtype)

    @property
    def end(self) -> Float[Array, " batch"]:
        return (self.lengths - 1).astype(self.y.dtype) if self.x is None else self.x[-1]

    def positions(self, index: Int[Array, "picks batch"]) -> Float[Array, "picks batch"]:
        """The x of these samples; an index past the last gives the right end."""
        index = jnp.minimum(index, self.lengths[None] - 1)
        return index.astype(self.y.dtype) if self.x is None else pick(self.x, index)

    def with_ends(self, interior: Float[Array, "interior batch"]) -> Float[Array, "knots batch"]:
        return jnp.concatenate([jnp.zeros_like(self.end)[None], interior, self.end[None]])


def first_samples(
    knots: Float[Array, "knots batch"],
    lengths: Int[Array, " batch"],
    x: Float[Array, "samples batch"] | None = None,
) -> Int[Array, "knots batch"]:
    """Each interval's first sample, then the length. Only the last interval includes its end."""
    if x is None:
        first = jnp.ceil(knots).astype(jnp.int32)
    else:
        first = jax.vmap(partial(jnp.searchsorted, side="left"), 1, 1)(x, knots)
    return jnp.where(knots >= knots[-1:], lengths[None], first.astype(jnp.int32))


def interval_of_samples(
    samples: Samples, first: Int[Array, "knots batch"]
) -> Int[Array, "samples batch"]:
    """The interval that each sample lies in."""
    starts = jnp.zeros((len(samples.y), first.shape[1]), jnp.float32)
    columns = jnp.arange(first.shape[1], dtype=jnp.int32)[None]
    counts = running(jnp.add, starts.at[first[1:-1], columns].add(1, mode="drop"))
    return materialise(counts).astype(jnp.int32)
