"""The control polygon of a spline whose active rows of curvature hold it straight between vertices.

Its coefficients are then c = Zθ, the linear interpolation of the values θ at the vertices. That
meets the rows exactly, and ZᵀKZ has the band and the condition of K. A penalty would not do for
these rows: a run of short sides would bend under it like a hinge.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxspline.splines.arrays import (
    fixed_rows,
    pad_rows,
    pick,
    prefix_sums,
    reciprocal,
    row_numbers,
    running,
)
from jaxspline.splines.constraints import Columns


class Polygon(NamedTuple):
    """For each coefficient, the side of the polygon that it lies on.

    Attributes:
        left, right: The vertices at the ends of that side. A vertex is its own `left`.
        side: The number of the vertex `left`, which is its row in θ.
        share: How far along the side it lies.
        spacing: From its Greville abscissa to the next.
    """

    left: Int[Array, "basis batch"]
    right: Int[Array, "basis batch"]
    side: Int[Array, "basis batch"]
    share: Float[Array, "basis batch"]
    spacing: Float[Array, "basis batch"]

    def _between(self, values: Columns, left: Array, right: Array) -> Columns:
        share = self.share[:, None]
        return (1 - share) * pick(values, left) + share * pick(values, right)

    def straightened(self, c: Columns) -> Columns:
        """The polygon with the vertices of c."""
        return self._between(c, self.left, self.right)

    def expanded(self, values: Columns) -> Columns:
        """Zθ."""
        return self._between(values, self.side, self.side + 1)

    def reduced(self, force: Columns) -> Columns:
        """Zᵀf."""
        return jax.linear_transpose(self.expanded, force)(force)[0]

    def reduced_band(self, times: Callable[[Columns], Columns], width: int) -> Array:
        """The band of ZᵀKZ, from K's products with a few combs. Spare rows get a unit diagonal."""
        (rows, batch), colours = self.share.shape, 2 * width + 1
        index = np.arange(rows)[:, None]
        combs = (index % colours == np.arange(colours)).astype(self.share.dtype)[..., None]
        probes = self.expanded(jnp.ones_like(self.share)[:, None] * combs)
        products = self.reduced(times(probes)).reshape(-1, batch)
        found = fixed_rows(products, index * colours + (index + np.arange(width + 1)) % colours)
        return found.at[:, 0].add((row_numbers(rows) > self.side[-1:]).astype(found.dtype))

    def bent(self, jumps: Columns) -> Columns:
        """The polygon that is 0 at the vertices, and whose slope has these jumps between them."""
        inside = (self.left < row_numbers(len(jumps)))[:, None]
        slopes = running(jnp.add, jnp.where(inside, jumps, 0))
        values = prefix_sums(slopes * self.spacing[:, None])[:-1]
        return values - self.straightened(values)

    @property
    def jump_per_row(self) -> Float[Array, "basis 1 batch"]:
        """The jump in slope at coefficient i + 1 for a unit value of the row of curvature i."""
        inverse = reciprocal(self.spacing)
        return (inverse + pad_rows(inverse, -1, 1))[:, None]

    @property
    def rises(self) -> "Rises":
        right = jnp.concatenate([self.right[1:], self.right[-1:]])
        places = prefix_sums(self.spacing)[:-1]
        lengths = pick(places, right) - pick(places, self.left)
        stretch = jnp.where(self.spacing > 0, lengths * reciprocal(self.spacing), 1)
        return Rises(self.left, right, stretch[:, None])


class Rises(NamedTuple):
    """The rows of slopes, each taken over the whole side that it lies on: c[right] - c[left].

    Attributes:
        stretch: How many times larger that makes a row's value.
    """

    left: Int[Array, "basis batch"]
    right: Int[Array, "basis batch"]
    stretch: Float[Array, "basis 1 batch"]

    def times(self, c: Columns) -> Columns:
        return pick(c, self.right) - pick(c, self.left)

    def transposed_times(self, values: Columns) -> Columns:
        return jax.linear_transpose(self.times, values)(values)[0]


def polygon_of(active: Bool[Array, "basis batch"], spacing: Float[Array, "basis batch"]) -> Polygon:
    """An active row i of curvature makes coefficient i + 1 no vertex."""
    vertex, index = ~pad_rows(active, 1, -1), row_numbers(len(active))
    left = running(jnp.maximum, jnp.where(vertex, index, 0))
    right = running(jnp.minimum, jnp.where(vertex, index, len(active) - 1)[::-1])[::-1]
    places = prefix_sums(spacing)[:-1]
    start = pick(places, left)
    share = (places - start) * reciprocal(pick(places, right) - start)
    return Polygon(left, right, running(jnp.add, vertex.astype(jnp.int32)) - 1, share, spacing)
