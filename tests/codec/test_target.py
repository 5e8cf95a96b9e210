import math
import pickle
from fractions import Fraction

import numpy as np
import pytest

from jaxspline import units
from jaxspline.codec import UnitWarning, compress, decompress
from jaxspline.codec.container.reader import Archive
from jaxspline.codec.target import Amount, Target, allowed_rms, bounds
from jaxspline.errors import InputError
from jaxspline.recording import Channel, Recording

SPELLINGS = {
    "1": ["V", "v", "Volts", "[V]", "mV/1000"],
    "1e-2": ["mV x10"],
    "1e-3": ["mV", "MV", " m V ", "(mV)", "mV/lead", "MILLIVOLTS", "ECG [mV]", "mVpp", "мВ"],
    "1e-4": ["0.1mV", "0,1 mV", "100 uV"],
    "1e-6": ["uV", "µV", "μV", "µV".upper(), "micro-volt", "ÂµV", "Î¼V", "?V", "\ufffdV", "мкВ"],
    "1e-9": ["nV", "nanovolt"],
}


def channel(unit="mV", gain=200.0, **fields):
    return Channel(np.zeros(1), 1.0, "", unit, gain, **fields)


@pytest.mark.parametrize("volts", SPELLINGS)
def test_voltages_are_recognised_however_spelt(volts):
    assert {unit: units.volts(unit) for unit in SPELLINGS[volts]} == dict.fromkeys(
        SPELLINGS[volts], Fraction(volts)
    )


@pytest.mark.parametrize("unit", ["", "mmHg", "NU", "mV/s", "uV^2", "µV²/Hz", "adu/mV", "Vol%"])
def test_other_units_are_no_voltage(unit):
    assert units.volts(unit) is None


def test_no_target_is_the_safe_default():
    assert Target() == Target(prdn=5, safe=True) != Target(prdn=5)
    assert pickle.loads(pickle.dumps(Target(rms="1 uV"))).rms == Amount(1.0, "uV")


@pytest.mark.parametrize(
    ("target", "described", "expected"),
    [
        (Target(), channel(), (math.inf, 10)),
        (Target(), channel("uV", -0.5), (math.inf, 25)),
        (Target(), channel("V", 1e6, storage="float32"), (math.inf, 50)),
        (Target(), channel("mV", 10), (math.inf, 0)),
        (Target(), channel("mmHg"), (math.inf, math.inf)),
        (Target(), channel(metadata={"uncalibrated": True}), (math.inf, math.inf)),
        (Target(prdn=5), channel(), (math.inf, math.inf)),
        (Target(max_error=0.29), channel("", 100), (math.inf, 29)),
        (Target(max_error="290 µV", rms="1e-5V"), channel("MV", 100), (1, 29)),
        (Target(max_error="2mmhg"), channel("mm Hg", 4), (math.inf, 8)),
        (Target(max_error="50uV"), channel("mmHg"), (math.inf, 0)),
        (Target(rms="50uV"), channel(""), (0, math.inf)),
        (Target(rms="50uV"), channel(metadata={"uncalibrated": True}), (0, math.inf)),
        (Target(max_error="1e300V"), channel("nV"), (math.inf, math.inf)),
        (Target(prdn=0, max_error=1), channel(), (0, 0)),
    ],
)
def test_bounds_in_stored_steps(target, described, expected):
    assert bounds(target, described) == expected


def test_the_allowed_rms_is_the_least_of_its_three_bounds():
    described = channel(baseline=10)
    assert allowed_rms(Target(prdn=50), described, 14, 3) == 1.5
    assert allowed_rms(Target(prdn=50, prd=20), described, 14, 3) == 1.0
    assert allowed_rms(Target(prdn=50, prd=20, rms="2.5uV"), described, 14, 3) == 0.5


@pytest.mark.parametrize("text", ["", "uV", "-5uV", "1,5", "5 0uV", "nan", "1e999", "5 mV x10", []])
def test_a_bad_amount_is_named(text):
    with pytest.raises(InputError, match=r"--rms must be a finite number"):
        Target(rms=text, spell="--{}".format)


def test_a_channel_of_another_unit_is_lossless_and_named():
    walk = np.random.default_rng(0).integers(-9, 10, 500).cumsum().astype(float)
    recording = Recording((Channel(walk, 100, "II", "mV", 200), Channel(walk, 100, "ABP", "mmHg")))
    with pytest.warns(UnitWarning, match="not the unit of channel 'ABP'"):
        data = compress(recording, max_error="50uV")
    assert 0 < np.abs(decompress(data).channels[0].samples - walk).max() <= 10
    np.testing.assert_array_equal(decompress(data).channels[1].samples, walk)
    assert Archive(data).header.target == Target(max_error="50 uV")
    with pytest.raises(InputError, match=r"converts to no channel's unit \('mV', 'mmHg'\)"):
        compress(recording, max_error="50uB")
