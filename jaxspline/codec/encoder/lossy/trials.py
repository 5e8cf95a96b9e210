"""Analysis by synthesis: quantise a lead in one block, decode it as the decoder will, and measure.

What is quantised is computed once for all trials:

    wavelet(signal - prediction) - Σ factor · (the coefficients of an earlier lead)
"""

import cython
import numpy as np
from jaxtyping import Float, Int

from jaxspline.codec.bitstream import dequantise, scales, wavelet
from jaxspline.codec.bitstream.residual import STEPS_PER_OCTAVE
from jaxspline.codec.bitstream.synthesis import Synthesis
from jaxspline.codec.encoder import forecast, quantiser
from jaxspline.codec.encoder.budget import Errors
from jaxspline.codec.encoder.costs import DISTORTION_LEVEL
from jaxspline.codec.encoder.leads import Lead
from jaxspline.codec.encoder.lossy.mixes import MixFitter
from jaxspline.codec.encoder.quantiser import Quantiser

_STEPS_PER_OCTAVE, _UNDECIDED = STEPS_PER_OCTAVE, -1


class Trials:
    """The current lead of a block's `synthesis`, which is the group's `span`.

    Args:
        step: A guess at its step, by which the earlier leads are judged as predictors.

    Attributes:
        coefficients: What is quantised.
        forecast: Their squared error in each segment, at each of `forecast.STEPS`.
        residual, values, errors: The last trial, and what it decodes to.
        total: The sum of its squared errors.
    """

    def __init__(self, lead: Lead, step: float, synthesis: Synthesis, span: slice) -> None:
        length, edges, position = span.stop - span.start, synthesis.edges, synthesis.position
        self.synthesis = synthesis
        self.residual, self.errors = synthesis.new_residual(), Errors(lead.budget, span)
        self.coefficients, self.values = np.empty((2, length))
        self.lagrange = self.total = 0.0
        # A band keeps its first choice of a trellis, and once it is worth decoding it stays so.
        # Switching between trials would make the error jump.
        self.trellis = np.full(len(edges) - 1, _UNDECIDED, np.int64)
        self.kept = np.zeros(len(edges) - 1, np.int64)
        for start, stop, height in lead.plateaus:
            if span.start <= start < span.stop:
                self._add_plateau(start - span.start, stop - span.start, height)
        self._analyse(lead.signal[span], MixFitter(position, length), DISTORTION_LEVEL * step**2)
        self.forecast = forecast.errors_by_step(self.coefficients, edges, synthesis.segment)

    def _analyse(
        self, signal: Float[np.ndarray, " samples"], fitter: MixFitter, level: float
    ) -> None:
        edges, position = self.synthesis.edges, self.synthesis.position
        with cython.nogil:
            for i in range(len(signal)):
                self.coefficients[i] = signal[i] - self.synthesis.prediction[i]
            wavelet.analyse(self.coefficients, self.synthesis.depth, self.values)
            fitter.choose(
                self.coefficients, self.synthesis.coefficients[:position], edges, level,
                self.residual.factors, self.residual.precisions,
            )  # fmt: skip
            for band in range(len(self.trellis)):
                start, stop = edges[band], edges[band + 1]
                dequantise.mix(
                    self.synthesis.coefficients, self.residual.factors[band, :position],
                    self.residual.precisions[band], start, self.values[start:stop],
                )  # fmt: skip
            for i in range(len(signal)):
                self.coefficients[i] -= self.values[i]

    def _add_plateau(self, start: int, stop: int, height: float) -> None:
        k = self.residual.n_plateaus
        self.residual.plateaus[k, 0], self.residual.plateaus[k, 1] = start, stop
        self.residual.heights[k], self.residual.n_plateaus = height, k + 1

    def run(
        self, step: int, finer: Int[np.ndarray, " segments"], lagrange: float, time_bits: float
    ) -> None:
        """Try the step with this code, unless the last trial was the same.

        A band is dropped unless it saves `time_bits` for each of its values.
        """
        work = Quantiser(len(self.values))
        with cython.nogil:
            same = step == self.residual.step and lagrange == self.lagrange
            for row in range(len(finer)):
                same = same and finer[row] == self.residual.finer[row]
                self.residual.finer[row] = finer[row]
            if not same:
                self.residual.step, self.lagrange = step, lagrange
                for band in range(len(self.trellis)):
                    self.residual.used[band] = self._quantise(band, work, time_bits)
                self.synthesis.restore(self.residual, self.values)
                self.total = self.errors.measure(self.values)

    def _quantise(self, band: int, work: Quantiser, time_bits: float) -> bool:
        """Set the band's values, trellis and nudge, and say whether it is used."""
        edges, level = self.synthesis.edges, self.synthesis.level_of(band)
        start, stop = edges[band], edges[band + 1]
        scaled, values = self.values[: stop - start], self.residual.values[start:stop]
        step = scales.size_of(self.residual.step, _STEPS_PER_OCTAVE)
        dequantise.local_steps(step, self.residual.finer, self.synthesis.segment, level, scaled)
        for i in range(stop - start):
            scaled[i] = self.coefficients[start + i] / scaled[i]
        count = quantiser.significant(scaled)
        if self.trellis[band] == _UNDECIDED:
            self.trellis[band] = quantiser.suits_trellis(stop - start, count)
        if not count:
            return False
        has_parents = band > 1 and self.residual.used[band - 1] != 0
        parents = self.residual.values[edges[band - 1] if has_parents else start : start]
        work.survey(scaled, parents)
        self.residual.trellis[band] = self.trellis[band]
        if self.trellis[band]:
            work.follow_trellis(scaled, parents, self.lagrange, values)
        else:
            saved = work.round(scaled, parents, self.lagrange, values)
            if saved <= self.lagrange * time_bits * len(scaled) and not self.kept[band]:
                return False
        self.kept[band] = True
        self.residual.nudges[band] = quantiser.nudge_of(scaled, values, self.trellis[band] > 0)
        return True
