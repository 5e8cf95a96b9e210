"""The rate-distortion trade that every choice of the encoder is made by.

A choice minimises the Lagrangian J = D + λ·R, of the squared error D in quantisation steps and the
bits R. By reverse water-filling, a Gaussian component of variance σ² takes ½·log₂(σ² / θ) bits and
leaves the error θ, or none and σ² where that is under the distortion level θ.
"""

import numpy as np
from jaxtyping import Float

# λ and θ. Both were chosen for the fewest bytes at PRDN 3 to 9 on excerpts of DS1.
LAGRANGE = 0.17
DISTORTION_LEVEL = 0.125

# A fit to the sizes of coded templates on DS1 and PTB-XL: one lead has so many significant
# coordinates, their number grows by this power of the leads, and a template has fixed costs.
_COORDINATES, _LEAD_EXPONENT, _FIXED_BITS = 22, 0.8, 20


def template_bits(energy: Float[np.ndarray, "*any"], leads: int) -> Float[np.ndarray, "*any"]:
    """About the bits of a template that has this energy over all its beats."""
    count = _COORDINATES * leads**_LEAD_EXPONENT
    return count / 2 * np.log2(1 + energy / count / DISTORTION_LEVEL) + _FIXED_BITS


def component_savings(
    variances: Float[np.ndarray, " components"], beats: int, leads: int, caution: float = 1.0
) -> Float[np.ndarray, " components"]:
    """By how much a principal component of each variance lowers J, less its template's cost.

    `caution` scales that cost.
    """
    ratios = np.maximum(variances / DISTORTION_LEVEL, 1)
    saved = beats * DISTORTION_LEVEL * (ratios - 1 - np.log(ratios))
    return saved - caution * LAGRANGE * template_bits(beats * DISTORTION_LEVEL * ratios, leads)


def coefficient_cost(scaled: Float[np.ndarray, "*any"]) -> float:
    """About J for coding these wavelet coefficients, which are in steps: θ · Σ ln(1 + c² / θ)."""
    return float(np.log1p(scaled * scaled * (1 / DISTORTION_LEVEL)).sum()) * DISTORTION_LEVEL
