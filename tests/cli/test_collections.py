"""Compressing into a zip file of archives, and every other command on one."""

import hashlib
import json
import os
import signal
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import numpy as np
import pytest

import jaxspline as js
from jaxspline.cli import collecting
from jaxspline.formats.output import locked
from tests.cli.files import COMMAND, STALLING, finish, listing, record, records, start, stored

LINE = "compress in -o set.zip --max-error 0 --json"
linux = pytest.mark.skipif(sys.platform != "linux", reason="uses signals and locks")


def assert_holds(expected, path="set.zip"):
    with zipfile.ZipFile(path) as packed:
        assert packed.testzip() is None
        names = [f"{name}.jspl" for name in expected]
        assert packed.namelist() == [*names, "SHA256SUMS"]
        sums = "".join(f"{hashlib.sha256(packed.read(n)).hexdigest()}  {n}\n" for n in names)
        assert packed.read("SHA256SUMS").decode() == sums
        for name, digital in zip(names, expected.values(), strict=True):
            np.testing.assert_array_equal(js.decompress(packed.read(name)).signal, digital / 200)


def test_a_collection_has_the_archives_of_a_folder_and_every_command_takes_it(run):
    expected = {f"ward/{name}": values for name, values in records("in/ward", 3).items()}
    assert run(LINE).json["files"][0]["output"] == "set.zip/ward/r00.jspl"
    assert_holds(expected)
    assert not Path("set.zip.unfinished").exists()
    run("compress in -o out --max-error 0")
    with zipfile.ZipFile("set.zip") as packed:
        assert packed.read("ward/r01.jspl") == Path("out/ward/r01.jspl").read_bytes()
    assert run("info set.zip --json").json["done"] == 3
    assert run("info set.zip/ward/r01.jspl --json").json["rebuilds"] == ["r01.hea", "r01.dat"]
    assert run("compare in/ward/r01 set.zip --json").json["archive"] == "set.zip/ward/r01.jspl"
    run("compare in/ward/r01 set.zip/ward/r02.jspl", status=1)
    run("decompress set.zip -o back")
    run("decompress set.zip/ward/r02.jspl -o one.hea")
    np.testing.assert_array_equal(stored("back/ward/r02"), stored("one"))
    np.testing.assert_array_equal(stored("one"), expected["ward/r02"])
    assert "has no archive ward/r9.jspl" in run("info set.zip/ward/r9.jspl", status=1).err


def test_a_folder_of_that_name_stays_a_folder(run):
    records("in", 1)
    Path("set.zip").mkdir()
    run(LINE)
    assert listing("set.zip") == ["r00.jspl"]


def test_a_collection_of_one_opens_as_an_archive(run):
    digital = record("a")
    run("compress a -o a.zip --max-error 0")
    np.testing.assert_array_equal(js.decompress("a.zip").signal, digital / 200)


def test_rows_keep_their_order(run):
    np.save("rows.npy", np.arange(12 * 40 * 2).reshape(12, 40, 2))
    run("compress rows.npy -o set.zip --fs 5 --max-error 0 --axes records,samples,channels")
    np.testing.assert_array_equal(
        js.open_collection("set.zip").read(range(12)), np.load("rows.npy")
    )
    assert (
        "12 with every sample"
        in run("verify set.zip --originals rows.npy --axes records,samples,channels").out
    )


def test_a_further_run_adds_to_a_collection_and_drops_nothing(run):
    expected = records("in", 3)
    Path("in/r01.hea").rename("later")
    run(LINE)
    inode = Path("set.zip").stat().st_ino
    assert run(LINE).json["skipped"] == 2 and Path("set.zip").stat().st_ino == inode
    Path("later").rename("in/r01.hea")
    Path("in/r00.hea").unlink()
    record("in/r02")
    outcome = run(LINE, status=1).json
    assert (outcome["done"], outcome["failed"]) == (1, 1)
    assert_holds(expected)
    run(f"{LINE} --force")
    assert_holds(expected | {"r02": stored("in/r02")})


def test_a_collection_may_lie_among_its_originals_but_replaces_none(run):
    records("in", 2)
    for _ in range(2):
        run("compress in -o in/set.zip")
    run("verify in/set.zip --originals in")
    with zipfile.ZipFile("in/mine.zip", "w") as packed:
        packed.writestr("a.csv", "t (s),x\n0,1\n0.01,2\n")
    before = Path("in/mine.zip").read_bytes()
    assert "exists" in run("compress in/r00 -o in/mine.zip", status=1).err
    assert "is an input" in run("compress in -o in/mine.zip --force", status=1).err
    assert Path("in/mine.zip").read_bytes() == before


def test_compressing_again_mends_an_index_and_makes_a_lost_member_anew(run):
    expected = records("in", 3)
    run(LINE)
    whole = Path("set.zip").read_bytes()
    Path("set.zip").write_bytes(bytes(9) + whole[9:-200])
    assert "r00.jspl is missing" in run("decompress set.zip -o back", status=1).err
    assert len(listing("back")) == 4
    assert run(LINE).json["done"] == 1
    assert_holds(expected)
    assert Path("set.zip").read_bytes() == whole


@pytest.mark.parametrize("name", ["../a.jspl", "/a.jspl", "b/../../a.jspl"])
def test_no_member_leads_out_of_the_output_folder(run, name):
    with zipfile.ZipFile("set.zip", "w") as packed:
        for each in name, "good.jspl":
            packed.writestr(each, js.compress([1, 2], 1, max_error=0))
    assert "no safe path" in run("decompress set.zip -o back/deep --format csv", status=1).err
    assert listing() == ["back/deep/good.csv", "set.zip"]


def test_no_member_leads_through_a_link(run, tmp_path):
    records("in/link", 1)
    run(LINE)
    Path("back").mkdir()
    Path("back/link").symlink_to(tmp_path)
    assert "outside back" in run("decompress set.zip -o back", status=1).err
    assert not Path("r00.hea").exists()


@linux
def test_two_runs_do_not_share_a_collection(run, monkeypatch):
    records("in", 1)
    monkeypatch.setattr(collecting, "_WAIT_SECONDS", 0.01)
    (folder := Path("set.zip.unfinished")).mkdir()
    with locked(folder):
        assert "another run is writing" in run(LINE, status=1).err
    with collecting.collecting(Path("set.zip"), False) as collector:
        collector.folder.mkdir()
        with locked(collector.folder, 0.01) as free_for_workers:
            assert free_for_workers


@linux
def test_killed_at_random_moments_and_resumed_it_has_every_record_once(run):
    expected, rng = records("in", 150, samples=50), np.random.default_rng(18)
    line = [*LINE.split(), "--jobs", "2"]

    def staged():
        return sum(len(names) for _, _, names in os.walk("set.zip.unfinished"))

    for _ in range(5):
        before, command = staged(), start(*COMMAND, *line, stdout=subprocess.DEVNULL)
        deadline = time.monotonic() + 60
        while command.poll() is None and staged() <= before and time.monotonic() < deadline:
            time.sleep(0.002)
        time.sleep(rng.uniform(0, 0.05))
        command.kill()
        finish(command)
    Path("set.zip").unlink(missing_ok=True)
    command = start(*STALLING, "set.zip", "jaxspline", *line)  # and once while it packs
    assert command.stdout.readline().startswith("stalled")
    command.kill()
    assert finish(command)[0] == -signal.SIGKILL and not Path("set.zip").exists()
    status, out, _ = finish(start(*COMMAND, *line))
    assert (status, json.loads(out)["skipped"]) == (0, 150)
    assert_holds(expected)
    assert not Path("set.zip.unfinished").exists()
