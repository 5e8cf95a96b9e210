from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxspline.codec.bitstream import layout
from jaxspline.codec.encoder import groups
from jaxspline.recording import Channel
from tests.codec.encoder.signals import (
    ECTOPIC,
    NORMAL,
    PACED,
    checked,
    coded,
    ecg,
    lead,
    restore,
    used,
)

RNG = np.random.default_rng(0)
TIME = np.arange(7200) / 360
ECG = ecg(20)[0]
RICH = {
    "sinus": ECG,
    "ectopic": ecg(20, kinds=(NORMAL, NORMAL, ECTOPIC))[0],
    "paced": ecg(20, kinds=(PACED,))[0],
    "flutter": 150 * np.sin(30 * TIME + 4 * np.sin(TIME)) + RNG.normal(0, 3, 7200),
    "hum": ECG + 40 * np.sin(2 * np.pi * 50 * TIME),
    "noise": RNG.normal(0, 80, 7200),
    "clipped": ECG.clip(-40, 120),
    "flat then beats": np.concatenate([np.zeros(3600), ECG]),
    "gaps": np.where((RNG.random(7200) < 0.2) | (abs(TIME - 9) < 2), np.nan, ECG),
    "random walk": RNG.normal(0, 5, 7200).cumsum(),
    "one second": ECG[:360],
}
POOR = {
    "flat": np.full(999, 7.0),
    "missing": np.full(999, np.nan),
    "lone sample": np.where(np.arange(999) == 500, 3.0, np.nan),
    "spike": 900.0 * (np.arange(7200) == 5000),
    "burst": np.concatenate([np.zeros(14_000), ECG[:900]]),
    "square": 300 * np.sign(np.sin(7 * TIME)),
    "sine": 900 * np.sin(63 * TIME),
    "periodic": np.tile(ECG[:300], 20),
    **{f"{count} samples": ECG[170 : 170 + count] for count in (0, 1, 2, 3, 9, 33)},
}


@pytest.mark.parametrize("name", RICH)
@pytest.mark.parametrize(("measure", "value"), [("prdn", 5), ("prd", 2), ("rms", 0.02)])
def test_an_rms_target_is_met_and_used(name, measure, value):
    assert checked([lead(RICH[name])], measure, value)[0] >= 0.98


@pytest.mark.parametrize("name", RICH)
def test_a_bound_on_each_sample_is_met_and_used(name):
    assert checked([lead(RICH[name])], "max_error", 0.015) == [1.0]
    assert checked([lead(RICH[name])], "max_error", 0) == [0.0]


@pytest.mark.parametrize("name", POOR)
def test_signals_with_little_in_them_meet_every_target(name):
    for target in ("prdn", 5), ("prd", 0.1), ("max_error", 0.02), ("max_error", 0):
        checked([lead(POOR[name])], *target)


@pytest.mark.parametrize("fs", [50, 127.5, 1000, 8000])
def test_rates(fs):
    channels = [lead(ecg(6, fs)[0], fs)]
    assert checked(channels, "prdn", 5)[0] >= 0.98
    checked(channels, "max_error", 0)


@pytest.mark.parametrize("fs", [1e-9, 1, 1e12])
def test_rates_that_no_heart_has(fs):
    assert checked([lead(ECG[:2000], fs)], "prdn", 5)[0] >= 0.95


@pytest.mark.parametrize("value", [0, 1e-300, 0.3, 0.6, 1, 30, 1e300])
def test_targets_from_nothing_to_everything(value):
    assert checked([lead(ECG)], "prdn", value)[0] >= (0.98 if 0.5 < value < 100 else 0)


@pytest.mark.parametrize(
    ("storage", "scale"),
    [
        ("float32", 1 / 201),
        ("float32", 1e35),
        ("float64", 1e-200),
        ("float64", 1e305),
        ("float64", 1e-320),
    ],
)
def test_floats_of_any_size(storage, scale):
    channels = [Channel((ECG[:2000] * scale).astype(storage).astype(float), 360, storage=storage)]
    for target in ("prdn", 5), ("prd", 1e-5), ("max_error", 3 * scale), ("max_error", 0):
        checked(channels, *target)


