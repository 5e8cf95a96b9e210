"""Recordings inside gzip and zip files, and recognition by content."""

import errno
import gc
import gzip
import io
import subprocess
import sys
import tempfile
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import jaxspline as js
from jaxspline import formats, temporary

TABLE = b"time (s),ECG (mV)\n" + b"".join(b"%.2f,%d\n" % (k / 100, k % 7) for k in range(100))


def zipped(members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def npy(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


@pytest.fixture
def saved(tmp_path):
    def save(name, content):
        (tmp_path / name).write_bytes(content)
        return tmp_path / name

    return save


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    (folder := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


@pytest.mark.parametrize("suffix", [".edf", ".csv", ".dcm"])
@pytest.mark.parametrize("pack", [gzip.compress, lambda content: zipped({"in/ecg": content})])
def test_a_packed_file_reads_like_the_plain_one(two_leads, tmp_path, saved, scratch, suffix, pack):
    js.write(two_leads, plain := tmp_path / f"plain{suffix}")
    recording = js.read(saved("packed", pack(plain.read_bytes())))
    gc.collect()
    assert_array_equal(recording.signal, js.read(plain).signal)
    del recording
    assert not list(scratch.iterdir())


def test_each_member_of_a_zip_file_is_accounted_for(two_leads, tmp_path, saved):
    marked = js.Recording(two_leads.channels, (js.Annotation(1.0, "N", source="atr"),))
    js.write(marked, tmp_path / "db/100.hea")
    members = {f"db/{file.name}": file.read_bytes() for file in (tmp_path / "db").iterdir()}
    members |= {
        "db/RECORDS": b"100\n", "__MACOSX/db/._100.hea": b"\0\5", "db/100.csv": TABLE,
        "a.csv.gz": gzip.compress(TABLE), "../../up.csv": TABLE, "broken.edf": b"0 ",
        "set.npy": npy(np.ones((2, 40, 3))), "scan.pdf": b"%PDF-1.4", ".old.csv": TABLE,
        "inner.zip": zipped({"x.csv": TABLE, "X.csv": TABLE}),
    }  # fmt: skip
    path = saved("all.zip", zipped(members))
    found = {entry.name: entry for entry in formats.entries(path, fs=100)}
    assert list(found) == [
        "up", "a", "broken", "db/100.csv", "db/100.hea", "db/RECORDS", "inner.zip/X.csv",
        "inner.zip/x.csv~2", "scan.pdf", "set.npy/0", "set.npy/1", "_old.csv",
    ]  # fmt: skip
    for name, reason in {"scan.pdf": "PDF", "db/RECORDS": "database", "_old.csv": "hidden"}.items():
        assert reason in found.pop(name).skipped
    with pytest.raises(js.InputError, match=r"all\.zip/broken\.edf"):
        found.pop("broken").read()
    assert_array_equal(found["db/100.hea"].read().signal, two_leads.signal)
    assert found["db/100.hea"].read().annotations == marked.annotations
    for name, entry in found.items():
        assert_array_equal(js.read(path, fs=100, record=name).signal, entry.read().signal)


def test_listing_a_zip_file_leaves_at_most_one_member_unpacked(saved, scratch):
    found = list(formats.entries(saved("a.zip", zipped({f"{k}.csv": TABLE for k in range(5)}))))
    assert len(list(scratch.rglob("*.csv"))) == 1
    assert [entry.read().signal.shape for entry in found] == [(100, 1)] * 5


def test_a_zipped_record_of_several_segments_is_one_recording(data, saved):
    files = formats.source_files(data / "wfdb/041s/041s")
    recording = js.read(saved("a.zip", zipped({file.name: file.read_bytes() for file in files})))
    for ours, plain in zip(recording.channels, js.read(files[0]).channels, strict=True):
        assert_array_equal(ours.samples[:], plain.samples[:])


def test_expansion_is_limited_over_all_levels(saved, scratch, monkeypatch):
    monkeypatch.setattr("jaxspline.formats.limits.FREE_EXPANSION", 10**5)
    flat = b"1\n" * 10**6
    twice = zipped({f"{k}.csv.gz": gzip.compress(flat[:90_000]) for k in range(20)})
    for content in (gzip.compress(flat), zipped({"a.csv": flat}), gzip.compress(twice)):
        with pytest.raises(js.InputError, match="expands beyond its limit"):
            list(js.read_many(saved("packed", content), fs=1))
    gc.collect()
    assert not list(scratch.iterdir())


def test_nesting_is_limited(saved):
    thrice = gzip.compress(zipped({"a.csv.gz": gzip.compress(TABLE)}))
    assert js.read(saved("a.zip.gz", thrice)).fs == 100
    with pytest.raises(js.InputError, match="more than 3 levels deep"):
        js.read(saved("b.zip", zipped({"a.zip.gz": thrice})))


REFUSED = {
    "a.csv.gz": (gzip.compress(TABLE)[:-9], "cannot be read as gzip"),
    "a.hea.gz": (gzip.compress(b"a 1 360\n"), "one file of a WFDB record"),
    "a.tar.gz": (gzip.compress(bytes(257) + b"ustar"), "a tar file"),
    "cut.zip": (zipped({"a.csv": TABLE})[:-30], "cannot be read as zip"),
    "crc.zip": (zipped({"a.csv": TABLE}, zipfile.ZIP_STORED).replace(b",6", b",5"), "Bad CRC"),
    "bz.zip": (zipped({"a.csv": TABLE}, zipfile.ZIP_BZIP2), "another method than deflate"),
    "none.zip": (zipped({"a.pdf": b"%PDF-1"}), "holds no recording: a.pdf is a PDF"),
    "a.xlsx": (zipped({"[Content_Types].xml": b""}), "a spreadsheet"),
    "a.bin": (np.random.default_rng(0).bytes(999), "is of an unknown format"),
    "b.bin": (np.arange(999, dtype="<i2").tobytes(), "is of an unknown format"),
    "a.xml": (b'<?xml version="1.0"?><svg/>', "XML of an unknown format, <svg>"),
    "a.h5": (b"\x89HDF\r\n\x1a\n" + bytes(99), "cannot be read as HDF5"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_refusals_name_the_file_and_the_cause(saved, name):
    content, cause = REFUSED[name]
    with pytest.raises(js.InputError, match=f"{name}.* {cause}"):
        js.read(saved(name, content))


@pytest.mark.parametrize(
    ("name", "content", "role"),
    [
        ("export.log", TABLE, "recording"),
        ("wide.asc", TABLE.decode().encode("utf-16-be"), "recording"),
        ("script.py", b"import numpy\nx = 1\ny = 2\nprint(x)\n", "unknown"),
        ("LICENSE.txt", b"Open Data Commons", "companion"),
    ],
)
def test_a_scan_takes_only_text_that_looks_like_a_table(saved, name, content, role):
    assert formats.recognise(saved(name, content)).role == role


def test_text_that_looks_binary_is_read_once_its_encoding_is_named(saved):
    path = saved("a.txt", TABLE.decode().replace(",", "\t").encode("cp037"))
    assert js.read(path, encoding="cp037").fs == 100


def test_help_restoring_and_scanning_import_no_library_of_another_format(two_leads, saved):
    archive = saved("a.jspl", js.compress(two_leads, max_error=0))
    saved("a.dcm", bytes(128) + b"DICM")
    script = """if True:
        import contextlib, sys
        from jaxspline import formats, temporary
        from jaxspline.cli import main
        for sys.argv[1:] in (["--help"], ["decompress", "a.jspl", "-o", "b.hea"]):
            with contextlib.suppress(SystemExit):
                main()
        assert len(formats.find_recordings(".")) == 2
        heavy = "pydicom ecgdatakit h5py pyarrow pandas wfdb zarr numcodecs scipy.io".split()
        sys.exit(" ".join(name for name in heavy if name in sys.modules) or 0)
    """
    done = subprocess.run([sys.executable, "-c", script], cwd=archive.parent, capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"")


@pytest.mark.skipif(sys.platform != "linux", reason="other systems have no files without names")
def test_a_kill_leaves_no_unpacked_content_and_the_next_run_no_trace(scratch):
    program = (
        "import os; from jaxspline import temporary\n"
        "folder = temporary.Folder(); folder.write('a', [b'secret']); os.kill(os.getpid(), 9)"
    )
    subprocess.run([sys.executable, "-c", program], env={"TMPDIR": str(scratch)}, check=False)
    left = list(scratch.rglob("*"))
    assert left and not any(b"secret" in each.read_bytes() for each in left if each.is_file())
    own = temporary.Folder()
    temporary.sweep()
    assert not any(each.is_symlink() or each.exists() for each in left)
    assert own.path.is_dir()


def test_a_full_temporary_disk_is_not_blamed_on_the_input(saved, scratch, monkeypatch):
    def full(*arguments, **options):
        raise OSError(errno.ENOSPC, "No space left on device")

    path = saved("a.csv.gz", gzip.compress(TABLE))
    monkeypatch.setattr(tempfile, "mkdtemp", full)
    with pytest.raises(js.InputError, match=r"^cannot write a temporary file in .*set TMPDIR"):
        js.read(path)
