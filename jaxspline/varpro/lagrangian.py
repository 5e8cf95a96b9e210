"""The derivatives by the knots of a fit under constraints or a robust loss.

With the active rows g = A(t) c - d(t) and their multipliers μ, the coefficients make the Lagrangian
L = ½‖r‖² + μᵀg stationary. So the error's gradient is Lₜ alone, and its Hessian is

    H = Lₜₜ + Xᵀċ + Mᵀμ̇,    where    G ċ + Aᵀμ̇ = -X,    A ċ = -M,    X = L_ct,    M = gₜ.

With the spline's derivative J by the knots, Gauss–Newton has Lₜₜ = JᵀJ and X = ΦᵀJ. The true
Hessian adds how L's gradients change with the knots at fixed r and μ. The terms of r are banded,
so a few forward derivatives give them, each along knots too far apart to interact.

A robust loss enters through the moments of its parabolas. The residual is not orthogonal to the
B-splines here, so the shorter formulas of `derivatives` do not hold, and H is a dense matrix.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxspline.splines import kkt, linear
from jaxspline.splines.arrays import fixed_rows, materialise, pad_rows, total
from jaxspline.splines.basis import basis_windows, pieces
from jaxspline.splines.constraints import Constraints, rows_of
from jaxspline.splines.kkt import ByRow
from jaxspline.splines.moments import Source
from jaxspline.splines.projection import (
    ChannelFit,
    GeneralProjection,
    constraints_of,
    over_channels,
)
from jaxspline.varpro import normal
from jaxspline.varpro.gradient import by_knot, knot_derivatives, knot_products

Knots = Float[Array, "knots batch"]


class Hessian(NamedTuple):
    """H, and ċ: how the coefficients follow each knot."""

    matrix: Float[Array, "interior interior batch"]
    responses: Float[Array, "channels basis interior batch"]

    def step(self, added: Array, side: Array, model: normal.Model) -> Array:
        return normal.solve_dense(self.matrix + normal.symmetric(added), side, model == "newton")

    def dense(self, model: normal.Model) -> Float[Array, "interior interior batch"]:
        return self.matrix

    def coefficient_change(self, move: Knots) -> Float[Array, "basis channels batch"]:
        return jnp.sum(self.responses * move[None, None, 1:-1], axis=2).swapaxes(0, 1)


class Slopes(NamedTuple):
    """-Lₜ, which is minus half the gradient of the error."""

    descent: Float[Array, "interior batch"]


def linearise(source: Source, fit: GeneralProjection) -> Slopes:
    def of_channel(channel: Source, index: Array) -> Array:
        own = jax.tree.map(lambda a: a[index], fit.channels)
        constraints, slope = constraints_of(channel), _error_gradients(own, fit.knots)[0]
        return -slope - (
            _row_gradient(constraints, own, fit.knots) if _rows_move(constraints) else 0
        )

    return Slopes(jnp.where(_in_use(fit.knots), jnp.sum(over_channels(of_channel, source), 0), 0))


def hessian(source: Source, fit: GeneralProjection, model: normal.Model) -> Hessian:
    def of_channel(channel: Source, index: Array) -> tuple[Array, Array]:
        own = jax.tree.map(lambda a: a[index], fit.channels)
        return _hessian(constraints_of(channel), own, fit.knots, model == "newton")

    (matrices, responses), used = over_channels(of_channel, source), _in_use(fit.knots)
    matrix = jnp.where(used[:, None] & used[None], jnp.sum(matrices, axis=0), 0)
    return Hessian(matrix, jnp.where(used[None, None], responses, 0))


def _in_use(knots: Knots) -> Array:
    return knots[1:-1] < knots[-1:]


def _rows_move(constraints: Constraints) -> bool:
    """Whether g depends on the knots. Bounds and the sign of the slope do not."""
    shape, slopes = constraints.shape, constraints.end_slopes
    return bool(shape.curvature or shape.periodic) or any(each is not None for each in slopes)


def _of_rows(constraints: Constraints, fit: ChannelFit, knots: Knots) -> tuple[Array, ByRow]:
    """Aᵀμ and g at these knots, which are the gradients of μᵀg by c and by μ."""
    rows, minimum = rows_of(constraints, knots, len(fit.basis) - 1), fit.minimum
    pushed = kkt.forces(rows, minimum.multipliers)
    return jnp.asarray(pushed), kkt.residuals(rows, minimum.system.sides, fit.coefficients)


def _row_gradient(constraints: Constraints, fit: ChannelFit, knots: Knots) -> Array:
    """The gradient of μᵀg by the knots."""
    pull_back = jax.vjp(lambda knots: _of_rows(constraints, fit, knots)[1], knots)[1]
    return pull_back(fit.minimum.multipliers)[0][1:-1]


def _error_gradients(fit: ChannelFit, knots: Knots) -> tuple[Array, Array]:
    """Those of ½‖r‖² by the knots and by c, at these knots but with the r of the fit."""
    sums, windows = fit.moments, basis_windows(len(fit.basis) - 1)
    residual = linear.residual_moments(sums, fit.basis, fit.coefficients)
    basis = materialise(pieces(knots, sums.origin, sums.scale, windows))
    by_knots = knot_products(knot_derivatives(knots, fit.coefficients, sums), residual)
    return -by_knots, -linear.overlap_add(list(linear.against(basis, residual)))[:, 0]


def _hessian(
    constraints: Constraints, fit: ChannelFit, knots: Knots, second_order: bool
) -> tuple[Float[Array, "interior interior batch"], Float[Array, "basis interior batch"]]:
    degree, interior = len(fit.basis) - 1, len(knots) - 2
    # The offsets from a knot of the later knots, and of the B-splines, that it interacts with.
    beside, crossed = range(2 * degree), range(1 - degree, 2 * degree + 1)
    own, cross = _gauss_newton(fit, knots, beside, crossed)
    if second_order:
        colours = np.arange(interior) % (4 * degree - 1)
        changes = _along(partial(_error_gradients, fit), knots, colours)
        own += _diagonals(changes[0], colours, beside)
        cross += _diagonals(changes[1], colours, crossed)
    matrix, force = normal.symmetric(own), -normal.spread(cross, crossed[0], len(fit.gram))
    misses = tuple(jnp.repeat(jnp.zeros_like(m), interior, 1) for m in fit.minimum.multipliers)
    of_rows, singly = partial(_of_rows, constraints, fit), np.arange(interior)
    if _rows_move(constraints):
        pushed, moved = jax.tree.map(lambda a: a[:, :, 0], _along(of_rows, knots, singly))
        force, misses = force - second_order * pushed, tuple(-m.swapaxes(0, 1) for m in moved)

    rows, system = rows_of(constraints, knots, degree), fit.minimum.system
    responses, multipliers = kkt.solve(fit.gram, rows, system, force.swapaxes(0, 1), misses)
    matrix += normal.band_product(cross, crossed[0], responses)
    if _rows_move(constraints):
        columns = jax.tree.map(lambda a: a[:, :, None], (second_order * responses, multipliers))
        matrix += jax.vmap(jax.vjp(of_rows, knots)[1], 1, 1)(columns)[0][1:-1]
        if second_order:
            matrix += _along(partial(_row_gradient, constraints, fit), knots, singly)
    return (matrix + matrix.swapaxes(0, 1)) / 2, responses


def _gauss_newton(
    fit: ChannelFit, knots: Knots, beside: range, crossed: range
) -> tuple[Float[Array, "beside interior batch"], Float[Array, "crossed interior batch"]]:
    """The bands of JᵀJ and JᵀΦ, on the diagonals at these offsets."""
    degree = len(fit.basis) - 1
    slopes = knot_derivatives(knots, fit.coefficients, fit.moments)[:, :, :, 0]
    duals = materialise(linear.own_moments(slopes, fit.moments))

    def band(others: Array, offsets: range, shift: int) -> Array:
        """On any interval, function a + offset + `shift` lies at that offset from the knot a."""
        products = linear.inner_products(others, duals)
        pairs = [[(a + k + shift, a) for a in range(len(duals))] for k in offsets]
        terms = [
            [by_knot(products[b, a], a, degree) for b, a in row if 0 <= b < len(others)]
            for row in pairs
        ]
        return materialise(jnp.stack([total([jnp.zeros_like(knots[2:]), *row]) for row in terms]))

    return band(slopes, beside, 0), band(fit.basis, crossed, -degree)


def _along(function: partial, knots: Knots, colours: np.ndarray) -> Any:
    """The function's derivatives when the knots of one colour move together, for each colour."""
    directions = (colours == np.arange(colours.max() + 1)[:, None])[..., None]
    moves = (directions & _in_use(knots)[None]).astype(knots.dtype)
    return jax.vmap(lambda move: jax.jvp(function, (knots,), (pad_rows(move, 1, 1),))[1])(moves)


def _diagonals(
    changes: Float[Array, "colours rows batch"], colours: np.ndarray, offsets: range
) -> Float[Array, "offsets interior batch"]:
    """A banded Jacobian from its changes by colour. Entry (k, j): row j + offsets[k] by knot j."""
    count, rows, batch = changes.shape
    row = np.arange(len(colours))[None] + np.array(offsets)[:, None]
    places = np.where((row >= 0) & (row < rows), colours[None] * rows + row, count * rows)
    return fixed_rows(pad_rows(changes.reshape(-1, batch), 0, 1), places)
