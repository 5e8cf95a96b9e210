"""A restored WFDB record can stand in for its original, and says so where it cannot."""

import json
import re
import shutil
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import wfdb
from numpy.testing import assert_array_equal

from jaxspline import formats
from jaxspline.errors import InputError
from jaxspline.formats.metadata import adc_bits


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def read(path):
    """The recording, with its metadata as an archive returns it, and the reader's notes."""
    recording = formats.read(path)
    metadata = json.loads(json.dumps(recording.metadata))
    notes = " ".join(metadata.pop("notes", []))
    return replace(recording, metadata=metadata), notes


def record(folder, name="r", frames=20, storage="16", gain=200, seed=0):
    """Two signals, written by wfdb."""
    stored = np.random.default_rng(seed).integers(-100, 100, (frames, 2))
    wfdb.wrsamp(
        name, 100, ["mV"] * 2, ["I", "II"], d_signal=stored, fmt=[storage] * 2,
        adc_gain=[gain] * 2, baseline=[seed, 0], write_dir=str(folder),
    )  # fmt: skip
    return folder / f"{name}.hea"


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new, 1))


def changed(recording, change):
    channels = (replace(c, samples=change(c.samples[:])) for c in recording.channels)
    return replace(recording, channels=tuple(channels))


@pytest.fixture
def segmented(tmp_path):
    """A layout, then segments of different formats and scales around a gap, with annotations."""
    (folder := tmp_path / "in").mkdir()
    signals = "".join(f"~ 0 200/mV 16 0 0 0 0 {name}\n" for name in ("II", "I", "ABP"))
    (folder / "7_layout.hea").write_text(f"7_layout 3 100 0\n{signals}")
    record(folder, "7_a", 21, "212", 200, seed=1)
    record(folder, "7_b", 10, "80", 127, seed=2)
    lines = "m/5 3 100 46 10:00:00\r\n7_layout 0\r\n7_a 21\r\n~ 5\r\n7_b 10\r\n7_b 10\r\n#ward\r\n"
    (folder / "m.hea").write_bytes(lines.encode())
    for name, samples in (("m", [30]), ("7_a", [3, 20]), ("7_b", [1])):
        wfdb.wrann(name, "atr", np.array(samples), ["N"] * len(samples), write_dir=str(folder))
    return folder / "m.hea"


def test_real_records_pass_their_checksums(data):
    headers = [*data.glob("wfdb/*.hea"), *data.glob("twelve-lead/*/*1*0*.hea")]
    assert [read(path)[1] for path in headers] == [""] * len(headers)


