"""Constraints on a spline, as linear rows in its coefficients c: lower ≤ A c ≤ upper.

A spline is a convex combination of its coefficients, and so is each derivative of its own. So a
bound on the coefficients of s, s′ or s″ holds everywhere on the span. The condition is sufficient,
and also necessary if that derivative has a degree of at most 1. At an end, the outer coefficient is
the value itself. With the spacing h of the Greville abscissae, the rows are

    values        cᵢ
    slopes        cᵢ₊₁ - cᵢ                           which is hᵢ times a coefficient of s′
    curvatures    (1 - α) cᵢ - cᵢ₊₁ + α cᵢ₊₂          with α = hᵢ / (hᵢ + hᵢ₊₁)

A periodic spline has one more row for each derivative that is continuous at a knot. These rows join
its two ends. They make up the *seam*, and only they leave the band.
"""

from dataclasses import dataclass
from functools import reduce
from itertools import combinations_with_replacement, pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxspline.splines.arrays import (
    first_true,
    pad_rows,
    pick,
    prefix_sums,
    reciprocal,
    row_numbers,
    running,
    total,
)
from jaxspline.splines.basis import coefficients_in_use, spans

Pair = tuple[Float[Array, "channels batch"] | None, ...]
Columns = Float[Array, "_ columns batch"]


@jax.tree_util.register_static
@dataclass(frozen=True)
class Shape:
    """The signs that the slope and the curvature must keep, or 0; and whether the ends join."""

    slope: int = 0
    curvature: int = 0
    periodic: bool = False


class Constraints(NamedTuple):
    """Each pair holds None where that side is free. A bound may be infinite."""

    shape: Shape = Shape()
    bounds: Pair = (None, None)
    end_slopes: Pair = (None, None)
    ends: Pair = (None, None)


class Band(NamedTuple):
    """Row i has `entries[k, i]` in column i + k. A row that is not in use has infinite limits.

    Attributes:
        equal: The rows that are equations.
    """

    entries: Float[Array, "width basis batch"]
    lower: Float[Array, "basis batch"]
    upper: Float[Array, "basis batch"]
    equal: Bool[Array, "basis batch"]

    def times(self, c: Columns) -> Columns:
        return total(entry[:, None] * pad_rows(c, -k, k) for k, entry in enumerate(self.entries))

    def transposed_times(self, values: Columns) -> Columns:
        return total(pad_rows(e[:, None] * values, k, -k) for k, e in enumerate(self.entries))

    def gram(self, weights: Float[Array, "basis batch"], width: int) -> Array:
        """The band of AᵀWA, with `width` diagonals beside the main one."""
        diagonals = [jnp.zeros_like(weights)] * (width + 1)
        for a, b in combinations_with_replacement(range(len(self.entries)), 2):
            diagonals[b - a] += pad_rows(weights * self.entries[a] * self.entries[b], a, -a)
        return jnp.stack(diagonals, axis=1)

    def violations(self, c: Columns) -> Float[Array, "basis batch"]:
        values = self.times(c)[:, 0]
        below, above = self.lower - values, values - self.upper
        outside = jnp.maximum(jnp.maximum(below, above), 0)
        return jnp.where(self.equal, jnp.maximum(jnp.abs(below), jnp.abs(above)), outside)


class Seam(NamedTuple):
    """Dense rows, each of which must give 0."""

    entries: Float[Array, "derivatives basis batch"]

    def times(self, c: Columns) -> Columns:
        return jnp.sum(self.entries[:, :, None] * c[None], axis=1)

    def transposed_times(self, values: Columns) -> Columns:
        return total(e[:, None] * v[None] for e, v in zip(self.entries, values, strict=True))

    def violations(self, c: Columns) -> Float[Array, "derivatives batch"]:
        return jnp.abs(self.times(c)[:, 0])


class Rows(NamedTuple):
    """All the constraints on one channel.

    Attributes:
        spacing: h, if the last of the bands is that of the curvatures.
    """

    bands: tuple[Band, ...]
    seam: Seam | None
    spacing: Float[Array, "basis batch"] | None

    @property
    def blocks(self) -> tuple[Band | Seam, ...]:
        return self.bands if self.seam is None else (*self.bands, self.seam)


