"""Two signals in the layouts that recording software, spreadsheets and scripts write."""

import datetime as dt

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxspline import formats
from jaxspline.errors import InputError

LENGTH = 300
A = np.round(0.8 * np.sin(np.arange(LENGTH) / 9) + 0.013, 3)
B = np.round(0.4 * np.cos(np.arange(LENGTH) / 7), 3)


def rows(pattern, comma=False):
    """A line for each sample. `t` is in seconds and `at` is a time of day, both at 250 Hz."""
    start, lines = dt.datetime(2021, 3, 14, 10), []
    for k, (a, b) in enumerate(zip(A, B, strict=True)):
        at = start + dt.timedelta(milliseconds=4 * k)
        derived = {"ms": 4 * k, "milli": 4 * k % 1000, "min": k / 15000, "days": k / 21_600_000}
        derived |= {"unix": 1_615_716_000_000 + 4 * k, "serial": 44269.5 + derived["days"]}
        lines.append(pattern.format(k=k, nibble=k % 16, t=k / 250, at=at, a=a, b=b, **derived))
    text = "\n".join([*lines, ""])
    return text.replace(".", ",") if comma else text


PAIRS = rows("{a},{b}")
NAMED, UNNAMED, NO_UNITS = ["ECG", "Resp"], ["", ""], ["", ""]
EXPORTS = {
    "AcqKnowledge": (
        "roe.acq\n4 msec/sample\n2 channels\nECG\nmV\nResp\nVolts\nmin\tCH1\tCH2\t\n\t300\t300\t\n"
        + rows("{min:.6g}\t{a}\t{b}\t"),
        NAMED,
        ["mV", "Volts"],
    ),
    "AcqKnowledge without times": (
        "roe.acq\n4 msec/sample\n2 channels\nECG\nmV\nResp\nV\nCH1,CH2,\n300,300,\n" + PAIRS,
        NAMED,
        ["mV", "V"],
    ),
    "AcqKnowledge in milliseconds": (
        "4 msec/sample\n2 channels\nECG\nmV\nResp\nV\nmilliSec,CH1,CH2,\n"
        + ",300 samples,300 samples,\n"
        + rows("{ms},{a},{b},"),
        NAMED,
        ["mV", "V"],
    ),
    "AcqKnowledge saved by a spreadsheet": (
        '"4 msec/sample",\n"2 channels",\n"ECG",\n"mV",\n"Resp",\n"V",\nCH1,CH2\n300.0,300.0\n'
        + PAIRS,
        NAMED,
        ["mV", "V"],
    ),
    "a unit in two words": ("time_mSec,ECG,Resp\n" + rows("{ms},{a},{b}"), NAMED, NO_UNITS),
    "LabChart": (
        "Interval=\t0.004 s\nChannelTitle=\tECG\tResp\nUnitName=\tmV\tV\nRange=\t2.0 mV\t10.0 V\n"
        + rows("{t:g}\t{a}\t{b}"),
        NAMED,
        ["mV", "V"],
    ),
    "LabVIEW": (
        "LabVIEW Measurement\t\nSamples\t300\t300\t\nY_Unit_Label\tVolts\tVolts\t\n"
        "***End_of_Header***\t\t\nX_Value\tECG\tResp\n" + rows("{t:.6f}\t{a}\t{b}"),
        NAMED,
        ["Volts", "Volts"],
    ),
    "OpenSignals": (
        '# {"x": {"column": ["nSeq", "ECG", "Resp"], "sampling rate": 250}}\n# EndOfHeader\n'
        + rows("{nibble}\t{a}\t{b}\t"),
        NAMED,
        NO_UNITS,
    ),
    "OpenBCI without names": (
        "%Sample Rate = 250.0 Hz\n%First Column = SampleIndex\n" + rows("{k}, {a}, {b}, {unix}"),
        UNNAMED,
        NO_UNITS,
    ),
    "Empatica": ("1615716000.0, 1615716000.0\n250.0, 250.0\n" + PAIRS, UNNAMED, NO_UNITS),
    "rdsamp with an interval": (
        "'sample interval','ECG','Resp'\n'0.004 sec','mV','mV'\n" + rows("{k},{a},{b}"),
        NAMED,
        ["mV", "mV"],
    ),
    "pandas durations": (
        ",ECG,Resp\n" + rows("0 days 00:{at:%M:%S.%f},{a},{b}"),
        NAMED,
        NO_UNITS,
    ),
    "pandas numbered columns": ("# fs=250\n0,1\n" + rows("{a:.3f},{b:.3f}"), ["0", "1"], NO_UNITS),
    "Unix milliseconds": ("timestamp,ECG,Resp\n" + rows("{unix},{a},{b}"), NAMED, NO_UNITS),
    "spreadsheet days": ("time,ECG,Resp\n" + rows("{serial:.11f},{a},{b}"), NAMED, NO_UNITS),
    "a colon before milliseconds": (
        "Time,ECG,Resp\n" + rows("{at:%H:%M:%S}:{milli:03},{a},{b}"),
        NAMED,
        NO_UNITS,
    ),
    "date and time apart": (
        "Datum;Uhrzeit;ECG;Resp\n" + rows("{at:%Y-%m-%d;%H:%M:%S.%f};{a};{b}", comma=True),
        NAMED,
        NO_UNITS,
    ),
    "keys above their values": ("Patient,Sample rate\nJane Roe,250\n" + PAIRS, UNNAMED, NO_UNITS),
    "a rate in the title": ("Resting ECG, 250 Hz\n\nECG,Resp\n" + PAIRS, NAMED, NO_UNITS),
    "a prefixed key": ("ecg_sampling_rate=250\nECG,Resp\n" + PAIRS, NAMED, NO_UNITS),
    "unknown names under a field": ("fs,250\nfoo,bar\n" + PAIRS, ["foo", "bar"], NO_UNITS),
    "a count of columns": ("fs: 250\nColumns: 2\n" + PAIRS, UNNAMED, NO_UNITS),
}


