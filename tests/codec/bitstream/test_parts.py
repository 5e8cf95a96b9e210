"""The coder's building blocks against independent oracles."""

import itertools

import numpy as np
import pytest
import pywt
from scipy.interpolate import BSpline

from jaxspline.codec.bitstream import beats, oscillator, sequences, splines, tables, wavelet
from jaxspline.codec.bitstream.distributions import SHAPES
from jaxspline.codec.bitstream.fields import Reader, Writer
from jaxspline.codec.bitstream.integers import HALF_STEP
from jaxspline.codec.bitstream.sources import MOST_TAP, Predictor, SourceCoder
from jaxspline.codec.encoder import quantiser
from jaxspline.codec.per_beat import integers
from jaxspline.errors import ArchiveError
from tests.codec.bitstream import recipes, second_shared

EDGES = [0, 1, -1, 5, 6, -7, 15, 16, 17, 2**31, -(2**53), 2**59]


@pytest.mark.parametrize("length", [1, 2, 3, 8, 37, 250, 1025, 4099])
def test_the_wavelet_inverts_at_any_length(length):
    signal = np.random.default_rng(0).normal(size=(2, length))
    depth = wavelet.greatest_depth(length)
    lengths = np.diff(wavelet.band_edges(length, depth)).tolist()
    assert lengths == second_shared.band_lengths(length, depth)
    restored = wavelet.inverse(wavelet.forward(signal, depth), depth)
    np.testing.assert_allclose(restored, signal, atol=1e-12)