def test_a_bound_on_floats_is_used():
    assert checked([Channel(ECG / 201, 360, storage="float64")], "max_error", 0.01)[0] >= 0.98


@pytest.mark.parametrize("storage", ["integer", "float32"])
def test_a_reconstruction_stays_within_tight_limits(storage):
    samples = np.rint(ECG).clip(-30, 100)
    channel = Channel(samples, 360, storage=storage, limits=(-30.1, 100.1))
    checked([channel], "prdn", 20)
    checked([channel], "max_error", 9)


def test_a_noisy_second_in_a_clean_record_keeps_the_window_rule():
    signal = ecg(120, noise=0.3)[0]
    signal[20_000:21_000] += RNG.normal(0, 25, 1000)
    assert checked([lead(signal)], "prdn", 9)[0] >= 0.98


def test_windows_across_blocks_and_the_budget_across_groups(monkeypatch):
    monkeypatch.setattr(layout, "MOST_VALUES", 9000)
    monkeypatch.setattr(groups, "_MOST_BLOCK_VALUES", 3000)
    noise = RNG.normal(0, 40, 9000) * (np.arange(9000) % 1500 < 200) + RNG.normal(0, 3, 9000)
    channels = [lead(np.concatenate([np.zeros(3000), noise, ECG, np.zeros(3000)]))] * 2
    found = coded(channels, prdn=9)
    assert [len(group.blocks) for group in found] == [2, 3, 3, 2, 3, 1, 2]  # the padding is apart
    assert min(checked(channels, "prdn", 9)) >= 0.9


@pytest.mark.parametrize("name", ["sinus", "noise", "gaps"])
def test_targets_combine(name):
    channels = [lead(RICH[name])]
    (restored,) = restore(coded(channels, prdn=9, rms=0.02, max_error=0.05), channels)
    rules = ("prdn", 9), ("rms", 0.02), ("max_error", 0.05)
    assert max(used(channels[0], restored, *rule) for rule in rules) >= 0.85


def test_channels_of_all_sorts_together():
    many = [lead(np.roll(ECG[:1500], shift)) for shift in range(17)]
    others = [
        lead(ECG[::4], 90),
        lead(POOR["missing"]),
        Channel(ECG[:1500], 360, storage="float64"),
    ]
    channels = [*many[:3], *others, lead(np.zeros(1500)), replace(many[0], gain=-3.0), *many[3:]]
    checked(channels, "prdn", 4)
    checked(channels, "max_error", 0)


@settings(max_examples=40)
@given(
    values=st.lists(
        st.floats(allow_infinity=False, allow_nan=False) | st.just(np.nan), max_size=40
    ),
    repeats=st.sampled_from([1, 30]),
)
def test_any_floats_come_back_exactly(values, repeats):
    channel = Channel(np.array(values * repeats, float), 100, storage="float64")
    assert checked([channel], "max_error", 0) == [0.0]


@settings(max_examples=60)
@given(
    seed=st.integers(0, 2**32),
    length=st.integers(1, 1500),
    fs=st.sampled_from([7, 50, 100.5, 360]),
    power=st.integers(0, 50),
    measure=st.sampled_from(["prdn", "prd", "max_error"]),
    value=st.floats(0, 60),
)
def test_wild_integers_meet_any_target(seed, length, fs, power, measure, value):
    rng = np.random.default_rng(seed)
    samples = np.rint(rng.standard_cauchy((2, length)).clip(-50, 50).cumsum(axis=1) * 1.7**power)
    samples[rng.random(samples.shape) < rng.choice([0, 0.1, 0.95])] = np.nan
    checked([Channel(row, fs) for row in samples], measure, value)