@pytest.mark.parametrize("export", EXPORTS)
def test_exports(text, export):
    content, names, units = EXPORTS[export]
    recording = text(content)
    assert (recording.fs, recording.names, recording.units) == (250, names, units)
    assert_array_equal(recording.signal.T, [A, B])


@pytest.mark.parametrize(
    ("preamble", "name", "unit"),
    [
        ("Имя,Иван\nЧастота,512 герц\n\nОтведение,I\nЕдиница,мкВ\n", "I", "мкВ"),
        ("姓名,张三\n采样率,512赫兹\n\n导联,导联I\n单位,µV\n", "导联I", "µV"),
        ("Nimi,Matti\nNäytetaajuus,512 hertz\n\nYksikkö,µV\n", "", "µV"),
    ],
)
def test_watches_in_other_languages(text, preamble, name, unit):
    recording = text(f"{preamble}\n" + rows("{a}", comma=True))
    assert (recording.fs, recording.names, recording.units) == (512, [name], [unit])
    assert_array_equal(recording.signal[:, 0], A)


@pytest.mark.parametrize(
    ("last", "pattern"),
    [
        ("Physician,Dr Jane Roe", "{a},{b}"),
        ("Versicherte;Jane Roe", "{a};{b}"),
        ("Kunde;Roe\n", "{a};{b}"),
        ("Recorded for: Roe, Jane", "{a},{b}"),
        ("Insurance,1234567", "{a},{b}"),
        ("Jane Roe", "{a}"),
        ("ECG of Jane Roe, 1970-01-01", "{a}"),
    ],
)
def test_fields_under_unknown_keys_do_not_become_names(text, last, pattern):
    recording = text(f"Sample Rate: 250\n{last}\n" + rows(pattern))
    assert set(recording.names + recording.units) == {""}
    assert "Roe" not in str(recording.metadata)
    assert_array_equal(recording.signal[:, 0], A)


@pytest.mark.parametrize(
    ("line", "comma", "fs"),
    [
        ("Sampling rate: 1,000 Hz", False, 1000),
        ("Sampling rate: 10,000 Hz", False, 10_000),
        ("Abtastrate: 1.000 Hz", True, 1000),
        ("Abtastrate: 62,500 Hz", True, 62.5),
        ("Sampling rate: 1.024 kHz", False, 1024),
        ("Sample interval: 0.00277778 s", False, 360),
        ("Sample interval: 3 ms", False, pytest.approx(1000 / 3)),
    ],
)
def test_grouped_and_rounded_rates(text, line, comma, fs):
    assert text(f"{line}\n" + rows("{a}", comma)).fs == fs


def test_a_mere_mention_of_hertz_yields_to_times_and_filters_do_not_count(text):
    assert text("Tone at 440 Hz\ntime,ECG\n" + rows("{t},{a}")).fs == 250
    for line in ("Low pass 150 Hz", "EMG (5 - 250 Hz)", "25 mm/s 150 Hz", "AC 50 Hz", "FS1"):
        with pytest.raises(InputError, match="no time column or sample rate"):
            text(f"{line}\nECG\n" + rows("{a}"))


