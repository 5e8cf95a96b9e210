"""Checks of single arguments. Shapes and types are always checked, values where they are known."""

import operator
from collections.abc import Collection, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxspline.compiling.tracing import is_traced
from jaxspline.errors import InputError
from jaxspline.splines.spline import as_numbers


def real_array(value: Any, name: str) -> Any:
    """A NumPy array of real numbers, or the tracer itself. Masked entries become NaN."""
    try:
        if isinstance(value, np.ma.MaskedArray):
            value = np.ma.filled(value.astype(float_type(value)), np.nan)
        array: Any = value if isinstance(value, jax.core.Tracer) else np.asarray(value)
    except jax.errors.TracerArrayConversionError:
        array = jnp.asarray(value)
    except ValueError:
        raise InputError(
            f"{name} is not a rectangular array; fit_many takes signals of different lengths"
        ) from None
    if array.dtype.kind not in "biuf" and not jnp.issubdtype(array.dtype, jnp.floating):
        raise InputError(f"{name} must hold real numbers, not {array.dtype}")
    return array


def positions(value: Any, name: str) -> Any:
    """Like `real_array`, as floats. Dates and durations become seconds."""
    try:
        numbers = as_numbers(value)
        value = np.ma.array(numbers, mask=value.mask) if np.ma.is_masked(value) else numbers
    except InputError:
        raise
    except ValueError:
        pass  # `real_array` names the fault
    array = real_array(value, name)
    return array.astype(float) if array.dtype.kind in "biu" else array


def float_type(y: Any) -> np.dtype:
    """float32 for floats of up to that size, else the widest that can be had."""
    if jnp.issubdtype(y.dtype, jnp.floating) and y.dtype.itemsize <= 4:
        return np.dtype(np.float32)
    return np.dtype(np.float64)


def per_signal(value: Any, name: str, batch: tuple[int, ...], *last: int) -> Any:
    """The value broadcast over the batch."""
    array = real_array(value, name)
    try:
        if last and array.shape[-len(last) :] != last:
            raise ValueError
        return (jnp if is_traced(array) else np).broadcast_to(array, (*batch, *last))
    except (ValueError, TypeError):
        shapes = f"{(*batch, *last)}" + (f" or {last}" if batch else "")
        raise InputError(f"{name} must have shape {shapes}, got {array.shape}") from None


def per_channel(value: Any, name: str, batch: tuple[int, ...], channels: int | None) -> Any:
    """Floats with a channel axis after the batch axes. With `channels`, the value may have one."""
    shape = batch if channels is None else (*batch, channels)
    return per_signal(value, name, shape).astype(float).reshape(*batch, channels or 1)


def pair(value: Any, name: str, parts: str, batch: tuple[int, ...], channels: int | None) -> tuple:
    """Two values as `per_channel` gives them, of which either may be None."""
    if value is None:
        return None, None
    sized = isinstance(value, Collection) and getattr(value, "ndim", 1) > 0
    if isinstance(value, str | dict | set) or not sized or len(value) != 2:
        raise InputError(f"{name} must be a pair {parts}, with None for a free end; got {value!r}")
    return tuple(
        v if v is None else per_channel(v, f"each of {name}", batch, channels) for v in value
    )


def amount(value: Any, name: str, batch: tuple[int, ...]) -> Any:
    """A finite number of at least 0 for each signal, or None."""
    if value is None:
        return None
    array = per_signal(value, name, batch)
    if not is_traced(array) and not (np.isfinite(array) & (array >= 0)).all():
        raise InputError(f"{name} must be finite and at least 0, got {value!r}")
    return array.astype(float)


def whole_number(value: Any, name: str, least: int, most: int | None = None) -> int:
    if is_traced(value):
        raise InputError(f"{name} shapes the program, so under jit it must be a static argument")
    try:
        number = operator.index(value)
    except TypeError:
        number = None
    limit = np.inf if most is None else most
    if number is None or isinstance(value, bool) or not least <= number <= limit:
        span = f"of at least {least}" if most is None else f"from {least} to {most}"
        raise InputError(f"{name} must be a whole number {span}, got {value!r}")
    return number


def choice(value: Any, name: str, names: Sequence[str]) -> Any:
    if not isinstance(value, str) or value not in names:
        raise InputError(f"{name} must be {' or '.join(map(repr, names))}, got {value!r}")
    return value


def norm_of(norm: Any) -> float:
    if not is_traced(norm) and np.ndim(norm) == 0 and norm in (1, 2, np.inf, "inf"):
        return float(norm)
    raise InputError(f"norm must be 1, 2 or inf, got {norm!r}")
