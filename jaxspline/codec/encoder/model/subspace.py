"""Principal axes by subspace iteration: Q ← orthonormalised rows of Q·XᵀX, for the points X.

The sets differ in size, and the products are thin, so a padded JAX program would be slower.
"""

import numpy as np
from jaxtyping import Float

Points = Float[np.ndarray, "points dimensions"]

RANK = 16
_FEW = 40  # the axes of so few points come straight from their Gram matrix
_ITERATIONS, _SAMPLE = 2, 512  # on a sample of at most so many points, before one on all
_NEGLIGIBLE = 1e-9  # of the greatest energy, and in all: what rounding leaves along an empty axis


def principal_axes(
    points: Points, scales: Float[np.ndarray, " points"], thorough: bool
) -> tuple[Float[np.ndarray, " axes"], Points]:
    """The mean squares along up to `RANK` orthonormal axes, the greatest first, and those as rows.

    Each point counts times its scale. Unless `thorough`, only a sample of many points is looked at.
    """
    stride = len(points) // _SAMPLE + 1
    span = sample = points[::stride] * scales[::stride, None]
    if len(sample) > _FEW:
        span = sample[:: len(sample) // RANK]  # a start that is spread over time
        for _ in range(_ITERATIONS + (stride == 1)):
            span = _axes((sample @ _axes(span)[1].T).T)[1] @ sample
    if whole := thorough and stride > 1:
        span = (_axes((points @ _axes(span)[1].T).T * scales)[1] * scales) @ points
    energies, axes = _axes(span)
    return energies / len(points if whole else sample), axes


def _axes(span: Points) -> tuple[Float[np.ndarray, " axes"], Points]:
    """The leading squared singular values, and their right singular vectors."""
    rows = span.astype(float)
    energies, mixtures = np.linalg.eigh(rows @ rows.T)
    kept = np.flatnonzero(energies > _NEGLIGIBLE * (energies.max(initial=0) + 1))[::-1][:RANK]
    axes = (mixtures[:, kept] / np.sqrt(energies[kept])).T @ rows
    return energies[kept], axes.astype(np.float32)