def test_damage_is_named_and_survives_restoring(tmp_path, small_chunks):
    path = record(tmp_path, frames=99)
    samples = bytearray((tmp_path / "r.dat").read_bytes())
    samples[202] ^= 8
    (tmp_path / "r.dat").write_bytes(samples)
    recording, notes = read(path)
    assert notes == "r.dat may be damaged: the checksum in r.hea does not match for II"
    assert "II may be damaged" in formats.write(recording, tmp_path / "exact.hea")[0]
    before, after = (wfdb.rdheader(str(tmp_path / name)).checksum for name in ("r", "exact"))
    assert_array_equal(np.mod(after, 2**16), np.mod(before, 2**16))
    lossy = formats.without_metadata(changed(recording, lambda values: values // 2))
    formats.write(lossy, tmp_path / "lossy.hea")
    assert read(tmp_path / "lossy.hea")[1].endswith("does not match for II")
    assert "II may be damaged" in formats.write(recording, tmp_path / "out.csv")[0]


@pytest.mark.parametrize(
    "lines", ["r 1 100 2\nr.dat 16 2 16 0 0 0 0", "r 1 9 0\nr.dat 16 2 16 0 3 1"]
)
def test_placeholders_are_not_taken_for_checksums(tmp_path, lines):
    (tmp_path / "r.dat").write_bytes(np.array([3, 5], "<i2").tobytes())
    (tmp_path / "r.hea").write_text(lines)
    assert read(tmp_path / "r.hea")[1] == ""


@pytest.mark.parametrize("storage", ["16", "212"])
def test_samples_before_the_start_and_after_the_end_come_back(tmp_path, small_chunks, storage):
    path = record(tmp_path, frames=90, storage=storage)
    sums = wfdb.rdrecord(str(tmp_path / "r"), physical=False).d_signal[:50].sum(axis=0)
    path.write_text(
        f"r 2 100 50\nr.dat {storage}:31 200 12 0 1 {sums[0]}\nr.dat {storage} 200 12 0 1 {sums[1]}"
    )
    recording, notes = read(path)
    assert notes.startswith("r.dat holds 40 frames beyond the record's length of 50; only WFDB")
    assert_array_equal(recording.signal, wfdb.rdrecord(str(tmp_path / "r")).p_signal)
    assert formats.write(recording, tmp_path / "out.hea") == []
    assert (tmp_path / "out.dat").read_bytes() == (tmp_path / "r.dat").read_bytes()
    header = wfdb.rdheader(str(tmp_path / "out"))
    assert (header.sig_len, header.skew, header.checksum) == (50, [31, None], sums.tolist())
    assert "fit only WFDB" in formats.write(recording, tmp_path / "out.edf")[0]
    formats.write(changed(recording, lambda values: values[:40]), tmp_path / "cut.hea")
    assert_array_equal(wfdb.rdrecord(str(tmp_path / "cut")).p_signal, recording.signal[:40])


@pytest.mark.parametrize(
    ("old", "new", "note"),
    [
        ("100 9000", "100 10", "8,990 frames beyond the record's length of 10; they were left out"),
        (".dat 16", ".dat 16:5000", "first 5,000 samples of I before the record's start"),
        ("9000\nr.dat 16", "8999\nr.dat 16+2", "what precedes the offset of 2 in r.dat"),
        ("9000\nr.dat 16", "8999\nr.dat 16+2", "r.dat ends with 2 bytes of a frame"),
    ],
)
def test_what_cannot_be_kept_is_named(tmp_path, old, new, note):
    edit(path := record(tmp_path, frames=9000), old, new)
    assert note in read(path)[1]


@pytest.mark.parametrize(
    ("name", "signals", "restored"),
    [("test01_00s_skewframe", "test01_00s.dat", "out.dat"), ("a103l", "a103l.mat", "out.mat")],
)
def test_real_skewed_and_matlab_files_come_back_byte_for_byte(
    data, tmp_path, name, signals, restored
):
    assert formats.write(read(data / "wfdb" / name)[0], tmp_path / "out.hea") == []
    assert (tmp_path / restored).read_bytes() == (data / "wfdb" / signals).read_bytes()


def test_a_gain_of_zero_stays_uncalibrated(tmp_path):
    edit(path := record(tmp_path), " 200(0)", " 0(0)")
    recording, _ = read(path)
    assert [channel.metadata for channel in recording.channels] == [{"uncalibrated": True}, {}]
    assert formats.write(recording, tmp_path / "out.hea") == []
    lines = (tmp_path / "out.hea").read_text().splitlines()
    assert [line.split()[2] for line in lines[1:]] == ["0(0)/mV", "200(0)/mV"]
    assert "no scale for I," in formats.write(recording, tmp_path / "out.edf")[0]


def test_a_record_of_annotations_alone_keeps_its_length_and_comments(tmp_path):
    (tmp_path / "r.hea").write_text("r 0 128 9000 # beats only\n")
    marks = bytes.fromhex("0504 0300 0204 0000")  # the second annotation has code 0
    (tmp_path / "r.ecg").write_bytes(marks)
    formats.write(read(tmp_path / "r.hea")[0], tmp_path / "out.hea")
    assert (tmp_path / "out.hea").read_text() == "out 0 128 9000\n# beats only\n"
    assert (tmp_path / "out.ecg").read_bytes() == marks


def test_resting_ecgs_carry_no_defaults(data, tmp_path):
    recording, _ = read(data / "twelve-lead/ptbxl/00001_hr")
    assert [recording.metadata, *(channel.metadata for channel in recording.channels)] == [{}] * 13
    recording, _ = read(data / "twelve-lead/ludb/1")
    assert set(recording.metadata) == {"comments"}
    formats.write(recording, tmp_path / "1.hea")
    for path in formats.source_files(data / "twelve-lead/ludb/1")[1:]:
        if path.suffix != ".dat":
            before, after = (
                wfdb.rdann(str(p / "1"), path.suffix[1:]) for p in (path.parent, tmp_path)
            )
            assert (after.symbol, list(after.sample)) == (before.symbol, list(before.sample))


def test_too_many_annotations_are_refused_before_any_is_parsed(tmp_path, monkeypatch):
    path = record(tmp_path)
    for extension in ("atr", "qrs"):
        (tmp_path / f"r.{extension}").write_bytes(b"\x01\x04" * (2**22 + 1) + bytes(2))
    monkeypatch.delattr("jaxspline.formats.wfdb.annotations.decode")
    with pytest.raises(InputError, match=r"r\.qrs, has more annotations than the limit of 8,388"):
        formats.read(path)


def test_threads_may_slice_at_once(tmp_path, small_chunks, monkeypatch):
    monkeypatch.setattr("jaxspline.formats.wfdb.storage._SHORT", 0)
    channels = formats.read(record(tmp_path, frames=2000, storage="212")).channels
    expected = wfdb.rdrecord(str(tmp_path / "r")).p_signal
    with ThreadPoolExecutor(4) as pool:
        parts = pool.map(lambda k: channels[k % 2].physical(slice(9 * k, 9 * k + 150)), range(200))
        for k, part in enumerate(parts):
            assert_array_equal(part, expected[9 * k : 9 * k + 150, k % 2])


def test_real_segments_come_back_byte_for_byte(data, tmp_path):
    assert formats.write(read(data / "wfdb/041s/041s")[0], tmp_path / "041s.hea") == []
    assert contents(tmp_path) == contents(data / "wfdb/041s")


def test_segments_come_back_with_their_annotations(segmented, tmp_path, small_chunks):
    (segmented.parent / "7_a.notes").write_text("no annotations")
    recording, notes = read(segmented)
    assert [a.time for a in recording.annotations] == [0.3, 0.03, 0.2, 0.27]
    assert notes == "7_a.notes was left out: it is no whole WFDB annotation file"
    expected = contents(segmented.parent)
    del expected["7_a.notes"]
    assert {path.name for path in formats.source_files(segmented)} == set(expected)
    for _ in range(2):
        assert formats.write(recording, tmp_path / "m.hea", force=True) == []
        assert contents(tmp_path) == expected


@pytest.mark.parametrize(("name", "stale"), [("m.hea", "m.qrs"), ("m.edf", "m.edf.qrs")])
def test_an_older_annotation_file_is_named(segmented, tmp_path, name, stale):
    (tmp_path / stale).write_bytes(bytes(2))
    notes = formats.write(read(segmented)[0], tmp_path / name)
    assert f"{stale} was there before and is not part of this recording" in notes


def test_a_segment_may_have_any_format(data, tmp_path, small_chunks):
    (folder := tmp_path / "in").mkdir()
    for path in data.glob("wfdb/binformats.*"):
        shutil.copyfile(path, folder / path.name)
    (folder / "m.hea").write_text("m/1 10 200\nbinformats 499\n")
    recording, _ = read(folder / "m.hea")
    assert formats.write(recording, tmp_path / "m.hea") == []
    assert contents(tmp_path) == contents(folder)
    noisy = changed(recording, lambda values: 300.0 * (np.arange(499) % 2))
    assert "further than format 8" in formats.write(noisy, tmp_path / "noisy.hea")[0]
    assert_array_equal(wfdb.rdrecord(str(tmp_path / "noisy")).p_signal[:, 0], noisy.signal[:, 0])


@pytest.mark.parametrize("storage", ["508", "516", "524"])
def test_flac_segments_stay_flac(tmp_path, storage):
    record(tmp_path, "a", storage=storage)
    (tmp_path / "m.hea").write_text("m/1 2 100 20\na 20\n")
    formats.write(read(tmp_path / "m.hea")[0], tmp_path / "out/m.hea")
    before, after = (wfdb.rdrecord(str(tmp_path / name)) for name in ("a", "out/a"))
    assert after.fmt == [storage] * 2
    assert_array_equal(after.p_signal, before.p_signal)


def test_changed_samples_get_new_checksums_and_damage_stays(segmented, tmp_path):
    (segmented.parent / "7_b.dat").write_bytes(
        b"\x81" + (segmented.parent / "7_b.dat").read_bytes()[1:]
    )
    recording = changed(read(segmented)[0], lambda values: np.rint(values * 0.9))
    notes = formats.write(recording, tmp_path / "m.hea")
    assert "I may be damaged" in notes[0]
    assert "rounding adds" in notes[1]
    restored, notes = read(tmp_path / "m.hea")
    assert notes == "7_b.dat may be damaged: the checksum in 7_b.hea does not match for I"
    np.testing.assert_allclose(restored.signal, recording.signal, atol=0.5 / 127)


@pytest.mark.parametrize("case", ["another name", "a foreign file", "../up", "setup.py"])
def test_stored_names_never_replace_or_escape(segmented, tmp_path, case):
    recording, folder = read(segmented)[0], tmp_path / "out"
    folder.mkdir()
    (folder / ("7_a.dat" if case == "a foreign file" else "other")).write_text("mine")
    old = {"../up": r'7_a(?="| 21)', "setup.py": r"7_a\.dat"}.get(case, case)
    metadata = json.loads(re.sub(old, case, json.dumps(recording.metadata)))
    name, before = "n" if case == "another name" else "m", contents(folder)
    (note,) = formats.write(
        replace(recording, metadata=metadata), folder / f"{name}.hea", force=True
    )
    assert note == f"its segments are now called {name}_layout, {name}_0001, {name}_0002"
    assert {k: v for k, v in contents(folder).items() if not k.startswith(name)} == before
    assert contents(tmp_path) == {}
    restored = wfdb.rdrecord(str(folder / name), channels=[0, 1])
    assert_array_equal(restored.p_signal, recording.signal[:, :2])


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda r: changed(r, lambda values: values[:30]), "not the whole record"),
        (lambda r: replace(r, channels=r.channels[:2]), "not the whole record"),
        (lambda r: changed(r, np.nan_to_num), "samples where no segment"),
        (lambda r: replace(r, metadata=r.metadata | {"comments": []}), "comments have changed"),
        (lambda r: replace(r, metadata=r.metadata | {"segments": 5}), "unusable"),
    ],
)
def test_what_no_longer_fits_its_segments_is_written_as_one(segmented, tmp_path, change, reason):
    recording = change(read(segmented)[0])
    assert reason in formats.write(recording, tmp_path / "m.hea")[0]
    assert_array_equal(wfdb.rdrecord(str(tmp_path / "m")).p_signal, recording.signal)
    assert wfdb.rdann(str(tmp_path / "m"), "atr").sample.tolist() == [3, 20, 27, 30]


def test_an_endless_gap_between_segments_is_refused(segmented):
    segmented.write_text(f"m/3 2 100\n7_a 21\n~ {2**35}\n7_b 10\n")
    with pytest.raises(InputError, match="samples but holds only 62,"):
        formats.read(segmented)


def test_the_samples_of_segments_count_with_the_bits_that_they_had(data):
    recording = formats.read(data / "faults/segments/rec.hea")
    assert [adc_bits(channel) for channel in recording.channels[:2]] == [8, 8]
