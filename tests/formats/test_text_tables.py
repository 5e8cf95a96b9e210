import csv
import json
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxspline import formats
from jaxspline.errors import InputError
from jaxspline.recording import Channel, Recording

NAN = np.nan
VALUES = np.array([[k * 37 % 101 / 8 - 5, k * k % 13 - 6] for k in range(30)])
ROWS = [f"{k / 250:.3f},{a},{b:.0f}" for k, (a, b) in enumerate(VALUES)]
PLAIN = "\n".join(["time (s),I (µV),II (µV)", *ROWS, ""])
GERMAN = PLAIN.replace(",", ";").replace(".", ",")
HEADING, BODY = PLAIN.split("\n", 1)


def timed(times, heading="time (s)"):
    return "".join([f"{heading},ecg\n", *(f"{t},{k * 7 % 5}\n" for k, t in enumerate(times))])


def test_real_exports_read_as_expected(data):
    for name, expected in json.loads((data / "text/expected.json").read_text("utf-8")).items():
        recording = formats.read(data / "text" / name, fs=None if expected["fs"] else 360)
        assert recording.fs == (expected["fs"] or 360)
        assert recording.names == expected["channels"]
        assert set(recording.units) == {expected["unit"] or ""}
        assert len(recording.signal) == expected["samples"]
        assert recording.signal[[0, -1]].tolist() == [expected["first"], expected["last"]]
        assert {channel.storage for channel in recording.channels} == {"integer"}
        assert set(recording.metadata) <= {"start", "notes"}
        assert all("above the table" in note for note in recording.metadata.get("notes", ()))
    with pytest.raises(InputError, match="no time column or sample rate; pass `fs`"):
        formats.read(data / "text/rdsamp_adc.csv")


@pytest.mark.parametrize(
    ("name", "skipped", "separator", "columns"),
    [
        ("board_comments.txt", 4, ",", (1, 2)),
        ("chest_strap.txt", 1, ";", (3,)),
        ("rdsamp_adc.csv", 1, ",", (1, 2)),
        ("rdsamp_physical.csv", 2, ",", (1, 2)),
        ("spreadsheet_de.csv", 3, ";", (1, 2)),
        ("spreadsheet_utf16.txt", 1, "\t", (1, 2)),
        ("watch_de.csv", 10, ";", (0,)),
        ("watch_en.csv", 13, ",", (0,)),
    ],
)
def test_every_value_of_real_exports_is_as_numpy_reads_it(data, name, skipped, separator, columns):
    content = (data / "text" / name).read_text("utf-16" if "utf16" in name else "latin-1")
    lines = (content.replace(",", ".") if "_de" in name else content).splitlines()[skipped:]
    lines = [line for line in lines if line.strip(";")]
    expected = np.loadtxt(lines, delimiter=separator, usecols=columns, ndmin=2)
    assert_array_equal(formats.read(data / "text" / name, fs=360).signal, expected)


LAYOUTS = {
    "semicolons and decimal commas": GERMAN,
    "tabs": PLAIN.replace(",", "\t"),
    "tabs and decimal commas": GERMAN.replace(";", "\t"),
    "bars": PLAIN.replace(",", " | "),
    "aligned": PLAIN.replace(",", "    "),
    "single spaces": PLAIN.replace(",", " "),
    "spaces and decimal commas": GERMAN.replace(";", " "),
    "quoted decimal commas": "".join(f'"{line}"\n' for line in GERMAN.splitlines()).replace(
        ";", '","'
    ),
    "declared separator": "sep=;\n" + GERMAN,
    "windows": PLAIN.replace("\n", "\r\n") + "\x1a",
    "doubled returns": PLAIN.replace("\n", "\r\r\n"),
    "classic mac": PLAIN.replace("\n", "\r"),
    "no last line end": PLAIN.rstrip(),
    "trailing separators": f"{HEADING}\n" + BODY.replace("\n", ",\n"),
    "title and empty rows": "Ruhe-EKG 2;;\n;;\n2020\n" + GERMAN.replace("\n", "\n;;\n"),
    "comments": f"# made by hand\n{HEADING}\n# lead off, 3\n" + BODY.replace("\n", "\n% x\n", 2),
    "commented names": f"# {PLAIN}",
    "row of units": f"time,I,II\ns,µV,µV\n{BODY}",
    "bracketed units": f"t,I,II\n[s],[µV],[µV]\n{BODY}",
    "suffixed units": f"time_s,I_µV,II/µV\n{BODY}",
    "wide brackets": PLAIN.replace("(", "（").replace(")", "）"),
    "broken heading": f'time (s),"I\n(µV)",II (µV)\n{BODY}',
    "typographic minus": PLAIN.replace("-", "−"),
    "footer": PLAIN + "\nTotal,12,13\nEnd of data\n",
    "row numbers": "".join(
        f"{k - 1 if k else ''},{line}\n" for k, line in enumerate(PLAIN.splitlines())
    ),
    "labels": "".join(
        f"{line},{'ok' if k else 'quality'}\n" for k, line in enumerate(PLAIN.splitlines())
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(text, layout):
    recording = text(LAYOUTS[layout])
    assert (recording.fs, recording.names, recording.units) == (250, ["I", "II"], ["µV"] * 2)
    assert_array_equal(recording.signal, VALUES)


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "mac-roman"]
)
def test_encodings(text, encoding):
    recording = text(PLAIN, encoding)
    assert recording.units == ["µV"] * 2
    assert_array_equal(recording.signal, VALUES)


