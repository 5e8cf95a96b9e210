"""The equations of a step, (H + D) δ = -g, for a tridiagonal D.

H is Gauss–Newton's JᵀJ with Kaufman's or the full Jacobian, or half the true Hessian.
"""

from functools import cache
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, Float, Int

from jaxspline.splines import banded
from jaxspline.splines.arrays import materialise, pad_rows, total
from jaxspline.splines.linear import Projection
from jaxspline.varpro.derivatives import Linearisation, first_crossed

Jacobian = Literal["kaufman", "full"]
Model = Literal["kaufman", "full", "newton"]
# Above this many rows LAPACK's Cholesky is faster than elimination across the batch.
_SMALL = 128


def solve(
    fit: Projection,
    slopes: Linearisation,
    added: Float[Array, "diagonals interior batch"],
    side: Float[Array, "interior batch"],
    model: Model,
) -> Float[Array, "interior batch"]:
    """Solve (H + `added`) δ = `side`. Row k of `added` holds its k-th diagonal.

    For `"newton"`, the caller subtracts S of `curvature` from `added`, and δ is NaN where the sum
    is not positive definite.
    """
    if fit.coefficients.shape[1] == 1:
        return _banded_step(fit, slopes, added, side, model)
    return solve_dense(matrix_of(fit, slopes, model) + symmetric(added), side, model == "newton")


def symmetric(band: Float[Array, "diagonals rows batch"]) -> Float[Array, "rows rows batch"]:
    """The dense symmetric matrix with this upper band."""
    beside = spread(band[1:], 1, band.shape[1])
    return spread(band[:1], 0, band.shape[1]) + beside + beside.swapaxes(0, 1)


def solve_dense(
    matrix: Float[Array, "rows rows batch"],
    side: Float[Array, "rows batch"],
    check_definite: bool = False,
) -> Float[Array, "rows batch"]:
    """Small systems by Gauss–Jordan across the batch, which spares a process LAPACK's start-up."""
    if len(side) > _SMALL:
        factor = cho_factor(jnp.moveaxis(matrix, -1, 0))
        return cho_solve(factor, side.T[..., None])[..., 0].T

    def clear_column(place: Array, table: Array) -> Array:
        pivot = table[place, place]
        pivot = jnp.where(pivot > 0, pivot, jnp.nan) if check_definite else pivot
        row = materialise(table[place] / pivot[None])
        return (table - materialise(table[:, place])[:, None] * row[None]).at[place].set(row)

    table = jnp.concatenate([matrix, side[:, None]], axis=1)
    return lax.fori_loop(0, len(side), clear_column, table)[:, -1]


def matrix_of(
    fit: Projection, slopes: Linearisation, model: Model
) -> Float[Array, "interior interior batch"]:
    """JᵀJ, or the true Hessian without S, summed over the channels as a dense matrix."""
    rows, basis = len(fit.knots) - 2, len(fit.gram)
    # Each factor of the Jacobian: a band, its first B-spline, and its multiple in each channel.
    cross = slopes.cross, first_crossed(fit.degree), slopes.jumps
    sensitivity = slopes.sensitivities, 0, slopes.correlations

    def outer(one: Array, other: Array) -> Array:
        return jnp.einsum("icb,jcb->ijb", one, other, precision=lax.Precision.HIGHEST)

    def dense(factor: tuple) -> Array:
        return spread(factor[0], factor[1], basis).swapaxes(0, 1)

    factors = [cross] if model == "kaufman" else [cross, sensitivity]
    solved = banded.solve_again(fit.gram, fit.factor, jnp.concatenate(list(map(dense, factors)), 1))

    def through_inverse(left: int, right: int) -> Array:
        (band, first, values), columns = factors[left], solved[:, right * rows :][:, :rows]
        return outer(values, factors[right][2]) * band_product(band, first, columns)

    matrix = outer(slopes.jumps, slopes.jumps) * symmetric(slopes.gram) - through_inverse(0, 0)
    if model == "full":
        matrix += through_inverse(1, 1)
    if model == "newton":
        mixed = through_inverse(0, 1)
        matrix += mixed + mixed.swapaxes(0, 1) - through_inverse(1, 1)
    return matrix


def band_product(
    band: Float[Array, "diagonals rows batch"], first: int, columns: Float[Array, "_ columns batch"]
) -> Float[Array, "rows columns batch"]:
    """The product of the matrix that `spread` gives with these columns."""
    spare = band.shape[1] + first - len(columns)
    return total(
        row[:, None] * pad_rows(columns, -first - a, spare + a) for a, row in enumerate(band)
    )


