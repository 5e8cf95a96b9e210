"""The last step of a direct call: rounding the fit to what the user gets, and warning of trouble.

With JAX's x64 switch off, a fit is computed in float64 and returned in float32. `rss` must be that
of the returned spline, so it is measured again wherever rounding could change it.
"""

import sys
import warnings
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool

from jaxspline.fitting.problem import Signals
from jaxspline.fitting.result import Fit, Status
from jaxspline.splines.givens import widest_ratio
from jaxspline.splines.spline import Float64Spline, de_boor

_EPS = float(np.finfo(np.float32).eps)
# `rss` is measured again if rounding might add this share to it.
_NOTICEABLE = 1e-3
# Rounding spoils a spline if it adds this share to `rss`, and moves the values by more than
# `_ORDINARY` of their range. About that much must be expected of float32 in any case.
_SPOILING, _ORDINARY = 1e-2, 1e-5
# Values lie far from zero if they exceed their range by this factor, which costs them four bits.
_FAR = 16


def delivered(fit: Fit, signals: Signals, max_error: Any = None) -> Fit:
    """The fit of NumPy arrays with the axes (batch, channels), in the precision that JAX allows.

    A signal that meets its `max_error` still does so afterwards, or its status says otherwise.
    """
    if jax.dtypes.canonicalize_dtype(fit.rss.dtype) == np.float32:
        fit = _in_float32(fit, signals, max_error)
    if (swinging := np.flatnonzero(fit.status[:, 0] == Status.SWINGS)).size:
        _warn(f"{_named(swinging, fit)}{Status.SWINGS.message}")
    if (overflowing := np.flatnonzero(np.isinf(fit.rss).any(axis=1))).size:
        _warn(
            f"{_named(overflowing, fit)}rss is too large for {fit.rss.dtype}, though the spline is "
            "right; scale y or the weights down"
        )
    return fit


@np.errstate(all="ignore")
def _in_float32(fit: Any, signals: Signals, max_error: Any) -> Fit:
    spline, rss = fit.spline, fit.rss.astype(np.float64)
    rounded = jax.tree.map(lambda a: a.astype(np.float32), spline)
    for i, channel in np.argwhere(fit.ok & (_at_risk(fit, signals) | (max_error is not None))):
        x, y, weights = _samples_of(signals, i, channel)
        knots, coefficients = rounded.knots[i, channel], rounded.coefficients[i, channel]
        values = de_boor(knots, coefficients, x.astype(np.float32), spline.degree)
        real = np.sum((weights * (y - values)) ** 2)
        allowed = (
            _SPOILING * rss[i, channel] + len(y) * (weights.min() * _ORDINARY * np.ptp(y)) ** 2
        )
        spoilt = not (np.isfinite(values).all() and real <= rss[i, channel] + allowed)
        pinned = weights.max() > widest_ratio(np.float32) * weights.min()
        spoilt = spoilt and (pinned or _is_far(x) or _is_far(y))
        broken = max_error is not None and fit.status[i, channel] != Status.TARGET_MISSED
        broken = broken and np.abs(y - values).max() + _EPS * np.abs(y).max() > max_error[i]
        if (spoilt or broken) and spline.knots.dtype == np.float64:
            return fit._replace(spline=Float64Spline(spline.knots, spline.coefficients))
        if broken:
            fit.status[i, channel] = Status.TARGET_MISSED
        rss[i, channel] = real
    # Squares leave the range of float32 long before the values do.
    if spline.knots.dtype == np.float64 and not _in_range(rss[fit.ok], least=0):
        return fit._replace(spline=Float64Spline(spline.knots, spline.coefficients))
    return fit._replace(spline=rounded, rss=rss.astype(np.float32))


def _at_risk(fit: Any, signals: Signals) -> Bool[np.ndarray, "batch channels"]:
    """Whether a bound on the effect of rounding x, the knots and the coefficients is noticeable."""
    knots, coefficients = fit.spline.knots, fit.spline.coefficients
    degree, count = max(fit.spline.degree, 1), knots.shape[-1]
    padded = knots[..., np.arange(1 - degree, count + degree - 1).clip(0, count - 1)]
    spans = (padded[..., degree:] - padded[..., :-degree])[..., : coefficients.shape[-1] - 1]
    slopes = degree * np.abs(np.diff(coefficients)) / np.where(spans > 0, spans, np.inf)
    reach = np.maximum(np.abs(knots[..., 0]), np.abs(knots[..., -1]))
    size = np.abs(coefficients).max(axis=-1)
    shift = _EPS * (size + reach * slopes.max(axis=-1, initial=0))
    mass = np.asarray(signals.lengths, float)
    if isinstance(signals.weights, list):
        mass = np.array([np.dot(row, row) for row in signals.weights])
    elif signals.weights is not None:
        mass = mass * np.fmax.reduce(np.abs(np.asarray(signals.weights, float)), axis=1) ** 2
    safe = mass[:, None] * shift**2 <= _NOTICEABLE * fit.rss
    extreme = (np.maximum(size, reach) > 1e30) | (reach < 1e-30) | ((size < 1e-30) & (size > 0))
    # A step of degree 0 lies on a sample, and rounding can put its neighbour on it too.
    steps = (fit.spline.degree == 0) & (signals.x is not None)
    return ~safe | extreme | steps


def _samples_of(signals: Signals, i: int, channel: int) -> tuple[np.ndarray, ...]:
    """x, y and the weights of the samples that count."""
    length = int(signals.lengths[i])
    y = np.atleast_2d(signals.y[i])[channel, :length].astype(float)
    x = np.arange(length) if signals.x is None else np.asarray(signals.x[i][:length])
    weights = (
        np.ones(length) if signals.weights is None else np.asarray(signals.weights[i][:length])
    )
    counted = weights != 0
    return x[counted].astype(float), y[counted], weights[counted].astype(float)


def _is_far(values: np.ndarray) -> bool:
    """Whether float32 is at fault for the size of these values. A constant loses nothing."""
    size, spread = np.abs(values).max(), np.ptp(values)
    return bool(size > _FAR * spread > 0) or not (size == 0 or _in_range(size, least=1e-30))


def _in_range(sizes: Any, least: float) -> bool:
    return bool(np.all((sizes >= least) & (sizes < 1e37)))


def _named(signals: np.ndarray, fit: Fit) -> str:
    if len(fit.status) == 1:
        return ""
    more = f" and {len(signals) - 1} more" if len(signals) > 1 else ""
    return f"signal {signals[0]}{more}: "


def _warn(message: str) -> None:
    """Point at the first caller outside this package."""
    frame: Any = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("jaxspline."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RuntimeWarning, stacklevel=level)