def test_rows_of_unknown_units_or_dashes(text):
    recording = text("a,b,c\nmV,mV,furlongs\n5,1,2\n", fs=1)
    assert (recording.names, recording.units) == (["a", "b", "c"], ["mV", "mV", "furlongs"])
    recording = text("a,b\n-,-\n5,1\n-,-\n", fs=1)
    assert (recording.names, recording.units) == (["a", "b"], ["", ""])
    assert_array_equal(recording.signal, [[5, 1], [NAN, NAN]])


def test_a_guessed_code_page_is_noted_and_can_be_named(text):
    content = PLAIN.replace("II (", "ЭКГ (")
    assert "`encoding`" in text(content, "cp1251").metadata["notes"][0]
    assert text(content, "cp1251", encoding="cp1251").names == ["I", "ЭКГ"]


@pytest.mark.parametrize(
    ("line", "fs"),
    [
        ("Sample Rate,512 hertz", 512),
        ("# Sampling frequency (Hz): 500", 500),
        ('Messrate,"511,992 Hertz"', 511.992),
        ("% fs = 1.5 kHz", 1500),
        ('# {"sampling rate": 1000, "channels": [1]}', 1000),
        ("Fréquence d’échantillonnage;256", 256),
        ("Interval=\t0.002 s", 500),
        ("# notch filter 50 Hz\n# sampled at 200 Hz", 200),
        ("サンプルレート,512 hertz", 512),
    ],
)
def test_rates_in_a_preamble(text, line, fs):
    recording = text(f"{line}\n1.5\n-2.5\n0.25\n")
    assert (recording.fs, recording.names) == (fs, [""])
    assert recording.signal[:, 0].tolist() == [1.5, -2.5, 0.25]


@pytest.mark.parametrize("body", ["1.5\n2.5\n", "1.5,7\n0.5,3\n"])
@pytest.mark.parametrize(
    "last", ["Name,Jane Roe", "Date of Birth,1970-01-01", "# Jane Roe", "Age,53"]
)
def test_personal_fields_are_not_copied(text, last, body):
    recording = text(f"Patient: Jane Roe\nSample Rate,100\n{last}\n{body}")
    assert set(recording.names + recording.units) == {""}
    assert recording.metadata.keys() <= {"notes"}
    assert "Roe" not in str(recording.metadata)
    assert recording.signal[0, 0] == 1.5


@pytest.mark.parametrize("fs", [50, 128, 130, 360, 500, 1000, 1024, 8000, 62.5])
@pytest.mark.parametrize("spelling", ["{:.3f}", "{:.6f}", "{!r}"])
def test_rounded_times_give_the_exact_rate(text, fs, spelling):
    assert text(timed(spelling.format(k / fs) for k in range(int(3 * fs)))).fs == fs


@pytest.mark.parametrize(
    ("heading", "spell"),
    [
        ("t [ms]", lambda t: f"{1000 * t:.0f}"),
        ("timestamp", lambda t: f"{1.7e9 + t:.4f}"),
        ("sensor timestamp [ns]", lambda t: 6 * 10**17 + round(t * 1e9)),
        ("when", lambda t: f"2020-01-01T10:00:{t:06.3f}+01:00"),
        ("when", lambda t: f"01/02/2020 1:00:{t:06.3f} PM"),
        ("when", lambda t: f"23:59:{59 + t:06.3f}" if t < 1 else f"00:00:{t - 1:06.3f}"),
    ],
)
def test_kinds_of_time_column(text, heading, spell):
    recording = text(timed((spell(k / 250) for k in range(600)), heading))
    assert (recording.fs, recording.names) == (250, ["ecg"])


def test_signals_are_not_taken_for_times_or_indices(text):
    rows = "".join(f"{k % 256},{800 + k * 7 % 9},{k * 5 % 7},{k * 3 % 11}\n" for k in range(600))
    assert text(f"counter,RR (ms),Sample,T\n{rows}", fs=1).names == ["RR", "Sample", "T"]
    assert_array_equal(text(BODY).signal, VALUES)
    assert text(PLAIN, columns=("II", "0"), fs=9).names == ["II", "time"]


