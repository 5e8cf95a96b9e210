"""Each part of the coder must save bytes on the kind of signal that it is for."""

from unittest.mock import patch

import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from scipy.signal import resample_poly

import jaxspline as js
from experiments import compression_peers as peers
from jaxspline.codec.bitstream import fields, model
from jaxspline.codec.encoder.lossless import planner
from jaxspline.codec.encoder.model import clustering, hum, learning, template_fit
from tests.codec.encoder.signals import ECTOPIC, NORMAL, PACED, checked, coded, ecg, lead, size

MINUTES = ecg(120)[0]
FIRST, SECOND = np.rint(ecg(10, 500)[0]), np.rint(ecg(10, 500, kinds=(ECTOPIC,))[0])
LIMBS = np.array([FIRST, SECOND, SECOND - FIRST, np.trunc(-(FIRST + SECOND) / 2)])
WITHOUT = {
    "beats": (learning, "LEAST_BEATS", 10**9),
    "components": (template_fit, "MOST_COMPONENTS", 0),
    "clusters": (clustering, "LEAST_BEATS", 10**9),
    "hum": (hum, "MOST_TONES", 0),
    "free knots": (
        learning,
        "free_knots",
        lambda fits: {k: [()] * len(f.series) for k, f in fits.items()},
    ),
}


def lossless_size(rows):
    channels = [js.Channel(row, 500) for row in rows]
    assert not any(checked(channels, "max_error", 0))
    return size(channels, max_error=0)


def model_of(channels, **target):
    (group,) = coded(channels, **target)
    return model.read(fields.Reader(group.model or group.blocks[0].payload), len(channels))


