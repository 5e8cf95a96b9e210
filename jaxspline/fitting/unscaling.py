"""From the kernels' best candidate to a `Fit` in the users' units, with its error and status."""

from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from jaxspline.fitting.result import Fit, Status
from jaxspline.fitting.scaling import Scaling
from jaxspline.splines import constraints, givens, projection
from jaxspline.splines.linear import polynomials_of, squared_residuals, values_of
from jaxspline.splines.samples import Samples
from jaxspline.splines.spline import Spline
from jaxspline.varpro import swings
from jaxspline.varpro.refinement import Candidate


def users_fit(samples: Samples, scaling: Scaling, found: Candidate, check_swings: bool) -> Fit:
    """The fit in users' units, with the axes (batch, channels) first."""
    knots, coefficients = found.knots, found.coefficients
    if scaling.true_weights is not None:
        coefficients = givens.corrected(samples, scaling.true_weights, knots, coefficients)
    size, offset = scaling.size[None, None], scaling.offset[None]
    if samples.constraints is not None:
        exact = constraints.enforced(samples.constraints, *lax.stop_gradient((knots, coefficients)))
        coefficients = _with_value(coefficients, exact)
    feasible, values = _feasible(samples, knots, coefficients), coefficients * size + offset
    if samples.constraints is not None:
        values = _with_value(values, constraints.within(scaling.bounds, values))
    spline = Spline(scaling.users_knots(samples, knots), values)
    if knots.dtype == np.float32:
        # The error must be that of the numbers returned, and an offset costs them digits.
        coefficients += lax.stop_gradient((spline.coefficients - offset) / size - coefficients)
        if len(coefficients) >= len(knots):  # degree 1 or more
            rounded = jnp.where(knots < knots[-1:], scaling.scaled_x(spline.knots), knots)
            knots += lax.stop_gradient(jnp.minimum(rounded, knots[-1:]) - knots)
    polynomials = polynomials_of(knots, coefficients)
    fitted = values_of(samples, knots, polynomials)
    rss = real_rss(samples, scaling, fitted)
    overflows = ~jnp.isfinite(spline.coefficients).all(axis=(0, 1))
    troubles = scaling.troubles._replace(not_finite=scaling.troubles.not_finite | overflows)
    status = troubles.status(found.converged)
    if check_swings:
        swinging = swings.beyond(swings.limits_of(samples, fitted), knots, polynomials)
        status = jnp.where(troubles.none & swinging.any(axis=0), int(Status.SWINGS), status)
    ok = troubles.ok
    if feasible is not None:
        status = jnp.where(troubles.ok & ~feasible, int(Status.INFEASIBLE), status)
        ok &= feasible

    def per_channel(values: Array) -> Array:
        return jnp.broadcast_to(values[:, None], rss.T.shape)

    def unless_failed(values: Array) -> Array:
        return jnp.where(jnp.broadcast_to(ok, values.shape), values, jnp.nan).T

    knots = jnp.broadcast_to(spline.knots[:, None], (len(knots), *rss.shape))
    return Fit(
        Spline(unless_failed(knots), unless_failed(spline.coefficients)),
        unless_failed(rss),
        per_channel(found.iterations),
        per_channel(status),
    )


def _with_value(values: Array, value: Array) -> Array:
    """Exactly this value, with the derivative of the `values` that it corrects."""
    return lax.stop_gradient(value) + (values - lax.stop_gradient(values))


def _feasible(samples: Samples, knots: Array, coefficients: Array) -> Bool[Array, " batch"] | None:
    """Whether the spline meets its constraints to half the digits; None if it has none."""
    samples, knots, coefficients = lax.stop_gradient((samples, knots, coefficients))
    degree, verdicts = len(coefficients) - len(knots) + 1, []

    def violation(channel: Any, index: Array) -> Array:
        rows = constraints.rows_of(projection.constraints_of(channel), knots, degree)
        return constraints.violation(rows, coefficients[:, index, None])

    if samples.constraints is not None:
        worst = jnp.max(projection.over_channels(violation, samples), axis=0)
        verdicts.append(worst <= float(jnp.finfo(knots.dtype).eps) ** 0.5)
    if (held := samples.fixed_knots) is not None:
        verdicts.append((held[0] > 0) & (held[-1] < samples.end))
    return reduce(jnp.logical_and, verdicts) if verdicts else None


def real_rss(samples: Samples, scaling: Scaling, fitted: Array) -> Array:
    """Each channel's squared residual in the users' units, with their own weights and samples."""
    if scaling.observations is not None:
        return jnp.sum((scaling.observations.residuals(fitted) * scaling.unit[None, None]) ** 2, 0)
    rss = squared_residuals(samples, fitted)
    if scaling.true_weights is not None:
        # A pin's residual is mere rounding, which its weight would magnify in a derivative.
        true = jnp.sum((scaling.true_weights[:, None] * (samples.y - fitted)) ** 2, axis=0)
        rss = _with_value(rss, true)
    return (rss + scaling.scatter) * scaling.unit[None] * scaling.unit[None]
