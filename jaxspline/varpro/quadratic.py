"""The error near a fit's knots as a quadratic, which is all that a step or a derivative needs.

A linear least-squares fit has the banded formulas of `derivatives` and `curvature`. Any other has
the dense ones of `lagrangian`. The rest of `varpro` sees only what the two have in common.
"""

from typing import NamedTuple

from jaxtyping import Array, Float

from jaxspline.splines import linear
from jaxspline.splines.arrays import pad_rows
from jaxspline.splines.moments import Source
from jaxspline.splines.projection import AnyProjection, GeneralProjection
from jaxspline.varpro import derivatives, lagrangian, normal
from jaxspline.varpro.curvature import residual_curvature

# Either has a `descent`: minus half the gradient of the error.
Slopes = derivatives.Linearisation | lagrangian.Slopes


class Factored(NamedTuple):
    """Half the Hessian H of a linear least-squares fit, by its banded factors."""

    fit: linear.Projection
    slopes: derivatives.Linearisation
    curvature: Float[Array, "diagonals interior batch"] | None

    def step(self, added: Array, side: Array, model: normal.Model) -> Array:
        """Solve (H + `added`) δ = `side`, as `normal.solve` does."""
        if self.curvature is not None:
            added = pad_rows(added, 0, len(self.curvature) - len(added)) - self.curvature
        return normal.solve(self.fit, self.slopes, added, side, model)

    def dense(self, model: normal.Model) -> Float[Array, "interior interior batch"]:
        matrix = normal.matrix_of(self.fit, self.slopes, model)
        return matrix if self.curvature is None else matrix - normal.symmetric(self.curvature)

    def coefficient_change(self, move: Array) -> Float[Array, "basis channels batch"]:
        """The coefficients' derivative along a move of the knots, for the model `"newton"`."""
        return linear.coefficient_change(self.fit, move)


Hessian = Factored | lagrangian.Hessian


def linearise(source: Source, fit: AnyProjection) -> Slopes:
    if isinstance(fit, GeneralProjection):
        return lagrangian.linearise(source, fit)
    return derivatives.linearise(fit)


def hessian(source: Source, fit: AnyProjection, slopes: Slopes, model: normal.Model) -> Hessian:
    if isinstance(fit, GeneralProjection):
        return lagrangian.hessian(source, fit, model)
    assert isinstance(slopes, derivatives.Linearisation)
    return Factored(fit, slopes, residual_curvature(fit, slopes) if model == "newton" else None)