def spread(
    band: Float[Array, "diagonals rows batch"], first: int, columns: int
) -> Float[Array, "rows columns batch"]:
    """The dense matrix that has `band[a, j]` in row j and column j + first + a."""
    diagonal = np.arange(columns)[None] - np.arange(band.shape[1])[:, None] - first
    diagonal = np.where((diagonal >= 0) & (diagonal < len(band)), diagonal, len(band))
    return pad_rows(band, 0, 1)[diagonal, np.arange(band.shape[1])[:, None]]


def _banded_step(
    fit: Projection, slopes: Linearisation, added: Array, side: Array, model: Model
) -> Float[Array, "interior batch"]:
    """One solve in O(knots), with the projections in K and L left to the elimination.

    Both are Schur complements of G, so with the unknowns interleaved this matrix is banded:

        [ G    0   C ]      C = ⟨Φ, φ⟩ diag(Wc), less E for the true Hessian
        [ 0   -G   E ]      E = Wᵀ diag(⟨φ, r⟩); only the full Jacobian has this row
        [ Cᵀ   Eᵀ  F ]      F = diag(Wc) ⟨φ, φ⟩ diag(Wc) + added
    """
    degree, (interior, _, batch) = fit.degree, slopes.jumps.shape
    jumps = slopes.jumps[:, 0]
    corner = [jumps * row * pad_rows(jumps, -k, k) for k, row in enumerate(slopes.gram)]
    corner += [jnp.zeros_like(jumps)] * (2 - degree)
    corner[: len(added)] = [row + more for row, more in zip(corner, added, strict=False)]
    cross = slopes.cross * jumps[None]
    correlated = slopes.sensitivities * slopes.correlations[None, :, 0]
    if model == "newton":
        shifts = _crossed(degree, model)
        cross = pad_rows(cross, len(shifts) - len(cross), 0)
        cross -= pad_rows(correlated, -shifts[0], shifts[-1] - degree - 1)
    entries = [jnp.zeros_like(jumps[:1]), side, *corner, fit.gram, cross]
    if model == "full":
        entries += [-fit.gram, correlated]
    flat = jnp.concatenate([e.reshape(-1, batch) for e in entries])
    layout, knot_rows = _layout(interior, degree, model)
    augmented = flat.at[layout].get(mode="promise_in_bounds")
    solution, upper = banded.solve_augmented(augmented, layout.shape[1] - 2)
    move = solution[knot_rows, 0]
    if model == "newton":
        # By Sylvester's law, the pivots have the signs of the eigenvalues.
        return jnp.where(jnp.all(upper[:, 0] > 0, axis=0)[None], move, jnp.nan)
    return move


def _crossed(degree: int, model: Model) -> range:
    """The B-splines in column j of C, as offsets from j."""
    first = first_crossed(degree)
    return range(min(first, 0) if model == "newton" else first, first + 2 * degree)


@cache
def _layout(
    interior: int, degree: int, model: Model
) -> tuple[Int[np.ndarray, "rows columns"], Int[np.ndarray, " interior"]]:
    """Which of `_banded_step`'s entries fills each place of the band, and the knots' rows."""
    basis, copies = interior + degree + 1, 2 if model == "full" else 1
    # Each knot follows the B-spline in the middle of those that it touches.
    keys = [np.arange(basis) + copy / 4 for copy in range(copies)]
    keys.append(np.arange(interior) + (degree + 1) // 2 + 0.5)
    order = np.argsort(np.argsort(np.concatenate(keys)))
    *coefficient_rows, knot_rows = np.split(order, basis * np.arange(1, copies + 1))

    def pairs(rows: np.ndarray, others: np.ndarray, shifts: range) -> np.ndarray:
        index = np.arange(len(rows))[None] + np.array(shifts)[:, None]
        inside = (index >= 0) & (index < len(others))
        other = np.where(inside, others[np.where(inside, index, 0)], -1)
        return np.stack([np.broadcast_to(rows, other.shape), other], axis=-1)

    blocks = [pairs(knot_rows, knot_rows, range(max(degree, 2)))]
    touched = _crossed(degree, model), range(degree + 2)
    for rows, shifts in zip(coefficient_rows, touched, strict=False):
        blocks += [
            pairs(rows, rows, range(degree + 1)).swapaxes(0, 1),
            pairs(knot_rows, rows, shifts),
        ]
    places = np.sort(np.concatenate([block.reshape(-1, 2) for block in blocks]), axis=1)
    used = np.flatnonzero(places[:, 0] >= 0)
    top, bottom = places[used].T
    width = (bottom - top).max()
    layout = np.zeros((len(order) + width, width + 2), np.int32)
    layout[top, 1 + bottom - top] = 1 + interior + used
    layout[knot_rows, 0] = 1 + np.arange(interior)
    return layout, knot_rows.astype(np.int32)