def test_empty_cells_are_missing_samples(text):
    recording = text("time,a,b,c,mark\n0,1,,,\n0.01,NA,2,,\n,3,nan\n0.03,#N/A,4,,R\n")
    assert recording.fs == 100
    assert_array_equal(recording.signal.T, [[1, NAN, 3, NAN], [NAN, 2, NAN, 4], [NAN] * 4])
    assert_array_equal(text("a,b\n5,2.5\n,\n3,4\n,\n", fs=1).signal, [[5, 2.5], [NAN, NAN], [3, 4]])
    assert_array_equal(text('a\n1\n""\n\n3\n', fs=1).signal[:, 0], [1, NAN, 3])
    assert_array_equal(text("a\nnan\nnan\n", fs=1).signal[:, 0], [NAN, NAN])


def test_what_first_appears_late_in_a_long_file(text):
    rows = ["0;0;"] * 40_000 + ["1,5;2;", "-0,125;3;lead off"]
    recording = text("\n".join(["a;b;mark", *rows]), fs=1)
    assert recording.names == ["a", "b"]
    assert recording.signal[-3:].tolist() == [[0, 0], [1.5, 2], [-0.125, 3]]


@pytest.mark.parametrize(
    ("separator", "mark", "last"),
    [(",", ".", "inf,1"), (";", ",", "0.5;1"), (" ", ".", "1 2 3"), ("\t", ".", "1_0\t1")],
)
def test_a_late_fault_in_a_long_plain_file_is_found(text, separator, mark, last):
    values = np.arange(70_000).reshape(-1, 2) * 7 % 101 / 4
    content = "".join(f"{a}{separator}{b}\n" for a, b in values.tolist()).replace(".", mark)
    assert_array_equal(text(content, fs=1).signal, values)
    with pytest.raises(InputError, match="line 35001"):
        text(f"{content}{last}\n2{separator}2\n", fs=1)


def test_one_comma_a_row(text):
    assert text("a,b\n1,05\n7,25\n", fs=1).signal.tolist() == [[1, 5], [7, 25]]
    assert text("1,05\n2,25\n", fs=1).signal.tolist() == [[1.05], [2.25]]
    assert text("1,5\n7,25\n", fs=1, decimal="comma").signal.tolist() == [[1.5], [7.25]]
    assert text("1,5\n7,25\n", fs=1, decimal="point").signal.tolist() == [[1, 5], [7, 25]]


def test_grouped_thousands(text):
    assert text("a;b\n1.234,5;2\n7,25;3\n", fs=1).signal[0, 0] == 1234.5
    assert text('a,b\n"1,234.5",2\n7.25,3\n', fs=1).signal[0, 0] == 1234.5
    assert text("a;b\n1.004;2\n955;3\n", fs=1, decimal="comma").signal[0, 0] == 1004


def test_decimals_that_could_all_be_thousands_are_noted(text):
    recording = text("a;b\n38,564;2\n38,728;3\n", fs=1)
    assert recording.signal[0, 0] == 38.564
    assert recording.metadata["notes"][0].startswith("38,564 was read with decimals")
    assert not text("a;b\n38,564;2\n0,728;3\n", fs=1).metadata


def test_a_channel_in_each_row(text):
    values = np.arange(200).reshape(2, 100) * 7 % 11 / 4
    content = "".join(
        f"{n}," + ",".join(map(str, row)) + "\n" for n, row in zip("ab", values, strict=True)
    )
    with pytest.raises(InputError, match="`transpose=True`"):
        text(content, fs=1)
    recording = text("Sample rate: 50 Hz\n" + content, transpose=True)
    assert (recording.names, recording.fs) == (["a", "b"], 50)
    assert_array_equal(recording.signal, values.T)


