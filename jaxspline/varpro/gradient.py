"""A spline's derivative by its knots, and from that the gradient of the squared residual.

Dⱼc, the derivative by knot j, is a spline on the knots with j doubled, whose coefficients are minus
the divided differences of c. Unlike the factored form of `derivatives`, this divides by no distance
between neighbouring knots, and so holds for knots of any multiplicity.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxspline.splines.arrays import materialise, pad_rows, reciprocal, total
from jaxspline.splines.basis import pieces, spans
from jaxspline.splines.linear import Projection, residual_moments
from jaxspline.splines.moments import Moments

Derivatives = Float[Array, "offsets powers intervals channels batch"]


def knot_derivatives(
    knots: Float[Array, "knots batch"],
    coefficients: Float[Array, "basis channels batch"],
    sums: Moments,
) -> Derivatives:
    """Dⱼc on each interval, as a polynomial, for the 2ℓ knots that the spline there depends on."""
    degree, intervals = len(coefficients) - len(knots) + 1, len(knots) - 1
    slopes = jnp.diff(coefficients, axis=0) * reciprocal(spans(knots, degree))[:, None]
    pairs = [(first, first + a) for first in range(1 - degree, 1) for a in range(degree + 1)]
    windows = [tuple(sorted([at, *range(first, first + degree + 1)])) for first, at in pairs]
    doubled = dict(zip(pairs, pieces(knots, sums.origin, sums.scale, windows), strict=True))
    by_offset = [
        total(
            piece[:, :, None] * -slopes[None, first + degree - 1 :][:, :intervals]
            for (first, at), piece in doubled.items()
            if at == offset
        )
        for offset in range(1 - degree, degree + 1)
    ]
    return materialise(jnp.stack(by_offset))


def by_knot(terms: Float[Array, "intervals batch"], which: int, degree: int) -> Array:
    """From a term for each interval, of entry `which` of `knot_derivatives`, to one by knot."""
    return pad_rows(terms, which - degree, degree - 1 - which)


def knot_products(
    derivatives: Derivatives, signal: Float[Array, "powers intervals channels batch"]
) -> Float[Array, "interior batch"]:
    """⟨Dⱼc, signal⟩ for a signal that is given by its moments, summed over the channels."""
    products = total(derivatives[:, k] * moment[None] for k, moment in enumerate(signal))
    degree = len(derivatives) // 2
    return total(by_knot(term, a, degree) for a, term in enumerate(jnp.sum(products, axis=2)))


def gradient(fit: Projection) -> Float[Array, "interior batch"]:
    """Golub and Pereyra's -2⟨r, Dⱼc⟩: r is orthogonal to all else in the Jacobian's column j."""
    if fit.degree == 0 or len(fit.knots) == 2:
        return jnp.zeros_like(fit.knots[1:-1])
    derivatives = knot_derivatives(fit.knots, fit.coefficients, fit.moments)
    return -2 * knot_products(
        derivatives, residual_moments(fit.moments, fit.basis, fit.coefficients)
    )