@pytest.mark.parametrize("length", [63, 64, 2049, 3074])
def test_the_wavelet_is_cdf_9_7(length):
    signal = np.random.default_rng(0).normal(size=length)
    low, high = pywt.dwt(signal, "bior4.4", "reflect")
    expected = np.concatenate([low[2 : 2 + (length + 1) // 2], -high[2 : 2 + length // 2]])
    np.testing.assert_allclose(wavelet.forward(signal, 1), expected, atol=1e-7)


@pytest.mark.parametrize("free", [(), (30, 31, 32, 33, 60, 61, 190), tuple(range(50, 73))])
def test_the_basis_is_orthonormal_and_spans_the_splines_on_its_knots(free):
    width, basis = 200, splines.Basis(free, 200, 6)
    curves = basis.curves(np.eye(len(basis.knots), dtype=np.int64), np.ones(len(basis.knots)))
    np.testing.assert_allclose(curves @ curves.T, np.eye(len(curves)), atol=1e-8)
    inner = sorted(basis.knots[2:])
    assert set(free) <= set(inner)
    knots = np.array([0] * 4 + inner + [width + 1] * 4, float)
    design = BSpline.design_matrix(np.arange(1.0, width + 1), knots, 3).toarray().T[1:-1]
    assert len(design) == len(curves)
    np.testing.assert_allclose(basis.coordinates(design) @ curves, design, atol=1e-8)


def test_beats_are_delayed_by_sixteenths_of_a_sample():
    def bump(time):
        return np.exp(-(((time - 20) / 4) ** 2))

    places, time = 16 * 40 + np.array([3, 16 * 30 + 11]), np.arange(80)
    template, first_cluster = bump(time[None, None, :40]), np.zeros(2, np.int64)
    total, weights = np.zeros((1, 80)), np.zeros((2, 1))
    beats.overlap_add(total, template, np.arange(2), first_cluster, weights, places, 0, 80)
    expected = bump(time - 3 / 16) + bump(time - 30 - 11 / 16)
    np.testing.assert_allclose(total[0], expected, atol=2e-4)


def test_a_wave_is_a_sinusoid_under_linear_envelopes():
    envelopes, time = np.random.default_rng(0).normal(size=(2, 31)), np.arange(2950)
    oscillator.add_wave(wave := np.zeros(2950), envelopes, oscillator.hat(99_997, 100), 99_997)
    along, across = (np.interp(time, 100 * np.arange(31), each) for each in envelopes)
    angles = 2 * np.pi * (time * 99_997 % oscillator.TURN) / oscillator.TURN
    np.testing.assert_allclose(wave, along * np.cos(angles) + across * np.sin(angles), atol=1e-11)


@pytest.mark.parametrize("seed", range(4))
def test_the_search_finds_the_best_path_through_the_trellis(seed):
    rng = np.random.default_rng(seed)
    values = rng.uniform(0, 6, 6) * rng.choice([-1, 1], 6)
    found = quantiser.quantise(values, None, True, 0.0)
    np.testing.assert_array_equal(recipes.path(np.sign(found) * ((np.abs(found) + 1) // 2)), found)
    nearest = (np.abs(values) / (2 * HALF_STEP)).astype(int)
    indices = np.maximum(nearest + list(itertools.product(range(-1, 3), repeat=6)), 0)
    states, errors = np.zeros(len(indices), int), 0
    for value, column in zip(np.abs(values), indices.T, strict=True):
        errors += (np.maximum(2 * column - states % 2, 0) * HALF_STEP - value) ** 2
        states = np.array(second_shared.NEXT)[column % 2, states]
    assert np.sum((found * HALF_STEP - values) ** 2) == pytest.approx(errors.min())


@pytest.mark.parametrize("length", [1, 2, 40, 5000])
def test_linear_prediction_inverts_however_bad_the_taps(length):
    values = np.random.default_rng(0).integers(-(2**54), 2**54, length)
    predictor = Predictor(0, np.array([9000, -MOST_TAP, 77, 0]), np.zeros((0, 3), int), 0)
    writer, found = Writer(), np.zeros_like(values)
    (sources := SourceCoder(writer.coder, 1, length)).load(predictor)
    sources.code(values.copy())
    reader = Reader(writer.finish())
    SourceCoder(reader.coder, 1, length).code(found)
    np.testing.assert_array_equal(found, values)
    reader.check()


@pytest.mark.parametrize("odd", [False, True])
def test_every_table_is_a_distribution(odd):
    for shape in range(len(SHAPES)):
        sums = tables.cumulative(shape, odd)
        assert np.diff(sums).min() >= 1
        assert (sums[:, [0, -1]] == [0, 2**24]).all()


def test_every_kind_of_field_comes_back():
    writer, contexts = Writer(), np.arange(12) % 3
    for value in EDGES:
        writer.number(value)
        writer.small(value, "any")
        writer.real(value / 3)
        writer.flag(value > 0, "sign")
    integers.write(writer, np.array(EDGES), contexts)
    reader = Reader(writer.finish())
    for value in EDGES:
        assert reader.number(-(2**60), 2**60) == reader.small("any", -(2**60), 2**60) == value
        assert (reader.real(), reader.flag("sign")) == (value / 3, value > 0)
    assert integers.read(reader, 12, contexts).tolist() == EDGES


def test_the_range_coder_carries_and_ends_on_any_byte():
    rng = np.random.default_rng(0)
    for count in [*range(80), 3000]:
        # Skewed flags leave the interval off its bytes' bounds, and runs of ones then carry far.
        widths = rng.integers(0, 63, count).tolist()
        values = [int(rng.choice([rng.integers(2**w), 2**w - 1, 0])) for w in widths]
        writer = Writer()
        for value, width in zip(values, widths, strict=True):
            writer.flag(width > 9, "wide")
            writer.field(value, width)
        reader, other = Reader(data := writer.finish()), second_shared.Code(data)
        for value, width in zip(values, widths, strict=True):
            assert reader.flag("wide") == other.flag("wide") == (width > 9)
            assert reader.field(width) == other.field(width) == value
        reader.check()


def test_numbers_out_of_range_are_refused():
    for write, read in (Writer.number, Reader.number), (Writer.small, Reader.small):
        context = ["context"] * (write is Writer.small)
        write(writer := Writer(), 9, *context)
        with pytest.raises(ArchiveError, match="outside 0 to 8"):
            read(Reader(writer.finish()), *context, 0, 8)


def through_an_integer_model(values, prior, trellis=False):
    """The bits that the values take, once they have come back."""
    writer, priors = Writer(), np.full(len(values), float(prior))
    sequences.code_series(
        sequences.model_of(writer.coder, "series"), values.copy(), priors, trellis
    )
    reader, found = Reader(data := writer.finish()), np.zeros_like(values)
    sequences.code_series(sequences.model_of(reader.coder, "series"), found, priors, trellis)
    reader.check()
    np.testing.assert_array_equal(found, values)
    return 8 * len(data)


@pytest.mark.parametrize("prior", [2.0**-30, 1, 2.0**60])
def test_an_integer_model_takes_any_value_whatever_it_expects(prior):
    values = np.array([*EDGES, *[0] * 500, *EDGES[::-1]])
    through_an_integer_model(values, prior)
    through_an_integer_model(recipes.path(values), prior, trellis=True)


@pytest.mark.parametrize("scale", [0.2, 3, 500])
def test_integers_take_about_their_entropy(scale):
    values = recipes.laplace(np.random.default_rng(0), scale, 100_000)
    shares = np.unique(values, return_counts=True)[1] / len(values)
    entropy = pytest.approx(-len(values) * shares @ np.log2(shares), rel=0.02)
    integers.write(writer := Writer(), values)
    assert 8 * len(writer.finish()) == entropy
    assert through_an_integer_model(values, scale) == entropy
