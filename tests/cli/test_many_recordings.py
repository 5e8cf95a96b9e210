"""Files that hold many recordings, folders that mix formats, and `--no-metadata`."""

import gzip
import shutil
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pydicom
import wfdb

from jaxspline import formats
from jaxspline.cli import worker
from jaxspline.codec import decompress
from tests.cli.files import listing, record, records, walk


def write_exams(values):
    with h5py.File("exams.h5", "w") as file:
        file["tracings"] = values


def test_an_array_of_records_becomes_a_folder_that_resumes(run, monkeypatch):
    monkeypatch.setattr(worker, "BATCH_FILES", 4)
    values = np.stack([walk(seed, 300) for seed in range(11)]).astype(np.int16)
    write_exams(values)
    line = "compress exams.h5 --max-error 0 --fs 10 --axes records,samples,channels --json -o"
    files = run(line, "out").json["files"]
    assert [(f["record"], f["output"]) for f in files] == [
        (str(n), f"out/exams/{n}.jspl") for n in range(11)
    ]
    for number, expected in enumerate(values):
        np.testing.assert_array_equal(decompress(f"out/exams/{number}.jspl").signal, expected)
    run("compare exams.h5 out/exams/7.jspl --record 7 --axes records,samples,channels")

    Path("out/exams/2.jspl").unlink()
    values[9, 150, 1] += 1
    write_exams(values)
    outcome = run(line, "out", status=1)
    assert [outcome.json[key] for key in ("done", "skipped", "failed")] == [1, 9, 1]
    assert "error: exams.h5 [9]: out/exams/9.jspl exists" in outcome.err

    assert "holds 11 recordings (0, 1, 2, ...)" in run(line, "one.jspl", status=1).err
    run(line, "one.jspl", "--record", 3)
    np.testing.assert_array_equal(decompress("one.jspl").signal, values[3])


def test_each_member_of_a_zip_is_archived_or_fails_or_is_named(run):
    records("loose/ward", 3)
    Path("loose/ward/r01.dat").unlink()
    Path("loose/scan.pdf").write_bytes(b"%PDF-1.4")
    record("in/study/ward/r02", walk(7))
    with zipfile.ZipFile("in/study.zip", "w") as packed:
        for name in listing("loose"):
            packed.write(f"loose/{name}", name)
    outcome = run("compress in -o out --max-error 0 --json", status=1)
    assert listing("out") == ["study/ward/r00.jspl", "study/ward/r02.jspl"]
    errors = {f["record"]: f["error"] for f in outcome.json["files"] if f["status"] == "failed"}
    assert errors.keys() == {"ward/r01", "ward/r02"}
    assert "r01.dat" in errors["ward/r01"]
    assert "would both become" in errors["ward/r02"]
    assert [each["input"] for each in outcome.json["left_out"]] == ["in/study.zip/scan.pdf"]


def test_a_folder_of_all_formats_has_every_file_archived_or_named(run, data):
    shutil.copytree(data / "hospital", "in", copy_function=shutil.copyfile)
    Path("in").chmod(0o755)
    Path("in/rest.dcm").rename("in/IM0001")
    record("in/rest")
    np.savez("in/array.npz", ecg=walk())
    shutil.copyfile(data / "faults" / "units-row.csv", "in/table.csv")
    Path("in/gap.edf.gz").write_bytes(
        gzip.compress((data / "faults/gap-off-grid.edf").read_bytes())
    )
    Path("in/photo.png").write_bytes(b"\x89PNG\r\n")
    Path("in/settings.xml").write_text("<?xml version='1.0'?><settings/>")
    report = run("compress in -o out --max-error 0 --fs 500 --json").json
    named = [each["input"] for each in report["left_out"]]
    assert named == ["in/photo.png", "in/settings.xml"]
    archived = [file["input"] for file in report["files"]]
    assert sorted([*archived, *named, "in/rest.dat"]) == [f"in/{name}" for name in listing("in")]
    for file in report["files"]:
        original = formats.read(file["input"], fs=500).channels
        for got, want in zip(decompress(file["output"]).channels, original, strict=True):
            np.testing.assert_array_equal(got.physical(), want.physical())

    run("decompress out/IM0001.jspl -o back --format dicom")
    before, after = pydicom.dcmread("in/IM0001"), pydicom.dcmread("back/IM0001.dcm")
    np.testing.assert_allclose(after.waveform_array(0), before.waveform_array(0))
    assert str(before.PatientID) in run("info out/IM0001.jspl").out


def test_no_metadata_keeps_the_signals_alone_and_says_what_it_is_not(run):
    digital = record("a")
    wfdb.wrann("a", "atr", np.array([5, 50]), ["N", "V"])
    said = run("compress a --max-error 0 --no-metadata").err
    assert all(x in said for x in ("no certified anonymisation", "2 annotations", "a.atr"))
    bare = decompress("a.jspl")
    assert (bare.annotations, bare.metadata, bare.names) == ((), {}, ["I", "II"])
    np.testing.assert_array_equal(bare.signal, digital / 200)
