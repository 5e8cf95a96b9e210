"""`jaxspline verify` passes what is intact, and nothing else."""

import zipfile
from pathlib import Path

import numpy as np
import pytest
import wfdb

from jaxspline.codec import sample_reader
from jaxspline.errors import ArchiveError
from tests.cli.files import record, records, walk

CANNOT = "The archives cannot stand in for the originals"


def repacked(change):
    """The collection as another tool would write it, with a change to its members."""
    with zipfile.ZipFile("set.zip") as packed:
        members = {name: packed.read(name) for name in packed.namelist()}
    change(members)
    with zipfile.ZipFile("set.zip", "w", zipfile.ZIP_DEFLATED) as packed:
        for name, content in members.items():
            packed.writestr(name, content)


@pytest.mark.parametrize("output", ["set.zip", "out"])
@pytest.mark.parametrize(
    ("target", "how"), [("--max-error 0", "3 byte for byte"), ("", "3 within their error target")]
)
def test_intact_archives_pass(run, output, target, how):
    records("in/ward", 3)
    run(f"compress in -o {output} {target}")
    assert run(f"verify {output}").out.startswith("The archives are intact")
    assert run(f"verify {output} --originals in").out == (
        f"The archives can stand in for the recordings in in ({how}).\n"
    )


def test_any_changed_byte_of_a_collection_is_found(run):
    records("in", 2, samples=9)
    run("compress in -o set.zip")
    whole = Path("set.zip").read_bytes()
    for at in range(len(whole)):
        Path("set.zip").write_bytes(whole[:at] + bytes([whole[at] ^ 1 << at % 8]) + whole[at + 1 :])
        outcome = run("verify set.zip", status=1)
        assert outcome.out.startswith(CANNOT) and "unexpected" not in outcome.err


@pytest.mark.parametrize("originals", ["", "--originals in"])
@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda members: members.pop("r01.jspl"), "set.zip/r01.jspl is missing"),
        (
            lambda members: members.update({"r01.jspl": members["r02.jspl"]}),
            "r01.jspl is not the archive that was added",
        ),
    ],
)
def test_a_missing_or_swapped_member_is_named(run, change, said, originals):
    records("in", 3)
    run("compress in -o set.zip")
    repacked(lambda members: None)
    run(f"verify set.zip {originals}")
    repacked(change)
    outcome = run(f"verify set.zip {originals}", status=1)
    assert said in outcome.err and outcome.out.startswith(CANNOT)


@pytest.mark.parametrize(
    ("target", "said"),
    [("--max-error 0", "rebuilds other files"), ("--prdn 5", "misses its target")],
)
def test_originals_show_a_swapped_archive_and_an_absent_one(run, target, said):
    records("in", 3)
    run(f"compress in -o out {target}")
    Path("out/r02.jspl").replace("out/r01.jspl")
    errors = run("verify out --originals in", status=1).err
    assert said in errors and "in/r02.hea has no archive" in errors


def test_what_an_archive_lacks_of_its_original_is_said(run):
    record("in/a")
    wfdb.wrann("a", "atr", np.array([5]), ["N"], write_dir="in")
    Path("in/letter.pdf").write_bytes(b"%PDF-1.4\n")
    run("compress in -o bare --no-metadata")
    outcome = run("verify bare --originals in")
    assert "1 without their annotations), but not for its 1 other file." in outcome.out
    assert "letter.pdf" in outcome.err
    run("compress in -o part --channels 1")
    assert "has 1 of its 2 channels" in run("verify part --originals in", status=1).err
    run("verify part --originals in --channels 1")
    run("compress in -o out")
    wfdb.wrann("a", "atr", np.array([6]), ["N"], write_dir="in")
    assert "has other annotations" in run("verify out --originals in", status=1).err


def test_an_original_without_a_rate_takes_its_archives(run):
    Path("in").mkdir()
    np.savetxt("in/a.csv", walk(), "%d", ",")
    run("compress in -o out --fs 10 --max-error 0")
    assert (
        run("verify out --originals in --json").json["files"][0]["restores"] == "with every sample"
    )


def test_every_block_is_decoded(run, monkeypatch):
    def refuse(*arguments):
        raise ArchiveError("its payload is malformed")

    record("a")
    run("compress a -o a.jspl")
    monkeypatch.setattr(sample_reader, "coder", lambda target: refuse)
    run("info a.jspl")
    assert "malformed" in run("verify a.jspl", status=1).err
