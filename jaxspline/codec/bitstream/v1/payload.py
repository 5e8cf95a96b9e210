"""A version 1 block to its stored values. docs/format-version-1.md is the specification."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxspline.codec.bitstream import dequantise, lossless, prediction, residual, wavelet
from jaxspline.codec.bitstream.fields import Reader, damaged
from jaxspline.codec.bitstream.scales import size_of
from jaxspline.codec.bitstream.storage import Scaling, stored
from jaxspline.codec.bitstream.v1 import model
from jaxspline.codec.bitstream.v1.prediction import add_predictions
from jaxspline.codec.bitstream.v1.sequences import ABSENT, Stream, guide
from jaxspline.recording import Channel

Values = Int[np.ndarray, " values"]
Signal = Float[np.ndarray, " samples"]

_END = 0xEC61


class _Restored(NamedTuple):
    """A lead that later ones may refer to. `spectra` caches its bands with and without its base."""

    signal: Signal
    base: Signal | float
    modelled: bool
    values: Values
    spectra: dict[bool, Signal]

    def bands(self, less_base: bool, depth: int) -> Signal:
        if less_base not in self.spectra:
            signal = self.signal - self.base if less_base else self.signal
            self.spectra[less_base] = wavelet.forward(signal, depth)
        return self.spectra[less_base]


def unpack(
    payload: bytes, channels: Sequence[Channel], length: int
) -> Float[np.ndarray, "channels length"]:
    reader, values = Reader(payload), np.empty((len(channels), length))
    depth, segment = reader.field(5), reader.field(5)
    if depth > wavelet.greatest_depth(length) or segment > 20:
        raise damaged("its bands do not fit its length")
    flags = [reader.flag("modelled") for _ in channels]
    bases = iter(model.read(reader, sum(flags), length) if any(flags) else ())
    edges = wavelet.band_edges(length, depth)
    earlier: list[_Restored] = []
    for row, (channel, modelled) in enumerate(zip(channels, flags, strict=True)):
        base = next(bases) if modelled else 0.0
        if reader.flag("lossless"):
            values[row] = stored(_predicted(reader, length, lossless.PALETTE), channel)
            continue
        exponent = reader.small("exponent", -1100, 1100)
        scaling = Scaling(exponent, reader.small("centre", -(2**52), 2**52))
        grain = 1 + reader.small("grain", 0, 2**52)
        origin = reader.field((grain - 1).bit_length())
        references = [lead for lead in earlier if lead.modelled or not modelled]
        coefficients, integers = _coefficients(reader, edges, 1 << segment, references, modelled)
        found = scaling.outward(wavelet.inverse(coefficients, depth) + base)
        found = stored(
            np.rint((found - origin) / grain) * grain + origin if grain > 1 else found, channel
        )
        if reader.flag("corrected"):
            spacing = reader.real()
            found = stored(found + Stream(reader, "corrections").read(length) * spacing, channel)
        values[row] = found
        if row + 1 < len(channels):
            earlier.append(_Restored(scaling.inward(found), base, modelled, integers, {}))
    if reader.field(16) != _END:
        raise damaged("it does not end where it should")
    reader.check()
    if not np.isfinite(values).all():
        raise damaged("its samples are not finite")
    return values


def _coefficients(
    reader: Reader, edges: Values, segment: int, references: list[_Restored], modelled: bool
) -> tuple[Signal, Values]:
    """A lead's wavelet coefficients, and the integers that they were read as."""
    bands, length, bounds = len(edges) - 1, int(edges[-1]), edges.tolist()
    step = size_of(512 * reader.small("step", -64, 64) + reader.field(9), 512)
    finer = Stream(reader, "finer").read(-(-length // segment))
    if finer.min() < 0 or finer.max() > residual.MOST_FINER:
        raise damaged("a segment's step is out of range")
    factors, precisions = np.zeros((bands, len(references)), np.int64), np.zeros(bands, np.int64)
    residual.code_mixes(reader.coder, factors, precisions, len(references))
    values, stream = np.zeros(length, np.int64), Stream(reader, "band")
    trellis, nudges = np.zeros((2, bands), np.int64)
    for band in range(bands - reader.small("empty", 0, bands)):
        start, stop = bounds[band : band + 2]
        count = stop - start
        trellis[band] = path = count >= 48 and reader.flag("trellis")
        nudges[band] = reader.small(("nudge", path), -32, 32) if count >= 256 else 0
        parent = guide(values[bounds[band - 1] : start], count) if band > 1 else ABSENT
        sibling = guide(references[-1].values[start:stop], count) if references else ABSENT
        values[start:stop] = stream.read(count, parent, sibling, trellis=path)
    used = np.flatnonzero(factors.any(axis=0))
    rows = np.array([references[k].bands(modelled, bands - 1) for k in used]).reshape(-1, length)
    found, steps = np.empty((2, length))
    for band, (start, stop) in enumerate(pairwise(bounds)):
        own, level = slice(start, stop), min(bands - band, bands - 1)
        dequantise.mix(rows, factors[band, used], precisions[band], start, found[own])
        dequantise.local_steps(step, finer, segment, level, steps[own])
        dequantise.add_values(values[own], trellis[band], nudges[band], steps[own], found[own])
    return found, values


def _predicted(reader: Reader, length: int, most_kind: int) -> Signal:
    """A lead that is coded sample by sample."""
    kind = min(reader.field(2), most_kind)
    step = reader.number(1, 2**54) if kind == lossless.INTEGERS else 1
    palette = None
    if kind == lossless.PALETTE:
        palette = _predicted(reader, reader.number(1, length), lossless.DOUBLES)
    first, order = reader.number(-(2**54), 2**54), reader.small("order", 0, 32)
    taps = np.array([reader.small("own tap", -(2**24), 2**24) for _ in range(order)], np.int64)
    add_predictions(differences := Stream(reader, "predicted").read(length - 1), taps)
    source = np.cumsum(np.concatenate([[first], differences]))
    if palette is not None:
        return palette.take(source, mode="clip")
    if kind == lossless.DOUBLES:
        prediction.code_words(reader.coder, tails := np.zeros(length, np.int64))
        return lossless.ordinals(source << 32 | tails).view(np.float64)
    if kind == lossless.SINGLES:
        return lossless.ordinals(source.astype(np.int32)).view(np.float32).astype(np.float64)
    return source * 1.0 * float(step)
