"""What the Hessian at a fit's knots tells: `standard_errors` and `derivatives_valid`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxspline.compiling.programs import program
from jaxspline.compiling.tracing import eagerly, exportable, is_traced
from jaxspline.errors import InputError
from jaxspline.fitting import checks, robust
from jaxspline.fitting.problem import Signals
from jaxspline.fitting.restrictions import (
    LossName,
    Pair,
    Restrictions,
    ShapeNames,
    names_in,
    restricted,
)
from jaxspline.fitting.result import Fit
from jaxspline.fitting.scaling import Scaling, normalise
from jaxspline.fitting.signals import from_arrays, padded
from jaxspline.fitting.traced import on_device, per_signal
from jaxspline.knots import fixed
from jaxspline.splines.arrays import reciprocal, row_numbers, square_root
from jaxspline.splines.linear import Projection
from jaxspline.splines.projection import AnyProjection, Guess, constraints_of, project
from jaxspline.splines.samples import Samples
from jaxspline.varpro import implicit, penalty, quadratic, uncertainty
from jaxspline.varpro.gradient import gradient

# Knots within this many samples of a minimum have its derivatives to about as many digits.
_CLOSE = 1e-4
# The arguments of a fit with which the intervals would not hold, and why.
NO_INTERVALS = {
    "shape": "results at or near an inequality are not normally distributed",
    "bounds": "results at or near an inequality are not normally distributed",
    "loss": "they assume least squares on noise without outliers",
    "max_error": "they assume least squares",
}


@exportable
class StandardErrors(NamedTuple):
    """The estimated standard deviations of a fit's results; NaN where the fit is not `ok`.

    Attributes:
        knots: Zero for the ends, for spare knots and for knots that were not moved. Infinite for
            a knot that the data do not place.
        coefficients: They allow for the uncertainty of the knots, as `curve` does.
        curve: Of the spline's values at the points asked for.
        noise: Of a sample of weight 1: √(RSS / (samples - fitted numbers)).
    """

    knots: Float[Array, "*batch knots"]
    coefficients: Float[Array, "*batch basis"]
    curve: Float[Array, "*batch points"]
    noise: Float[Array, "*batch"]


def standard_errors(
    fit: Fit,
    y: ArrayLike,
    *,
    x: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    lengths: ArrayLike | None = None,
    gap_penalty: ArrayLike | None = None,
    ends: Any = None,
    shared: bool = False,
    at: ArrayLike | None = None,
    end_slopes: Pair | None = None,
    fixed_knots: ArrayLike | None = None,
) -> StandardErrors:
    """The standard errors of a fit's knots, coefficients and curve.

    The covariance of the knots and coefficients is σ² H⁻¹, where H is half the Hessian of the
    squared residual with its gap penalty, and σ² is estimated from the residuals. This assumes that
    the noise is independent with a standard deviation of σ / weight, that a spline with this many
    knots describes the signal, and that the fit has converged.

    Args:
        fit: The result of any of the fitting functions.
        y: The data of that fit, as are `x`, `weights`, `lengths` and `ends`. Lists as for
            `fit_many` are taken too.
        gap_penalty: That of the fit. None takes the default or 0, whichever the knots minimise.
        shared: Whether the fit is from `fit_shared`. The channels then share σ too.
        at: The points for `curve`, `(m,)` or `(..., m)`; by default the samples' x.
        end_slopes: Those of the fit, as are `fixed_knots`. A periodic spline says so itself.

    Returns:
        `StandardErrors` with the batch axes of the fit. A value ± 1.96 of them is a 95% interval.

    Raises:
        InputError: For a fit with `shape`, `bounds`, `loss` or `max_error`, where such an interval
            would not hold.

    Example:
        >>> import numpy as np
        >>> import jaxspline as js
        >>> x = np.arange(100.0)
        >>> y = np.abs(x - 40.5) + np.random.default_rng(0).normal(0, 1, 100)
        >>> fit = js.fit(y, 3, degree=1)
        >>> errors = js.standard_errors(fit, y)
        >>> bool(abs(fit.spline.knots[1] - 40.5) < 3 * errors.knots[1] < 1)
        True
    """
    for name in _fitted_with(fit):
        if name in NO_INTERVALS:
            raise InputError(
                f"standard errors do not hold for a fit with {name}, as {NO_INTERVALS[name]}; "
                "bootstrap it, by fitting a batch of resampled signals"
            )
    wanted = Restrictions(end_slopes=end_slopes, fixed_knots=fixed_knots)
    signals, fitted = _checked(fit, y, x, weights, lengths, gap_penalty, ends, shared, wanted, at)
    if at is None:
        at = np.arange(signals.y.shape[-1]) if signals.x is None else signals.x
    points = checks.positions(at, "at")
    row = points if points.ndim else points[None]
    each = checks.per_signal(row, "at", signals.lengths.shape, row.shape[-1])
    result = _run(_standard_errors, fit, signals, fitted._replace(points=each))
    return result if points.ndim else result._replace(curve=result.curve[..., 0])


def derivatives_valid(
    fit: Fit,
    y: ArrayLike,
    *,
    x: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    lengths: ArrayLike | None = None,
    gap_penalty: ArrayLike | None = None,
    ends: Any = None,
    shared: bool = False,
    shape: ShapeNames | None = None,
    bounds: Pair | None = None,
    end_slopes: Pair | None = None,
    fixed_knots: ArrayLike | None = None,
    loss: LossName = "squared",
    loss_scale: ArrayLike | None = None,
) -> Bool[Array, "*batch"]:
    """Whether each signal's implicit derivatives are exact, and not just estimates.

    They are if the knots lie at a proper minimum: apart from each other, with a positive definite
    Hessian H, and so close that the Newton step H⁻¹g is under 1e-4 samples. A fit that took no
    step is linear, and its derivatives are exact too.

    Args:
        fit: The result of any of the fitting functions.
        y: The data of that fit. The other arguments are those of `standard_errors`, and
            the constraints and the loss that the fit had. A robust loss needs its `loss_scale`.

    Example:
        >>> import numpy as np
        >>> import jaxspline as js
        >>> x = np.arange(100.0)
        >>> y = np.abs(x - 40.5) + np.random.default_rng(0).normal(0, 0.1, 100)
        >>> fit = js.fit(y, 3, degree=1, iterations=20)
        >>> bool(js.derivatives_valid(fit, y)), bool(js.derivatives_valid(fit, y[::-1]))
        (True, False)
    """
    if "max_error" in _fitted_with(fit):
        raise InputError("a fit with max_error has no derivatives")
    if loss != "squared" and loss_scale is None:
        raise InputError("a robust fit can be checked only if it was given a loss_scale; pass that")
    wanted = Restrictions(shape, bounds, False, end_slopes, fixed_knots, loss, loss_scale)
    signals, fitted = _checked(fit, y, x, weights, lengths, gap_penalty, ends, shared, wanted)
    return _run(_derivatives_valid, fit, signals, fitted)


class _Fitted(NamedTuple):
    """What the kernels need beside the signals.

    Attributes:
        moved: The fit took a step.
        rounding: How far the knots may have been rounded, in the units of x.
        coefficients: Where the search for those of a robust loss starts.
    """

    knots: Float[Array, "*batch knots"]
    moved: Bool[Array, "*batch"]
    rounding: Float[Array, "*batch"]
    gap_penalty: Float[Array, "*batch"] | None
    points: Float[Array, "*batch points"] | None = None
    coefficients: Float[Array, "*batch channels basis"] | None = None


def _fitted_with(fit: Fit) -> tuple[str, ...]:
    if not isinstance(fit, Fit):
        raise InputError(f"fit must be the result of a fit, got {type(fit).__name__}")
    return fit.spline.fitted_with


def _checked(
    fit: Fit,
    y: Any,
    x: Any,
    weights: Any,
    lengths: Any,
    gap_penalty: Any,
    ends: Any,
    shared: bool,
    wanted: Restrictions,
    at: Any = None,
) -> tuple[Signals, _Fitted]:
    listed = isinstance(y, list | tuple) and all(np.ndim(row) == 1 for row in y)
    if listed and len(set(map(len, y))) > 1:
        signals = padded(y, x, weights, ends)
    else:
        traced = is_traced(fit, gap_penalty, at, wanted)
        signals = from_arrays(y, x, weights, lengths, ends, shared=shared, traced=traced)
    batch, shape = signals.lengths.shape, signals.y.shape
    if (shape[:-1] if shared else batch) != np.shape(fit.status):
        raise InputError(
            f"y must be the data of this fit, which has the batch shape {np.shape(fit.status)}; "
            f"got shape {shape if shared else (*batch, shape[-1])}"
        )
    wanted = wanted._replace(periodic=fit.spline.periodic)
    signals = restricted(signals, wanted, fit.spline.degree, shared)
    if missing := [name for name in _fitted_with(fit) if name not in names_in(signals)]:
        raise InputError(f"this fit was made with {' and '.join(missing)}; pass the same here")
    knots, steps = (checks.real_array(a, "fit") for a in (fit.spline.knots, fit.iterations))
    knots, steps = (knots[..., 0, :], steps[..., 0]) if shared else (knots, steps)
    rounding = jnp.finfo(knots.dtype).eps * abs(knots).max(axis=-1)
    strength = checks.amount(gap_penalty, "gap_penalty", batch)
    fitted = _Fitted(knots, steps > 0, rounding, strength)
    if signals.loss is not None:
        coefficients = checks.real_array(fit.spline.coefficients, "fit")
        fitted = fitted._replace(
            coefficients=coefficients if shared else coefficients[..., None, :]
        )
    return signals, fitted


def _run(kernel: Callable, fit: Fit, signals: Signals, fitted: _Fitted) -> Any:
    """A direct call computes in the precision of the data, whatever JAX's x64 switch says."""
    static = {"kernel": kernel, "degree": fit.spline.degree}
    if is_traced(signals, fitted):
        result = _in_chunks(signals, fitted, **static)
    else:
        with jax.enable_x64(signals.traits.dtype == np.float64), eagerly():
            result = jax.device_get(_in_chunks(*on_device((signals, fitted), signals), **static))
    if np.ndim(fit.status) == (axes := signals.lengths.ndim):
        result = jax.tree.map(lambda a: a.squeeze(axes), result)
    return result if isinstance(fit.spline.knots, np.ndarray) else jax.tree.map(jnp.asarray, result)


