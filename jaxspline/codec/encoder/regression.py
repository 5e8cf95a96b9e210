"""Forward selection by the sweep operator, and rounding of the factors by Babai's nearest plane.

It works on the second moments S of the regressors and, last, the target y. Taking regressor k in
replaces S by the Schur complement S - S[:, k] S[k] / S[k, k], which lowers the residual variance
by S[y, k]² / S[k, k]. The rows that were taken form a triangular system for the factors.

Derived leads, the mixes of wavelet bands and the lossless predictors are all fitted by this.
"""

import cython
import numpy as np
from cython.cimports.libc.math import floor, ldexp, log2
from jaxtyping import Float, Int

# A regressor is collinear with those taken if they leave less than this share of its variance,
# or less than this in all.
_COLLINEAR, _NEGLIGIBLE = 1e-10, 1e-12


class Regression:
    """A least-squares fit to at most `capacity` regressors, of which none is taken at first.

    Attributes:
        moments: S as it was given. `begin` reads it.
        order: The regressors that are taken, of which there are `taken`.
    """

    def __init__(self, capacity: int) -> None:
        self.moments, self.swept = np.empty((2, capacity + 1, capacity + 1))
        self.order, self.free = np.empty((2, capacity + 1), np.int64)
        self.target = self.taken = 0

    def begin(self, regressors: int) -> None:
        """Start on the first `regressors` rows of `moments`, with the next row as the target."""
        self.target, self.taken = regressors, 0
        for row in range(regressors + 1):
            self.free[row] = True
            for column in range(regressors + 1):
                self.swept[row, column] = self.moments[row, column]

    def variance(self, row: int) -> float:
        """What the regressors taken leave of a row's variance."""
        return max(self.swept[row, row], 0.0)

    def residual(self) -> float:
        return self.variance(self.target)

    def can_take(self, row: int) -> bool:
        least = _COLLINEAR * self.moments[row, row] + _NEGLIGIBLE
        return self.free[row] != 0 and self.swept[row, row] > least

    def take(self, row: int) -> None:
        self.order[self.taken], self.free[row] = row, False
        self.taken += 1
        for other in range(self.target + 1):
            if self.free[other]:
                share = self.swept[other, row] / self.swept[row, row]
                for column in range(self.target + 1):
                    self.swept[other, column] -= share * self.swept[row, column]

    def select(self, count: int, noise: float, cost: float, most: int) -> None:
        """Take the best regressor, up to `most`, while it saves its `cost` in bits on `count`."""
        while self.taken < most:
            best, gain = 0, 0.0
            for row in range(self.target):
                if self.can_take(row):
                    product = self.swept[self.target, row]
                    own = product * product / self.swept[row, row]
                    best, gain = (row if own > gain else best), max(gain, own)
            residual = self.residual()
            if bits(residual, count, noise) - bits(residual - gain, count, noise) < cost:
                return
            self.take(best)

    def round(
        self, taken: int, precision: int, most: int, factors: Int[np.ndarray, " all"]
    ) -> None:
        """Whole factors over 2**precision, at most `most` in size, for the first that were taken.

        They are rounded last taken first, so that each makes up for the rounding before it.
        """
        factors[: self.target] = 0
        for rank in range(taken - 1, -1, -1):
            row = self.order[rank]
            rest = ldexp(self.swept[row, self.target], cython.cast(cython.int, precision))
            for later in range(rank + 1, taken):
                rest -= self.swept[row, self.order[later]] * factors[self.order[later]]
            rest = max(-1.0 * most, min(rest / self.swept[row, row], 1.0 * most))
            factors[row] = cython.cast(cython.longlong, floor(rest + 0.5))

    def residual_of(self, factors: Int[np.ndarray, " all"], precision: int) -> float:
        """The residual variance of the prediction by `factors / 2**precision`."""
        unit = ldexp(1.0, cython.cast(cython.int, -precision))
        total = self.moments[self.target, self.target]
        for row in range(self.target):
            if factors[row]:
                product = -2 * self.moments[self.target, row]
                for column in range(self.target):
                    product += unit * factors[column] * self.moments[row, column]
                total += unit * factors[row] * product
        return total


def bits(variance: float, count: int, noise: float) -> float:
    """The bits of Gaussian values, count / 2 · log₂(1 + variance / noise), if `noise` is free."""
    return count / 2.0 * log2(1 + max(variance, 0.0) / noise)


def regression_on(moments: Float[np.ndarray, "rows rows"]) -> Regression:
    """The regression of the last row on the others."""
    regression = Regression(len(moments) - 1)
    np.asarray(regression.moments)[:] = moments
    regression.begin(len(moments) - 1)
    return regression
