"""What a lossy lead adds to its prediction: wavelet bands, corrections to samples, and plateaus."""

import numpy as np
from jaxtyping import Int

from jaxspline.codec.bitstream import scales, sequences
from jaxspline.codec.bitstream.combination import MOST_FACTOR, MOST_PRECISION
from jaxspline.codec.bitstream.range_coder import RangeCoder

STEPS_PER_OCTAVE = 128
FINER_PER_OCTAVE, MOST_FINER = 4, 127
NUDGE_LENGTH = 256  # a shorter band has no nudge
# Compiled code reads only the private names without the GIL.
_MOST_FACTOR, _MOST_PRECISION = MOST_FACTOR, MOST_PRECISION
_MOST_FINER, _NUDGE_LENGTH = MOST_FINER, NUDGE_LENGTH
_SPARSE = 16  # corrections to fewer than one sample in this many are listed by place


class Residual:
    """One lead's part of a block, as arrays that the encoder or the decoder fills in.

    Attributes:
        factors, precisions: Each band is predicted from the same band of the earlier leads, with
            the weights `factors / 2**precisions`.
        step: The code of the quantisation step.
        finer: By how many quarter octaves each segment's step is smaller.
        used: Whether a band has `values`. Those of the other bands mean nothing.
        trellis: Whether a band's values are a path through the trellis, in half steps.
        nudges: By how many 32nds of a step a band's points are moved outwards.
        corrected: Whether the `corrections`, times `spacing`, are added to the stored values.
        n_plateaus: How many runs of one value it has. Each has a start and a stop in `plateaus`,
            and its value in `heights`.
    """

    def __init__(self, edges: Int[np.ndarray, " bands+1"], segment: int, leads: int) -> None:
        bands, length = len(edges) - 1, int(edges[len(edges) - 1])
        segments = (length + segment - 1) // segment
        self.factors = np.empty((bands, leads), np.int64)
        self._carve(np.empty(4 * bands + segments + 2 * length, np.int64), bands, segments, length)
        self.plateaus, self.heights = np.empty((segments, 2), np.int64), np.empty(segments)
        self.factors[:, :], self.plateaus[:, :], self.heights[:] = 0, 0, 0.0
        self.step, self.corrected, self.spacing, self.n_plateaus = 0, False, 0.0, 0

    def _carve(self, room: Int[np.ndarray, " all"], bands: int, segments: int, length: int) -> None:
        """The integer arrays as parts of one, since making each would take longer than using it."""
        small = 4 * bands + segments
        room[:small] = 0
        self.precisions, self.used = room[:bands], room[bands : 2 * bands]
        self.trellis, self.nudges = room[2 * bands : 3 * bands], room[3 * bands : 4 * bands]
        self.finer, self.values = room[4 * bands : small], room[small : small + length]
        self.corrections = room[small + length :]


