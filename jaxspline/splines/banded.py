"""LDLᵀ of symmetric banded matrices, as scans that are vectorised over the batch.

`band[i, k]` is the entry in row i and column i + k. There is no pivoting, which suits positive
definite and quasi-definite matrices. A failed factorisation shows as values that are not finite.

The derivative of a solution is one more solve with the same factor, dx = A⁻¹(db - dA x), so JAX
never differentiates the elimination.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxspline.splines.arrays import materialise, pad_rows, total

# An accelerator computes this many rows of a substitution in one kernel. More compile slowly.
_FUSED_ROWS = 4

Rows = Array | tuple[Array, ...]


def _sweep(
    table: Array, width: int, new_row: Callable[[Rows, Array], Array], reverse: bool = False
) -> Array:
    """Rewrite the table a row at a time, from a window of the row and `width` finished ones."""
    rows = len(table) - width

    def step(count: Array, table: Array) -> Array:
        first = rows - 1 - count if reverse else count
        window = lax.dynamic_slice_in_dim(table, first, width + 1, allow_negative_indices=False)
        place = first if reverse else first + width
        return lax.dynamic_update_index_in_dim(
            table, new_row(window, first), place, 0, allow_negative_indices=False
        )

    def sliding(finished: tuple, item: tuple[Array, Array]) -> tuple[tuple, Array]:
        window = (item[0], *finished) if reverse else (*finished, item[0])
        row = new_row(window, item[1])
        return ((row, *finished)[:width] if reverse else (*finished, row)[1:]), row

    def in_registers(table: Array) -> Array:
        """An accelerator starts a kernel for each update in place, but fuses these rows."""
        given, spare = (table[:rows], table[rows:]) if reverse else (table[width:], table[:width])
        items = given, jnp.arange(rows, dtype=jnp.int32)
        found = lax.scan(sliding, tuple(spare), items, reverse=reverse, unroll=_FUSED_ROWS)[1]
        return jnp.concatenate([found, spare] if reverse else [spare, found])

    in_place = partial(lax.fori_loop, 0, rows, step)
    return lax.platform_dependent(table, cpu=in_place, default=in_registers)


def _row(table: Array, place: Array) -> Array:
    return lax.dynamic_index_in_dim(table, place, keepdims=False, allow_negative_indices=False)


def eliminate(
    augmented: Float[Array, "rows columns batch"], width: int
) -> Float[Array, "rows columns batch"]:
    """Gaussian elimination of a band that follows its right-hand sides: L⁻¹b, then DLᵀ.

    The last `width` rows are spare. A pivot changes a triangle of the rows below it, which is
    updated in place as a few rectangles.
    """
    sides = augmented.shape[1] - width - 1

    def step(place: Array, table: Array) -> Array:
        row = materialise(pad_rows(_row(table, place), 0, 1))
        ratios = row * (1 / row[sides : sides + 1])
        for below in np.array_split(np.arange(1, width + 1), max(width // 4, 1)):
            first, column = int(below[0]), np.arange(len(row) - 1 - below[0])[None]
            shifted = np.where(column < sides, column, column + below[:, None])
            shifted = np.minimum(shifted, len(row) - 1).astype(np.int32)
            corner = place + first, *[jnp.zeros_like(place)] * 2
            size = *shifted.shape, row.shape[1]
            window = lax.dynamic_slice(table, corner, size, allow_negative_indices=False)
            update = row.at[shifted].get(mode="promise_in_bounds")
            window -= ratios[sides + first :][: len(below), None] * update
            table = lax.dynamic_update_slice(table, window, corner, allow_negative_indices=False)
        return table

    return lax.fori_loop(0, len(augmented) - width, step, augmented) if width else augmented


def substitute_back(
    upper: Float[Array, "_ _ batch"], sides: Float[Array, "rows sides batch"], width: int
) -> Float[Array, "rows sides batch"]:
    """Solve DLᵀ x = sides. `upper` may have spare rows, and spare columns before the band."""

    def new_row(window: Rows, place: Array) -> Array:
        row = _row(upper, place)[-width - 1 :, None]
        return total([window[0], *(-row[k] * window[k] for k in range(1, width + 1))]) / row[0]

    return _sweep(pad_rows(sides, 0, width), width, new_row, reverse=True)[: len(sides)]


def lower_factor(upper: Float[Array, "rows band batch"]) -> Float[Array, "rows band batch"]:
    """L by rows: entry (i, k) is in row i and column i - k."""
    columns = range(upper.shape[1])
    return jnp.stack([pad_rows(upper[:, k] / upper[:, 0], k, -k) for k in columns], axis=1)


def solve_factored(
    upper: Float[Array, "rows band batch"],
    sides: Float[Array, "rows sides batch"],
    lower: Float[Array, "rows band batch"] | None = None,
) -> Float[Array, "rows sides batch"]:
    """Solve LDLᵀ x = sides, given DLᵀ, and L if it is at hand."""
    width = upper.shape[1] - 1
    lower = lower_factor(upper) if lower is None else lower

    def new_row(window: Rows, place: Array) -> Array:
        row = _row(lower, place)[:, None]
        return total([window[width], *(-row[k] * window[width - k] for k in range(1, width + 1))])

    return substitute_back(upper, _sweep(pad_rows(sides, width, 0), width, new_row)[width:], width)


def multiply(
    band: Float[Array, "rows band batch"], x: Float[Array, "rows sides batch"]
) -> Float[Array, "rows sides batch"]:
    entries = [band[:, k : k + 1] for k in range(band.shape[1])]
    above = (entry * pad_rows(x, -k, k) for k, entry in enumerate(entries))
    below = (pad_rows(entry * x, k, -k) for k, entry in enumerate(entries) if k)
    return total([*above, *below])


def solve_again(
    band: Float[Array, "rows band batch"],
    upper: Float[Array, "rows band batch"],
    sides: Float[Array, "rows sides batch"],
) -> Float[Array, "rows sides batch"]:
    """`solve_factored`, with derivatives by the band that `upper` is the factor of."""
    upper = lax.stop_gradient(upper)
    return lax.custom_linear_solve(
        partial(multiply, band), sides, lambda _, b: solve_factored(upper, b), symmetric=True
    )


def solve(
    band: Float[Array, "rows band batch"], sides: Float[Array, "rows sides batch"]
) -> tuple[Float[Array, "rows sides batch"], Float[Array, "rows band batch"]]:
    """The solution, and the factor DLᵀ for further solves. The factor has no derivative."""
    width = band.shape[1] - 1
    return solve_augmented(pad_rows(jnp.concatenate([sides, band], axis=1), 0, width), width)


def solve_augmented(augmented: Float[Array, "_ _ batch"], width: int) -> tuple[Array, Array]:
    """`solve`, for a system in the layout that `eliminate` takes."""
    solution, upper = _solve(augmented, width)
    return solution, lax.stop_gradient(upper)


def _split(augmented: Array, width: int) -> tuple[Array, Array]:
    """The right-hand sides and the band, without the spare rows."""
    rows = augmented[: len(augmented) - width]
    return rows[:, : -width - 1], rows[:, -width - 1 :]


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def _solve(augmented: Array, width: int) -> tuple[Array, Array]:
    reduced = eliminate(augmented, width)
    sides, upper = _split(reduced, width)
    return substitute_back(reduced, sides, width), upper


@_solve.defjvp
def _solve_jvp(width: int, primals: tuple, tangents: tuple) -> tuple:
    solution, upper = _solve(primals[0], width)
    (_, band), (d_sides, d_band) = _split(primals[0], width), _split(tangents[0], width)
    change = solve_again(band, upper, d_sides - multiply(d_band, solution))
    return (solution, upper), (change, jnp.zeros_like(upper))


def inverse_band(
    upper: Float[Array, "rows band batch"], width: int
) -> Float[Array, "rows {width}+1 batch"]:
    """The inverse's entries up to `width` from the diagonal, by Takahashi's recurrence."""

    def new_row(window: Rows, place: Array) -> Array:
        row = _row(upper, place)
        ratios = [-row[m] / row[0] for m in range(1, len(row))]
        beside = [
            total(
                [jnp.zeros_like(row[0])]
                + [ratio * window[min(m, k)][abs(k - m)] for m, ratio in enumerate(ratios, 1)]
            )
            for k in range(1, width + 1)
        ]
        diagonal = total([1 / row[0], *(r * z for r, z in zip(ratios, beside, strict=False))])
        return jnp.stack([diagonal, *beside])

    table = jnp.zeros_like(upper, shape=(len(upper) + width, width + 1, upper.shape[2]))
    return _sweep(table, width, new_row, reverse=True)[: len(upper)]
