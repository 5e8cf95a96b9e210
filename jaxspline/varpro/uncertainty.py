"""The variances of a fitted spline, from the Hessian at its minimum.

With noise of variance σ², the knots have the covariance σ² H⁻¹, for half the Hessian H of the
squared residual. The coefficients have σ² G⁻¹ on fixed knots, and also follow the knots. These two
parts are independent, so each is written as a sum of independent changes of the spline, and any
value's variance is the sum of the squares of its changes. All variances here are for σ = 1.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxspline.splines import banded, kkt
from jaxspline.splines.arrays import pad_rows, row_numbers
from jaxspline.splines.constraints import rows_of
from jaxspline.splines.projection import AnyProjection, GeneralProjection, constraints_of
from jaxspline.splines.samples import Samples
from jaxspline.splines.spline import Spline
from jaxspline.varpro import implicit, penalty, quadratic
from jaxspline.varpro.normal import Model

_MODELS: tuple[Model, ...] = "newton", "kaufman"


class Variances(NamedTuple):
    knots: Float[Array, "knots batch"]
    coefficients: Float[Array, "basis channels batch"]
    curve: Float[Array, "points channels batch"]


def variances(
    samples: Samples,
    fit: AnyProjection,
    free: Bool[Array, "interior batch"],
    strength: penalty.Strength,
    points: Float[Array, "points batch"],
) -> Variances:
    """Of the knots, the coefficients and the spline at `points`. Only `free` knots were fitted."""
    basis, channels, batch = fit.coefficients.shape
    root = _coefficient_root(samples, fit).swapaxes(0, 1)
    growths = jnp.broadcast_to(root[:, :, None], (basis, basis, channels, batch))
    moves = jnp.zeros_like(fit.knots, shape=(basis, *fit.knots.shape))
    unknown = jnp.zeros_like(free)
    if fit.degree and len(free):
        slopes = quadratic.linearise(samples, fit)
        hessians = {model: quadratic.hessian(samples, fit, slopes, model) for model in _MODELS}
        root, unknown = _knot_root(samples, fit, hessians, free, strength)
        root = jnp.pad(root, [(0, 0), (1, 1), (0, 0)])
        moves = jnp.concatenate([moves, root])
        growths = jnp.concatenate([growths, jax.vmap(hessians["newton"].coefficient_change)(root)])

    def curve(knots: Array, coefficients: Array) -> Array:
        each = jnp.broadcast_to(knots.T[:, None], (batch, channels, len(knots)))
        return Spline(each, coefficients.T)(points.T[:, None]).T

    values, change_of = jax.linearize(curve, fit.knots, fit.coefficients)
    along_curve = lax.scan(
        lambda so_far, change: (so_far + change_of(*change) ** 2, None),
        jnp.zeros_like(values),
        (moves, growths),
    )[0]
    of_knots = jnp.sum(moves**2, axis=0)
    of_knots = jnp.where(pad_rows(unknown, 1, 1), jnp.inf, of_knots)
    intervals = jnp.sum(fit.knots[:-1] < fit.knots[-1:], axis=0, dtype=jnp.int32)
    used = row_numbers(basis) < intervals[None] + fit.degree
    return Variances(of_knots, jnp.where(used[:, None], jnp.sum(growths**2, 0), 0), along_curve)


def _coefficient_root(samples: Samples, fit: AnyProjection) -> Float[Array, "basis changes batch"]:
    """A root of the coefficients' covariance on fixed knots, which all channels share.

    G = LDLᵀ, so the columns R of L⁻ᵀ D^-½ are a root of G⁻¹. Equations on the coefficients make the
    covariance the inverse P of the KKT system. Since P G P = P, its root is P G R.
    """
    gram = fit.first_channel.gram if isinstance(fit, GeneralProjection) else fit.gram
    # It is factored anew, since the fit's own factor has no derivative.
    basis, width = len(gram), gram.shape[1] - 1
    upper = banded.eliminate(pad_rows(gram, 0, width), width)[:basis]
    pivots = jnp.sqrt(upper[:, :1]) * jnp.eye(basis, dtype=gram.dtype)[..., None]
    root = banded.substitute_back(upper, pivots, width)
    if not isinstance(fit, GeneralProjection):
        return root
    first = jax.tree.map(lambda a: a[:1], constraints_of(samples))
    minimum = fit.first_channel.minimum
    misses = tuple(jnp.repeat(jnp.zeros_like(each), basis, 1) for each in minimum.multipliers)
    rows = rows_of(first, fit.knots, fit.degree)
    return kkt.solve(gram, rows, minimum.system, banded.multiply(gram, root), misses)[0]


def _knot_root(
    samples: Samples,
    fit: AnyProjection,
    hessians: dict[Model, quadratic.Hessian],
    free: Bool[Array, "interior batch"],
    strength: penalty.Strength,
) -> tuple[Float[Array, "changes interior batch"], Bool[Array, "interior batch"]]:
    """A root of H⁻¹, and the free knots on which the error does not depend at all.

    Short of a minimum the true Hessian may curve down. Gauss–Newton's, which is its expected
    value, then stands in.
    """
    kept = (free[:, None] & free[None]).T
    matrices = [implicit.hessian(samples, fit, hessians[m], strength, m) for m in _MODELS]
    scaled = jnp.where(kept[None], jnp.stack(matrices), 0)
    unit = implicit.unit_diagonal(scaled)
    roots, pivots = _inverse_root(unit[..., :, None] * scaled * unit[..., None, :])
    flat = implicit.least_curvature(unit.dtype)
    definite = jnp.all((pivots[0] > flat) | (unit[1] == 0), axis=1)
    roots *= unit[..., None, :]
    root = jnp.where(definite[:, None, None], roots[0], roots[1])
    return jnp.moveaxis(root, 0, -1), free & (unit[1] == 0).T


def _inverse_root(
    matrix: Float[Array, "*batch rows rows"],
) -> tuple[Float[Array, "*batch rows rows"], Float[Array, "*batch rows"]]:
    """R with RᵀR = M⁻¹, and the pivots of M, by elimination. A flat direction gets a huge variance.

    A call of LAPACK would keep the compiled program from being stored.
    """
    rows, flat = matrix.shape[-1], implicit.least_curvature(matrix.dtype)
    identity = jnp.broadcast_to(jnp.eye(rows, dtype=matrix.dtype), matrix.shape)

    def clear_column(place: Array, table: Array) -> Array:
        row, column = table[..., place, :], table[..., :, place]
        below = jnp.broadcast_to(jnp.arange(rows) > place, column.shape)
        ratios = jnp.where(below, column / jnp.maximum(row[..., place], flat)[..., None], 0)
        return table - ratios[..., :, None] * row[..., None, :]

    table = lax.fori_loop(0, rows, clear_column, jnp.concatenate([matrix, identity], axis=-1))
    pivots = jnp.diagonal(table, axis1=-2, axis2=-1)
    return table[..., rows:] / jnp.sqrt(jnp.maximum(pivots, flat))[..., None], pivots
