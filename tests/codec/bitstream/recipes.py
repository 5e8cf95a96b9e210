"""What the pinned payloads of version 2 were made from: generated signals, or hand-built parts.

`python -m tests.codec.bitstream.recipes` writes those that are absent.
"""

import json
from typing import NamedTuple

import numpy as np

from jaxspline.codec.bitstream import hum, layout, lossless, payload, series, templates, wavelet
from jaxspline.codec.bitstream.combination import Combination
from jaxspline.codec.bitstream.integers import SUCCESSORS
from jaxspline.codec.bitstream.lattice import Lattice
from jaxspline.codec.bitstream.lossless import LosslessLead
from jaxspline.codec.bitstream.model import Beats, LossyLead, Model
from jaxspline.codec.bitstream.residual import Residual
from jaxspline.codec.bitstream.rhythm import Rhythm
from jaxspline.codec.bitstream.sources import Predictor, Source
from jaxspline.codec.bitstream.storage import Scaling
from jaxspline.codec.encoder.artefacts import Plateau
from jaxspline.recording import Channel
from tests.codec.bitstream.payloads import FOLDER, Payload, digest
from tests.codec.encoder.signals import ECTOPIC, NORMAL, coded, ecg, lead

NOTHING = np.zeros(0, np.int64)
NO_BEATS = Beats(NOTHING, NOTHING, series.Series([], []))


class Corrections(NamedTuple):
    spacing: float
    values: np.ndarray


def encoded(channels, **target):
    (group,) = coded(channels, **target)
    block, described = group.blocks[-1], [(each.storage, each.limits) for each in channels]
    return Payload(2, block.payload, group.model, block.length, channels[0].fs, described)


def limb_leads(seconds, fs):
    first = ecg(seconds, fs, kinds=(NORMAL, NORMAL, ECTOPIC), noise=0.5)[0]
    first = np.rint(first + 12 * np.sin(np.arange(len(first)) * 2.1))
    second = np.rint(0.6 * first + 0.4 * ecg(seconds, fs, noise=0.5)[0])
    return [lead(each, fs, limits=(0, 2047)) for each in (first, second, second - first)]


def beats():
    return encoded(limb_leads(24, 90), prdn=6)


def lossless_leads():
    signal = np.rint(ecg(4, 100)[0])
    rows = np.rint(4.88 * signal), np.roll(signal, 1), np.rint(signal / 40) ** 3
    channels = [Channel(row, 30) for row in rows]
    channels.append(Channel((signal / 201).astype(np.float32).astype(float), 30, storage="float32"))
    return encoded([*channels, Channel(ecg(4, 100)[0], 30, storage="float64")], max_error=0)


def built(model, beats, leads, length, fs, described, shared=False):
    channels = [Channel((), fs)] * len(described)
    writer = payload.BlockWriter(model, beats, channels, length, not shared)
    for each in leads:
        writer.write(each(writer) if callable(each) else each)
    data = writer.finish()
    own = payload.pack_model(model, len(channels)) if shared else b""
    return Payload(2, data, own, length, fs, described)


def laplace(rng, scale, shape):
    return np.rint(rng.laplace(0, scale, shape)).astype(np.int64)


def path(indices):
    """The half steps that these indices are, along the trellis."""
    values, state = np.zeros_like(indices), 0
    for i, index in enumerate(indices):
        values[i], state = 2 * index - np.sign(index) * (state % 2), SUCCESSORS[state, index % 2]
    return values


def spectra(*rows):
    sizes = np.zeros((len(rows), series.MOST_DEPTH + 1), np.int64)
    for row, codes in zip(sizes, rows, strict=True):
        row[: len(codes)] = codes
    return series.Spectra(np.array([len(codes) - 1 for codes in rows], np.int64), sizes)


def cluster(rng, width, leads, knots, levels, *weights):
    functions = len(templates.basis_of(knots, width, levels).knots)
    coordinates = laplace(
        rng, 30 / np.arange(1, functions + 1), (1 + len(weights), leads, functions)
    )
    scales = 3 - 5 * np.arange(len(coordinates))
    return templates.Cluster(knots, levels, coordinates, scales, spectra(*weights))


def beats_of(rng, model, places, clusters, length):
    own = model.series(clusters, length)
    own.values[:] = laplace(rng, own.priors, None)
    own.values[own.dense] = path(own.values[own.dense])
    return Beats(places, clusters, own)


def residual_of(length, fs, corrections=None, plateaus=(), **arrays):
    """A lead's residual, whose arrays have these values and are otherwise 0."""
    segment = layout.segment_length(fs)
    edges = wavelet.band_edges(length, layout.wavelet_depth(length, segment))
    found = Residual(edges, segment, arrays["factors"].shape[1])
    found.step, found.n_plateaus = arrays.pop("step"), len(plateaus)
    for name, values in {"used": 1, **arrays}.items():
        np.asarray(getattr(found, name))[:] = values
    for k, (start, stop, height) in enumerate(plateaus):
        found.plateaus[k, 0], found.plateaus[k, 1], found.heights[k] = start, stop, height
    if corrections:
        found.corrected, found.spacing = True, corrections.spacing
        np.asarray(found.corrections)[:] = corrections.values
    return found