def test_times_of_few_significant_digits(text):
    assert (
        text("t (s),x\n" + "".join(f"{99 + k / 125:.5g},{a}\n" for k, a in enumerate(A))).fs == 125
    )


@pytest.mark.parametrize(
    ("spelling", "start"),
    [
        ("{at:%d/%m/%Y}", "2021-03-14T10:00:00"),
        ("{at:%m/%d/%Y}", "2021-03-14T10:00:00"),
        ("14-Mar-2021", "2021-03-14T10:00:00"),
        ("14 March 2021", "2021-03-14T10:00:00"),
        ("01/02/2021", "10:00:00"),
        ("14/03/21", "10:00:00"),
        ("14-Okt-2021", "10:00:00"),
    ],
)
def test_a_start_date_is_kept_where_its_order_is_clear(text, spelling, start):
    assert text("Time,x\n" + rows(spelling + " {at:%H:%M:%S.%f},{a}")).metadata["start"] == start


@pytest.mark.parametrize(("export", "hour"), [("Unix milliseconds", 10), ("spreadsheet days", 12)])
def test_times_that_count_from_an_epoch_give_the_start(text, export, hour):
    assert text(EXPORTS[export][0]).metadata == {"start": f"2021-03-14T{hour}:00:00"}


def test_signals_with_times_of_their_own(text):
    lines = (f"{k / 250},{A[k]}," + (f"{k / 25},{B[k]}" if k < 30 else ",") for k in range(LENGTH))
    content = "X [s],ECG,X [s],Resp\n" + "\n".join(lines)
    fast, slow = text(content).channels
    assert (fast.name, fast.fs, slow.name, slow.fs) == ("ECG", 250, "Resp", 25)
    assert_array_equal(fast.physical(), A)
    assert_array_equal(slow.physical(), B[:30])
    assert text(content, columns=("Resp",)).fs == 25
    with pytest.raises(InputError, match=r"different rates.*`columns` and `fs`"):
        text(content.replace(",0.4,", ",0.43,"))


@pytest.mark.parametrize(
    ("encoding", "time", "name"),
    [
        ("cp932", "時間", "心電図"),
        ("gbk", "时间", "心电"),
        ("big5", "時間", "心電圖"),
        ("cp949", "시간", "심전도"),
        ("cp1251", "Время", "ЭКГ"),
    ],
)
def test_code_pages_are_told_by_their_words(text, encoding, time, name):
    recording = text(f"{time} (s),{name}\n" + rows("{t},{a}"), encoding)
    assert (recording.fs, recording.names) == (250, [name])


def test_a_stray_byte_in_a_comment_is_harmless(text):
    recording = text(b"# \xff\0\n" + ("time,ECG (µV)\n" + rows("{t},{a}")).encode())
    assert recording.units == ["µV"]
    assert_array_equal(recording.signal[:, 0], A)


def test_a_very_long_line_is_no_name(text):
    assert text("fs=10\n" + "a" * 900_000 + "\n" + rows("{a}")).names == [""]


def test_a_printed_list_keeps_both_ends(text):
    assert_array_equal(text(str(A.tolist()), fs=1, transpose=True).signal[:, 0], A)


def test_a_rule_that_closes_a_header_is_no_missing_sample(data, text):
    recording = formats.read(data / "faults/physiozoo.txt")
    assert (recording.signal.shape, recording.signal[0, 0]) == ((2000, 1), 0.060057)
    assert (recording.fs, recording.names, recording.units) == (500, ["Data"], ["mV"])
    assert_array_equal(text("x\n1\n---\n2\n3\n", fs=1).signal[:, 0], [1, np.nan, 2, 3])


def test_channels_that_a_header_describes_in_turn_get_their_names(data, text):
    recording = formats.read(data / "faults/bard-avnrt.txt")
    assert (recording.names[:4], len(recording.names)) == (["I", "III", "V1", "CS 1-2"], 11)
    assert text("Name: Jane Roe\nfs = 9\n1\n2\n3\n").names == [""]


@pytest.mark.parametrize("rows", [3, 3000])
def test_an_integer_that_no_float_holds_is_refused(text, rows):
    with pytest.raises(InputError, match="'9007199254740993' in II is too large to keep exactly"):
        text("II\n" + "1\n" * rows + f"{2**53 + 1}\n2\n", fs=1)
    assert text("II\n" + "1\n" * rows + f"{2**53}\n", fs=1).signal[-1, 0] == 2**53
