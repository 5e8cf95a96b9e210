"""Kovács and Fekete's method for one signal, as the paper prints it: dense, slow and short.

FOBA predicts the knots, and Levenberg–Marquardt steps on the variable projection functional refine
them. This module shares no code with the engine, which the tests hold to it. `jax.vmap` makes a
batch of any function here. `knots` holds both ends, and x is 0, 1, ..., N - 1 unless it is given.

Example:
    >>> import jax
    >>> import numpy as np
    >>> from jaxspline import reference
    >>> y = np.abs(np.arange(40.0) - np.array([[12.5], [25.5]]))
    >>> fits = jax.vmap(lambda y: reference.fit(y, 3, iterations=10, degree=1))(y)
    >>> np.round(fits.knots[:, 1], 1).tolist()
    [12.5, 25.5]
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

Knots = Float[Array, " knots"]
Signal = Float[Array, " samples"]
Jacobian = Float[Array, "samples interior"]

# Marquardt's λ at the start, and the factor by which it falls or rises after each step.
_INITIAL_DAMPING, _DAMPING_FACTOR = 0.01, 10
# A GPU would round float32 products to 10 bits.
_product = partial(jnp.matmul, precision="highest")


class Solution(NamedTuple):
    """A least-squares spline and its squared residual."""

    knots: Knots
    coefficients: Float[Array, " knots+degree-1"]
    rss: Float[Array, ""]


def foba(y: Signal, n_knots: int) -> Knots:
    """Algorithm 1 in ℓ2: each knot in turn goes where it most improves a piecewise constant fit.

    A knot at sample i starts a new piece. Splitting a piece into parts of a and b samples, with the
    means m and n, lowers its squared error by (m - n)² ab / (a + b).
    """
    size, place = len(y), jnp.arange(len(y))
    sums = jnp.cumulative_sum(y - jnp.mean(y), include_initial=True)

    def insert(_: int, is_knot: Array) -> Array:
        start = lax.cummax(jnp.where(is_knot, place, 0))
        stop = lax.cummin(jnp.where(is_knot, place, size), reverse=True)
        a, b = (jnp.maximum(count, 1).astype(sums.dtype) for count in (place - start, stop - place))
        jump = (sums[place] - sums[start]) / a - (sums[stop] - sums[place]) / b
        gains = jnp.where(is_knot | (place == size - 1), -1, jump**2 * a * b / (a + b))
        return is_knot.at[jnp.argmax(gains)].set(True)

    is_knot = lax.fori_loop(0, n_knots - 2, insert, place == 0).at[-1].set(True)
    return jnp.flatnonzero(is_knot, size=n_knots).astype(sums.dtype)


def design_matrix(knots: Knots, x: Signal, degree: int = 3) -> Float[Array, "samples basis"]:
    """Φ: every B-spline at every sample, by the Cox–de Boor recurrence."""
    t, x = jnp.pad(knots, degree, mode="edge")[None], x[:, None]
    holds_the_end = (t[:, 1:] == knots[-1]) & (t[:, :-1] < knots[-1]) & (x == knots[-1])
    values = (((t[:, :-1] <= x) & (x < t[:, 1:])) | holds_the_end).astype(t.dtype)
    for d in range(1, degree + 1):
        span = t[:, d:] - t[:, :-d]
        rising = (x - t[:, :-d]) / jnp.where(span > 0, span, 1)
        values = rising[:, :-1] * values[:, :-1] + (1 - rising[:, 1:]) * values[:, 1:]
    return values


def _project(knots: Knots, y: Signal, degree: int, x: Signal | None) -> tuple[Array, ...]:
    """x, Φ, its pseudoinverse Φ⁺, the coefficients c = Φ⁺y and the residual r = y - Φc."""
    x = jnp.arange(len(y), dtype=jnp.result_type(float, knots)) if x is None else x
    design = design_matrix(knots, x, degree)
    with jax.default_matmul_precision("highest"):
        inverse = jnp.linalg.pinv(design)
    coefficients = _product(inverse, y)
    return x, design, inverse, coefficients, y - _product(design, coefficients)


def loss(knots: Knots, y: Signal, degree: int = 3, x: Signal | None = None) -> Float[Array, ""]:
    """The variable projection functional r₂ = ‖(I - ΦΦ⁺) y‖²: the least error on these knots."""
    return jnp.sum(_project(knots, y, degree, x)[-1] ** 2)


def jacobian_terms(
    knots: Knots, y: Signal, degree: int = 3, x: Signal | None = None
) -> tuple[Jacobian, Jacobian]:
    """Golub and Pereyra's terms K and L of the residual's Jacobian J = K + L.

    With Dⱼ = ∂Φ/∂tⱼ for interior knot j, their columns are -(I - ΦΦ⁺) Dⱼc and -Φ⁺ᵀ Dⱼᵀr.
    Kaufman's Jacobian is K alone.
    """
    x, design, inverse, coefficients, residual = _project(knots, y, degree, x)

    def products(interior: Array) -> tuple[Array, Array]:
        moved = design_matrix(jnp.asarray(knots, interior.dtype).at[1:-1].set(interior), x, degree)
        return _product(moved, coefficients), _product(residual, moved)

    shifts, correlations = jax.jacfwd(products)(jnp.asarray(knots[1:-1], design.dtype))
    return _product(design, _product(inverse, shifts)) - shifts, -_product(inverse.T, correlations)


def gradient(
    knots: Knots, y: Signal, degree: int = 3, x: Signal | None = None
) -> Float[Array, " interior"]:
    """The gradient of `loss` by the interior knots: 2 Kᵀr, since r is orthogonal to L."""
    kaufman, _ = jacobian_terms(knots, y, degree, x)
    return 2 * _product(_project(knots, y, degree, x)[-1], kaufman)


def step(
    knots: Knots,
    y: Signal,
    damping: ArrayLike = _INITIAL_DAMPING,
    degree: int = 3,
    x: Signal | None = None,
) -> tuple[Knots, Float[Array, ""]]:
    """One Levenberg–Marquardt iteration: the next knots, and the next damping λ.

    The move δ solves (JᵀJ + λ diag(JᵀJ)) δ = -Jᵀr. It is taken if the knots stay in order and the
    loss falls. λ then falls, and otherwise it rises.
    """
    residual = _project(knots, y, degree, x)[-1]
    jacobian = jnp.add(*jacobian_terms(knots, y, degree, x))
    normal = _product(jacobian.T, jacobian)
    damped = normal + damping * jnp.diag(jnp.diagonal(normal))
    trial = knots + jnp.pad(jnp.linalg.solve(damped, -_product(residual, jacobian)), 1)
    better = jnp.all(jnp.diff(trial) > 0) & (loss(trial, y, degree, x) < jnp.sum(residual**2))
    factor = jnp.where(better, 1 / _DAMPING_FACTOR, _DAMPING_FACTOR)
    return jnp.where(better, trial, knots), jnp.asarray(damping * factor, trial.dtype)


def fit(y: Signal, n_knots: int, iterations: int = 4, degree: int = 3) -> Solution:
    """The paper's whole method: FOBA's knots, `iterations` steps, and the spline on the last."""
    knots = foba(y, n_knots)
    knots, _ = lax.fori_loop(
        0,
        iterations,
        lambda _, state: step(state[0], y, state[1], degree),
        (knots, jnp.asarray(_INITIAL_DAMPING, knots.dtype)),
    )
    *_, coefficients, residual = _project(knots, y, degree, None)
    return Solution(knots, coefficients, jnp.sum(residual**2))
