"""Decoding as if from forged payloads, whose side information is anything within its range.

Damage to real bytes is mostly refused at the next field, so it seldom reaches the compiled loops
with extreme sizes. Here each field is drawn from its range, and only the long sequences come from
bytes, which are random. In version 2 that gives a model, which is written again with leads that are
drawn in the same way.
"""

import math
import random
from unittest import mock

import numpy as np

from jaxspline.codec.bitstream import layout, lossless, wavelet
from jaxspline.codec.bitstream import model as models
from jaxspline.codec.bitstream.combination import Combination
from jaxspline.codec.bitstream.fields import Reader, damaged
from jaxspline.codec.bitstream.lattice import Lattice
from jaxspline.codec.bitstream.sources import Predictor, Source
from jaxspline.codec.bitstream.v1 import payload as first_payload
from jaxspline.errors import ArchiveError
from tests.codec.bitstream import recipes
from tests.codec.bitstream.payloads import Payload, digest

CHANNELS = [
    *(("integer", None), ("integer", (-5, 2047)), ("float32", None)),
    *(("float32", (-0.1, 0.1)), ("float64", None), ("float64", (1e-300, 1e300))),
]
# Caps on the fields that make the work grow, by their context or their least value.
SHORT = {"clusters": 2, "components": 2, "lines": 2, 8: 24, 16: 40}
LARGEST = 2**54
_ENDS = {8: 0xEC, 16: 0xEC61}


class Forger(Reader):
    def __init__(self, data, rng, caps):
        super().__init__(data)
        self.rng, self.caps, self.wildness = rng, caps, rng.choice([0.03, 0.2, 0.6])

    def _draw(self, low, high, tame):
        if low > high:
            raise damaged("an empty range")
        rng, near = self.rng, max(low, min(0, high))
        if rng.random() > self.wildness:
            return max(low, min(near + rng.choice(tame), high))
        end = rng.choice([low, high])
        return rng.choice([end, near + (end - near >> rng.randint(0, (end - near).bit_length()))])

    def flag(self, context):
        return self.rng.random() < (0.1 if context == ("finer", "any") else 0.6)

    def small(self, context, low, high):
        # Random gaps are often refused, which would hide all that follows them.
        if context == "gap" and self.rng.random() < 0.7:
            return 0
        return self._draw(low, min(high, self.caps.get(context, high)), (-1, 0, 0, 1, 2))

    def number(self, low, high):
        return self._draw(low, min(high, self.caps.get(low, high)), (-1, 0, 1, 2, 5, 16))

    def field(self, width):
        return _ENDS.get(width) or self._draw(0, 2**width - 1, range(4))

    def real(self):
        return math.ldexp(self.number(1 - 2**53, 2**53 - 1), self.number(-1074, 970))

    def array(self, shape, low, high):
        values = [self._draw(low, high, (-1, 0, 0, 1, 2)) for _ in range(np.prod(shape, dtype=int))]
        return np.array(values, np.int64).reshape(shape)

    def residual(self, length, fs, references):
        segment = layout.segment_length(fs)
        bands = len(wavelet.band_edges(length, layout.wavelet_depth(length, segment))) - 1
        start = self.rng.randrange(length)
        corrections = recipes.Corrections(self.real(), self.array(length, -LARGEST, LARGEST))
        return recipes.residual_of(
            length,
            fs,
            corrections=corrections if self.flag("corrected") else None,
            plateaus=[(start, self.rng.randint(start + 1, length), self.real())][
                : self.flag("any")
            ],
            step=self.number(-7936, 8479),
            factors=self.array((bands, references), -(2**20), 2**20),
            precisions=self.array(bands, -48, 48),
            finer=self.array(-(-length // segment), 0, 127),
            values=self.array(length, -LARGEST, LARGEST),
            trellis=self.array(bands, 0, 1),
            nudges=self.array(bands, -32, 32),
        )

    def lossless(self, length, references, kinds=range(5)):
        kind, count, lattice, palette = self.rng.choice(kinds), length, None, None
        extra = self.array(length, 0, 2**32 - 1) if kind == lossless.DOUBLES else None
        if kind == lossless.PALETTE:
            palette = self.lossless(self.rng.randint(1, length), lambda _: [], range(3))
        if kind == lossless.LATTICE:
            period, width = self.number(1, 16), self.number(1, 32)
            taps, offset = (
                self.array((period, width), -LARGEST, LARGEST),
                self.number(-LARGEST, LARGEST),
            )
            stride, phase = self.number(1, period), self.number(0, period - 1)
            lattice = Lattice(taps, self.number(1, 2**32), offset, stride, phase)
            count = (length + phase - 1) // period * stride + width
            extra = self.array(length, -LARGEST, LARGEST)
        known = len(references(count))
        rule = Combination(self.number(-48, 48), tuple(self.array(known, -(2**20), 2**20).tolist()))
        if self.flag("predicted"):
            taps, cross = (
                self.array(s, -(2**30), 2**30) for s in (4 * self.number(0, 8), (known, 3))
            )
            rule = Predictor(
                self.number(0, 24), taps, cross, self.number(-480, 960), self.flag("any")
            )
        source = Source(self.array(count, -LARGEST, LARGEST), rule)
        base = (
            np.zeros(length, np.int64) if kind == lossless.INTEGERS and self.flag("base") else None
        )
        return lossless.LosslessLead(kind, source, extra, palette, lattice, base)

    def payload(self, length, fs, channels):
        model = models.read(self, len(channels))
        beats = models.read_beats(self, model, length)
        leads = [
            self.residual(length, fs, position)
            if position < len(model.leads) and self.rng.random() < 0.8
            else lambda writer: self.lossless(length, writer.references)
            for position in range(len(channels))
        ]
        return recipes.built(model, beats, leads, length, fs, channels)

    def check(self):
        """A real payload is checked only after its loops have run, so these runs count too."""


def outcome(given):
    """The digest of the payload's values, which must be in range, or the reason it is refused."""
    try:
        values = given.decode()
    except ArchiveError as error:
        return str(error)
    assert values.shape == (len(given.channels), given.length)
    assert np.isfinite(values).all()
    for row, (storage, limits) in zip(values, given.channels, strict=True):
        assert limits is None or limits[0] <= row.min() <= row.max() <= limits[1]
        assert (row == (np.rint(row) if storage == "integer" else row.astype(storage))).all()
    start = given.length // 3
    window = slice(start, start + given.length // 5 + 1)
    assert given.version == 1 or digest(given.decode(window)) == digest(values[:, window])
    return digest(values)


def forged_outcome(version, seed, lengths=(1, 2, 3, 9, 33, 70, 130), caps=SHORT):
    rng = random.Random(seed)
    length, fs = rng.choice(lengths), rng.choice([1e-9, 33, 360, 1e12])
    channels = rng.choices(CHANNELS, k=rng.choice([1, 2, 3] if caps else [1, 2, 3, 16]))
    # Runs of 0xFF make the range coder give its rarest symbols, and so the largest values.
    pieces = [rng.choice([rng.randbytes(8)] * 6 + [b"\xff" * 7, bytes(8)]) for _ in range(200)]
    data = rng.choice([b"".join(pieces), rng.randbytes(1600), rng.randbytes(9)])
    if version == 1:
        with mock.patch.object(first_payload, "Reader", lambda data: Forger(data, rng, caps)):
            return outcome(Payload(version, data, b"", length, fs, channels))
    try:
        with np.errstate(all="ignore"):
            forged = Forger(data, rng, caps).payload(length, fs, channels)
    except ArchiveError as error:
        return str(error)
    return outcome(forged)
