"""What the true Hessian of the squared residual has beyond Gauss–Newton's JᵀJ.

In the notation of `derivatives`, with ρⱼ = ⟨φⱼ, r⟩ and the jumps Wc, half the Hessian is

    H = diag(Wc) ⟨φ, φ⟩ diag(Wc) - S - Xᵀ G⁻¹ X,      X = ⟨Φ, φ⟩ diag(Wc) - Wᵀ diag(ρ).

S holds the residual's products with the spline's second derivatives by the knots. It is banded,
so a Newton step is one banded solve of the same size as a Gauss–Newton step.

The formulas for S come from writing each B-spline as a divided difference of the truncated power
(x - t)₊ᵈ, in which the spline's second derivative by two different knots vanishes.
"""

from functools import cache

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxspline.splines.arrays import pad_rows, reciprocal, total
from jaxspline.splines.basis import clamp, doubled_window, pieces
from jaxspline.splines.linear import Projection, against, residual_moments
from jaxspline.varpro.derivatives import Linearisation


def residual_curvature(
    fit: Projection, slopes: Linearisation
) -> Float[Array, "diagonals interior batch"]:
    """The band of S, summed over the channels: entry (k, j) is for knots j and j + k."""
    degree, interior = fit.degree, len(fit.knots) - 2
    padded = clamp(fit.knots, degree)
    window = doubled_window(degree)
    simple = list(window)
    simple.remove(0)
    simple.remove(0)

    @cache
    def knot(offset: int) -> Array:
        return padded[degree + 1 + offset :][:interior]

    def span(at: int) -> Array:
        return knot(at + window[-1]) - knot(at + window[0])

    def coupling(at: int, other: int) -> Array:
        """The jump of knot `other`'s φ at knot `at`, in the units of `slopes.jumps`."""
        ratio = span(other) * reciprocal(span(at))
        below = [other, other, *(other + k for k in simple if other + k != at)]
        for up, down in zip([None, *simple], below, strict=True):
            ratio *= reciprocal(knot(at) - knot(down))
            ratio *= 1 if up is None else knot(at) - knot(at + up)
        return ratio

    jumps, correlations = slopes.jumps, slopes.correlations
    own = -correlations
    if degree > 1:
        tripled_span = knot(window[-2]) - knot(window[0])
        own += (span(0) * reciprocal(tripled_span))[:, None] * _tripled_correlations(fit)
    band = [2 * jnp.sum(jumps * own, axis=1) * reciprocal(knot(0) - knot(window[-1]))]
    for k in range(1, window[-1] + 1):
        row = coupling(k, 0) * jnp.sum(pad_rows(correlations, -k, k) * jumps, axis=1)
        if -k in simple:
            row += coupling(0, k) * jnp.sum(correlations * pad_rows(jumps, -k, k), axis=1)
        band.append(jnp.where(knot(k) < fit.knots[-1:], row, 0))
    return jnp.stack(band)


def _tripled_correlations(fit: Projection) -> Float[Array, "interior channels batch"]:
    """⟨ψⱼ, r⟩, where ψⱼ is φⱼ with its last knot moved onto knot j, which it then has thrice."""
    degree, sums, interior = fit.degree, fit.moments, len(fit.knots) - 2
    offsets = sorted([0, *doubled_window(degree)[:-1]])
    # On interval i, the window whose triple knot has offset `at` is ψ of interior knot i + at - 1.
    places = range(1 - offsets[-1], 1 - offsets[0])
    windows = [tuple(at + k for k in offsets) for at in places]
    residual = residual_moments(sums, fit.basis, fit.coefficients)
    products = against(pieces(fit.knots, sums.origin, sums.scale, windows), residual)
    return total(
        pad_rows(product, at - 1, interior + 1 - at - len(product))
        for at, product in zip(places, products, strict=True)
    )
