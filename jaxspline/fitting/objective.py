"""The variable projection functional of users' arrays, and its analytic gradient."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxspline.errors import InputError
from jaxspline.fitting import checks, options
from jaxspline.fitting.problem import Signals
from jaxspline.fitting.scaling import normalise
from jaxspline.fitting.signals import from_arrays
from jaxspline.fitting.traced import per_signal
from jaxspline.fitting.unscaling import real_rss
from jaxspline.knots import starts
from jaxspline.splines import givens
from jaxspline.splines.linear import fitted_values, project
from jaxspline.varpro.gradient import gradient


def varpro_loss(
    interior_knots: ArrayLike,
    y: ArrayLike,
    *,
    x: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    lengths: ArrayLike | None = None,
    degree: int = 3,
) -> Float[Array, "*batch"]:
    """The paper's r₂: the least Σ(weights · residual)² of any spline with these interior knots.

    That is ‖(I - ΦΦ⁺) y‖² for the weighted design matrix Φ. It is differentiable, to any order, in
    the knots, `y`, `x` and the weights.

    Args:
        interior_knots: `(..., m)`, in any order; one beyond an end of x counts as lying on it.
        y: Signals `(..., N)`, whose batch axes broadcast with those of the knots. The other
            arguments are as in `fit`.

    Example:
        >>> import numpy as np
        >>> import jaxspline as js
        >>> y = np.abs(np.arange(20.0) - 7.5)
        >>> [round(float(rss), 1) for rss in js.varpro_loss([[7.5], [10.0]], y, degree=1)]
        [0.0, 19.7]
    """
    signals, n_knots, degree = with_knots(interior_knots, y, x, weights, lengths, degree)
    return per_signal(_loss, signals, n_knots=n_knots, degree=degree)


def varpro_gradient(
    interior_knots: ArrayLike,
    y: ArrayLike,
    *,
    x: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    lengths: ArrayLike | None = None,
    degree: int = 3,
) -> Float[Array, "*batch interior"]:
    """The gradient of `varpro_loss` by the knots, from Golub and Pereyra's formula -2 rᵀ(∂Φ/∂t)c.

    Args:
        interior_knots: `(..., m)`. The other arguments are as in `varpro_loss`.

    Example:
        >>> import numpy as np
        >>> import jaxspline as js
        >>> y = np.abs(np.arange(20.0) - 7.5)
        >>> np.sign(js.varpro_gradient([[5.5], [9.5]], y, degree=1)).tolist()
        [[-1.0], [1.0]]
    """
    signals, n_knots, degree = with_knots(interior_knots, y, x, weights, lengths, degree)
    return per_signal(_gradient, signals, n_knots=n_knots, degree=degree)


def with_knots(
    knots: Any, y: Any, x: Any, weights: Any, lengths: Any, degree: Any
) -> tuple[Signals, int, int]:
    """Checked signals with these interior knots, their knot count and the degree."""
    if (knots := checks.positions(knots, "interior_knots")).ndim < 1:
        raise InputError("interior_knots must have shape (..., m), got a single number")
    signals = from_arrays(y, x, weights, lengths, batch=knots.shape[:-1], traced=True)
    knots = checks.per_signal(knots, "interior_knots", signals.lengths.shape, knots.shape[-1])
    return signals._replace(knots=knots), *options.sizes(signals, knots.shape[-1] + 2, degree)


def _loss(signals: Signals, degree: int) -> Float[Array, " batch"]:
    assert signals.knots is not None
    samples, scaling = normalise(signals, 2)
    fit = project(samples, starts.given(samples, scaling.scaled_x(signals.knots.T)), degree)
    rss = (fit.rss + scaling.scatter[0]) * scaling.unit**2
    if scaling.true_weights is not None:
        coefficients = givens.corrected(samples, scaling.true_weights, fit.knots, fit.coefficients)
        fitted = fitted_values(samples, *lax.stop_gradient((fit.knots, coefficients)))
        true = lax.stop_gradient(real_rss(samples, scaling, fitted)[0])
        rss = true + (rss - lax.stop_gradient(rss))
    return jnp.where(scaling.troubles.ok, rss, jnp.nan)


def _gradient(signals: Signals, degree: int) -> Float[Array, "batch interior"]:
    samples, scaling = normalise(signals, 2)
    # The pull-back only undoes the sorting and the change of units.
    knots, pull_back = jax.vjp(
        lambda t: starts.given(samples, scaling.scaled_x(t.T)), signals.knots
    )
    unit = jnp.where(scaling.troubles.ok, scaling.unit**2, jnp.nan)
    slopes = gradient(project(samples, knots, degree)) * unit[None]
    return pull_back(jnp.pad(slopes, [(1, 1), (0, 0)]))[0]