@program("medium")
def _in_chunks(signals: Signals, fitted: _Fitted, *, kernel: Callable, degree: int) -> Any:
    return per_signal(kernel, signals, fitted, n_knots=fitted.knots.shape[-1], degree=degree)


def _at_knots(
    signals: Signals, fitted: _Fitted, degree: int
) -> tuple[Samples, Scaling, AnyProjection, penalty.Strength]:
    """The best coefficients on the fitted knots, and their gap penalty."""
    samples, scaling = normalise(signals, 2)
    knots, sound = fitted.knots.T[1:], scaling.troubles.ok[None]
    interior = jnp.clip(scaling.scaled_x(knots[:-1]), 0, samples.end[None])
    knots = jnp.where(sound & (knots[:-1] < knots[-1:]), interior, samples.end[None])
    knots, guess = fixed.inserted(samples.fixed_knots, samples.with_ends(knots)), None
    given = fitted.gap_penalty
    strength = penalty.default_strength(samples) if given is None else given[None]
    if fitted.coefficients is not None:
        start = (fitted.coefficients.T - scaling.offset[None]) / scaling.size[None, None]
        guess = Guess(knots, jnp.where(jnp.isfinite(start), start, 0))
        samples, share = robust.posed(samples, robust.scaled(signals, scaling), None)
        strength *= share
    fit = project(samples, knots, degree, guess)
    if given is not None or degree == 0 or len(knots) == 2:
        return samples, scaling, fit, strength
    plain = (
        gradient(fit)
        if isinstance(fit, Projection)
        else -2 * quadratic.linearise(samples, fit).descent
    )
    pushed = plain + fit.rss[None] * penalty.evaluate(samples, knots, strength).gradient
    free = fixed.movable(samples.fixed_knots, knots)
    without, penalised = (jnp.sum(jnp.where(free, g, 0) ** 2, axis=0) for g in (plain, pushed))
    return samples, scaling, fit, jnp.where((without < penalised)[None], 0, strength)