def rows_of(constraints: Constraints, knots: Float[Array, "knots batch"], degree: int) -> Rows:
    """The rows for constraints of one channel."""
    shape, (low, high), slopes, ends = constraints
    first, last = (index[None] for index in coefficients_in_use(knots, degree))
    index = row_numbers(len(knots) + degree - 1)
    ones = jnp.ones_like(knots, shape=(len(index), knots.shape[1]))
    spacing, bands = _greville_spacing(knots, degree), []

    def add(entries: list, limits: list[tuple], equations: Pair = (None, None)) -> None:
        """`limits` holds the lower and the upper one, each with the rows that it applies to."""
        if all(value is None for value in (*equations, limits[0][0], limits[1][0])):
            return
        final = last - (len(entries) - 1)
        used, outer = (index >= first) & (index <= final), (index == first, index == final)
        lower, upper = (
            free * ones if value is None else jnp.where(used & rows, value, free * ones)
            for (value, rows), free in zip(limits, (-jnp.inf, jnp.inf), strict=True)
        )
        given = [(r, value) for r, value in zip(outer, equations, strict=True) if value is not None]
        # If both ends fall on one row, its limits keep one value each, and a contradiction shows.
        for (rows, value), (other_rows, other) in zip(given, reversed(given), strict=True):
            lower, upper = jnp.where(rows, value, lower), jnp.where(other_rows, other, upper)
        equal = reduce(jnp.logical_or, (rows for rows, _ in given), jnp.zeros_like(used))
        bands.append(Band(jnp.stack(entries), lower, upper, equal))

    def where_least(sign: int, final: Array) -> Array | bool:
        """The row in which a sequence with differences of this sign is least; else any row."""
        return index == (first if sign > 0 else final) if sign else True

    def keeping(sign: int, rows: Array | bool = True) -> list[tuple]:
        return [(0.0 if sign > 0 else None, rows), (0.0 if sign < 0 else None, rows)]

    # A row that others imply is left out, since dependent rows slow the choice of the active set.
    extremes = (where_least(sign * shape.slope, last) for sign in (1, -1))
    add([ones], list(zip((low, high), extremes, strict=True)), ends)
    flattest = where_least(shape.slope * shape.curvature, last - 1)
    rises = tuple(None if slope is None else slope * spacing for slope in slopes)
    add([-ones, ones], keeping(shape.slope, flattest), rises)
    share = spacing * reciprocal(spacing + pad_rows(spacing, -1, 1))
    add([1 - share, -ones, share], keeping(shape.curvature))
    seam = _seam(knots, degree) if shape.periodic and degree else None
    return Rows(tuple(bands), seam, spacing if shape.curvature else None)


def _greville_spacing(knots: Float[Array, "knots batch"], degree: int) -> Float[Array, "_ batch"]:
    """From each B-spline's Greville abscissa to the next; 0 after the last. Degree 0 needs none."""
    if degree == 0:
        return jnp.zeros_like(knots[1:])
    return pad_rows(spans(knots, degree), 0, 1) / degree


def _seam(knots: Float[Array, "knots batch"], degree: int) -> Seam:
    """The rows that vanish where the ℓ outer coefficients at each end belong to one smooth spline.

    Those coefficients then are what inserting the seam's knot makes of ℓ free ones: the two sides
    of de Boor's triangle. Rows that equated derivatives would be nearly dependent at a short gap.
    """
    (first, last), steps = coefficients_in_use(knots, degree), row_numbers(degree)
    after = pick(knots, first[None] + 1 + steps) - knots[:1]
    before = knots[-1:] - pick(knots, jnp.maximum(last[None] - degree - steps, 0))
    points = list(np.eye(degree, dtype=knots.dtype)[..., None] * jnp.ones_like(knots[:1, None]))
    left, right = [points[-1]], [points[0]]
    while len(points) > 1:
        distances = zip(before[: len(points) - 1][::-1], after, strict=False)
        shares = [(back * reciprocal(back + ahead))[None] for back, ahead in distances]
        points = [
            p + share * (q - p) for share, (p, q) in zip(shares, pairwise(points), strict=True)
        ]
        left, right = [points[-1], *left], [points[0], *right]
    rows = _complement(jnp.stack([*left, *right], axis=1))
    places = jnp.concatenate([first[None] + steps, last[None] - steps])
    hits = (row_numbers(len(knots) + degree - 1)[None] == places[:, None]).astype(knots.dtype)
    return Seam(total(rows[:, k, None] * hit[None] for k, hit in enumerate(hits)))


