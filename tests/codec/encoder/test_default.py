"""The default target's rules, checked with SciPy's filters and none of the package's metrics."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import butter, sosfiltfilt

import jaxspline as js
from jaxspline.codec import local_rule
from tests.codec.encoder.signals import ECTOPIC, NORMAL, ecg, lead, used

FS, SECONDS = 250, 40
TIME = np.arange(FS * SECONDS) / FS


def restored(*channels):
    recording = js.decompress(js.compress(js.Recording(channels)))
    return [channel.samples[:] for channel in recording.channels]


def rms(values):
    return np.sqrt(np.mean(values**2, axis=-1))


def spoilt(clean, kind, size, share, rng):
    """The signal with an artefact, and which samples that leaves clean."""
    start = rng.uniform(0, SECONDS * (1 - share))
    inside = (start <= TIME) & (start + share * SECONDS > TIME)
    everywhere = np.ones(len(TIME), bool)
    return {
        "drift": (clean + size * (TIME / SECONDS) ** 2, everywhere),
        "wander": (clean + size / 10 * np.sin(2 * np.pi * 0.3 * TIME), everywhere),
        "hum": (clean + size / 10 * np.sin(2 * np.pi * rng.choice([50, 60]) * TIME), everywhere),
        "rail": (np.where(inside, size, clean), ~inside),
        "burst": (clean + inside * rng.normal(0, size, len(TIME)), ~inside),
    }[kind]


@settings(max_examples=40)
@given(
    seed=st.integers(0, 2**32),
    kind=st.sampled_from(["drift", "wander", "hum", "rail", "burst"]),
    size=st.floats(300, 20_000),
    share=st.floats(0.05, 0.8),
    unit=st.sampled_from(["", "mV", "mmHg"]),
    storage=st.sampled_from(["integer", "float32", "float64"]),
)
def test_every_rule_holds_beside_any_artefact(seed, kind, size, share, unit, storage):
    clean = ecg(SECONDS, FS, (NORMAL, NORMAL, ECTOPIC), seed=seed)[0]
    signal, good = spoilt(clean, kind, size, share, np.random.default_rng(seed))
    samples = np.rint(signal) if storage == "integer" else signal.astype(storage).astype(float)
    channel = js.Channel(samples, FS, unit=unit, gain=200.0, storage=storage)
    (found,) = restored(channel)
    used(channel, found, "prdn", 5)
    errors = found - samples
    band = sosfiltfilt(butter(4, [0.5, 40], "bandpass", fs=FS, output="sos"), clean)
    assert rms(errors[good]) < 0.12 * clean[good].std()
    for start in range(0, len(TIME) - 5 * FS + 1, FS // 2):
        if good[max(start - FS, 0) : start + 6 * FS].all():
            assert rms(errors[start : start + 5 * FS]) < 0.15 * rms(band[start : start + 5 * FS])
    if unit == "mV":
        assert np.abs(errors).max() / 200 <= 0.05
    else:
        far = np.convolve(~good, np.ones(2 * FS + 1), "same") == 0
        assert np.abs(errors[far]).max() < 0.1 * np.ptp(clean)


@pytest.mark.parametrize(("unit", "gain"), [("V", 2e5), ("µV", 0.2), ("millivolts", 200.0)])
def test_a_voltage_is_within_50_microvolts_however_it_is_spelt(unit, gain):
    samples = np.rint(8 * ecg(20, noise=3)[0])
    (found,) = restored(js.Channel(samples, 360, unit=unit, gain=gain))
    assert np.abs(found - samples).max() == 10


def test_a_small_lead_keeps_its_beats():
    samples = np.rint(ecg(SECONDS, FS)[0] + 40_000 * (TIME > 30))
    (found,) = restored(js.Channel(samples, FS, unit="uV", gain=10.0))  # beats of 30 µV
    assert rms((found - samples)[TIME < 29]) < 0.15 * samples[TIME < 29].std()


def test_a_missing_p_wave_is_not_drawn_back_in_under_wander():
    clean, peaks = ecg(120)
    time = np.arange(len(clean)) / 360
    wave = 25 * np.exp(-(((time - peaks[70] / 360 + 0.17) / 0.025) ** 2) / 2)
    wander = 200 * np.sin(2 * np.pi * 0.25 * time)
    with_it, without = (
        restored(lead(each + wander, unit="mV"))[0] for each in (clean, clean - wave)
    )
    assert (with_it - without) @ wave > 0.5 * wave @ wave


@pytest.mark.parametrize(
    ("name", "codes"),
    [
        ("", np.random.default_rng(0).choice([0, 1, 2, 3, 5, 900], len(TIME))),
        ("", np.random.default_rng(0).integers(0, 2**24, len(TIME) // 50).repeat(50)),
        ("Status", np.random.default_rng(0).integers(0, 2**16, len(TIME))),
    ],
    ids=["few", "held", "named"],
)
def test_codes_are_lossless_beside_a_lossy_lead(name, codes):
    signal = lead(ecg(SECONDS, FS)[0], FS)
    lossy, exact = restored(signal, js.Channel(codes * 1.0, FS, name))
    np.testing.assert_array_equal(exact, codes)
    assert (lossy != signal.samples).any()


def test_a_few_samples_on_a_rail_cost_the_rest_nothing():
    # A rail loosens a PRDN, and so changes the model. It leaves an RMS target as it is.
    extra = []  # so small an archive varies by tens of bytes with the noise
    for seed in range(7):
        clean = lead(ecg(SECONDS, FS, seed=seed)[0], FS, unit="mV")
        railed = replace(clean, samples=clean.samples.copy())
        railed.samples[500:520] = railed.samples[900] = -32768
        sizes = [len(js.compress(js.Recording((c,)), rms=0.01)) for c in (railed, clean)]
        extra.append(sizes[0] - sizes[1])
    assert np.median(extra) < 30


def test_the_level_is_the_rms_in_the_band_and_ignores_all_outside_it():
    tone = 100 * np.sin(2 * np.pi * 10 * TIME)
    outside = (
        5000 * TIME + 1000 * np.sin(2 * np.pi * 0.2 * TIME) + 1000 * np.sin(2 * np.pi * 50 * TIME)
    )
    for signal in tone, tone + outside, tone + 30_000 * (abs(TIME - 20.5) < 0.2):
        levels = local_rule.levels(js.Channel(signal, FS), 0, len(TIME)).values
        np.testing.assert_allclose(np.delete(levels, 20)[3:-3], rms(tone), rtol=0.03)


def test_prdn_warns_of_lost_beats_but_not_of_a_slow_signal_that_has_none():
    slow = 4000 * np.sin(2 * np.pi * 0.2 * TIME)
    js.compress(slow, FS, prdn=5)
    js.compress(np.rint(slow + np.random.default_rng(0).normal(0, 2, len(TIME))), FS, prdn=5)
    with pytest.warns(js.SignalLossWarning):
        js.compress(slow + ecg(SECONDS, FS)[0], FS, prdn=5)


def test_levels_do_not_depend_on_where_a_reading_starts():
    channel = lead(ecg(SECONDS, FS)[0], FS)
    part = local_rule.levels(channel, 15 * FS, 25 * FS).values
    np.testing.assert_allclose(
        part, local_rule.levels(channel, 0, len(TIME)).values[15:25], rtol=1e-6
    )


@pytest.mark.parametrize("name", ["holter.edf", "rail.edf"])
def test_real_artefacts_cost_no_beat(data, name):
    original = js.read(data / "faults" / name)
    found = js.decompress(js.compress(original))
    microvolts = {"uV": 1, "mV": 1000}[original.units[0]]
    assert np.abs(found.signal - original.signal).max() * microvolts <= 50 + 1e-9
    clean = slice(len(original.signal) // 2, None)
    assert (
        rms((found.signal - original.signal)[clean].T) < 0.12 * original.signal[clean].std(axis=0)
    ).all()