@pytest.mark.parametrize(
    ("part", "signal", "share"),
    [
        ("beats", MINUTES, 0.4),
        ("components", MINUTES, 0.95),
        ("clusters", ecg(120, kinds=(NORMAL, ECTOPIC, PACED))[0], 0.95),
        ("hum", MINUTES + 15 * np.sin(np.arange(len(MINUTES)) * 2 * np.pi * 59.95 / 360), 0.5),
        ("free knots", ecg(10, kinds=(PACED,), noise=0.5)[0], 0.97),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_part_saves_bytes(part, signal, share, monkeypatch):
    whole = size([lead(signal)], prdn=5)
    monkeypatch.setattr(*WITHOUT[part])
    assert whole < share * size([lead(signal)], prdn=5)
    checked([lead(signal)], "prdn", 5)


@pytest.mark.parametrize(("height", "frequency"), [(200, 50.02), (1000, 59.97)])
def test_loud_hum_costs_the_default_little(height, frequency):
    mains = height * np.sin(np.arange(len(MINUTES)) * 2 * np.pi * frequency / 360)
    assert size([lead(MINUTES + mains)]) < 1.5 * size([lead(MINUTES)])


@pytest.mark.parametrize("fs", [250, 500, 1000])
def test_loud_hum_costs_a_resting_ecg_little(fs):
    rows = [ecg(10, fs, kinds=(kind,))[0] * gain for kind in (NORMAL, PACED) for gain in (1, -2, 3)]
    rows += np.random.default_rng(0).normal(0, 1, (len(rows), 10 * fs))
    mains = 100 * np.sin(np.arange(10 * fs) * 2 * np.pi * 50.02 / fs)
    clean, humming = ([lead(row + each, fs, unit="mV") for row in rows] for each in (0, mains))
    assert model_of(humming).lines
    assert size(humming) < 1.5 * size(clean)


def test_false_beats_in_noise_are_dropped():
    assert model_of([lead(MINUTES)], prdn=5).templates
    assert not model_of([lead(np.random.default_rng(0).normal(0, 50, 9000))], prdn=5).templates


def test_the_beats_of_a_noisy_record_at_a_low_rate_are_kept(data, monkeypatch):
    rng = np.random.default_rng(0)
    excerpts = [c.samples[: 270 * 360] - 1024.0 for c in js.read(data / "mitdb" / "207").channels]
    signals = [resample_poly(each, 5, 9) + rng.normal(0, 5, 270 * 200) for each in excerpts]
    leads = [lead(signal, 200, unit="mV") for signal in signals]
    whole = size(leads)
    monkeypatch.setattr(*WITHOUT["beats"])
    assert whole < 0.97 * size(leads)


def test_the_beats_shorten_a_lossless_lead(monkeypatch):
    whole = size([lead(MINUTES)], max_error=0)
    monkeypatch.setattr(*WITHOUT["beats"])
    assert whole < 0.95 * size([lead(MINUTES)], max_error=0)


@pytest.mark.parametrize("target", [("prdn", 5), ("max_error", 0)])
def test_leads_computed_from_others_cost_little(target):
    leads = [lead(row, 500) for row in LIMBS]
    checked(leads, *target)
    assert size(leads, **dict([target])) < 1.25 * size(leads[:2], **dict([target]))


@pytest.mark.parametrize(("factor", "offset"), [(16, 3), (4.88, 0), (2.5, 0), (4.8828125, -7)])
def test_rescaled_integers_cost_little_more_than_the_recorders_own(factor, offset, monkeypatch):
    monkeypatch.setattr(*WITHOUT["beats"])  # a short lead on a lattice does without them
    assert lossless_size(np.rint(LIMBS * factor) + offset) < 1.1 * lossless_size(LIMBS)


@pytest.mark.parametrize(
    ("period", "stride", "skipped"), [(5, 4, 0), (5, 4, 3), (2, 1, 1), (5, 2, 0)]
)
def test_resampled_integers_cost_little_more_than_the_recorders_own(period, stride, skipped):
    places = np.arange(skipped, (LIMBS.shape[1] - 1) * period // stride) * stride / period
    resampled = np.rint(CubicSpline(np.arange(LIMBS.shape[1]), 5 * LIMBS[:3], axis=1)(places))
    assert lossless_size(resampled) < 1.25 * lossless_size(LIMBS[:3])


def test_step_responses_that_recur_are_guessed_exactly():
    responses = [0] * 5, [2, 4, 4, 5, 3, 1, 1], [-6, -1, -9, -4], [1, 7, -8]
    chosen = np.random.default_rng(0).integers(4, size=2000)
    smoothed = np.concatenate([responses[k] for k in chosen]).cumsum() * 1.0
    with patch.object(planner, "_MOST_REPEATING_ERROR", 0):
        without = lossless_size([smoothed])
    assert lossless_size([smoothed]) < 0.8 * without


def test_floats_on_a_grid_cost_little_more_than_their_indices():
    whole = np.rint(ecg(60)[0])
    channels = [js.Channel(whole / 3.7, 500, storage="float64")]
    assert checked(channels, "max_error", 0) == [0.0]
    assert size(channels, max_error=0) < 1.6 * lossless_size([whole])


def test_a_long_gap_costs_next_to_nothing():
    gap = np.concatenate([FIRST[:2500], np.full(400_000, np.nan), FIRST[2500:]])
    assert lossless_size([gap]) < 1.25 * lossless_size([FIRST])


def test_smooth_signals_are_smaller_than_flac():
    time = np.arange(20_000)
    tones = np.rint(9000 * np.sin(0.011 * time**1.1) + 7000 * np.sin(0.3 * time))
    assert lossless_size([tones]) < len(peers.flac_encode(tones, 500))


@pytest.mark.parametrize("record", ["107", "207"])
def test_real_records_beat_the_peers(data, record):
    samples = js.read(data / "mitdb" / record).channels[0].samples[:43_200]
    channels = [js.Channel(samples, 360)]
    assert checked(channels, "prdn", 5)[0] >= 0.98
    assert size(channels, prdn=5) < 0.7 * len(peers.wavelet_encode(samples, 5))
    assert size(channels, max_error=4) < 0.7 * len(peers.sz3_encode(samples, 4))
    assert size(channels, max_error=0) < len(peers.flac_encode(samples, 360))