def _standard_errors(signals: Signals, fitted: _Fitted, degree: int) -> StandardErrors:
    assert fitted.points is not None
    samples, scaling, fit, strength = _at_knots(signals, fitted, degree)
    used, channels = fit.knots[1:-1] < fit.knots[-1:], samples.y.shape[1]
    free = fixed.movable(samples.fixed_knots, fit.knots) & fitted.moved[None] & (degree > 0)
    shape, _, slopes, ends = constraints_of(samples)
    given = len(jax.tree.leaves((slopes, ends))) + degree * shape.periodic
    coefficients = jnp.sum(used, axis=0, dtype=fit.rss.dtype) + degree + 1 - given
    # Samples that share an x were merged, but each of them counts here.
    counted = row_numbers(signals.y.shape[-1]) < signals.lengths[None]
    counted &= True if signals.weights is None else signals.weights.T != 0
    observed = jnp.sum(counted, axis=0, dtype=fit.rss.dtype)
    spare = channels * (observed - coefficients) - jnp.sum(free, axis=0, dtype=fit.rss.dtype)
    rss = fit.rss + jnp.sum(scaling.scatter, axis=0)
    noise = jnp.where(
        scaling.troubles.ok & (spare > 0), square_root(rss * reciprocal(spare)), jnp.nan
    )

    points = scaling.scaled_x(fitted.points.T)
    variances = uncertainty.variances(samples, fit, free, strength, points)
    knots = noise[None] * square_root(variances.knots)
    unplaced = (jnp.isinf(variances.knots) | (knots > samples.end[None])) & ~jnp.isnan(noise)[None]
    knots = jnp.where(unplaced, jnp.inf, knots)
    knots = knots if scaling.spacing is None else knots * scaling.spacing[None]
    in_y = (noise * scaling.size)[None, None]
    return StandardErrors(
        jnp.repeat(knots.T[:, None], channels, axis=1),
        (in_y * square_root(variances.coefficients)).T,
        (in_y * square_root(variances.curve)).T,
        jnp.repeat((noise * scaling.unit)[:, None], channels, axis=1),
    )


def _derivatives_valid(
    signals: Signals, fitted: _Fitted, degree: int
) -> Bool[Array, "batch channels"]:
    samples, scaling, fit, strength = _at_knots(signals, fitted, degree)
    valid = scaling.troubles.none
    if degree and len(fit.knots) > 2:
        rounding = fitted.rounding / (1 if scaling.spacing is None else scaling.spacing)
        # float32 cannot converge as closely, and has fewer digits in its derivatives too.
        close = max(_CLOSE, 30 * float(jnp.finfo(fit.rss.dtype).eps) ** 0.5) + rounding
        valid &= ~fitted.moved | (implicit.distance_to_minimum(samples, fit, strength) <= close)
    return jnp.repeat(valid[:, None], samples.y.shape[1], axis=1)
