"""Robust losses, and the weights that make each of them a least-squares problem near a spline.

With u = weight · residual / scale, a sample costs scale² ρ(u), which is its squared residual while
u is small. These are SciPy's conventions, with `f_scale` for the scale.

    huber     ρ = u² up to |u| = 1, and 2|u| - 1 beyond
    cauchy    ρ = ln(1 + u²)

With ψ = ρ′ / 2, the *secant* weight ψ / u gives a parabola that lies above ρ, as iteratively
reweighted least squares takes it. The *tangent* weight ψ′ gives Newton's parabola.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxspline.splines.ordering import Observations

Values = Float[Array, "samples channels batch"]


@jax.tree_util.register_static
@dataclass(frozen=True)
class Kind:
    name: Literal["huber", "cauchy"]

    @property
    def tuning(self) -> float:
        """The scale, in standard deviations, that is 95% efficient under normal noise."""
        return {"huber": 1.345, "cauchy": 2.385}[self.name]

    def terms(self, u: Array) -> tuple[Array, Array, Array]:
        """ρ, the secant weight and the tangent weight."""
        if self.name == "cauchy":
            secant = 1 / (1 + u * u)
            return jnp.log1p(u * u), secant, secant * (2 * secant - 1)
        inside = jnp.abs(u) <= 1
        size = jnp.where(inside, 1, jnp.abs(u))
        return jnp.where(inside, u * u, 2 * size - 1), 1 / size, inside.astype(u.dtype)


class Loss(NamedTuple):
    """A loss, and the samples that it is taken over. Merged ones would hide an outlier."""

    kind: Kind
    scale: Float[Array, "channels batch"]
    observations: Observations

    def _standardised(self, fitted: Values) -> Values:
        return self.observations.residuals(fitted) / self.scale[None]

    def value(self, fitted: Values) -> Float[Array, " batch"]:
        costs = self.kind.terms(self._standardised(fitted))[0]
        return jnp.sum(self.scale**2 * jnp.sum(costs, axis=0), axis=0)

    def parabolas(self, fitted: Values, blend: Float[Array, " batch"]) -> tuple[Values, Values]:
        """m and b for each distinct x, where m s² - 2 b s has the loss's slope at `fitted`.

        The curvature m is Newton's where `blend` is 0, and from the secant weight where it is 1.
        """
        u, weights = self._standardised(fitted), self.observations.weights[:, None]
        _, secant, tangent = self.kind.terms(u)
        masses = weights**2 * (tangent + blend[None, None] * (secant - tangent))
        masses, pulls = map(self.observations.summed, (masses, weights * secant * u))
        return masses, masses * fitted + self.scale[None] * pulls
