"""Array operations along the leading axis, with a trailing batch axis."""

from collections.abc import Callable, Iterable
from functools import partial, reduce
from operator import add
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Shaped

from jaxspline.compiling.primitives import materialise as materialise
from jaxspline.compiling.primitives import select_signals

Tree = TypeVar("Tree")
_BLOCK, _MOST_RANKED = 16, 128


def total(terms: Iterable[Array]) -> Array:
    """An unrolled sum, which XLA fuses with its terms where it would not fuse a reduction."""
    return reduce(add, terms)


def reciprocal(values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """1 / values, and 0 at 0. Masking before the division keeps gradients finite."""
    zero = values == 0
    return jnp.where(zero, 0, 1 / jnp.where(zero, 1, values))


def square_root(values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """With a derivative of 0 at 0, where that of `sqrt` is infinite."""
    zero = values == 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, values)))


def choose(mask: Bool[Array, " batch"], new: Tree, old: Tree) -> Tree:
    """Per signal, all the arrays of `new` or all those of `old`."""
    return jax.tree.map(partial(select_signals, materialise(mask.astype(float))), new, old)


def row_numbers(rows: int) -> Int[Array, "rows 1"]:
    return jnp.arange(rows, dtype=jnp.int32)[:, None]


def pad_rows(values: Shaped[Array, "rows *rest"], before: int, after: int) -> Array:
    """Add rows of zeros; a negative count drops rows."""
    widths = [(before, after, 0)] + [(0, 0, 0)] * (values.ndim - 1)
    return lax.pad(values, np.zeros((), values.dtype), widths)


def fixed_rows(table: Shaped[Array, "rows *rest"], rows: Int[np.ndarray, "*taken"]) -> Array:
    """`table[rows]` for constant rows that are all in range."""
    kept = tuple(range(rows.ndim, rows.ndim + table.ndim - 1))
    index, sizes = rows.astype(np.int32)[..., None], (1, *table.shape[1:])
    numbers = lax.GatherDimensionNumbers(kept, (0,), (0,))
    return lax.gather(table, index, numbers, sizes, mode="promise_in_bounds")


def get_rows(table: Shaped[Array, "rows *rest"], first: Array, count: int) -> Array:
    """`table[first : first + count]`, where `first` is traced and never negative."""
    return lax.dynamic_slice_in_dim(table, first, count, allow_negative_indices=False)


def set_rows(table: Shaped[Array, "rows *rest"], first: Array, rows: Array) -> Array:
    """The table with these rows from `first` on. In a loop, XLA writes them in place."""
    return lax.dynamic_update_slice_in_dim(table, rows, first, 0, allow_negative_indices=False)


def pick(
    table: Shaped[Array, "rows *middle batch"], rows: Int[Array, "*picks batch"]
) -> Shaped[Array, "*shape"]:
    """`table[rows[..., b], ..., b]` for each signal b, shaped `(*picks, *middle, batch)`."""
    middle = tuple(range(rows.ndim - 1, rows.ndim + table.ndim - 3))
    numbers = lax.GatherDimensionNumbers(
        offset_dims=middle,
        collapsed_slice_dims=(0,),
        start_index_map=(0,),
        operand_batching_dims=(table.ndim - 1,),
        start_indices_batching_dims=(rows.ndim - 1,),
    )
    return lax.gather(table, rows[..., None], numbers, (1, *table.shape[1:-1], 1), mode="clip")


def first_true(mask: Bool[Array, "rows batch"]) -> Int[Array, " batch"]:
    """The first true row, or the number of rows. Far faster than `argmax` on CPUs."""
    return jnp.min(jnp.where(mask, row_numbers(len(mask)), len(mask)), axis=0)


def running(
    combine: Callable[[Array, Array], Array], values: Shaped[Array, "rows *rest"]
) -> Shaped[Array, "rows *rest"]:
    """Running sum, minimum or maximum: row by row on CPUs, where a tree is several times slower."""

    def row_by_row(values: Array) -> Array:
        def step(so_far: Array, row: Array) -> tuple[Array, Array]:
            so_far = combine(so_far, row)
            return so_far, so_far

        first = jnp.zeros_like(values[0]) if combine is jnp.add else values[0]
        return lax.scan(step, first, values)[1]

    def in_blocks(values: Array) -> Array:
        """All blocks advance together, since a step of a loop costs more than a narrow row."""
        if len(values) < 4 * _BLOCK:
            return row_by_row(values)
        blocks = pad_rows(values, 0, -len(values) % _BLOCK).reshape(-1, _BLOCK, *values.shape[1:])
        within = row_by_row(blocks.swapaxes(0, 1))
        ends = row_by_row(within[-1])
        first = jnp.zeros_like(values[:1]) if combine is jnp.add else values[:1]
        whole = combine(jnp.concatenate([first, ends[:-1]])[None], within)
        return whole.swapaxes(0, 1).reshape(-1, *values.shape[1:])[: len(values)]

    if len(values) < 2:
        return values
    trees: dict = {jnp.add: lax.cumsum, jnp.minimum: lax.cummin, jnp.maximum: lax.cummax}
    return lax.platform_dependent(values, cpu=in_blocks, default=trees[combine])


def prefix_sums(values: Shaped[Array, "rows *rest"]) -> Shaped[Array, "rows+1 *rest"]:
    """Row i is the sum of the rows before i."""
    return pad_rows(running(jnp.add, values), 1, 0)


def sort_rows(values: Shaped[Array, "rows batch"]) -> Shaped[Array, "rows batch"]:
    """Sort each column. A CPU ranks few rows by comparing all pairs, which vectorises."""

    def by_rank(values: Array) -> Array:
        place = row_numbers(len(values))
        earlier = place[:, None] < place[None]
        ahead = jnp.where(earlier, values[:, None] <= values[None], values[:, None] < values[None])
        rank = jnp.sum(ahead, axis=0, dtype=jnp.int32)
        return jnp.put_along_axis(values, rank, values, axis=0, inplace=False)

    by_sort = partial(lax.sort, dimension=0)
    if not 1 < len(values) <= _MOST_RANKED:
        return by_sort(values)
    return lax.platform_dependent(values, cpu=by_rank, default=by_sort)