REFUSALS = {
    "is empty": "",
    "no rows of numbers": "Sample Index, EXG Channel 0, EXG Channel 1\n",
    "one number or two; pass `decimal": "1,5\n7,25\n",
    "line 2: '1.004'.*`decimal": "a;b\n1.004;2\n955;3\n",
    "line 4: 'x' in I ": PLAIN.replace("4.25", "x"),
    "line 2: 'x' in I ": PLAIN.replace("-5.0", "x", 1),
    "line 4: .* is infinite": PLAIN.replace("4.25", "inf"),
    "line 4: '4_25'": PLAIN.replace("4.25", "4_25"),
    "line 4: 4 cells for 3 columns": PLAIN.replace("4.25", "4,25"),
    "line 32: 't,u,v' is not a row of numbers": f"{PLAIN}t,u,v\n{BODY}",
    "line 3: 'oops'": "1\n2\noops\n4\n5\n6\n",
    "2 column names but 4 cells": "a,b\n1,5,2,5\n3,5,1,25\n",
    "uneven time steps.*row 5[12] .*`fs`": timed(k / 100 - (k == 50) for k in range(1000)),
    "uneven time steps": timed(f"{k / 100 + (k / 300) ** 2:.4f}" for k in range(200)),
    "unit of time.*`fs`": timed(range(0, 80, 4), "time"),
    "too few or too coarse.*`fs`": timed(f"10:00:{k // 360:02}" for k in range(3600)),
    "states 500 Hz, but time \\(s\\) implies 250 Hz": "# fs = 500\n" + PLAIN,
    "several sample rates": "# fs = 500\n# fs = 100\n1\n2\n",
    "the rate 1,024, which may have decimals or group thousands": "# fs = 1,024 Hz\n1\n2\n",
    "at most 1,048,576 characters": "1" * 2**21,
    "names one lead but has 2 columns": "Lead;I\n\n-345;233\n-345;008\n",
    "these are text: a: '.6.'": "time,a\n0,(5)\n0.01,(6)\n",
    "is of an unknown format": b"\x01\x00\x00\x02\x07" * 50,
    "cannot be read as zip": b"PK\x03\x04",
    "not valid utf-8 text.*`encoding`": "\ufeffµ,é\n1,2\n".encode() + b"\xff",
    "line 3: '3.5' in b is not a number": "µ,b\n1,2\n1,3".encode() + b"\xff5\n2,7\n4,1\n",
    "holds no rows": "time,ecg\n0 ms,0.5 mV\n4 ms,0.25 mV\n",
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals_name_the_cause(text, message):
    with pytest.raises(InputError, match=message):
        text(REFUSALS[message])


def test_fs_settles_uneven_times_with_a_note(text):
    recording = text(timed([0, 0.01, 0.02, 0.07, 0.08]), fs=100)
    assert (recording.fs, len(recording.signal)) == (100, 5)
    assert "`fs=100`" in recording.metadata["notes"][0]


def test_mangled_text_is_read_or_refused_cleanly(text):
    rng, pieces = np.random.default_rng(5), [*',;\t "\n.-e:#(', "", "1e999", "nan", "2020-13-45"]
    outcomes = set()
    for _ in range(400):
        letters = list(rng.choice(list(LAYOUTS.values()))[: rng.integers(1, 400)])
        for place in rng.integers(0, len(letters), 3):
            letters[place] = rng.choice(pieces)
        try:
            outcomes.add(text("".join(letters), fs=100, transpose=rng.random() < 0.1).signal.ndim)
        except InputError:
            outcomes.add("refused")
    assert outcomes == {2, "refused"}


def test_tables_for_fitting_may_be_unsorted_and_repeat(tmp_path):
    (tmp_path / "t.csv").write_text("Messung\nage;y (K);who;z\n3;0,5;p;1\n1;;q;2\n1;-2,5;r;3\n")
    table = formats.read_table(tmp_path / "t.csv")
    assert (table.x_name, table.y_names, table.x.tolist()) == ("age", ["y (K)", "z"], [3, 1, 1])
    assert_array_equal(table.y, [[0.5, 1], [NAN, 2], [-2.5, 3]])
    table = formats.read_table(tmp_path / "t.csv", formats.ReadOptions(columns=("z",)))
    assert (table.x, table.y.tolist()) == (None, [[1], [2], [3]])


def test_x_is_not_fitted_in_place_of_an_empty_y(tmp_path):
    (tmp_path / "t.csv").write_text("x,y\n3.5,\n1.5,\n")
    with pytest.raises(InputError, match="no numbers in y"):
        formats.read_table(tmp_path / "t.csv")


def test_csv_keeps_values_names_and_times(tmp_path, two_leads, small_chunks):
    assert formats.write(replace(two_leads, metadata={"offset": 2}), tmp_path / "out.csv") == []
    table = np.loadtxt(tmp_path / "out.csv", delimiter=",", skiprows=1)
    assert_array_equal(table[:, 1:], two_leads.signal)
    assert_allclose(table[:, 0], 2 + np.arange(500) / 250)
    again = formats.read(tmp_path / "out.csv")
    assert (again.fs, again.names, again.units) == (250, two_leads.names, two_leads.units)


def test_csv_headings_stay_text(tmp_path):
    names = ["=1+1", "-aVR", " @x", 'a,"b"\nc', "x;=cmd()"]
    channels = tuple(Channel(np.array([5.0, 1, 3]), 100, name) for name in names)
    formats.write(Recording(channels), tmp_path / "out.csv")
    with (tmp_path / "out.csv").open(newline="") as file:
        assert next(csv.reader(file))[1:] == ["'=1+1", "'-aVR", "'@x", 'a,"b" c', "x;'=cmd()"]
    assert formats.read(tmp_path / "out.csv").names[:2] == names[:2]
