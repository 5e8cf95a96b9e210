"""Free knots for each cluster's templates, by FOBA and variable projection in one batch.

All of a cluster's templates and leads share their knots. Knots that suit their leading singular
vectors suit all of them, so only those few curves are fitted.
"""

from collections.abc import Mapping

import jax
import numpy as np
from jaxtyping import Float

from jaxspline.codec.encoder.model import weighting
from jaxspline.codec.encoder.model.template_fit import Fitted
from jaxspline.fitting import chunks
from jaxspline.fitting.api import fit_shared

Knots = tuple[int, ...]

N_KNOTS = 25
_ITERATIONS = 1  # of variable projection; it takes 0.4% off a resting ECG's bytes, and more do not
_CURVES, _POINTS = 3, 256  # one size for all clusters, and so one program
# Bits grow slowly with size, so each singular vector is scaled by only this power of its energy.
_ENERGY_POWER = 0.25


def free_knots(fits: Mapping[int, Fitted]) -> dict[int, list[Knots]]:
    """For each cluster of each fit, distinct whole knots from 1 to its width."""
    return _knots(fits, "prune")


def quick_knots(fits: Mapping[int, Fitted]) -> dict[int, list[Knots]]:
    """The same from FOBA's knots without pruning, which spares compiling and running a program.

    That adds 2% to the bytes of DS1, but next to nothing to those of a resting ECG.
    """
    return _knots(fits, "foba")


def _knots(fits: Mapping[int, Fitted], init: str) -> dict[int, list[Knots]]:
    curves = [
        _leading(*cluster)
        for fit in fits.values()
        for cluster in zip(fit.series, fit.weights, strict=True)
    ]
    if not curves:
        return {}
    # Optimised code would save 2% of a resting ECG's time, and add a fifth to the first run's.
    with jax.enable_x64(True), chunks.pinned("cheap", alone=True):
        found = fit_shared(
            np.array(curves), N_KNOTS, init=init, iterations=_ITERATIONS, gap_penalty=0
        )
    rows = iter(np.asarray(found.spline.knots)[:, 0, 1:-1] / (_POINTS - 1))
    return {
        key: [_whole(next(rows), fit.beats.window.width) for _ in fit.series]
        for key, fit in fits.items()
    }


def _leading(
    series: Float[np.ndarray, "templates leads terms"],
    weights: Float[np.ndarray, "templates members"],
) -> Float[np.ndarray, "curves points"]:
    norms = np.sqrt(np.einsum("tm,tm->t", weights, weights, dtype=float))
    rows = (series * norms[:, None, None]).reshape(-1, series.shape[2])
    energies, mixtures = (each[..., ::-1][..., :_CURVES] for each in np.linalg.eigh(rows @ rows.T))
    leading = (mixtures * (np.abs(energies) + 1) ** (_ENERGY_POWER - 0.5)).T @ rows
    curves = np.zeros((_CURVES, _POINTS))
    curves[: len(leading), 1:-1] = leading.astype(np.float32) @ weighting.sines(_POINTS - 2)
    return curves


def _whole(fractions: Float[np.ndarray, " knots"], width: int) -> Knots:
    whole = np.rint(fractions[np.isfinite(fractions)] * (width + 1)).clip(1, width)
    return tuple(sorted(set(whole.astype(int).tolist())))