def _complement(vectors: Float[Array, "half size batch"]) -> Float[Array, "half size batch"]:
    """An orthonormal basis of what is orthogonal to the vectors, by Gram–Schmidt with pivoting."""
    _, size, batch = vectors.shape
    rest = jnp.broadcast_to(jnp.eye(size, dtype=vectors.dtype)[..., None], (size, size, batch))
    # Unequal weights keep symmetric knots from tying two pivots, which rounding would decide.
    preference, found = np.sqrt(np.arange(size, 2 * size, dtype=vectors.dtype))[:, None], []
    for k in range(size):
        if k < len(vectors):
            vector = jnp.sum(rest * vectors[k][None], axis=1)
        else:
            lengths = jnp.sum(rest * rest, axis=1) * preference
            vector = pick(rest, first_true(lengths >= jnp.max(lengths, axis=0)[None]))
        found.append(vector * lax.rsqrt(jnp.sum(vector**2, axis=0))[None])
        rest -= found[-1][:, None] * found[-1][None]
    return jnp.stack(found[len(vectors) :])


def violation(rows: Rows, c: Columns) -> Float[Array, " batch"]:
    """By how much the worst row is missed."""
    each = (jnp.max(block.violations(c), axis=0) for block in rows.blocks)
    return reduce(jnp.maximum, each, jnp.zeros_like(c[0, 0]))


def enforced(
    constraints: Constraints,
    knots: Float[Array, "knots batch"],
    coefficients: Float[Array, "basis channels batch"],
) -> Float[Array, "basis channels batch"]:
    """Coefficients that keep the shape and the bounds exactly, from ones that nearly do."""
    degree = len(coefficients) - len(knots) + 1
    slope, curvature = constraints.shape.slope, constraints.shape.curvature
    first, last = coefficients_in_use(knots, degree)
    c = pick(coefficients, jnp.clip(row_numbers(len(coefficients)), first[None], last[None]))
    c = within(constraints.bounds, c)
    if curvature:
        c = curvature * _convex_minorant(curvature * c, _greville_spacing(knots, degree))
    if slope:
        c = slope * running(jnp.maximum, slope * c)
    return within(constraints.bounds, c)


def within(
    bounds: Pair, c: Float[Array, "basis channels batch"]
) -> Float[Array, "basis channels batch"]:
    return jnp.clip(c, *(None if bound is None else bound[None] for bound in bounds))


def _convex_minorant(c: Columns, spacing: Float[Array, "basis batch"]) -> Columns:
    """The greatest convex polygon under c. Its slope i is max over j ≤ i of min over k > i of the
    chord from j to k, so the rounding in a short side's slope reaches no long one.
    """
    places, index = prefix_sums(spacing)[:-1], row_numbers(len(c))[:, :, None]

    def steeper(start: Array, slopes: Array) -> Array:
        runs = (places - places[start][None])[:, None]
        chords = jnp.where(runs > 0, (c - c[start][None]) * reciprocal(runs), jnp.inf)
        least = running(jnp.minimum, chords[::-1])[::-1][1:]
        return jnp.where(index[:-1] >= start, jnp.maximum(slopes, least), slopes)

    slopes = lax.fori_loop(0, len(c) - 1, steeper, jnp.full_like(c[1:], -jnp.inf))
    sides = spacing[:-1, None]
    return c[:1] + prefix_sums(jnp.where((sides > 0) & jnp.isfinite(slopes), slopes * sides, 0))
