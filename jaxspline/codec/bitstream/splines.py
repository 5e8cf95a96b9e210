"""A hierarchical basis of the cubic splines on a template's knots, and its orthonormal form.

A template has `width` samples, at 1 to `width`, and is 0 at 0 and at `width` + 1. Level 0 has
two cubics. Each further level adds knots between those before it, and one B-spline for each.
"""

import cython
import numpy as np
from cython.cimports.libc.math import sqrt
from jaxtyping import Float, Int

MOST_LEVELS = 8


class Basis:
    """The functions B of `levels` levels, coarse to fine, made orthonormal: L⁻¹B, where LLᵀ = BBᵀ.

    An interval is split at the middle one of its `free` knots, or in half if it has none. A
    function that the earlier ones nearly span is left out, by a 0 on the diagonal of L.

    Attributes:
        knots: The knot that each function adds. The first two functions have the ends instead.
        ends: How many functions there are up to each level, from level 0.
        neighbours: The functions of the knots beside each function's own, the later one first.
    """

    def __init__(self, free: tuple[int, ...], width: int, levels: int) -> None:
        self.width, self.table = width, None
        knots, neighbours = (
            np.zeros(1 + 2**levels, np.int64),
            np.zeros((1 + 2**levels, 2), np.int64),
        )
        knots[1], self.ends = width + 1, [2]
        order = np.arange(len(knots))
        free_knots = np.array(free, np.int64)
        for _ in range(levels):
            self.ends.append(_refine(free_knots, knots, neighbours, order, max(self.ends)))
        self.knots, self.neighbours = knots[: max(self.ends)], neighbours[: max(self.ends)]

    def _tables(self) -> tuple:
        """B, the samples outside which each of its rows is 0, and L. Reading needs none of them."""
        if self.table is None:
            count = len(self.knots)
            tables = (
                np.zeros((count, self.width)),
                np.empty((count, 2), np.int64),
                np.zeros((count, count)),
            )
            values, supports, factor = tables
            knots, ends, work = self.knots, np.array(self.ends), np.empty((2, count + 6), np.int64)
            order, column = np.argsort(self.knots), np.empty(count)
            with cython.nogil:
                for level in range(len(ends)):
                    first = ends[level - 1] if level else 0
                    _evaluate(knots, order, first, ends[level], work, values, supports)
                _factorise(values, supports, factor, column)
            self.table = tables
        return self.table

    def values(self) -> Float[np.ndarray, "functions width"]:
        return self._tables()[0]

    def curves(
        self, coordinates: Int[np.ndarray, "rows first"], units: Float[np.ndarray, " rows"]
    ) -> Float[np.ndarray, "rows width"]:
        """The splines with these coordinates on the first functions, each times its unit."""
        result, (values, supports, factor) = (
            np.zeros((len(coordinates), self.width)),
            self._tables(),
        )
        _expand(
            np.array(coordinates, np.float64, order="C"), units, factor, values, supports, result
        )
        return result

    def coordinates(self, curves: Float[np.ndarray, "rows width"]) -> Float[np.ndarray, "rows all"]:
        """The coordinates of the nearest splines. Only encoders need this, so it is not exact."""
        values, _, factor = self._tables()
        _substitute(products := values @ curves.T, factor)
        return np.ascontiguousarray(products.T)


