"""How optimal knots and their coefficients move with the data: the implicit function theorem.

At a minimum the gradient g of the objective vanishes along every direction Z that the
constraints leave free. It stays zero when the data change, so Zᵀ(H dt + ∂g) = 0, with H the true
Hessian. Gauss–Newton's JᵀJ would do only where the residual is zero.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxspline.compiling.tracing import sparse_jvp
from jaxspline.knots import fixed
from jaxspline.splines.arrays import pad_rows, reciprocal, row_numbers
from jaxspline.splines.projection import AnyProjection, Guess, project
from jaxspline.splines.samples import Samples, first_samples
from jaxspline.varpro import lm, normal, penalty, quadratic, step_control

# Iterations approach a constraint geometrically, and stop when the gain drowns in rounding.
_TOUCHING = 2.0


def free_directions(
    samples: Samples, knots: Float[Array, "knots batch"], degree: int
) -> Bool[Array, "batch interior interior"]:
    """Z: column j marks the knots of the cluster that begins with knot j, if it can move.

    Knots at the minimum gap move as one. A cluster stays put at an end, which covers parked knots.
    So does one of `degree` knots on a sample, where the error has a corner, not a zero slope,
    and one with a fixed knot.
    """
    reach = _TOUCHING * step_control.minimum_gap(knots, samples.x)[None]
    apart = jnp.diff(knots, axis=0) > reach
    rows = row_numbers(len(apart))
    leader = lax.cummax(jnp.where(apart, rows, -1), axis=0)
    members = (leader[:-1] != leader[-1:])[:, None] & (leader[:-1, None] == rows[None, :-1])

    following = first_samples(knots, samples.lengths, samples.x)[1:-1]
    before, after = samples.positions(jnp.maximum(following - 1, 0)), samples.positions(following)
    on_sample = jnp.minimum(knots[1:-1] - before, after - knots[1:-1]) <= reach
    cornered = (members.sum(axis=0) >= degree) & (members & on_sample[:, None]).any(axis=0)
    if (held := fixed.held(samples.fixed_knots, knots)) is not None:
        cornered |= (members & held[:, None]).any(axis=0)
    return jnp.moveaxis(members & ~cornered[None], -1, 0)


def slope(
    samples: Samples,
    fit: AnyProjection,
    slopes: quadratic.Slopes,
    strength: penalty.Strength | None,
) -> Float[Array, "interior batch"]:
    """g: the gradient of log(RSS) + P by the knots, times RSS / 2."""
    return -lm.penalised(samples, fit, slopes.descent, strength)[0]


def hessian(
    samples: Samples,
    fit: AnyProjection,
    of_error: quadratic.Hessian,
    strength: penalty.Strength | None,
    model: normal.Model = "newton",
) -> Float[Array, "batch interior interior"]:
    """H: the derivative of `slope` by the knots, at a minimum."""
    matrix = of_error.dense(model)
    if strength is not None:
        terms = penalty.evaluate(samples, fit.knots, strength)
        bend = normal.symmetric(terms.hessian)
        if model == "newton":
            # RSS changes too, and at a minimum its gradient is -RSS ∇P.
            bend -= terms.gradient[:, None] * terms.gradient[None]
        matrix += fit.rss[None, None] / 2 * bend
    matrix = jnp.where(jnp.isfinite(matrix), matrix, 0).T
    return (matrix + matrix.mT) / 2


def unit_diagonal(matrix: Float[Array, "*batch rows rows"]) -> Float[Array, "*batch rows"]:
    """The scales of rows and columns that give a unit diagonal; zero where it is mere rounding."""
    own = jnp.abs(jnp.diagonal(matrix, axis1=-2, axis2=-1))
    rounding = 64 * float(jnp.finfo(own.dtype).eps) * own.max(axis=-1, keepdims=True)
    return jnp.sqrt(reciprocal(jnp.where(own > rounding, own, 0)))


def least_curvature(dtype: jnp.dtype) -> float:
    """With a unit diagonal, an eigenvalue or pivot below this cannot be told from zero."""
    return float(jnp.finfo(dtype).eps) ** 0.6


@jax.default_matmul_precision("highest")
def restricted_inverse(
    hessian: Float[Array, "batch interior interior"], free: Float[Array, "batch interior interior"]
) -> tuple[Float[Array, "batch interior interior"], Int[Array, " batch"]]:
    """Z (ZᵀHZ)⁻¹ Zᵀ and its rank, less the directions along which the error is flat or curves down.

    No minimum fixes the knots along those, so they are held still.
    """
    constant = lax.stop_gradient(free.mT @ hessian @ free)
    unit = unit_diagonal(constant)
    curvatures, axes = jnp.linalg.eigh(unit[:, :, None] * constant * unit[:, None])
    kept = (curvatures > least_curvature(unit.dtype))[:, None]
    axes = free @ jnp.where(kept, unit[:, :, None] * axes, 0)
    # This matrix is diagonal, but its derivative is not, and that of eigenvectors may not exist.
    identity = jnp.eye(unit.shape[1], dtype=unit.dtype)[None]
    reduced = axes.mT @ hessian @ axes + jnp.where(kept, 0, identity)
    return axes @ jnp.linalg.solve(reduced, axes.mT), jnp.sum(kept, axis=(1, 2), dtype=jnp.int32)


def _solve(
    samples: Samples, fit: AnyProjection, of_error: quadratic.Hessian, strength: Any, side: Array
) -> tuple[Float[Array, "interior batch"], Int[Array, " batch"]]:
    free = free_directions(samples, lax.stop_gradient(fit.knots), fit.degree).astype(side.dtype)
    inverse, rank = restricted_inverse(hessian(samples, fit, of_error, strength), free)
    return jnp.einsum("bij,jb->ib", inverse, side, precision=lax.Precision.HIGHEST), rank


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def at_minimum(
    degree: int,
    samples: Samples,
    strength: penalty.Strength | None,
    knots: Float[Array, "knots batch"],
    coefficients: Float[Array, "basis channels batch"],
    moved: Bool[Array, " batch"],
) -> tuple[Float[Array, "knots batch"], Float[Array, "basis channels batch"]]:
    """The knots and coefficients as they are, with the derivatives of a minimum.

    Knots that were not `moved` are no minimum, and keep the derivative that they come with.
    """
    return knots, coefficients


@partial(at_minimum.defjvp, symbolic_zeros=True)
def _at_minimum_jvp(degree: int, primals: tuple, tangents: tuple) -> tuple:
    """It is built from the minimum itself, so that higher derivatives hold too."""
    samples, strength, _, _, moved = primals
    knots, coefficients = at_minimum(degree, *primals)

    moves = degree > 0 and len(knots) > 2

    def on_these_knots(samples: Samples, strength: Any, start: Array) -> tuple:
        own = fixed.anchored(samples.fixed_knots, knots)
        fit = project(samples, own, degree, Guess(knots, coefficients))
        slopes = quadratic.linearise(samples, fit) if moves else None
        pull = slopes and slope(samples, fit, slopes, strength)
        return (fit.coefficients, start, own, pull), (fit, slopes)

    changes = sparse_jvp(on_these_knots, primals[:3], tangents[:3], has_aux=True)
    _, (growth, shift, imposed, pull), (fit, slopes) = changes
    if (held := fixed.held(samples.fixed_knots, knots)) is not None:
        shift = jnp.where(pad_rows(held, 1, 1), 0, shift)
    if moves:
        of_error = quadratic.hessian(samples, fit, slopes, "newton")
        optimal = pad_rows(-_solve(samples, fit, of_error, strength, pull)[0], 1, 1)
        shift = jnp.where(moved[None], optimal, shift)
        growth += of_error.coefficient_change(shift)
    return (knots, coefficients), (shift + imposed, growth)


def distance_to_minimum(
    samples: Samples, fit: AnyProjection, strength: penalty.Strength | None
) -> Float[Array, " batch"]:
    """The longest move of a Newton step; infinite unless the error curves up along every knot."""
    slopes = quadratic.linearise(samples, fit)
    of_error = quadratic.hessian(samples, fit, slopes, "newton")
    move, rank = _solve(samples, fit, of_error, strength, slope(samples, fit, slopes, strength))
    free = jnp.sum(fixed.movable(samples.fixed_knots, fit.knots), axis=0, dtype=jnp.int32)
    return jnp.where(rank == free, jnp.max(jnp.abs(move), axis=0), jnp.inf)
