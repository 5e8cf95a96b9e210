"""The noise estimate: a residual's variance in each wavelet band, and the step that it will get."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxspline.codec.bitstream import layout, wavelet
from jaxspline.codec.encoder import forecast
from jaxspline.codec.encoder.leads import Lead
from jaxspline.codec.encoder.lossy.step_plan import likely_step
from jaxspline.codec.encoder.statistics import deviation_of

# A long residual is judged by evenly spread excerpts. At over so many samples a second, they grow.
_EXCERPT, _MOST_EXCERPTS, _EXCERPT_RATE = 2**14, 8, 512


class Noise(NamedTuple):
    """Each lead's likely step, and its variance in each detail band, finest first."""

    steps: Float[np.ndarray, " leads"]
    variances: Float[np.ndarray, "leads bands"]

    @property
    def in_steps(self) -> Float[np.ndarray, "leads bands"]:
        return self.variances / self.steps[:, None] ** 2


def estimate(residual: Float[np.ndarray, "leads samples"], leads: list[Lead]) -> Noise:
    segment = leads[0].budget.segment
    length = min(residual.shape[1], _EXCERPT * max(segment // _EXCERPT_RATE, 1))
    count = min(-(-residual.shape[1] // length), _MOST_EXCERPTS)
    starts = [(residual.shape[1] - length) * k // max(count - 1, 1) for k in range(count)]
    depth = layout.wavelet_depth(length, segment)
    excerpts = np.stack([residual[:, start : start + length] for start in starts], axis=1)
    bands, edges = wavelet.forward(excerpts, depth), wavelet.band_edges(length, depth)
    deviations = np.empty((len(leads), depth))
    for band in range(1, depth + 1):
        own = bands[..., edges[band] : edges[band + 1]].reshape(len(leads), -1)
        deviations[:, depth - band] = deviation_of(own)
    steps, whole = [], np.array([0, length * count])
    for lead, rows, finest in zip(leads, bands, deviations[:, 0].tolist(), strict=True):
        (errors,) = forecast.errors_by_step(rows.ravel(), whole, rows.size)
        steps.append(likely_step(lead, errors / rows.size, finest))
    return Noise(np.array(steps), deviations**2)