class ResidualCoder:
    """The state that the lossy leads of one block share, as they are written or read in order."""

    def __init__(self, coder: RangeCoder, edges: Int[np.ndarray, " bands+1"], segment: int) -> None:
        length = int(edges[len(edges) - 1])
        self.coder, self.edges = coder, edges
        self.bands_model = sequences.model_of(coder, "bands")
        self.corrections_model = sequences.model_of(coder, "series")
        self.activity, self.guides = np.empty(length), np.empty((3, length))
        self.activity[:] = 0.0
        self.means = np.empty(len(edges) - 1)
        self.changes = np.empty((length + segment - 1) // segment, np.int64)

    def code(self, residual: Residual, references: int) -> int:
        """Write or read the residual of a lead that has `references` lossy leads before it."""
        code_mixes(self.coder, residual.factors, residual.precisions, references)
        self._code_bands(residual)
        residual.corrected = self.coder.flag("corrected", 0, residual.corrected)
        if residual.corrected:
            self._code_corrections(residual)
        self._code_plateaus(residual)
        return 0

    def _code_bands(self, residual: Residual) -> int:
        bands = empty = len(self.means)
        for band in range(bands):
            self.means[band] = 0.0
            if residual.used[band] and not self.coder.decoding:
                self.means[band] = _mean(residual.values[self.edges[band] : self.edges[band + 1]])
                empty = bands - 1 - band if self.means[band] else empty
            residual.used[band] = False
        count = bands - self.coder.small("empty bands", 0, empty, 0, bands)
        if not count:
            return 0
        octaves = 8 + self.coder.small("step", 0, (residual.step >> 5) - 8, -256, 256)
        residual.step = 32 * octaves + self.coder.code_bits(residual.step, 5)
        self._code_finer(residual.finer)
        code = 0
        for band in range(count):
            if band < count - 1 and not self.coder.flag("band used", 0, self.means[band] > 0):
                continue
            length, trellis = self.edges[band + 1] - self.edges[band], residual.trellis[band] > 0
            mean = self.means[band] * (0.5625 if trellis else 1.0)
            change = scales.code_of(mean, 2) - code if mean else 0
            code += self.coder.small("band size", min(band, 2), change, -60 - code, 120 - code)
            context = 2 * min(max(code + 6, 0), 4) + (1 if length >= 24 else 0)
            trellis, nudge = self.coder.flag("trellis", context, trellis), 0
            if length >= _NUDGE_LENGTH:
                nudge = self.coder.small("nudge", trellis, residual.nudges[band], -32, 32)
            self.means[band], residual.used[band] = scales.size_of(code, 2), True
            residual.trellis[band], residual.nudges[band] = trellis, nudge
        sequences.code_bands(
            self.bands_model, residual.values, self.edges, self.means, residual.trellis,
            self.activity, self.guides,
        )  # fmt: skip
        return 0

    def _code_finer(self, finer: Int[np.ndarray, " segments"]) -> int:
        for i in range(len(finer)):
            self.changes[i] = finer[i] - (finer[i - 1] if i else 0)
        sequences.code_sparse(self.coder, "finer", self.changes)
        for i in range(len(finer)):
            finer[i] = self.changes[i] + (finer[i - 1] if i else 0)
            if self.coder.decoding and not 0 <= finer[i] <= _MOST_FINER:
                self.coder.refuse("a segment's step is out of range")
        return 0

    def _code_corrections(self, residual: Residual) -> int:
        length, count = len(residual.corrections), 0
        for i in range(0 if self.coder.decoding else length):
            count += residual.corrections[i] != 0
        residual.spacing = self.coder.real(residual.spacing)
        if self.coder.flag("sparse", 0, _SPARSE * count < length):
            return sequences.code_sparse(self.coder, "corrections", residual.corrections)
        code = scales.code_of(_mean(residual.corrections), 2) if count else 0
        code = self.coder.small("correction size", 0, code, -60, 120)
        self.guides[:, :] = scales.size_of(code, 2)
        self.corrections_model.reset()
        self.corrections_model.code_guided(residual.corrections, self.guides, False, 0)
        return 0

    def _code_plateaus(self, residual: Residual) -> int:
        length, room, stop = len(residual.values), len(residual.heights), 0
        residual.n_plateaus = self.coder.small("plateaus", 0, residual.n_plateaus, 0, room)
        for k in range(residual.n_plateaus):
            start = stop + self.coder.number(residual.plateaus[k, 0] - stop, 0, length - stop)
            stop = start + self.coder.number(residual.plateaus[k, 1] - start, 1, length - start)
            residual.plateaus[k, 0], residual.plateaus[k, 1] = start, stop
            residual.heights[k] = self.coder.real(residual.heights[k])
        return 0


def _mean(values: Int[np.ndarray, " values"]) -> float:
    """The mean magnitude."""
    total = 0.0
    for i in range(len(values)):
        total += abs(values[i] * 1.0)
    return total / len(values)


def code_mixes(
    coder: RangeCoder,
    factors: Int[np.ndarray, "bands at_least_references"],
    precisions: Int[np.ndarray, " bands"],
    references: int,
) -> int:
    """Each band's factors in place: those of the band before, none, or new ones."""
    precision, mixed = 3, False
    for band in range(len(factors)):
        wanted = changed = False
        for lead in range(references):
            wanted = wanted or factors[band, lead] != 0
            changed = changed or factors[band, lead] != (factors[band - 1, lead] if band else 0)
        changed = changed or (wanted and precisions[band] != precision)
        changed = references > 0 and coder.flag("new mix", not mixed, changed)
        if changed:
            mixed = not mixed or coder.flag("mixed", 0, wanted)
        if changed and mixed:
            low, high = -_MOST_PRECISION - precision, _MOST_PRECISION - precision
            precision += coder.small("precision", 0, precisions[band] - precision, low, high)
        precisions[band] = precision = precision if mixed else 3
        for lead in range(references):
            factor = factors[band - 1, lead] if band and mixed else 0
            if changed and mixed:
                factor = coder.small(
                    "factor", factor != 0, factors[band, lead], -_MOST_FACTOR, _MOST_FACTOR
                )
            factors[band, lead] = factor
    return 0
