"""`--format original`: the very files come back, or the run says why they cannot."""

import gzip
import hashlib
import shutil
import zipfile
from base64 import b64decode
from pathlib import Path

import numpy as np
import pytest
import wfdb

import jaxspline as js
from jaxspline.cli import worker
from jaxspline.formats.description import original
from tests.cli.files import listing, record, walk

PINNED = Path(__file__).with_name("pinned")
SHARED = [
    "wfdb", "edf", "holter", "faults/segments", "faults/numerics", "faults/gap-long.edf",
    "faults/gap-off-grid.edf", "faults/ishne.ecg", "faults/ishne.ann", "faults/cardiosoft.xml",
    "hospital/rest.dcm", "hospital/rest-aecg.xml", "hospital/muse.xml",
]  # fmt: skip


def contents(folder):
    return {name: Path(folder, name).read_bytes() for name in listing(folder)}


def round_trip(run, output="set.zip"):
    files = run(f"compress in -o {output} --max-error 0 --json").json["files"]
    run(f"decompress {output} -o back --format original")
    return files


def test_real_files_of_every_format_come_back_in_their_folders(run, data):
    for name in SHARED:
        Path("in", name).parent.mkdir(parents=True, exist_ok=True)
        if (data / name).is_dir():
            shutil.copytree(data / name, Path("in", name), ignore=shutil.ignore_patterns("p000878"))
        else:
            shutil.copy(data / name, Path("in", name))
    assert all(each["rebuilds"] for each in round_trip(run))
    assert contents("back") == contents("in")


@pytest.mark.parametrize("name", ["ptbxl/00001_hr", "chapman/JS00518", "ludb/1"])
def test_a_resting_ecg_pays_little_for_its_files(run, data, name):
    path = data / "twelve-lead" / name
    report = run("compress -o a.jspl --max-error 0 --json", path).json["files"][0]
    assert report["bytes"] < len(js.compress(js.read(path), max_error=0)) + 260
    run("decompress a.jspl -o back --format original")
    assert contents("back") == {f.name: f.read_bytes() for f in js.formats.source_files(path)}


def awkward_record(folder, rng):
    """Random bytes under a header with an offset, skew, several samples a frame and a surplus."""
    storage = rng.choice([8, 16, 24, 32, 61, 80, 160, 212, 310, 311])
    counts, frames = rng.integers(1, 4, rng.integers(1, 4)), rng.integers(20, 90)
    offset, file = rng.choice([0, 7]), rng.choice(["a.dat", "signals/a.dat"])
    lines = [f"a {len(counts)} 5 {frames}"] + [
        f"{file} {storage}x{count}:{rng.choice([0, 0, 3])}+{offset}  200 12 0 {k} 0 0 lead {k}"
        for k, count in enumerate(counts)
    ]
    Path(folder, file).parent.mkdir(parents=True)
    Path(folder, file).write_bytes(rng.bytes(offset + 4 * frames * counts.sum() + rng.integers(9)))
    Path(folder, "a.hea").write_bytes("\r\n".join([*lines, "#  J\xf6rg 100%"]).encode("latin-1"))
    times = np.sort(rng.integers(0, 5000, 9))
    wfdb.wrann("a", "atr", times, list("NV+NV+NV+"), fs=rng.choice([None, 7]), write_dir=folder)


def awkward_edf(path, rng):
    values = walk(rng.integers(99), 200) * 1.0
    values[50:120] = np.nan
    channels = (js.Channel(values[:, 0], 10, "a"), js.Channel(values[::2, 1], 5, "b"))
    path.parent.mkdir(parents=True, exist_ok=True)
    js.write(js.Recording(channels, (js.Annotation(1.5, "caf\xe9"),)), path)
    path.write_bytes(path.read_bytes() + rng.bytes(rng.integers(9)))


@pytest.mark.usefixtures("small_chunks")
def test_awkward_files_come_back(run):
    rng = np.random.default_rng(18)
    for number in range(40):
        awkward_record(f"in/{number}", rng)
    for suffix in "edf", "bdf":
        awkward_edf(Path(f"in/a.{suffix}"), rng)
    round_trip(run, "out")
    assert contents("back") == contents("in")


def test_pinned_archives_rebuild_their_files(run):
    """Their descriptions have a pattern, annotations, packed samples and a patch."""
    run("decompress -o back --format original", PINNED)
    for archive in PINNED.glob("*.jspl"):
        metadata = js.decompress(archive).metadata
        names = [file["name"] for file in metadata["description"]]
        digests = [hashlib.sha256(Path("back", name).read_bytes()).hexdigest() for name in names]
        printed = "".join(map("{}  {}\n".format, digests, names))
        assert hashlib.sha256(printed.encode()).digest() == b64decode(metadata["sha256"] + "=")
    assert listing("back") == ["a.atr", "a.dat", "a.hea", "b.bdf"]


