"""The options that restrict a fit or change its loss, checked and attached to its `Signals`."""

from typing import Any, Literal, NamedTuple, get_args

import numpy as np
from jaxtyping import ArrayLike

from jaxspline.compiling.tracing import is_traced
from jaxspline.errors import InputError
from jaxspline.fitting import checks
from jaxspline.fitting.problem import Signals
from jaxspline.fitting.signals import spans
from jaxspline.splines.constraints import Constraints, Shape
from jaxspline.splines.losses import Kind

Pair = tuple[ArrayLike | None, ArrayLike | None]
ShapeName = Literal["increasing", "decreasing", "convex", "concave"]
ShapeNames = ShapeName | tuple[ShapeName, ...]
LossName = Literal["squared", "huber", "cauchy"]

_SHAPES = {
    "increasing": ("slope", 1),
    "decreasing": ("slope", -1),
    "convex": ("curvature", 1),
    "concave": ("curvature", -1),
}


class Restrictions(NamedTuple):
    """These arguments of a fit, as the user gave them."""

    shape: Any = None
    bounds: Any = None
    periodic: Any = False
    end_slopes: Any = None
    fixed_knots: Any = None
    loss: Any = "squared"
    loss_scale: Any = None


def restricted(signals: Signals, given: Restrictions, degree: Any, shared: bool = False) -> Signals:
    """The signals with their constraints, fixed knots and loss."""
    degree, batch = checks.whole_number(degree, "degree", 0, 5), signals.lengths.shape
    channels = signals.y.shape[-2] if shared else None
    shape = _shape(given.shape, given.periodic)
    bounds = checks.pair(given.bounds, "bounds", "(lower, upper)", batch, channels)
    slopes = checks.pair(given.end_slopes, "end_slopes", "(first, last)", batch, channels)
    if degree == 0 and (shape.curvature or _any_given(slopes)):
        raise InputError(
            "steps have no slope or curvature to constrain; use a `degree` of 1 or more"
        )
    if shape.periodic and _any_given(slopes):
        raise InputError("a `periodic` spline takes no `end_slopes`; leave out one of them")
    if not is_traced(bounds) and all(each is not None for each in bounds):
        lower, upper = bounds
        if (crossed := np.flatnonzero(lower > upper)).size:
            pair = f"({lower.flat[crossed[0]]:g}, {upper.flat[crossed[0]]:g})"
            raise InputError(f"`bounds` must be (lower, upper) in that order, got {pair}")
    constrained = shape != Shape() or _any_given((*bounds, *slopes))
    loss = checks.choice(given.loss, "loss", get_args(LossName))
    return signals._replace(
        constraints=Constraints(shape, bounds, slopes) if constrained else None,
        fixed_knots=_fixed_knots(given.fixed_knots, signals),
        loss=None if loss == "squared" else Kind(loss),
        loss_scale=_loss_scale(given.loss_scale, loss, batch, channels),
    )


def names_in(signals: Signals) -> tuple[str, ...]:
    """The arguments that restrict these signals' fit."""
    shape, bounds, slopes, _ = signals.constraints or Constraints()
    used = {
        "shape": shape.slope or shape.curvature,
        "bounds": _any_given(bounds),
        "periodic": shape.periodic,
        "end_slopes": _any_given(slopes),
        "fixed_knots": signals.fixed_knots is not None,
        "loss": signals.loss is not None,
    }
    return tuple(name for name, given in used.items() if given)


def _any_given(values: tuple) -> bool:
    return any(value is not None for value in values)


def _shape(names: Any, periodic: Any) -> Shape:
    if is_traced(periodic):
        raise InputError("periodic shapes the program, so under jit it must be a static argument")
    if not isinstance(periodic, bool | np.bool_):
        raise InputError(f"periodic must be True or False, got {periodic!r}")
    listed = names if isinstance(names, list | tuple | set | frozenset) else [names]
    signs: dict[str, int] = {}
    for name in () if names is None else listed:
        kind, sign = _SHAPES[checks.choice(name, "shape", tuple(_SHAPES))]
        if signs.setdefault(kind, sign) != sign:
            opposite = next(other for other, each in _SHAPES.items() if each == (kind, -sign))
            raise InputError(f"`shape` cannot be both {opposite} and {name}")
    if signs and periodic:
        raise InputError("only a constant is `periodic` and keeps a `shape`; leave out one of them")
    return Shape(signs.get("slope", 0), signs.get("curvature", 0), bool(periodic))


def _fixed_knots(value: Any, signals: Signals) -> Any:
    if value is None:
        return None
    knots = checks.positions(value, "fixed_knots")
    if (knots := knots if knots.ndim else knots[None]).shape[-1] == 0:
        return None
    knots = checks.per_signal(knots, "fixed_knots", signals.lengths.shape, knots.shape[-1])
    if not is_traced(knots, signals.x, signals.lengths):
        rows, span = knots.reshape(signals.lengths.size, knots.shape[-1]), spans(signals)
        # A signal too short to have a span gets a status, as NaN does.
        outside = ((rows <= span[:, :1]) | (rows >= span[:, 1:])) & (span[:, 1:] > span[:, :1])
        for signal, place in np.argwhere(outside)[:1]:
            raise InputError(
                f"`fixed_knots` must lie strictly between the ends of x, {span[signal, 0]:g} and "
                f"{span[signal, 1]:g}, which are knots already; got {rows[signal, place]:g}"
            )
    return knots.astype(float)


def _loss_scale(value: Any, loss: str, batch: tuple[int, ...], channels: int | None) -> Any:
    if value is None:
        return None
    if loss == "squared":
        raise InputError("`loss_scale` needs `loss='huber'` or `loss='cauchy'`")
    scale = checks.per_channel(value, "loss_scale", batch, channels)
    if not is_traced(scale) and not (np.isfinite(scale) & (scale > 0)).all():
        raise InputError(f"`loss_scale` must be finite and above 0, got {value!r}")
    return scale
