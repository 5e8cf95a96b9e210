"""What the default keeps exactly: channels that are no waveforms, padding, flat runs and gaps."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy.interpolate import PchipInterpolator

import jaxspline as js
from jaxspline.codec import metrics
from jaxspline.codec.target import Target
from jaxspline.codec.waveform import WaveformTest
from tests.codec.encoder.signals import ecg, lead

SECONDS = 90


def restored(*channels):
    recording = js.decompress(js.compress(js.Recording(channels)))
    return [channel.samples[:] for channel in recording.channels]


def beside_the_beats(kind, fs, rng):
    """A channel that a recorder or an analysis puts beside an ECG."""
    time = np.arange(round(SECONDS * fs)) / fs
    count = 3 * SECONDS
    intervals = 800 + 60 * np.sin(np.arange(count) / rng.uniform(1, 9)) + rng.normal(0, 30, count)
    beats = np.cumsum(intervals) / 1000 - 1
    latest = np.searchsorted(beats, time)
    on_a_beat = np.diff(latest, prepend=0) > 0
    return {
        "one at each beat": np.where(on_a_beat, intervals[latest], 0),
        "missing between beats": np.where(on_a_beat, intervals[latest], np.nan),
        "held": intervals[latest],
        "listed": np.append(intervals[:SECONDS], np.full(len(time), np.nan))[: len(time)],
        "linear rate": np.interp(time, beats, 60_000 / intervals) * 100,
        "smooth rate": PchipInterpolator(beats, 60_000 / intervals)(time) * 100,
        "trend": 3700 + np.cumsum(rng.normal(0, 3, len(time))),
        "counts": rng.poisson(900, len(time)),
        "counter": np.arange(len(time)) * rng.integers(1, 4) % 1024,
        "events": 50
        + (rng.random(len(time)) < rng.uniform(0.001, 0.3)) * rng.uniform(0, 900, len(time)),
    }[kind].astype(float)


KINDS = [
    "one at each beat", "missing between beats", "held", "listed", "linear rate", "smooth rate",
    "trend", "counts", "counter", "events",
]  # fmt: skip
ADDED = st.tuples(
    st.sampled_from(KINDS),
    st.sampled_from([1.0, 4.0, 25.0, 125.0, 360.0]),
    st.sampled_from(["", "ECG", "II", "Pleth", "aux 2"]),
    st.sampled_from(["", "ms", "bpm", "%", "a.u."]),
    st.booleans(),
)


@settings(max_examples=40)
@given(
    added=st.lists(ADDED, min_size=1, max_size=5), seed=st.integers(0, 2**32), named=st.booleans()
)
def test_lists_beside_a_real_ecg_come_back_exactly(data, added, seed, named):
    rng, real = np.random.default_rng(seed), js.read(data / "mitdb/101").channels[0]
    real = replace(real, samples=real.samples[: 360 * SECONDS])
    channels = [real if named else replace(real, name="", unit="")]
    for kind, fs, name, unit, whole in added:
        values = beside_the_beats(kind, fs, rng)
        storage = "integer" if whole else "float64"
        channels.append(
            js.Channel(np.rint(values) if whole else values, fs, name, unit, storage=storage)
        )
    lossy, *others = restored(*channels)
    assert (lossy != real.samples).any()
    for found, channel in zip(others, channels[1:], strict=True):
        assert_array_equal(found, channel.samples)


def qualifies(channel, step=None):
    test, length = WaveformTest(channel), len(channel.samples)
    for start in range(0, length, step or length):
        test.add(channel.samples[start : start + (step or length)])
    return test.passed


@pytest.mark.parametrize("unit", ["ms", "[s]", "BPM", "1/min", "beats per minute", "min^-1", "Hz"])
def test_a_unit_of_time_or_rate_overrules_the_values(unit):
    signal = lead(ecg(20)[0])
    assert qualifies(signal) and qualifies(replace(signal, unit="ml/min"))
    assert not qualifies(replace(signal, unit=unit))


def test_real_waveforms_qualify_without_name_or_unit(data):
    records = [*sorted(data.glob("twelve-lead/ptbxl/**/*.hea")), *data.glob("holter/*.hea")]
    channels = [c for path in [*records, data / "wfdb/a103l"] for c in js.read(path).channels]
    assert len(channels) > 1200
    assert all(qualifies(replace(c, name="", unit=""), step=7001) for c in channels)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("fs", [20.0, 25.0, 125.0, 360.0])
def test_no_list_qualifies_by_its_values_alone(kind, fs):
    for seed in range(30):
        values = beside_the_beats(kind, fs, np.random.default_rng(seed))
        assert not qualifies(js.Channel(values, fs, storage="float64")), seed


def test_bursts_of_noise_do_not_disqualify_an_ecg_without_a_unit():
    signal = ecg(120)[0]
    noisy = np.arange(len(signal)) % 7200 < 1080
    signal = signal + noisy * np.random.default_rng(0).normal(0, 9 * signal.std(), len(signal))
    assert qualifies(js.Channel(signal, 360, storage="float64"))


def test_a_recorders_intervals_and_a_monitors_numbers_are_exact(data):
    original = js.read(data / "faults/faros-rr.edf")
    found = dict(zip(original.names, restored(*original.channels), strict=True))
    intervals = original.channels[original.names.index("HRV")]
    assert_array_equal(found["HRV"], intervals.samples[:])
    values = replace(intervals, samples=found["HRV"]).physical()
    values = values[values > 1]
    assert (len(values), round(np.sqrt(np.mean(np.diff(values) ** 2)), 1)) == (278, 31.2)
    numerics = js.read(next(data.glob("faults/numerics/*.hea")))
    assert_array_equal(js.decompress(js.compress(numerics)).signal, numerics.signal)
    changed = replace(intervals, samples=found["HRV"] + (np.arange(len(found["HRV"])) == 9))
    assert "codes" in metrics.channel_errors(intervals, changed, Target()).broken


def test_real_padding_stays_zero_and_costs_little(data):
    padded = js.read(data / "faults/code15-padded.hdf5", fs=400)
    archive = js.compress(padded)
    found = js.decompress(archive).signal
    assert not found[:581].any() and not found[-581:].any()
    unpadded = js.compress(padded.signal[581:-581].astype("f4"), 400)
    assert len(archive) < len(unpadded) + 25 * len(padded.channels)


@pytest.mark.parametrize("storage", ["integer", "float32"])
@pytest.mark.parametrize(
    ("place", "count", "value"),
    [
        (0, 2, 0),
        (None, 40, 0),
        (0, 20_000, 0),
        (None, 9000, np.nan),
        (5000, 180, 77),
        (5000, 30_000, -9),
    ],
)
def test_flat_runs_are_exact_and_leave_the_rest_its_error_and_size(storage, place, count, value):
    extra = []  # so small an archive varies by tens of bytes with the noise
    for seed in range(5):
        signal = ecg(40, seed=seed)[0] + 300
        signal = np.rint(signal) if storage == "integer" else signal.astype(storage).astype(float)
        place = len(signal) if place is None else place
        both = signal, np.insert(signal, place, np.full(count, value))
        plain, padded = (
            js.compress(js.Recording((js.Channel(s, 360, storage=storage),))) for s in both
        )
        found = js.decompress(padded).signal[:, 0]
        assert_array_equal(found[place : place + count], value)
        errors = np.delete(found - both[1], np.s_[place : place + count])
        assert np.sqrt(np.mean(errors**2)) <= 0.05 * signal.std()
        extra.append(len(padded) - 1.1 * len(plain))
    assert np.median(extra) < (40 if count < 30_000 else 200)  # for a second model


def test_a_flat_run_across_two_blocks_and_more_runs_than_a_block_can_list():
    signal = np.rint(ecg(400)[0])
    signal[48_140:48_340] = 11  # the first block ends at 48,240
    (found,) = restored(js.Channel(signal, 360))
    assert_array_equal(found[48_140:48_340], 11)
    assert (found != signal).any()
    short = signal[:7200].reshape(-1, 240).copy()
    short[:, :180] = short[:, :1]
    signal = np.append(np.tile(short.ravel(), 2), signal[:3600])
    (found,) = restored(js.Channel(signal, 360, unit="mV", gain=200.0))
    assert_array_equal(found[:14_400].reshape(-1, 240)[:, :180], np.tile(short[:, :180], (2, 1)))


def test_a_file_without_a_unit_gets_a_warning_and_then_its_bound(data):
    path = data / "faults/paced-no-unit.mat"
    with pytest.warns(js.UnitWarning, match="no bound of 50 µV applies to channels 0, 1"):
        js.compress(js.read(path, fs=500))
    recording = js.read(path, fs=500, unit="uV")
    assert np.abs(js.decompress(js.compress(recording)).signal - recording.signal).max() <= 50
