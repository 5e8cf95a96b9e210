"""FOBA for users' arrays."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxspline.errors import InputError
from jaxspline.fitting import checks
from jaxspline.fitting.problem import Signals
from jaxspline.fitting.scaling import normalise
from jaxspline.fitting.signals import from_arrays
from jaxspline.fitting.traced import per_signal
from jaxspline.knots.foba import foba
from jaxspline.knots.starts import holding_values_over_gaps
from jaxspline.splines.arrays import sort_rows
from jaxspline.splines.samples import Samples


def predict_knots(
    y: ArrayLike,
    n_knots: int,
    norm: float = 2,
    *,
    x: ArrayLike | None = None,
    lengths: ArrayLike | None = None,
    min_gap: int = 1,
    minimax_knots: int = 0,
    difference: int = 0,
) -> Float[Array, "*batch n_knots"]:
    """The knots of a greedy piecewise constant fit: Kovács and Fekete's FOBA.

    Each knot in turn goes to the sample where a further step lowers ‖y - steps‖ most.

    Args:
        y: Signals, `(..., N)`. Every sample counts the same, whatever x is.
        n_knots: The number of knots, counting both ends.
        norm: 1, 2 or inf.
        x: As in `fit`; by default 0, 1, ..., N - 1.
        lengths: The samples in use, per signal.
        min_gap: The least distance between knots, in samples: the paper's δ.
        minimax_knots: This many interior knots are placed first, by ℓ∞; the rest by `norm`.
        difference: Work on this divided difference of y. That of order ℓ of a spline of degree
            ℓ is a step function, whose steps lie at the spline's knots.

    Returns:
        Increasing knots. Those for which `min_gap` or a length left no room repeat the right
        end. A signal with NaN or fewer than `difference + 2` samples gets NaN.

    Example:
        >>> import numpy as np
        >>> import jaxspline as js
        >>> js.predict_knots(np.repeat([0.0, 3.0, 2.0], [5, 7, 8]), 4).tolist()
        [0.0, 5.0, 12.0, 19.0]
    """
    return _foba(_knots, y, n_knots, norm, x, lengths, min_gap, minimax_knots, difference)


def foba_errors(
    y: ArrayLike,
    n_knots: int,
    norm: float = 2,
    *,
    x: ArrayLike | None = None,
    lengths: ArrayLike | None = None,
    min_gap: int = 1,
    minimax_knots: int = 0,
    difference: int = 0,
) -> Float[Array, "*batch n_knots-1"]:
    """The `norm` of the residual of FOBA's step function with 2, 3, ..., `n_knots` knots.

    It has no derivative; asking for one raises `InputError`.

    Args:
        y: Signals, `(..., N)`. All arguments are those of `predict_knots`.

    Example:
        >>> import numpy as np
        >>> import jaxspline as js
        >>> errors = js.foba_errors(np.repeat([0.0, 3.0, 2.0], [5, 7, 8]), 4)
        >>> [round(float(error), 1) for error in errors]
        [5.2, 1.9, 0.0]
    """
    return _foba(_errors, y, n_knots, norm, x, lengths, min_gap, minimax_knots, difference)


def _foba(
    kernel: Callable, y: Any, n_knots: Any, norm: Any, x: Any, lengths: Any, *rest: Any
) -> Array:
    min_gap, minimax, order = rest
    signals = from_arrays(y, x, None, lengths, traced=True)
    n_knots = checks.whole_number(n_knots, "n_knots", 2)
    min_gap = checks.whole_number(min_gap, "min_gap", 1)
    minimax = checks.whole_number(minimax, "minimax_knots", 0, n_knots - 2)
    order = checks.whole_number(order, "difference", 0, 5)
    if (samples := signals.y.shape[-1]) < (needed := (n_knots - 1) * min_gap + 1 + order):
        raise InputError(
            f"{n_knots} knots, {min_gap} apart, need at least {needed} samples, but y has {samples}"
        )
    rules = n_knots - 2, checks.norm_of(norm), min_gap, minimax
    return per_signal(kernel, signals, n_knots=n_knots, rules=rules, order=order)


def _knots(signals: Signals, rules: tuple, order: int) -> Array:
    samples, scaling = normalise(signals, order + 2)
    steps = _differenced(jax.lax.stop_gradient(samples), order)
    index = sort_rows(foba(steps, *rules).index)
    knots = samples.positions(index)
    if order:
        # A step between two differences lies in the middle of the samples that both span.
        left, right = (samples.positions(index + s) for s in ((order - 1) // 2, order // 2))
        knots = jnp.where(index < steps.lengths[None], (left + right) / 2, samples.end[None])
    knots = scaling.users_knots(samples, samples.with_ends(knots))
    return jnp.where(scaling.troubles.ok[None], knots, jnp.nan).T


@partial(jax.custom_jvp, nondiff_argnames=("rules", "order"))
def _errors(signals: Signals, rules: tuple, order: int) -> Array:
    samples, scaling = normalise(signals, order + 2)
    errors = foba(_differenced(samples, order), *rules).errors
    unit = scaling.size / (1 if scaling.spacing is None else scaling.spacing**order)
    return jnp.where(scaling.troubles.ok[None], errors * unit[None], jnp.nan).T


@_errors.defjvp
def _refuse(*_: Any) -> tuple:
    raise InputError("foba_errors has no derivative; use jax.lax.stop_gradient")


def _differenced(samples: Samples, order: int) -> Samples:
    """Divided differences, scaled to estimate the derivative. All have a weight of 1 or of 0."""
    y, counts = samples.y, samples.masses > 0
    for level in range(1, order + 1):
        y, counts = jnp.diff(y, axis=0), counts[1:] & counts[:-1]
        if samples.x is not None:
            span = (samples.x[level:] - samples.x[:-level])[:, None] / level
            y = y / jnp.where(span > 0, span, 1)
    steps = Samples(y, jnp.maximum(samples.lengths - order, 2))
    if samples.weights is not None:
        return holding_values_over_gaps(steps._replace(weights=counts.astype(y.dtype)))
    return steps._replace(y=jnp.where(steps.present[:, None], y, 0))
