"""The user's y, x, weights, lengths and ends, checked and made into `Signals`."""

from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np

from jaxspline.compiling.tracing import is_traced
from jaxspline.errors import InputError
from jaxspline.fitting import checks
from jaxspline.fitting.problem import Signals, Spacing, Traits
from jaxspline.splines.givens import widest_ratio

# x is evenly spaced if no value is further from its place than this share of a step.
_EVEN = 1e-8
# float32 serves for x while it moves no sample by more than this share of the least step.
_ROUNDED_STEP = 0.1
# Signals are examined this many at a time, end to end.
_ROWS_AT_ONCE = 256
_UNTRACEABLE = "fit_many cannot be traced; pad the signals and call fit with lengths"


def from_arrays(
    y: Any,
    x: Any,
    weights: Any,
    lengths: Any,
    ends: Any = None,
    *,
    shared: bool = False,
    batch: tuple[int, ...] = (),
    traced: bool = False,
) -> Signals:
    """Signals from y of shape (..., samples), or (..., channels, samples) if they are `shared`.

    Args:
        batch: A shape that the batch axes are broadcast with.
        traced: Another argument of the call is traced, so JAX's x64 switch limits the precision.
    """
    y, x, weights = map(_with_masks, (y, x, weights))
    masks = [np.ma.getmask(each) for each in (y, x, weights)]
    y = checks.real_array(y, "y")
    if shared and (y.ndim < 2 or y.shape[-2] == 0):
        raise InputError(f"y must have shape (..., channels, samples), got {y.shape}")
    if y.ndim < 1:
        raise InputError("y must have shape (..., samples), got a single number")
    y = y if shared else y[..., None, :]
    try:
        batch, (channels, samples) = np.broadcast_shapes(batch, y.shape[:-2]), y.shape[-2:]
    except ValueError:
        raise InputError(
            f"the knots and y must have batch axes that broadcast; got {batch} and {y.shape[:-2]}"
        ) from None
    y = checks.per_signal(y, "y", batch, channels, samples)
    x = None if x is None else checks.per_signal(checks.positions(x, "x"), "x", batch, samples)
    weights = None if weights is None else checks.per_signal(weights, "weights", batch, samples)
    lengths = checks.per_signal(samples if lengths is None else lengths, "lengths", batch)
    if lengths.dtype.kind not in "iu":
        raise InputError(f"lengths must be integers, not {lengths.dtype}")
    if not is_traced(lengths) and ((lengths < 0) | (lengths > samples)).any():
        raise InputError(f"lengths must lie between 0 and the {samples} samples of y")
    lengths = lengths.astype(np.int32)
    if any(mask.any() for mask in masks):
        masks[0] = masks[0].any(axis=-2) if shared and masks[0].ndim else masks[0]
        x, weights = _unmasked(x, weights, masks, (*batch, samples))
    ends = checks.pair(ends, "ends", "(first, last)", batch, channels if shared else None)
    traced |= is_traced(y, x, weights, lengths, ends)
    traits = _traits(checks.float_type(y), x, weights, lengths, samples, traced)
    return Signals(y, lengths, traits, x, weights, ends)


def from_lists(y: Any, x: Any, weights: Any, ends: Any, traced: bool = False) -> Signals:
    """Signals whose `y`, `x` and `weights` are lists of 1-D arrays."""
    if traced:
        raise InputError(_UNTRACEABLE)
    y, masked = _listed(y, "signals")
    lengths: Any = np.fromiter(map(len, y), np.int32, len(y))
    x, masked_x = (None, {}) if x is None else _listed(x, "x", lengths)
    weights, masked_weights = (
        (None, {}) if weights is None else _listed(weights, "weights", lengths)
    )
    for i in {*masked, *masked_x, *masked_weights}:
        weights = weights or [np.ones(length) for length in lengths]
        masks = [each.get(i, np.False_) for each in (masked, masked_x, masked_weights)]
        row, weights[i] = _unmasked(x and x[i], weights[i], masks, y[i].shape)
        if x:
            x[i] = row
    kinds = {row.dtype: row for row in y}.values()
    dtype = max(map(checks.float_type, kinds), default=np.dtype(np.float64))
    traits = _traits(dtype, x, weights, lengths, lengths.max(initial=0), traced=False)
    ends = checks.pair(ends, "ends", "(first, last)", lengths.shape, None)
    return Signals(y, lengths, traits, x, weights, ends)


