"""From a block's parts to stored values, for the decoder and for the encoder's trials alike.

    stored = round((inverse wavelet(mixed + dequantised) + prediction + centre) · 2**exponent)

Every step is integer arithmetic or IEEE 754 operations in a fixed order, the same on all machines.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxspline.codec.bitstream import dequantise, layout, scales, storage, wavelet
from jaxspline.codec.bitstream.model import Beats, Model
from jaxspline.codec.bitstream.residual import Residual
from jaxspline.codec.bitstream.storage import Storage
from jaxspline.recording import Channel

Signal = Float[np.ndarray, " samples"]


class Synthesis:
    """Restores a block's lossy leads in coding order. Each must be kept before the next.

    Only the samples from `start` to `stop` are computed, in arrays of the block's whole length.

    Attributes:
        position: The number of leads that have been kept. The next is the current lead.
        rendered: The beats and the hum of each independent lead.
        prediction: What the model says of the current lead, in its coding units.
        coefficients: Of the leads up to the current one.
        edges: Of the wavelet bands.
    """

    def __init__(
        self, model: Model, beats: Beats, channels: Sequence[Channel], length: int,
        start: int = 0, stop: int | None = None,
    ) -> None:  # fmt: skip
        self.start, self.stop = start, length if stop is None else stop
        self.segment = layout.segment_length(channels[0].fs)
        self.depth = layout.wavelet_depth(length, self.segment)
        self.edges = wavelet.band_edges(length, self.depth)
        self.storage, self.leads = Storage(channels), len(model.leads)
        self.rendered = model.render(beats, length, self.start, self.stop)
        self.coefficients = np.empty((self.leads, length))
        self.signals = np.empty((self.leads, length))
        self.prediction = np.empty(length)
        self.rows, self.exponents, self.centres = [0] * 16, [0] * 16, [0.0] * 16
        self.sources, weights = [-1] * 16, np.empty((self.leads, self.leads))
        weights.fill(0.0)
        independent = 0
        for position, (row, scaling, combination) in enumerate(model.leads):
            self.rows[position], (self.exponents[position], self.centres[position]) = row, scaling
            if combination is None:
                self.sources[position], independent = independent, independent + 1
                continue
            for other, factor in enumerate(combination.factors):
                weights[position, other] = factor * 2.0**-combination.precision
        self.position, self.weights = 0, weights
        self._predict()

    def new_residual(self) -> Residual:
        return Residual(self.edges, self.segment, self.leads)

    def level_of(self, band: int) -> int:
        """How often the signal was split to give this band."""
        return min(self.depth + 1 - band, self.depth)

    def _predict(self) -> None:
        position, start, stop = self.position, self.start, self.stop
        if position == self.leads:
            return
        if self.sources[position] >= 0:
            self.prediction[start:stop] = self.rendered[self.sources[position], start:stop]
            return
        self.prediction[start:stop] = 0.0
        for other in range(position):
            weight = self.weights[position, other]
            for i in range(start, stop if weight else start):
                self.prediction[i] += weight * self.signals[other, i]

    def predicted(self, values: Signal) -> None:
        """The current lead's prediction in stored steps, without rounding."""
        position = self.position
        storage.outward(self.prediction, self.exponents[position], self.centres[position], values)

    def _dequantise(self, residual: Residual, steps: Signal) -> bool:
        """Compute the current lead's coefficients, and say whether any can differ from 0.

        `steps` is work space.
        """
        position, some = self.position, False
        for band in range(self.depth + 1):
            level, begin, end = self.level_of(band), self.edges[band], self.edges[band + 1]
            first = begin + wavelet.first_needed(self.start, level)
            last = min(begin + wavelet.last_needed(self.stop, level), end)
            own = self.coefficients[position, first:last]
            factors = residual.factors[band, :position]
            dequantise.mix(self.coefficients, factors, residual.precisions[band], first, own)
            for lead in range(position):
                some = some or factors[lead] != 0
            if residual.used[band]:
                step, some = scales.size_of(residual.step, 128), True
                dequantise.local_steps(
                    step, residual.finer, self.segment, level, steps[: end - begin]
                )
                dequantise.add_values(
                    residual.values[first:last], residual.trellis[band] > 0, residual.nudges[band],
                    steps[first - begin : last - begin], own,
                )  # fmt: skip
        return some

    def restore(self, residual: Residual, values: Signal) -> None:
        """The current lead's stored values before corrections."""
        position, start, stop = self.position, self.start, self.stop
        own = values[start:stop]
        if self._dequantise(residual, values):
            coefficients = self.coefficients[position]
            wavelet.synthesise(coefficients, self.depth, start, stop, values)
            for i in range(start, stop):
                values[i] += self.prediction[i]
        else:
            own[:] = self.prediction[start:stop]
        storage.outward(own, self.exponents[position], self.centres[position], own)
        for k in range(residual.n_plateaus):
            for i in range(max(residual.plateaus[k, 0], start), min(residual.plateaus[k, 1], stop)):
                values[i] = residual.heights[k]
        self.storage.store(self.rows[position], own)

    def correct(self, residual: Residual, values: Signal) -> None:
        if residual.corrected:
            for i in range(self.start, self.stop):
                values[i] += residual.corrections[i] * residual.spacing
            self.storage.store(self.rows[self.position], values[self.start : self.stop])

    def keep(self, values: Signal, lossless: bool) -> None:
        """Make the current lead known to the later ones, as it was last restored or exactly."""
        position, needed = self.position, False
        if lossless:
            self.coefficients[position, :] = 0.0
        for later in range(position + 1, self.leads):
            needed = needed or self.weights[later, position] != 0
        if needed:
            storage.inward(
                values[self.start : self.stop], self.exponents[position], self.centres[position],
                self.signals[position, self.start : self.stop],
            )  # fmt: skip
        self.position += 1
        self._predict()
