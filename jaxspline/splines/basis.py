"""B-splines as one polynomial per knot interval, and how they change when a knot moves."""

from collections import Counter
from functools import cache
from itertools import zip_longest

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxspline.splines.arrays import fixed_rows, materialise, pad_rows, reciprocal, total

Offsets = tuple[int, ...]


def clamp(
    knots: Float[Array, "knots batch"], repeats: int
) -> Float[Array, "knots+2*{repeats} batch"]:
    """Repeat each end `repeats` more times."""
    return materialise(
        fixed_rows(knots, np.arange(-repeats, len(knots) + repeats).clip(0, len(knots) - 1))
    )


def spans(knots: Float[Array, "knots batch"], order: int) -> Float[Array, "_ batch"]:
    """The length of the support of each B-spline of degree `order` - 1."""
    padded = clamp(knots, order - 1)
    return padded[order:] - padded[:-order]


def coefficients_in_use(
    knots: Float[Array, "knots batch"], degree: int
) -> tuple[Int[Array, " batch"], Int[Array, " batch"]]:
    """The first and the last. Each equals the spline's value at its end."""
    first = jnp.sum(knots[1:-1] <= knots[:1], axis=0, dtype=jnp.int32)
    return first, jnp.sum(knots[1:-1] < knots[-1:], axis=0, dtype=jnp.int32) + degree


def pieces(
    knots: Float[Array, "knots batch"],
    origin: Float[Array, "intervals batch"],
    scale: Float[Array, "intervals batch"],
    windows: list[Offsets],
) -> Float[Array, "windows powers intervals batch"]:
    """B-splines on every interval, as coefficients of powers of u = (x - origin) / scale.

    A window lists a B-spline's knots as offsets from the interval's left knot.
    """
    reach, intervals = len(windows[0]), len(origin)
    padded = clamp(knots, reach)

    @cache
    def distance(offset: int) -> Array:
        return (origin - padded[reach + offset : reach + offset + intervals])[None]

    @cache
    def inverse_spans(width: int) -> Array:
        return reciprocal(padded[width:] - padded[:-width])

    @cache
    def over_span(window: Offsets) -> Array:
        """A B-spline of lower degree over the length of its support, between two rows of zeros.

        With those rows, multiplying by u is a slice; a pad in its place would not vectorise.
        """
        first = reach + window[0]
        inverse = inverse_spans(window[-1] - window[0])[None, first : first + intervals]
        return materialise(pad_rows(inverse if len(window) == 2 else piece(window) * inverse, 1, 1))

    def piece(window: Offsets) -> Array:
        """The Cox–de Boor recurrence, without the B-splines that miss the interval."""
        if len(window) == 2:
            return jnp.ones_like(origin)[None]
        terms = []
        if window[-2] > 0:
            terms.append(times_distance(over_span(window[:-1]), window[0]))
        if window[1] < 1:
            terms.append(-times_distance(over_span(window[1:]), window[-1]))
        return total(terms)

    def times_distance(polynomial: Array, offset: int) -> Array:
        """The product with x - knot, which is (origin - knot) + scale · u."""
        return distance(offset) * polynomial[1:] + scale[None] * polynomial[:-1]

    return jnp.stack([piece(window) for window in windows])


def basis_windows(degree: int) -> list[Offsets]:
    """The B-splines on interval k, which carry the coefficients k to k + degree."""
    return [tuple(range(first, first + degree + 2)) for first in range(-degree, 1)]


def doubled_window(degree: int, at: int = 0) -> Offsets:
    """The B-spline φ that has the knot at offset `at` twice, near the middle of its support.

    Moving a knot changes every B-spline by a multiple of φ plus a spline on the present knots.
    The projection removes the second part, so one φ per knot gives the whole Jacobian.
    """
    first = at - degree // 2
    return tuple(sorted([at, *range(first, first + degree + 1)]))


def sensitivities(
    knots: Float[Array, "knots batch"], degree: int
) -> Float[Array, "{degree}+2 knots-2 batch"]:
    """Entry (a, j): the multiple of φ in the derivative of B-spline j + a by interior knot j.

    Column j is also proportional to the jumps of those B-splines' highest derivative at the knot.
    Both follow from B-splines being divided differences of truncated powers.
    """
    padded = clamp(knots, degree)
    interior = len(knots) - 2

    @cache
    def distance(offset: int) -> Array:
        return knots[1:-1] - padded[degree + 1 + offset : degree + 1 + offset + interior]

    @cache
    def inverse(offset: int) -> Array:
        return reciprocal(distance(offset))

    doubled = doubled_window(degree)
    inverse_span = reciprocal(distance(doubled[0]) - distance(doubled[-1])) if degree else 1
    rows = []
    for first in range(-degree - 1, 1):
        window = range(first, first + degree + 2)
        row = (distance(window[0]) - distance(window[-1])) * inverse_span
        # Shared factors cancel here, and the rest alternate, so close knots cannot overflow.
        above = Counter(doubled) - Counter([0, *window])
        below = Counter(window) - Counter(doubled)
        for up, down in zip_longest(above, below):
            row = row * inverse(down) * (1 if up is None else distance(up))
        rows.append(row)
    return jnp.where(knots[None, 1:-1] < knots[None, -1:], jnp.stack(rows), 0)


def apply_sensitivities(
    rows: Float[Array, "width interior batch"], coefficients: Float[Array, "basis channels batch"]
) -> Float[Array, "interior channels batch"]:
    """The multiple of φ in a spline's derivative by each knot: its scaled jump there."""
    return total(row[:, None] * coefficients[a : a + len(row)] for a, row in enumerate(rows))