def _refine(
    free: Int[np.ndarray, " free"],
    knots: Int[np.ndarray, " room"],
    neighbours: Int[np.ndarray, "room 2"],
    order: Int[np.ndarray, " room"],
    count: int,
) -> int:
    """Add a level to `count` functions, which `order` sorts by knot, and return their new count."""
    before, total, first = order.copy(), count, 0
    for i in range(1, count):
        one, other = before[i - 1], before[i]
        left, right = knots[one], knots[other]
        while first < len(free) and free[first] <= left:
            first += 1
        stop = first
        while stop < len(free) and free[stop] < right:
            stop += 1
        if right - left > 1:
            knots[total] = free[(first + stop) // 2] if first < stop else (left + right) // 2
            neighbours[total, 0], neighbours[total, 1] = max(one, other), min(one, other)
            order[i + total - count] = total
            total += 1
        order[i + total - count] = other
    return total


def _evaluate(
    added: Int[np.ndarray, " functions"],
    order: Int[np.ndarray, " functions"],
    first: int,
    stop: int,
    work: Int[np.ndarray, "2 functions+6"],
    values: Float[np.ndarray, "functions width"],
    supports: Int[np.ndarray, "functions 2"],
) -> None:
    """One level's functions, `first` to `stop`: cubic B-splines on the knots so far, by de Boor."""
    knots, rows, basis = work[0], work[1], [0.0] * 4
    span, count, width = 3, 0, values.shape[1]
    knots[:], rows[:] = width + 1, -1
    knots[:3] = 0
    for i in range(len(order)):
        if order[i] < stop:
            knots[3 + count], rows[1 + count] = (
                added[order[i]],
                order[i] if order[i] >= first else -1,
            )
            count += 1
    for spline in range(count + 2):
        if rows[spline] >= 0:
            supports[rows[spline], 0] = knots[spline]
            supports[rows[spline], 1] = min(knots[spline + 4] - 1, width)
    for x in range(1, width + 1):
        while knots[span + 1] <= x:
            span += 1
        basis[0] = 1.0
        for degree in range(1, 4):
            carried = 0.0
            for j in range(degree):
                after, before = knots[span + 1 + j] - x, x - knots[span + 1 + j - degree]
                share = basis[j] / (after + before)
                basis[j] = carried + after * share
                carried = before * share
            basis[degree] = carried
        for j in range(4):
            if rows[span - 3 + j] >= 0:
                values[rows[span - 3 + j], x - 1] = basis[j]


def _factorise(
    values: Float[np.ndarray, "functions width"],
    supports: Int[np.ndarray, "functions 2"],
    factor: Float[np.ndarray, "functions functions"],
    column: Float[np.ndarray, " functions"],
) -> None:
    count = len(values)
    for f in range(count):
        for g in range(f + 1):
            total, first = 0.0, max(supports[f, 0], supports[g, 0])
            for x in range(first, min(supports[f, 1], supports[g, 1])):
                total += values[f, x] * values[g, x]
            factor[f, g] = total
    for j in range(count):
        pivot = sqrt(factor[j, j]) if factor[j, j] > 9.5367431640625e-07 else 0.0
        factor[j, j] = pivot
        for f in range(j + 1, count):
            column[f] = factor[f, j] / pivot if pivot > 0 else 0.0
            factor[f, j] = own = column[f]
            for g in range(j + 1, f + 1):
                factor[f, g] -= own * column[g]


def _expand(
    work: Float[np.ndarray, "rows first"],
    units: Float[np.ndarray, " rows"],
    factor: Float[np.ndarray, "functions functions"],
    values: Float[np.ndarray, "functions width"],
    supports: Int[np.ndarray, "functions 2"],
    result: Float[np.ndarray, "rows width"],
) -> None:
    with cython.nogil:
        for row in range(len(work)):
            for f in range(work.shape[1] - 1, -1, -1):
                if factor[f, f] > 0 and work[row, f] != 0:
                    weight = work[row, f] / factor[f, f]
                    for g in range(f):
                        work[row, g] -= weight * factor[f, g]
                    for x in range(supports[f, 0], supports[f, 1]):
                        result[row, x] += weight * values[f, x]
            for x in range(result.shape[1]):
                result[row, x] *= units[row]


def _substitute(
    products: Float[np.ndarray, "functions rows"], factor: Float[np.ndarray, "functions functions"]
) -> None:
    for f in range(len(factor)):
        for g in range(f):
            for row in range(products.shape[1]):
                products[f, row] -= factor[f, g] * products[g, row]
        for row in range(products.shape[1]):
            products[f, row] = products[f, row] / factor[f, f] if factor[f, f] > 0 else 0.0
