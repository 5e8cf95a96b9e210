"""The spline that users hold: a callable pytree with any leading batch axes."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from datetime import UTC, date, datetime, timedelta
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxspline.compiling.sharding import on_each_shard
from jaxspline.compiling.tracing import exportable, is_traced
from jaxspline.errors import InputError
from jaxspline.splines.arrays import reciprocal


@exportable
@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Spline:
    """A B-spline whose ends are clamped, or a batch of them.

    The degree follows from the two shapes. Beyond its ends a spline continues its outer pieces,
    or repeats itself if it is periodic.

    Attributes:
        knots: Non-decreasing, with both ends once each. Spare places repeat the right end.
        coefficients: Those of SciPy's normalised B-splines.
        periodic: Whether it repeats, with the distance between its ends as the period.
        fitted_with: The names of its fit's arguments that `standard_errors` must allow for.

    Example:
        >>> import numpy as np
        >>> import jaxspline as js
        >>> hat = js.Spline(np.array([0.0, 1.0, 3.0]), np.array([0.0, 2.0, 0.0]))
        >>> hat.degree, float(hat(2.0)), float(hat.integral())
        (1, 1.0, 3.0)
    """

    knots: Float[Array, "*batch knots"]
    coefficients: Float[Array, "*batch knots+degree-1"]
    periodic: bool = field(default=False, metadata={"static": True})
    fitted_with: tuple[str, ...] = field(default=(), metadata={"static": True}, repr=False)

    @property
    def degree(self) -> int:
        knots, coefficients = np.shape(self.knots), np.shape(self.coefficients)
        if not (knots and coefficients and knots[:-1] == coefficients[:-1]) or not (
            1 <= knots[-1] - 1 <= coefficients[-1]
        ):
            raise ValueError(
                "a Spline needs knots (..., n) with n >= 2 and coefficients (..., n + degree - 1); "
                f"got {knots} and {coefficients}"
            )
        return coefficients[-1] - knots[-1] + 1

    def __getitem__(self, index: Any) -> "Spline":
        """The splines at `index` of the batch axes."""
        if np.ndim(self.knots) < 2:
            raise TypeError("a single Spline has no batch axis to index")
        index = (*index, slice(None)) if isinstance(index, tuple) else (index, slice(None))
        return replace(self, knots=self.knots[index], coefficients=self.coefficients[index])

    def __len__(self) -> int:
        if np.ndim(self.knots) < 2:
            raise TypeError("a single Spline has no batch axis")
        return len(self.knots)

    def __bool__(self) -> bool:
        return True

    def __iter__(self) -> Any:
        return (self[index] for index in range(len(self)))

    def __call__(self, x: ArrayLike) -> Float[Array, "..."]:
        """The values at `x`, whose last axis holds points and whose others match the batch.

        Dates count as seconds since 1970, and durations as seconds, as they do in `fit`.
        """
        knots, coefficients = self._arrays()
        x = _on_device(x, knots.dtype)
        values = _evaluate(
            Spline(knots, coefficients, self.periodic), jnp.atleast_1d(x), self.degree
        )
        return values if x.ndim else values[..., 0]

    def derivative(self, order: int = 1) -> "Spline":
        """The derivative, on the same knots. Past the degree it is zero, of degree 0."""
        if order < 0:
            raise ValueError(f"order must be 0 or more, got {order}; see antiderivative")
        spline = self
        for _ in range(order):
            knots, coefficients, degree = *spline._arrays(), spline.degree
            if degree == 0:
                return Spline(knots, jnp.zeros_like(coefficients), self.periodic)
            padded = _clamped(knots, degree - 1)
            spans = padded[..., degree:] - padded[..., :-degree]
            slopes = degree * jnp.diff(coefficients) * reciprocal(spans)
            spline = Spline(knots, slopes, self.periodic)
        return spline

    def antiderivative(self) -> "Spline":
        """The antiderivative that is zero at the left end.

        That of a periodic spline holds only between the ends; `integral` holds beyond them too.
        """
        knots, coefficients, order = *self._arrays(), self.degree + 1
        padded = _clamped(knots, order - 1)
        areas = coefficients * (padded[..., order:] - padded[..., :-order]) / order
        first = [(0, 0)] * (areas.ndim - 1) + [(1, 0)]
        return Spline(knots, jnp.cumsum(jnp.pad(areas, first), axis=-1))

    def integral(
        self, start: ArrayLike | None = None, stop: ArrayLike | None = None
    ) -> Float[Array, "*batch"]:
        """The integral between two points, one pair for all or per spline; by default the ends."""
        primitive = self.antiderivative()

        def at(point: ArrayLike | None, end: int) -> Array:
            knots = primitive.knots
            point = knots[..., end] if point is None else _on_device(point, knots.dtype)
            if not self.periodic:
                return primitive(point[..., None])[..., 0]
            point, first, last = jnp.broadcast_arrays(point, knots[..., 0], knots[..., -1])
            periods, inside = _wrapped(point, first, last)
            whole = jnp.broadcast_to(primitive.coefficients[..., -1], periods.shape)
            return primitive(inside[..., None])[..., 0] + periods * whole

        return jnp.subtract(*jnp.broadcast_arrays(at(stop, -1), at(start, 0)))

    def to_scipy(self) -> Any:
        """A `scipy.interpolate.BSpline`; for a batch, nested lists of them."""
        from scipy.interpolate import BSpline

        degree, beyond = self.degree, "periodic" if self.periodic else True

        def convert(knots: np.ndarray, coefficients: np.ndarray) -> Any:
            if knots.ndim > 1:
                return [convert(*pair) for pair in zip(knots, coefficients, strict=True)]
            if not np.isfinite(knots).all():
                raise ValueError("this spline's knots are not finite; see the status of its fit")
            used = np.searchsorted(knots, knots[-1]) + 1
            padded = np.pad(knots[:used], degree, mode="edge")
            return BSpline(padded, coefficients[: used + degree - 1], degree, beyond)

        return convert(np.asarray(self.knots, float), np.asarray(self.coefficients, float))

    @classmethod
    def from_scipy(cls, spline: Any) -> "Spline":
        """The same function as a `BSpline` on its base interval, and periodic if that is.

        Trailing axes of its coefficients become the batch axes.
        """
        degree, start, stop = spline.k, spline.t[spline.k], spline.t[-spline.k - 1]
        periodic = spline.extrapolate == "periodic"
        spline = type(spline).construct_fast(spline.t, spline.c, degree)
        for end in start, stop:
            if (lacking := degree + 1 - np.count_nonzero(spline.t == end)) > 0:
                spline = spline.insert_knot(end, lacking)
        first = np.searchsorted(spline.t, start, side="right") - 1
        knots = spline.t[first : np.searchsorted(spline.t, stop) + 1]
        coefficients = np.moveaxis(spline.c[first - degree : first + len(knots) - 1], 0, -1)
        knots = np.broadcast_to(knots, (*coefficients.shape[:-1], len(knots)))
        return cls(jnp.asarray(knots), jnp.asarray(coefficients), periodic)

    def _arrays(self) -> tuple[Array, Array]:
        arrays = [as_numbers(self.knots), as_numbers(self.coefficients)]
        dtype = _float_type(*arrays)
        return jnp.asarray(arrays[0], dtype), jnp.asarray(arrays[1], dtype)


@exportable
@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Float64Spline(Spline):
    """A spline of NumPy arrays, that computes in float64 although JAX's x64 switch is off.

    A fit returns one where float32 would spoil the spline, as with Unix times for x. Its methods
    return NumPy arrays. Inside `jit`, `vmap` or `grad` it can only be float32, and warns.
    """

    def __call__(self, x: ArrayLike) -> Any:
        return self._in_float64(Spline.__call__, x)

    def derivative(self, order: int = 1) -> Any:
        return self._in_float64(Spline.derivative, order)

    def antiderivative(self) -> Any:
        return self._in_float64(Spline.antiderivative)

    def integral(self, start: ArrayLike | None = None, stop: ArrayLike | None = None) -> Any:
        return self._in_float64(Spline.integral, start, stop)

    def _in_float64(self, method: Callable, *arguments: Any) -> Any:
        plain = Spline(self.knots, self.coefficients, self.periodic)
        if is_traced(self, arguments):
            if jax.dtypes.canonicalize_dtype(np.float64) != np.float64:
                warnings.warn(
                    "this spline needs float64, which jit, vmap and grad round to float32; "
                    "turn on jax_enable_x64, or shift x and y towards zero before fitting",
                    RuntimeWarning,
                    stacklevel=3,
                )
            return method(plain, *arguments)
        with jax.enable_x64(True), jax.ensure_compile_time_eval():
            result = jax.tree.map(np.asarray, method(plain, *arguments))
        if isinstance(result, Spline):
            return Float64Spline(result.knots, result.coefficients, result.periodic)
        return result


def as_numbers(values: Any) -> Any:
    """An array. Dates become float64 seconds since 1970 in UTC, and durations float64 seconds."""
    if isinstance(values, jax.Array):
        return values
    try:
        array = np.asarray(values)
    except jax.errors.TracerArrayConversionError:
        return jnp.asarray(values)
    if array.dtype == object and array.size:
        if all(isinstance(each, date) for each in array.flat):
            dates = [_without_zone(each) for each in array.flat]
            array = np.array(dates, "datetime64[us]").reshape(array.shape)
        elif all(isinstance(each, timedelta) for each in array.flat):
            array = array.astype("timedelta64[us]")
    if array.dtype.kind == "M":
        array = array - np.datetime64(0, "s")
    if array.dtype.kind != "m":
        return array
    if np.datetime_data(array.dtype)[0] in ("Y", "M"):
        raise InputError("a duration in months or years has no fixed length; pass days or dates")
    return np.asarray(array / np.timedelta64(1, "s"))


def _without_zone(moment: date) -> date | None:
    if moment != moment:  # pandas' NaT
        return None
    if isinstance(moment, datetime) and moment.tzinfo is not None:
        return moment.astimezone(UTC).replace(tzinfo=None)
    return moment


def _on_device(x: Any, dtype: np.dtype) -> Array:
    """Integers become floats first: with x64 off, JAX would wrap a timestamp to 32 bits."""
    x = as_numbers(x)
    return jnp.asarray(x.astype(dtype) if x.dtype.kind in "iu" else x)


def _float_type(*arrays: Array) -> np.dtype:
    with jax.numpy_dtype_promotion("standard"):
        return jnp.result_type(float, *arrays)


def _clamped(knots: Float[Any, "*batch knots"], repeats: int) -> Float[Any, "*batch padded"]:
    xp: Any = np if isinstance(knots, np.ndarray) else jnp
    return xp.concatenate([knots[..., :1]] * repeats + [knots] + [knots[..., -1:]] * repeats, -1)


@partial(jax.jit, static_argnames="degree")
def _evaluate(spline: Spline, x: Float[Array, "*batch points"], degree: int) -> Array:
    knots, coefficients = spline._arrays()
    try:
        batch = jnp.broadcast_shapes(knots.shape[:-1], x.shape[:-1])
    except ValueError:
        raise ValueError(
            f"x has shape {x.shape}, but the splines have batch shape {knots.shape[:-1]}; "
            "pass points (m,) for all of them, or (..., m) for each"
        ) from None
    dtype = _float_type(knots, x)
    arrays = [jnp.broadcast_to(a, (*batch, a.shape[-1])) for a in (knots, coefficients, x)]

    def of_one(knots: Array, coefficients: Array, x: Array) -> Array:
        x = _wrapped(x, knots[0], knots[-1])[1] if spline.periodic else x
        return de_boor(knots, coefficients, x, degree)

    evaluate = jnp.vectorize(of_one, signature="(n),(c),(m)->(m)")
    return on_each_shard(evaluate, [array.astype(dtype) for array in arrays], len(batch))


def _wrapped(x: Array, first: Array, last: Array) -> tuple[Array, Array]:
    """The whole periods by which x lies beyond the ends, and x without them."""
    periods = jnp.where(x == last, 0, jnp.floor((x - first) / (last - first)))
    return periods, x - periods * (last - first)


def de_boor(
    knots: Float[Any, " knots"],
    coefficients: Float[Any, " basis"],
    x: Float[Any, " points"],
    degree: int,
) -> Float[Any, " points"]:
    """One spline's values by de Boor's recurrence, in JAX or, for NumPy arrays, in NumPy."""
    xp: Any = np if isinstance(x, np.ndarray) else jnp
    first, last = xp.sum(knots <= knots[0]) - 1, xp.sum(knots < knots[-1]) - 1
    interval = xp.searchsorted(knots, x, side="right") - 1
    interval = xp.clip(interval, first.astype(interval.dtype), last.astype(interval.dtype))
    padded = _clamped(knots, degree)
    values = [coefficients[interval + a] for a in range(degree + 1)]
    for level in range(1, degree + 1):
        for a in range(degree, level - 1, -1):
            left, right = padded[interval + a], padded[interval + a + degree + 1 - level]
            values[a] = values[a - 1] + (x - left) / (right - left) * (values[a] - values[a - 1])
    return xp.where(xp.isnan(x), xp.nan, values[degree])