def padded(y: Any, x: Any, weights: Any, ends: Any) -> Signals:
    """Like `from_lists`, with each list padded with zeros to one array."""
    signals = from_lists(y, x, weights, ends)

    def block(rows: Any) -> Any:
        longest = max(map(len, signals.y))
        return rows and np.stack([np.pad(row, (0, longest - len(row))) for row in rows])

    y, x, weights = map(block, (signals.y, signals.x, signals.weights))
    return signals._replace(y=y[:, None], x=x, weights=weights)


def spans(signals: Signals) -> np.ndarray:
    """Each signal's least and greatest x, one row for each."""
    lengths = np.ravel(signals.lengths)
    if signals.x is None:
        return np.stack([0 * lengths, np.maximum(lengths - 1, 0)], axis=1)
    rows = _rows(signals.x, lengths, distinct=False)
    return np.reshape([(row.min(), row.max()) if len(row) else (0, 0) for row in rows], (-1, 2))


def _with_masks(value: Any) -> Any:
    """A list of masked arrays as one, since `np.asarray` would drop their masks."""
    masked = isinstance(value, list | tuple) and any(map(np.ma.isMaskedArray, value))
    return np.ma.stack(value) if masked and len(set(map(np.shape, value))) == 1 else value


def _listed(arrays: Any, name: str, lengths: np.ndarray | None = None) -> tuple[list, dict]:
    """The arrays, and the mask of each one that has masked samples."""
    if not isinstance(arrays, Iterable):
        raise InputError(f"{name} must be a sequence of 1-D arrays, got {type(arrays).__name__}")
    rows, masks = list(arrays), {}
    convert = checks.positions if name == "x" else checks.real_array
    for number, row in enumerate(rows):
        if type(row) is np.ndarray and row.ndim == 1 and row.dtype.kind == "f":
            continue
        if np.ma.is_masked(row):
            masks[number] = row.mask
        rows[number] = row = convert(row, f"{name}[{number}]")
        if is_traced(row):
            raise InputError(_UNTRACEABLE)
        if row.ndim != 1:
            raise InputError(f"{name}[{number}] must be a 1-D array, got shape {row.shape}")
    if lengths is not None and list(map(len, rows)) != lengths.tolist():
        raise InputError(f"{name} must hold one array per signal, each of that signal's length")
    return rows, masks


def _unmasked(x: Any, weights: Any, masks: list, shape: tuple[int, ...]) -> tuple[Any, Any]:
    """A sample that is masked in y, x or the weights gets weight zero, and joins another's x."""
    if masks[1].any():
        known: Any = ~np.broadcast_to(masks[1], shape)
        first = np.take_along_axis(x, known.argmax(axis=-1)[..., None], axis=-1)
        x = np.where(known, x, np.where(known.any(axis=-1)[..., None], first, 0))
    ignored = np.broadcast_to(masks[0] | masks[1] | masks[2], shape)
    xp: Any = jax.numpy if is_traced(weights) else np
    return x, xp.where(ignored, 0.0, 1.0 if weights is None else weights)


