"""Real recordings through both commands, read on either side by wfdb, edfio or NumPy."""

import json
from pathlib import Path

import edfio
import numpy as np
import pytest
import wfdb

RECORDS = (
    "041s/041s", "310derive", "a103l", "binformats", "mixedsignals", "s0010_re", "test01_00s",
    "test01_00s_skewframe", "v102s",
)  # fmt: skip
TABLES = (
    "board_comments.txt", "chest_strap.txt", "rdsamp_adc.csv", "rdsamp_physical.csv",
    "spreadsheet_de.csv", "spreadsheet_utf16.txt", "watch_de.csv", "watch_en.csv",
)  # fmt: skip
targets = pytest.mark.parametrize(("flags", "prdn"), [("", 5), ("--max-error 0", 0)])


def assert_within(restored, original, fs, prdn):
    missing = np.isnan(original)
    np.testing.assert_array_equal(np.isnan(restored), missing)
    squares, allowed = np.nan_to_num(restored - original) ** 2, prdn / 100 * np.nanstd(original)
    assert np.sqrt(squares[~missing].mean()) <= allowed * (1 + 1e-9)
    window = min(round(fs), len(squares))
    sums = np.cumsum([0, *squares])
    assert (sums[window:] - sums[:-window]).max() / window <= (3 * allowed) ** 2 * (1 + 1e-9)


@targets
@pytest.mark.parametrize("name", RECORDS)
def test_wfdb(run, data, name, flags, prdn):
    run(f"compress -o a.jspl {flags}", data / "wfdb" / name)
    run("decompress a.jspl -o b.hea")
    run("compare", data / "wfdb" / name, "a.jspl")
    a, b = (wfdb.rdrecord(str(path), smooth_frames=False) for path in (data / "wfdb" / name, "b"))
    for field in ("fs", "sig_len", "sig_name", "units", "samps_per_frame"):
        assert getattr(b, field) == getattr(a, field)
    assert b.comments[: len(a.comments)] == a.comments  # then those of the segments
    for got, want, count in zip(b.e_p_signal, a.e_p_signal, a.samps_per_frame, strict=True):
        assert_within(got, want, count * a.fs, prdn)


@targets
@pytest.mark.parametrize("name", ["test_edfann.edf", "test_generator_2.edf"])
def test_edf(run, data, name, flags, prdn):
    run(f"compress -o a.jspl {flags}", data / "edf" / name)
    run("decompress a.jspl -o b.edf")
    a, b = edfio.read_edf(data / "edf" / name), edfio.read_edf("b.edf")
    assert (b.labels, b.annotations, b.starttime) == (a.labels, a.annotations, a.starttime)
    for got, want in zip(b.signals, a.signals, strict=True):
        assert got.sampling_frequency == want.sampling_frequency
        assert_within(got.data, want.data, want.sampling_frequency, prdn)


@pytest.mark.parametrize("name", TABLES)
def test_text(run, data, name):
    expected = json.loads((data / "text" / "expected.json").read_text("utf-8"))[name]
    rate = "" if expected["fs"] else "--fs 360"
    for stem, flags in (("exact", "--max-error 0"), ("lossy", "")):
        run(f"compress -o {stem}.jspl {flags} {rate}", data / "text" / name)
        run(f"decompress {stem}.jspl -o {stem}.npy")
    exact, lossy = (
        np.load(f"{s}.npy").reshape(expected["samples"], -1) for s in ("exact", "lossy")
    )
    assert exact[[0, -1]].tolist() == [expected["first"], expected["last"]]
    for got, want in zip(lossy.T, exact.T, strict=True):
        assert_within(got, want, expected["fs"] or 360, 5)


def test_what_cannot_be_read_is_named(run, data):
    inputs = data / "wfdb" / "p000878", data / "text" / "rdsamp_adc.csv"
    errors = run("compress -o out", *inputs, status=1).err.splitlines()
    assert "3269321_0003.hea is missing" in errors[0]
    assert "pass --fs" in errors[1]


def test_each_command_says_which_rule_a_channel_got(run, data):
    path, rules = data / "faults/faros-rr.edf", ["within 50 µV", "lossless", "lossless"]
    assert "within 50 µV: ECG; lossless: Marker, HRV" in run("compress -o a.jspl", path).out
    for line in (["info", "a.jspl"], ["compare", path, "a.jspl"]):
        assert [each["rule"] for each in run(*line, "--json").json["channels"]] == rules
        assert run(*line).out.count("lossless") >= 2


def test_a_file_without_a_unit_gets_a_warning_until_it_is_given_one(run, data):
    path = data / "faults/paced-no-unit.mat"
    assert "no bound of 50 µV applies" in run("compress --fs 500 -o a.jspl", path).err
    assert "relative error only" in run("compare", path, "a.jspl").out
    assert "no bound" not in run("compress --fs 500 --unit uV -o b.jspl", path).err
    channels = run("compare --json", path, "b.jspl").json["channels"]
    assert max(each["max_error"] for each in channels) <= 50


def test_salvage_names_the_archive_that_it_left(run, data):
    path = data / "faults/joined.jspl"
    outcome = run("decompress --salvage --json -o a.hea", path)
    (report,) = outcome.json["files"]
    assert round(report["duration"]) == 518 and "nothing was lost" not in str(report)
    (span,) = report["unread"]
    Path("b.jspl").write_bytes(path.read_bytes()[span["start"] : span["end"]])
    assert round(run("info b.jspl --json").json["duration"]) == 415
