"""What a fit returns."""

from enum import IntEnum
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxspline.compiling.tracing import exportable
from jaxspline.fitting.problem import Method
from jaxspline.splines.spline import Spline


class Status(IntEnum):
    """How one signal's fit ended. `Status(int(fit.status[i])).message` says it in words."""

    CONVERGED = 0
    ITERATION_LIMIT = 1
    TARGET_MISSED = 2
    FLAT = 3
    TOO_SHORT = 4
    NOT_FINITE = 5
    UNSORTED = 6
    NEGATIVE_WEIGHT = 7
    SWINGS = 8
    INFEASIBLE = 9

    @property
    def message(self) -> str:
        return (
            "the error has stopped falling",
            "the iterations were used up; more may lower the error further",
            "the error target needs more knots than max_knots; this is the fit with all of them",
            "the signal is constant, and so is its spline, on evenly spaced knots",
            "the signal has fewer samples of non-zero weight than the spline has coefficients",
            "the signal, its weights, constraints or knots hold NaN or infinity, or it overflows",
            "x holds NaN or infinity, and so cannot be sorted",
            "a weight is negative",
            "between samples the spline leaves the range of the data, as it can across a gap in x; "
            "fit each side of a gap by itself, use degree=1, or raise gap_penalty",
            "the constraints contradict each other, or no spline on so few knots meets them",
        )[self]


@exportable
class Fit(NamedTuple):
    """Fitted splines and their record. Where `ok` is false, the spline and `rss` are NaN.

    Attributes:
        rss: Σ(weight · residual)², from the real residuals.
        iterations: The knot vectors that were tried after the start.
        status: A `Status` per signal.
    """

    spline: Spline
    rss: Float[Array, "*batch"]
    iterations: Int[Array, "*batch"]
    status: Int[Array, "*batch"]

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """Whether a signal has a spline."""
        return (self.status <= int(Status.FLAT)) | (self.status == int(Status.SWINGS))

    @property
    def n_knots(self) -> Int[Array, "*batch"]:
        """The knots in use, counting both ends once; 0 where `ok` is false."""
        knots = self.spline.knots
        return ((knots < knots[..., -1:]).sum(axis=-1) + 1) * self.ok.astype(int)


def shapes_of_fit(shape: tuple[int, ...], method: Method, dtype: np.dtype) -> Any:
    """A `Fit` of `jax.ShapeDtypeStruct`s, for signals and channels of this shape."""
    widths = method.rows, method.rows + method.degree - 1
    spline: Any = [jax.ShapeDtypeStruct((*shape, width), dtype) for width in widths]
    rest: Any = [jax.ShapeDtypeStruct(shape, kind) for kind in (dtype, np.int32, np.int32)]
    return Fit(Spline(*spline), *rest)