def _traits(dtype: np.dtype, x: Any, weights: Any, lengths: Any, most: int, traced: bool) -> Traits:
    """Check the values that are known, and say what they allow. Of a traced one nothing is."""
    allowed = jax.dtypes.canonicalize_dtype if traced else np.dtype
    spacing: Spacing = "even" if x is None else "any"
    if isinstance(x, np.ndarray) and is_traced(lengths):
        rising = np.isfinite(x).all() and (np.diff(x) > 0).all()
        spacing = "increasing" if rising else "any"
    elif x is not None and not is_traced(x):
        spacing = _spacing(rows := _rows(x, lengths))
        if allowed(dtype) == np.float32 and not all(map(_suits_float32, rows)):
            dtype = np.dtype(np.float64)
            if allowed(dtype) != dtype and any(map(_collapses_in_float32, rows)):
                raise InputError(
                    "float32 cannot tell the values of x apart; subtract the first one, "
                    "or use float64 with jax_enable_x64"
                )
    ratio = 1.0 if weights is None else np.inf
    if weights is not None and not is_traced(weights, lengths):
        lightest, heaviest = np.inf, 0.0
        for _, _, values in _end_to_end(_rows(weights, lengths)):
            if (values < 0).any():
                raise InputError("weights must not be negative")
            lightest = min(lightest, float(values.min(where=values > 0, initial=np.inf)))
            heaviest = max(heaviest, float(values.max(where=values > 0, initial=0)))
        ratio = heaviest / lightest
    # Merging the samples at one x multiplies their weight by the root of their number.
    ratio *= most**0.5 if spacing == "any" else 1
    return Traits(allowed(dtype), spacing, not ratio <= widest_ratio(allowed(dtype)))


def _rows(values: Any, lengths: Any, distinct: bool = True) -> list[np.ndarray]:
    """Each signal's samples. With `distinct`, a row that all signals share is given once."""
    if isinstance(values, list):
        return values
    values, lengths = values.reshape(lengths.size, values.shape[-1]), lengths.ravel()
    if distinct and len(values) and values.strides[0] == 0:
        values, lengths = values[:1], lengths.max(keepdims=True)
    return [row[:length] for row, length in zip(values, lengths.tolist(), strict=True)]


def _end_to_end(rows: list[np.ndarray]) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Groups of rows: the number of the first, the length of each, and all their values."""
    for first in range(0, len(rows), _ROWS_AT_ONCE):
        group = rows[first : first + _ROWS_AT_ONCE]
        yield first, np.fromiter(map(len, group), int), np.concatenate(group, dtype=float)


def _spacing(rows: list[np.ndarray]) -> Spacing:
    """The most regular spacing that all these rows of x have."""
    even = rising = True
    for first, counts, values in _end_to_end(rows):
        if (wrong := np.flatnonzero(~np.isfinite(values))).size:
            signal = np.searchsorted(np.cumsum(counts), wrong[0], "right")
            where = f"index {wrong[0] - counts[:signal].sum()}"
            where += f" of signal {first + signal}" if len(rows) > 1 else ""
            raise InputError(f"x must be finite, but is {values[wrong[0]]} at {where}")
        stops = np.cumsum(counts := counts[counts > 0])
        rises = values[1:] > values[:-1]
        rises[stops[:-1] - 1] = True
        rising &= bool(rises.all())
        if even := even and rising:
            origin = values[stops - counts]
            step = np.repeat((values[stops - 1] - origin) / np.maximum(counts - 1, 1), counts)
            number = np.arange(len(values)) - np.repeat(stops - counts, counts)
            even = (
                np.abs(values - np.repeat(origin, counts) - number * step) <= _EVEN * step
            ).all()
    return "even" if even else "increasing" if rising else "any"


@np.errstate(over="ignore")
def _suits_float32(x: np.ndarray) -> bool:
    if x.dtype == np.float32 or len(x := np.unique(x)) < 2:
        return True
    return np.abs(x.astype(np.float32) - x).max() <= _ROUNDED_STEP * np.diff(x).min()


@np.errstate(over="ignore", invalid="ignore")
def _collapses_in_float32(x: np.ndarray) -> bool:
    steps = np.diff(np.unique(x).astype(np.float32))
    return not ((steps > 0) & np.isfinite(steps)).all()