def residual(rng, length, fs, references, scales, finer=False, **more):
    """A band's scale is 0 if it is unused, and negative if it takes the trellis."""
    segment = layout.segment_length(fs)
    lengths = np.diff(wavelet.band_edges(length, layout.wavelet_depth(length, segment)))
    bands = [laplace(rng, abs(scale), n) for scale, n in zip(scales, lengths, strict=True)]
    trellis = (np.array(scales) < 0).astype(np.int64)
    values = np.concatenate(
        [path(band) if t else band for band, t in zip(bands, trellis, strict=True)]
    )
    codes = rng.choice([0, 0, 3, 9], -(-length // segment)) * finer
    nudges = rng.integers(-9, 9, len(bands)) * (lengths >= 256)
    # The bands take no mix, a mix, the same, another, and none again.
    order = np.resize([0, 1, 1, 2, 0], len(bands))
    factors = np.array(
        [[0] * references, rng.integers(1, 5, references), np.arange(references) - 1]
    )
    arrays = {"factors": factors[order], "precisions": np.array([3, 4, 2])[order], "finer": codes}
    return residual_of(
        length, fs, step=77, values=values, trellis=trellis, nudges=nudges, **arrays, **more
    )


def predicted(rng, values, references, order=4):
    """A source with arbitrary taps, of which every other reference has some."""
    cross = rng.integers(-6, 7, (references, 3)) * (np.arange(references)[:, None] % 2 == 0)
    return Source(values, Predictor(5, rng.integers(-5, 6, order), cross, 20, order == 4))


def walk(rng, length, scale=2.0):
    return laplace(rng, scale, length).cumsum()


def lossy_parts():
    """The model, the beats and the leads of a block with every part of the lossy coder."""
    rng, length, fs, width = np.random.default_rng(0), 1101, 41.5, 45
    leads = [
        LossyLead(0, Scaling(1, 500)),
        LossyLead(1, Scaling(-9, -3)),
        LossyLead(3, Scaling(0, 0)),
        LossyLead(4, Scaling(-3, 11), Combination(1, (-2, 0, 1))),
        LossyLead(5, Scaling(2, 7)),
    ]
    lines = [
        hum.Line(145_635, 64, {0: 2, 2: -5}, spectra(*[(-6, -3, 0, 5)] * 2, *[(2,)] * 2)),
        hum.Line(499_999, 700, {2: 1}, spectra(*[(1, 2, 3, 4, 5, 6)] * 2)),
    ]
    shifts, spreads = rng.integers(-9, 9, (2, 4)), rng.integers(0, 4, (2, 4))
    rhythm = Rhythm(3, 170, shifts, 12, np.array([7, -3, 2, 0, 1, -1]), spreads, 4)
    clusters = [
        cluster(rng, width, 4, (9, 20, 21, 22, 23, 30), 4, (-4, 0, 4), (-5,)),
        cluster(rng, width, 4, (), 2),
        cluster(rng, width, 4, (1, 45), 8, (3, 3)),
        cluster(rng, width, 4, (17,), 3, (0, 1)),  # has no beat in this block
    ]
    model = Model(
        leads, lines, templates.Templates(width, np.array([16, 3, 21, 9]), rhythm, clusters)
    )
    places = 3 * (40 + 172 * np.arange(36) + rng.integers(-25, 25, 36))
    own = beats_of(rng, model, places, rng.choice([0, 0, 0, 1, 2], 36), length)
    sparse = Corrections(3.0, laplace(rng, 4, length) * (rng.random(length) < 0.04))
    dense = Corrections(0.001, laplace(rng, 0.7, length))
    plateaus = Plateau(0, 30, 5000.0), Plateau(30, 44, 17.25), Plateau(1090, length, -3.0)
    shape, base = (rng, length, fs), lossless.base_of(model.render(own, length, 0, length)[2], None)
    parts = [
        residual(*shape, 0, [90, 20, -6, 0, -3, 1, -1, 0.3, 0.15], True, plateaus=plateaus),
        residual(*shape, 1, [0, 9, 4, 2, 2, -2, 0.5, -0.5, 0], corrections=dense),
        LosslessLead(lossless.INTEGERS, predicted(rng, walk(rng, length), 0), base=base),
        residual(*shape, 3, [0] * 9, corrections=sparse),
        residual(*shape, 4, [3000, 0, 0, 0, 0.6, 0.6, 0, 0, 0], True),
        LosslessLead(lossless.INTEGERS, predicted(rng, walk(rng, length, 0.4), 2, 0)),
    ]
    described = [("integer", (900, 1100)), ("float32", None), *[("integer", None)] * 2]
    return model, own, parts, length, fs, [*described, ("float64", (-9.5, 9.5)), ("integer", None)]


def lossy():
    return built(*lossy_parts(), shared=True)


def no_beats():
    """A short block whose model has templates and hum, of which it uses little."""
    rng, zeros = np.random.default_rng(1), np.zeros((2, 1), np.int64)
    rhythm = Rhythm(16, 30, zeros, 0, np.zeros(6, np.int64), zeros)
    beat = templates.Templates(20, np.array([16]), rhythm, [cluster(rng, 20, 1, (8,), 2, (1,))])
    model = Model(
        [LossyLead(0, Scaling(0, 0))], [hum.Line(9999, 16, {0: 0}, spectra((4,), (4,)))], beat
    )
    own = beats_of(rng, model, NOTHING, NOTHING, 7)
    return built(model, own, [residual(rng, 7, 1000, 0, [5])], 7, 1000, [("float64", None)])


def lattices():
    """Every form of lattice and of source, after a model that has a centre and nothing else."""
    rng, length = np.random.default_rng(2), 203
    rescaling = Lattice(np.array([[122]]), 25, -7)
    resampling = Lattice(rng.integers(-20, 90, (5, 7)), 32, 11, 4, 3)
    short = (length + 3 - 1) // 5 * 4 + 7

    def on(grid, source, noise, base=None):
        integers = source.values if base is None else source.values + base
        values = np.rint(grid.of(integers, length)).astype(np.int64) + laplace(rng, noise, length)
        return LosslessLead(lossless.LATTICE, source, values, None, grid, base)

    base = lossless.base_of(np.full(length, 48.0), rescaling)
    first = on(rescaling, predicted(rng, walk(rng, length), 0, 32), 0.3, base)
    second = on(rescaling, predicted(rng, walk(rng, length), 3, 8), 0)
    halves = Combination(1, (1, 0, 0, -3, 0))
    near = np.rint(halves.of([first.source.values] * 3 + [second.source.values] * 2, length))
    levels = LosslessLead(lossless.INTEGERS, predicted(rng, np.array([-(2**52), 3, 4, 2**50]), 0))
    leads = [
        first,
        second,
        LosslessLead(
            lossless.INTEGERS, Source(near.astype(np.int64) + laplace(rng, 0.4, length), halves)
        ),
        on(resampling, predicted(rng, walk(rng, short), 0), 0.5),
        on(resampling, predicted(rng, walk(rng, short, 0.3), 1), 0),
        LosslessLead(
            lossless.PALETTE, predicted(rng, rng.integers(-1, 5, length), 8), palette=levels
        ),
    ]
    model = Model([LossyLead(0, Scaling(3, 6)), LossyLead(1, Scaling(0, -40))])
    return built(model, NO_BEATS, leads, length, 500, [("integer", None)] * len(leads))


def quiet():
    """Lone steps, after which the expected magnitude falls through the lowest levels."""
    values = 3 * (np.arange(900) > 20) - (np.arange(900) > 800)
    source = Source(values, Predictor(0, NOTHING, np.zeros((0, 3), np.int64), -220, True))
    leads = [LosslessLead(lossless.INTEGERS, source)]
    return built(Model([]), NO_BEATS, leads, len(values), 1, [("integer", (0, 2))])


def extremes():
    """Values that overflow their storage, clamped predictions, and a lattice that wraps."""
    rng, length = np.random.default_rng(3), 12
    huge = rng.integers(-(2**54), 2**54, length)
    wild = Source(huge, Predictor(0, np.array([2**30, -5, 0, 9]), np.zeros((0, 3), np.int64), 960))
    wrapping = Lattice(np.array([[2**54 - 1]]), 2**32 - 1, -(2**54))
    source = predicted(rng, huge[::-1].copy(), 1)
    values = np.rint(wrapping.of(source.values, length)).astype(np.int64)
    leads = [
        *(residual(rng, length, 1, references, [5, 5]) for references in range(3)),
        LosslessLead(lossless.INTEGERS, wild),
        LosslessLead(lossless.LATTICE, source, values, None, wrapping),
    ]
    model = Model([LossyLead(row, Scaling(each, 0)) for row, each in enumerate([125, 1021, -1070])])
    storages = "float32", "float64", "float64", "integer", "integer"
    return built(model, NO_BEATS, leads, length, 1, [(storage, None) for storage in storages])


if __name__ == "__main__":
    index = json.loads((listing := FOLDER / "v2" / "index.json").read_text())
    for recipe in lossy, no_beats, lattices, quiet, extremes, lossless_leads, beats:
        if (name := recipe.__name__) not in index:
            made = recipe()
            listing.with_name(f"{name}.bin").write_bytes(made.data)
            if made.model:
                listing.with_name(f"{name}.model.bin").write_bytes(made.model)
            index[name] = {key: getattr(made, key) for key in ("length", "fs", "channels")}
            index[name]["sha256"] = digest(made.decode())
            entries = (f"  {json.dumps(key)}: {json.dumps(each)}" for key, each in index.items())
            listing.write_text("{\n" + ",\n".join(entries) + "\n}\n")
