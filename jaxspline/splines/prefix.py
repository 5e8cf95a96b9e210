"""Prefix sums that give Σy·xᵏ over any range of an evenly sampled, unweighted signal.

Differences of prefix sums lose digits as the signal grows. So a long one is cut into blocks with
sums of their own, and the blocks' totals form a coarser signal that is treated likewise. A range
then takes a part of at most two blocks on each level.

The tables lie end to end in one flat array, and their layout is data. So code that reads them is
compiled once for signals of all lengths.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxspline.splines.arrays import materialise, pad_rows, prefix_sums, row_numbers
from jaxspline.splines.constraints import Constraints
from jaxspline.splines.samples import Samples

# The powers of one sample lie side by side, so that a knot reads one line of the cache.
Table = Float[Array, "_ channels batch_by_powers"]
Powers = list[Array]


class PrefixSums(NamedTuple):
    """They stand in for the samples, and make the cost of a fit independent of the length.

    Attributes:
        table: Running Σy·(x - centre)ᵏ. With blocks, row `r * blocks + b` of a level sums the
            first r elements of block b about its centre.
        columns: Where each channel lies in a row, and `stride` the entries in a row.
        blocks: Their number on the first level: 0 without blocks, None if that is known statically.
        energy: Σy².
        constraints, fixed_knots: Those of the samples.
    """

    table: Float[Array, "entries powers"]
    columns: Int[Array, "channels batch"]
    stride: Int[Array, " batch"]
    blocks: Int[Array, " batch"] | None
    lengths: Int[Array, " batch"]
    energy: Float[Array, " batch"]
    constraints: Constraints | None = None
    fixed_knots: Float[Array, "fixed batch"] | None = None

    @property
    def channels(self) -> int:
        return len(self.columns)


def take_signals(tree: Any, index: Int[np.ndarray, " taken"]) -> Any:
    """These signals of every batch-last array in a pytree. Prefix sums keep their table."""

    def taken(node: Any) -> Any:
        if not isinstance(node, PrefixSums):
            return node[..., index] if node.ndim else node
        rest = jax.tree.map(lambda a: a[..., index], node._replace(table=None))  # type: ignore[arg-type]
        return rest._replace(table=node.table)

    return jax.tree.map(taken, tree, is_leaf=lambda node: isinstance(node, PrefixSums))


def prefix_limit(degree: int) -> int:
    """The longest signal whose float64 prefix sums need no blocks.

    Their rounding error grows as (length / 2) ** (degree + 1). Holding that under 2³⁶ leaves the
    highest moment of the shortest interval five digits at worst, and the fit about eight.
    """
    return min(512, 2 ** (1 + 36 // (degree + 1)))


def _block_width(degree: int) -> int:
    """A range of one element has its highest moment to about width ** degree roundings."""
    return 128 if degree <= 3 else 32


def table_rows(length: int, degree: int) -> int:
    """The rows that the sums of one signal of this padded length take."""
    if length <= prefix_limit(degree):
        return length + 1
    width, rows = _block_width(degree), 0
    while length > 1:
        length = length // width + 1
        rows += length * (width + 1)
    return rows


def amplification(sums: PrefixSums, degree: int) -> Float[Array, " batch"]:
    """By how much the sums magnify the rounding error of values up to 1."""
    lengths, width = sums.lengths.astype(sums.energy.dtype), _block_width(degree)
    whole = (lengths / 2) ** (degree + 1)
    if sums.blocks is None:
        return whole
    return jnp.where(sums.blocks > 0, lengths / width * (width / 2) ** (degree + 1), whole)


def accumulate(samples: Samples, degree: int, size: int = 0) -> PrefixSums:
    """Take the sums. With a `size`, the table has that many entries for each channel."""
    y, lengths = samples.y, samples.lengths
    _, channels, batch = y.shape
    blocked, entries = len(y) > prefix_limit(degree), size * channels
    if blocked:
        table = jnp.concatenate(_levels(y, degree))
    else:
        table = _whole(y, lengths, degree, max(size // batch, len(y) + 1))
    table = table.reshape(-1, degree + 1)
    blocks = jnp.full_like(lengths, len(y) // _block_width(degree) + 1 if blocked else 0)
    holds_blocks = size >= batch * table_rows(prefix_limit(degree) + 1, degree)
    return PrefixSums(
        pad_rows(table, 0, entries - len(table)) if size else table,
        jnp.arange(channels * batch, dtype=jnp.int32).reshape(channels, batch),
        jnp.full_like(lengths, channels * batch),
        blocks if blocked or holds_blocks else None,
        lengths,
        jnp.sum(y**2, axis=(0, 1)),
        samples.constraints,
        samples.fixed_knots,
    )


def range_sums(
    sums: PrefixSums,
    edges: Int[Array, "knots batch"],
    origin: Float[Array, "ranges batch"],
    degree: int,
) -> Float[Array, "powers ranges channels batch"]:
    """Σy·(x - origin)ᵏ from each edge up to the next."""
    width = _block_width(degree)

    def whole() -> Array:
        about_centre = jnp.diff(_read(sums, edges), axis=1)
        distance = _centre(sums.lengths, origin.dtype) - origin
        return jnp.stack(_shifted(list(about_centre), distance[:, None]))

    def add_level(state: tuple) -> tuple:
        """Add the parts of the blocks that the ranges begin and end in; the rest lies higher."""
        found, start, stop, blocks, first_row, span = state
        block = lax.div(jnp.stack([start, stop]), jnp.int32(width))
        apart, upto = block[1] > block[0], stop & (width - 1)
        within = [start & (width - 1), jnp.where(apart, width, upto), jnp.where(apart, upto, 0)]
        rows = first_row + jnp.stack(within) * blocks + jnp.stack([block[0], *block])
        skipped, left, right = jnp.split(_read(sums, rows.reshape(-1, edges.shape[1])), 3, axis=1)
        centres = block.astype(origin.dtype) * span + (span - 1) / 2
        pieces = jnp.stack([left - skipped, right], axis=1)
        moved = jnp.stack(_shifted(list(pieces), (centres - origin[None])[:, :, None]))
        return (
            found + moved[:, 0] + moved[:, 1],
            block[0] + 1,
            jnp.maximum(block[1], block[0] + 1),
            jnp.where(blocks > 1, lax.div(blocks, jnp.int32(width)) + 1, 0),
            first_row + blocks * (width + 1),
            span * width,
        )

    if sums.blocks is None:
        return whole()
    blocks = sums.blocks[0]

    def in_blocks() -> Array:
        zeros = jnp.zeros_like(origin, shape=(degree + 1, len(origin), *sums.columns.shape))
        state = zeros, edges[:-1], edges[1:], blocks, jnp.int32(0), jnp.asarray(width, origin.dtype)
        return lax.while_loop(lambda state: state[3] > 0, add_level, state)[0]

    return lax.cond(blocks > 0, in_blocks, whole)


def _centre(lengths: Int[Array, " batch"], dtype: np.dtype) -> Float[Array, "1 batch"]:
    """Each signal's own, so that padding changes nothing."""
    return (lengths[None] // 2).astype(dtype)


def _shifted(sums: Powers, distance: Array) -> Powers:
    """From Σy·uᵏ to Σy·(u + distance)ᵏ."""
    for lowest in range(1, len(sums)):
        sums = sums[:lowest] + [sums[k] + distance * sums[k - 1] for k in range(lowest, len(sums))]
    return sums


def _read(
    sums: PrefixSums, rows: Int[Array, "picks batch"]
) -> Float[Array, "powers picks channels batch"]:
    entries = sums.table.at[(rows * sums.stride[None])[:, None] + sums.columns[None]]
    return materialise(jnp.moveaxis(entries.get(mode="clip", wrap_negative_indices=False), -1, 0))


def power_terms(y: Float[Array, "rows channels batch"], x: Array, degree: int) -> Table:
    """y·xᵏ for k up to `degree`."""
    powers, products = np.arange(degree + 1)[None, None, None], y[..., None]
    for power in range(degree):
        products = products * jnp.where(powers > power, x[..., None], 1)
    return products.reshape(*y.shape[:2], -1)


def _whole(
    y: Float[Array, "samples channels batch"], lengths: Array, degree: int, rows: int
) -> Table:
    centre = _centre(lengths, y.dtype)

    def terms(values: Array, numbers: Int[Array, "rows 1"]) -> Table:
        return power_terms(values, (numbers.astype(y.dtype) - centre)[:, None], degree)

    def at_once(y: Array) -> Table:
        return pad_rows(prefix_sums(terms(y, row_numbers(len(y)))), 0, rows - len(y) - 1)

    def in_place(y: Array) -> Table:
        """The table is the largest array of a fit, and this writes it only once."""

        def add_row(place: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            table, sums = carry
            row = lax.dynamic_slice_in_dim(y, place, 1, allow_negative_indices=False)
            sums += terms(row, jnp.full((1, 1), place))
            table = lax.dynamic_update_slice_in_dim(
                table, sums, place + 1, 0, allow_negative_indices=False
            )
            return table, sums

        shape = rows, y.shape[1], y.shape[2] * (degree + 1)
        table = jnp.zeros_like(y, shape=shape)
        return lax.fori_loop(0, len(y), add_row, (table, table[:1]))[0]

    return lax.platform_dependent(y, cpu=in_place, default=at_once)


def _levels(y: Float[Array, "samples channels batch"], degree: int) -> list[Table]:
    """Each level has a block to spare, where a range that ends with the signal ends."""
    elements, width = y[..., None], _block_width(degree)
    tables: list[Table] = []
    while not tables or len(elements) > 1:
        blocks = len(elements) // width + 1
        # One more row in each block lets the scan put out the block's total too.
        stacked = pad_rows(elements, 0, blocks * width - len(elements))
        stacked = pad_rows(stacked.reshape(blocks, width, *stacked.shape[1:]).swapaxes(0, 1), 0, 1)
        distances = (np.arange(width + 1) - (width - 1) / 2) * width ** len(tables)

        def add(sums: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            values, distance = row
            if values.shape[-1] == 1:
                terms = power_terms(values[..., 0], distance.reshape(1, 1, 1), degree)
            else:
                terms = jnp.stack(_shifted(list(jnp.moveaxis(values, -1, 0)), distance), axis=-1)
            return sums + terms.reshape(sums.shape), sums

        zeros = jnp.zeros_like(y, shape=(blocks, y.shape[1], y.shape[2] * (degree + 1)))
        totals, table = lax.scan(add, zeros, (stacked, jnp.asarray(distances, y.dtype)))
        tables.append(table.reshape(-1, *table.shape[2:]))
        elements = totals.reshape(blocks, *y.shape[1:], degree + 1)
    return tables