def test_packed_files_come_back_unpacked(run):
    record("plain/a")
    awkward_edf(Path("plain/b.edf"), np.random.default_rng(0))
    Path("in").mkdir()
    Path("in/b.edf.gz").write_bytes(gzip.compress(Path("plain/b.edf").read_bytes()))
    with zipfile.ZipFile("in/a.zip", "w") as packed:
        for name in "a.hea", "a.dat":
            packed.write(f"plain/{name}", name)
    round_trip(run)
    assert contents("back") == contents("plain")


@pytest.mark.parametrize(
    ("flags", "reason"),
    [
        ("--prdn 5", "the archive is lossy"),
        ("--max-error 0 --channels 0", "--channels is set"),
        ("--max-error 0 --no-annotations", "--no-annotations is set"),
        ("--max-error 0 --no-metadata", "--no-metadata is set"),
    ],
)
def test_an_archive_of_less_than_the_files_has_no_names_or_hashes(run, flags, reason):
    record("secret")
    wfdb.wrann("secret", "atr", np.array([5]), ["N"])
    (report,) = run(f"compress secret -o a.jspl --json {flags}").json["files"]
    assert (report["rebuilds"], report["cannot_rebuild"]) == ([], reason)
    metadata = js.decompress("a.jspl").metadata
    assert "secret" not in str(metadata) and "sha256" not in metadata
    assert "cannot be rebuilt" in run("decompress a.jspl -o back --format original", status=1).err


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("hospital/philips.xml", "compressed the samples"),
        ("hospital/rest.scp", "compressed the samples"),
        ("text/watch_en.csv", "only the content of text files"),
    ],
)
def test_a_file_that_cannot_be_rebuilt_is_named(run, data, name, reason):
    assert reason in run("compress -o a.jspl --max-error 0", data / name).out
    assert "the original files cannot be rebuilt" in run("info a.jspl").out
    assert run("info a.jspl --json").json["rebuilds"] == []


@pytest.mark.parametrize("count", [1, 2])
def test_an_archive_that_fails_the_proof_gets_no_name(run, monkeypatch, count):
    for number in range(count):
        record(f"in/{number}")
    detach = worker.originals.detach
    monkeypatch.setattr(
        worker.originals, "detach", lambda own: (detach(own)[0] | {"sha256": "other"}, "")
    )
    assert "SHA-256" in run("compress in -o out --max-error 0", status=1).err
    assert listing("out") == []


def forged(change):
    recording = js.decompress("a.jspl")
    change(recording.metadata)
    Path("forged.jspl").write_bytes(js.compress(recording, max_error=0))


@pytest.mark.parametrize("name", ["../x", "a/../../x", "ABSOLUTE", "link/x", "x.jspl", "..", "\0"])
def test_no_name_leads_out_of_the_output_folder(run, tmp_path, name):
    record("in/a")
    run("compress in/a -o a.jspl --max-error 0")
    name = name.replace("ABSOLUTE", str(tmp_path / "x"))
    Path("back").mkdir()
    Path("back/link").symlink_to(tmp_path)

    def rename(metadata):
        files = metadata["description"]
        digests = [hashlib.sha256(Path("in", f["name"]).read_bytes()).hexdigest() for f in files]
        files[1]["name"] = name
        metadata["sha256"] = original._summed(files, digests)

    forged(rename)
    before = listing()
    assert (
        "never written" in run("decompress forged.jspl -o back --format original -f", status=1).err
    )
    assert listing() == before


def test_files_that_miss_their_hash_are_not_written(run):
    record("a")
    run("compress a -o a.jspl --max-error 0")
    forged(lambda metadata: metadata["description"][0]["parts"].append("#"))
    assert "SHA-256" in run("decompress forged.jspl -o back --format original", status=1).err
    assert not Path("back").exists() or listing("back") == []
    assert "SHA-256" in run("verify forged.jspl", status=1).err


@pytest.mark.parametrize(
    ("part", "target"), [({"end": 5}, {"max_error": 0}), ({}, {"max_error": 0.01})]
)
def test_a_part_or_a_lossy_copy_of_an_archive_claims_no_files(run, part, target):
    record("a")
    run("compress a -o a.jspl --max-error 0")
    Path("b.jspl").write_bytes(js.compress(js.decompress("a.jspl", **part), **target))
    assert run("info b.jspl --json").json["rebuilds"] == []
    assert "byte for byte" not in run("verify b.jspl").out


def test_restoring_again_passes_over_what_is_there_and_replaces_nothing(run):
    record("in/a")
    round_trip(run)
    assert run("decompress set.zip -o back --format original --json").json["skipped"] == 1
    Path("back/a.hea").write_text("mine")
    assert "exists" in run("decompress set.zip -o back --format original", status=1).err
    assert Path("back/a.hea").read_text() == "mine"
    run("decompress set.zip -o back --format original --force")
    assert contents("back") == contents("in")


def test_an_archive_without_its_files_is_finished_all_the_same(run):
    record("in/a")
    Path("out").mkdir()
    Path("out/a.jspl").write_bytes(js.compress(js.read("in/a"), max_error=0))
    outcome = run("compress in -o out --max-error 0").out
    assert "already done; the original files cannot be rebuilt" in outcome
