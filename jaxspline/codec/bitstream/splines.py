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
        order: The functions by their knots.
        ends: How many functions there are up to each level, from level 0.
        neighbours: The functions of the knots beside each function's own, the later one first.
    """

    def __init__(self, free: tuple[int, ...], width: int, levels: int) -> None:
        room = 1 + (1 << levels)
        self.knots, self.order = np.empty(room, np.int64), np.empty(room, np.int64)
        self.neighbours, self.width = np.empty((room, 2), np.int64), width
        self.tables: _Tables = None  # type: ignore[assignment]
        self.knots[0], self.knots[1], self.order[0], self.order[1] = 0, width + 1, 0, 1
        self.ends = self._add_levels(np.array(free, np.int64), levels)

    def _add_levels(self, free: Int[np.ndarray, " free"], levels: int) -> list[int]:
        count, ends = 2, [2]
        for _ in range(levels):
            count = _refine(free, self.knots, self.neighbours, self.order, count)
            ends.append(count)
        self.knots, self.order = self.knots[:count], self.order[:count]
        self.neighbours = self.neighbours[:count]
        return ends

    def curves(
        self, coordinates: Int[np.ndarray, "rows first"], units: Float[np.ndarray, " rows"]
    ) -> Float[np.ndarray, "rows width"]:
        """The splines with these coordinates on the first functions, each times its unit."""
        result, tables = np.empty((len(coordinates), self.width)), self.tables or _Tables(self)
        curves, work = result, np.empty(coordinates.shape[1])
        with cython.nogil:
            tables.fill()
            for row in range(len(coordinates)):
                tables.expand(coordinates[row], units[row], work, curves[row])
        self.tables = tables  # only now, as another thread may be using this basis
        return result

    def values(self) -> Float[np.ndarray, "functions width"]:
        """B."""
        result, tables = np.zeros((len(self.knots), self.width)), self.tables or _Tables(self)
        tables.fill()
        dense, self.tables = result, tables
        for f in range(len(dense)):
            for x in range(tables.supports[f, 0], tables.supports[f, 1]):
                dense[f, x] = tables.values[tables.supports[f, 2], x]
        return result

    def coordinates(self, curves: Float[np.ndarray, "rows width"]) -> Float[np.ndarray, "rows all"]:
        """The coordinates of the nearest splines. Only encoders need this, so it is not exact."""
        products = self.values() @ curves.T
        _substitute(products, self.tables.factor)
        return np.ascontiguousarray(products.T)


def _refine(
    free: Int[np.ndarray, " free"],
    knots: Int[np.ndarray, " room"],
    neighbours: Int[np.ndarray, "room 2"],
    order: Int[np.ndarray, " room"],
    count: int,
) -> int:
    """Add a level to `count` functions, which `order` sorts by knot, and return their new count."""
    total, first, before = count, 0, [0] * 257
    for i in range(count):
        before[i] = order[i]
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


class _Tables:
    """B and L of a basis, once `fill` has run. Reading a payload's coordinates needs neither.

    Attributes:
        values: Four rows for each level, as only four of its B-splines overlap.
        supports: For each function, the samples from 0 outside which it is 0, and its row.
    """

    def __init__(self, basis: Basis) -> None:
        count, levels = len(basis.knots), len(basis.ends)
        self.added, self.order, self.ends = basis.knots, basis.order, np.array(basis.ends, np.int64)
        self.values, self.factor = np.empty((4 * levels, basis.width)), np.empty((count, count))
        self.supports, self.filled = np.empty((count, 3), np.int64), False

    def fill(self) -> None:
        if not self.filled:
            for level in range(len(self.ends)):
                self._evaluate(level)
            self._factorise()
            self.filled = True

    def _evaluate(self, level: int) -> None:
        """One level's functions: cubic B-splines on the knots so far, by de Boor's recurrence."""
        first, width = self.ends[level - 1] if level else 0, self.values.shape[1]
        knots, basis, span, count = [0] * 263, [0.0] * 4, 3, 3
        for i in range(len(self.order)):
            if self.order[i] < self.ends[level]:
                knots[count] = self.added[self.order[i]]
                count += 1
        knots[count] = knots[count + 1] = knots[count + 2] = width + 1
        spline = 0
        for i in range(len(self.order)):
            f = self.order[i]
            spline += f < self.ends[level]
            if first <= f < self.ends[level]:
                self.supports[f, 0], self.supports[f, 2] = knots[spline], 4 * level + (spline & 3)
                self.supports[f, 1] = min(knots[spline + 4] - 1, width)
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
                self.values[4 * level + ((span - 3 + j) & 3), x - 1] = basis[j]

    def _factorise(self) -> None:
        count, values, supports, factor = len(self.factor), self.values, self.supports, self.factor
        column = [0.0] * 257
        for f in range(count):
            for g in range(f + 1):
                total, first = 0.0, max(supports[f, 0], supports[g, 0])
                for x in range(first, min(supports[f, 1], supports[g, 1])):
                    total += values[supports[f, 2], x] * values[supports[g, 2], x]
                factor[f, g] = total
        for j in range(count):
            pivot = sqrt(factor[j, j]) if factor[j, j] > 9.5367431640625e-07 else 0.0
            factor[j, j] = pivot
            for f in range(j + 1, count):
                factor[f, j] = column[f] = factor[f, j] / pivot if pivot > 0 else 0.0
            for f in range(j + 1, count):
                own = column[f]
                for g in range(j + 1, f + 1):
                    factor[f, g] -= own * column[g]

    def expand(
        self,
        coordinates: Int[np.ndarray, " first"],
        unit: float,
        work: Float[np.ndarray, " first"],
        curve: Float[np.ndarray, " width"],
    ) -> None:
        curve[:] = 0.0
        for f in range(len(work)):
            work[f] = coordinates[f]
        for f in range(len(work) - 1, -1, -1):
            if self.factor[f, f] > 0 and work[f] != 0:
                weight, row = work[f] / self.factor[f, f], self.supports[f, 2]
                for g in range(f):
                    work[g] -= weight * self.factor[f, g]
                for x in range(self.supports[f, 0], self.supports[f, 1]):
                    curve[x] += weight * self.values[row, x]
        for x in range(len(curve)):
            curve[x] *= unit


def _substitute(
    products: Float[np.ndarray, "functions rows"], factor: Float[np.ndarray, "functions functions"]
) -> None:
    for f in range(len(factor)):
        for g in range(f):
            for row in range(products.shape[1]):
                products[f, row] -= factor[f, g] * products[g, row]
        for row in range(products.shape[1]):
            products[f, row] = products[f, row] / factor[f, f] if factor[f, f] > 0 else 0.0
