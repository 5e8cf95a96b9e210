import os
import shutil
import time
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pytest
import wfdb

from jaxspline.cli import process, resume, worker
from jaxspline.codec import compression, decompress
from jaxspline.codec.target import Target
from jaxspline.errors import InputError
from jaxspline.fitting import chunks
from jaxspline.recording import Annotation
from tests.cli.files import SLOW, listing, record, records, stored, walk
from tests.codec.archives import heartbeats


def statuses(outcome):
    return {Path(file["input"]).name: file["status"] for file in outcome.json["files"]}


@pytest.mark.parametrize("name", ["a", "a.hea", "a.dat"])
def test_a_lossless_round_trip(run, name):
    digital = record("a")
    said = run(f"compress {name} -o a.jspl --max-error 0").out
    assert f"a.jspl: {Path('a.jspl').stat().st_size:,} bytes" in said
    run("decompress a.jspl -o back/a.hea")
    np.testing.assert_array_equal(stored("back/a"), digital)


@pytest.mark.parametrize(
    ("flags", "excess"),
    [
        ("--rms 20uV", lambda y, error: np.sqrt((error**2).mean(0)) / 0.02),
        ("--prdn 9", lambda y, error: error.std(0) / (0.09 * y.std(0))),
        ("--prd 7", lambda y, error: np.sqrt((error**2).sum(0) / (y**2).sum(0)) / 0.07),
        ("--max-error 0.031", lambda y, error: np.abs(error).max(0) / 0.031),
    ],
)
def test_each_target_is_met_and_used(run, flags, excess):
    original = record("a") / 200
    run(f"compress a {flags}")
    run("decompress a.jspl -o back.hea")
    used = excess(original, wfdb.rdrecord("back").p_signal - original)
    assert (used <= 1).all()
    assert (used > 0.9).all()


def test_the_papers_codec_restores_a_record_that_wfdb_opens(run):
    signal = heartbeats(30)[0]
    digital = record("a", np.rint(200 * np.column_stack([signal, -signal])), fs=360)
    run("compress a -o a.jspl --knots 25")
    assert run("info a.jspl --json").json["target"] == {"measure": "knots", "value": 25}
    run("decompress a.jspl -o back.hea")
    back = wfdb.rdrecord("back", physical=False)
    assert (back.fs, back.adc_gain, back.sig_name) == (360, [200, 200], ["I", "II"])
    assert np.abs(back.d_signal - digital).max() < 15


def test_channels_and_annotations_can_be_left_out(run):
    digital = record("a")
    wfdb.wrann("a", "atr", np.array([5, 50]), ["N", "V"])
    run("compress a -o all.jspl --max-error 0")
    run("compress a -o some.jspl --max-error 0 --channels II --no-annotations")
    assert [a.label for a in decompress("all.jspl").annotations] == ["N", "V"]
    some = decompress("some.jspl")
    assert (some.names, some.annotations) == (["II"], ())
    np.testing.assert_array_equal(some.channels[0].samples, digital[:, 1])


def test_the_flags_that_settle_a_table_reach_its_reader(run):
    Path("t.csv").write_bytes("Süd;Nord\n1,250;2,500\n3,750;4,125\n".encode("cp850"))
    assert "pass --" in run("compress t.csv", status=1).err
    run("compress t.csv --max-error 0 --fs 2 --encoding cp850 --decimal comma --columns Süd")
    back = decompress("t.jspl")
    assert (back.names, back.fs, back.signal.tolist()) == (["Süd"], 2, [[1.25], [3.75]])
    np.save("rows.npy", walk().T)
    run(f"compress rows.npy --max-error 0 --fs {SLOW} --transpose")
    np.testing.assert_array_equal(decompress("rows.jspl").signal, walk())


def test_a_folder_keeps_its_tree_and_a_bad_file_fails_alone(run):
    record("in/a")
    record("in/ward/a", walk(1))
    record("in/broken")
    Path("in/broken.dat").unlink()
    Path("in/empty.csv").touch()
    outcome = run("compress in nowhere.edf -o out --json", status=1)
    assert listing("out") == ["a.jspl", "ward/a.jspl"]
    assert [outcome.json[key] for key in ("done", "skipped", "failed")] == [2, 0, 3]
    for cause in ("broken.dat", "empty.csv is empty", "nowhere.edf does not exist"):
        assert cause in outcome.err
        assert cause in outcome.out


def test_inputs_of_one_name_never_share_an_archive(run):
    record("in/a")
    np.save("in/a.npy", walk(1))
    run(f"compress in in/a.dat -o out.2026 --fs {SLOW}")
    assert listing("out.2026") == ["a.hea.jspl", "a.npy.jspl"]
    record("other/a")
    assert "would both become" in run("compress in/a other/a -o both", status=1).err
    assert listing("both") == ["a.jspl"]


def test_short_recordings_are_batched_across_files(run, monkeypatch):
    expected, batches, together = records("in", 7), [], compression.archives
    monkeypatch.setattr(worker, "BATCH_FILES", 4)
    monkeypatch.setattr(
        compression,
        "archives",
        lambda some, *how: batches.append(len(some)) or together(some, *how),
    )
    run("compress in -o out --max-error 0")
    assert batches == [4, 3]
    for name, digital in expected.items():
        np.testing.assert_array_equal(decompress(f"out/{name}.jspl").signal, digital / 200)


def test_a_file_that_spoils_its_batch_fails_alone(run):
    records("in", 2)
    np.save("in/r0.npy", np.where(np.arange(20_000) == 7000, np.inf, 1.0))
    outcome = run(f"compress in -o out --fs {SLOW} --json", status=1)
    assert statuses(outcome) == {"r0.npy": "failed", "r00.hea": "done", "r01.hea": "done"}
    assert listing("out") == ["r00.jspl", "r01.jspl"]


def test_a_batch_that_fails_for_no_file_says_why(run, monkeypatch):
    records("in", 2)
    monkeypatch.setattr(compression, "archives", lambda *arguments: 1 / 0)
    outcome = run("compress in -o out --max-error 0 --json")
    assert outcome.json["done"] == 2
    assert "ZeroDivisionError" in outcome.json["files"][0]["warnings"][0]
    assert "warning: in/r00.hea: its batch" in outcome.err


def test_all_that_went_into_no_archive_is_named(run):
    record("in/a")
    wfdb.wrann("a", "atr", np.array([5, 50]), ["N", "V"], write_dir="in")
    record("elsewhere/b")
    record("in/.old/c")
    Path("in/linked").symlink_to("../elsewhere")
    others = {"lost.dat": b"\0\1" * 99, "scan.pdf": b"%PDF-1.4", "README": b"Hello", ".d": b"1"}
    others |= {
        "a.notes": b"Seen on Monday.",
        "x.hea": b"x/1 1 10 5\ny 5",
        "y.hea": b"y/1 1 10 5\nx 5",
    }
    for name, content in others.items():
        Path("in", name).write_bytes(content)
    unused = {*others, ".old", "linked"}

    def left_out(line):
        outcome = run(f"compress in {line} --max-error 0 --json")
        assert all(each["input"] in outcome.err for each in outcome.json["left_out"])
        return {Path(each["input"]).name for each in outcome.json["left_out"]}

    assert left_out("-o out") == left_out("-o out") == unused
    assert left_out("-o bare --no-annotations") == unused | {"a.atr"}
    assert left_out("in/linked -o both") == unused - {"linked"}
    assert left_out("-o in/own") == left_out("-o in/own") == unused
    assert run("compress in -o out --max-error 0").out.endswith("1 skipped, 10 left out\n")


def test_a_second_run_does_only_what_is_left(run):
    records("in", 3)
    tomorrow = time.time() + 86_400
    os.utime("in/r00.dat", (tomorrow, tomorrow))
    run("compress in -o out")
    Path("out/r01.jspl").unlink()
    before = Path("out/r00.jspl").stat().st_ino
    outcome = run("compress in -o out --json")
    assert list(statuses(outcome).values()) == ["skipped", "done", "skipped"]
    assert Path("out/r00.jspl").stat().st_ino == before


def older(path):
    os.utime(path, (0, 0))


def other_samples():
    """Two samples change, far from the middle and the ends, and the header stays as it was."""
    values = walk(samples=20_000)
    values[5000:5002, 0] += 1, -1
    record("in/a", values)
    older("in/a.hea")
    older("in/a.dat")


@pytest.mark.parametrize(
    ("change", "flags", "reason"),
    [
        (lambda: None, "--prdn 4", "other options"),
        (lambda: None, "--channels 0", "other channels"),
        (other_samples, "", "another recording"),
        (lambda: wfdb.wrann("a", "atr", np.array([5]), ["N"], write_dir="in"), "", "metadata"),
        (lambda: os.truncate("out/a.jspl", 150), "", "no intact archive"),
    ],
)
def test_an_archive_of_something_else_is_neither_skipped_nor_replaced(run, change, flags, reason):
    record("in/a", walk(samples=20_000))
    run("compress in -o out")
    change()
    before = Path("out/a.jspl").read_bytes()
    assert reason in run(f"compress in -o out {flags}", status=1).err
    assert Path("out/a.jspl").read_bytes() == before
    run(f"compress in -o out {flags} --force")
    assert "already done" in run(f"compress in -o out {flags}").out


def test_an_archive_of_format_1_is_finished_only_if_it_restores_its_input():
    golden = Path(__file__).parents[1] / "codec" / "golden" / "v1"
    exact, lossless = decompress(golden / "lossless.jspl"), Target(max_error=0)
    assert resume.finished(golden / "lossless.jspl", exact, lossless).version == 1
    first, *rest = exact.channels
    changed = replace(first, samples=first.samples + (np.arange(len(first.samples)) == 70))
    for other, reason in (
        (replace(exact, channels=(changed, *rest)), "another recording"),
        (replace(exact, annotations=(*exact.annotations, Annotation(0.5, "N"))), "other options"),
        (replace(exact, metadata=exact.metadata | {"comments": ["repaired"]}), "other options"),
    ):
        with pytest.raises(InputError, match=reason):
            resume.finished(golden / "lossless.jspl", other, lossless)
    with pytest.raises(InputError, match="cannot show that its input is unchanged"):
        resume.finished(golden / "prdn.jspl", decompress(golden / "prdn.jspl"), Target(prdn=5))


def test_an_archive_that_another_process_finished_meanwhile_counts(run, monkeypatch):
    record("in/a")
    run("compress in -o first")
    stream = compression.stream

    def overtaken(*arguments):
        shutil.copytree("first", "out", dirs_exist_ok=True)
        return stream(*arguments)

    monkeypatch.setattr(compression, "stream", overtaken)
    assert statuses(run("compress in -o out --json")) == {"a.hea": "skipped"}


def test_nothing_is_overwritten_without_force_and_an_input_never(run):
    digital = record("a")
    Path("a.jspl").write_text("mine")
    assert "--force" in run("compress a -o a.jspl", status=1).err
    assert Path("a.jspl").read_text() == "mine"
    run("compress a -o a.jspl --force")
    assert decompress("a.jspl").names == ["I", "II"]
    Path("soft.jspl").symlink_to("a.dat")
    Path("hard.jspl").hardlink_to("a.dat")
    for name in ("a.dat", "soft.jspl", "hard.jspl"):
        assert "never overwritten" in run(f"compress a -o {name} --force", status=1).err
    np.testing.assert_array_equal(stored("a"), digital)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--prdn 3 --knots 9", "only one of --prdn and --knots"),
        ("--prd nan", "--prd must be a finite number"),
        ("--knots 1", "--knots must be a whole number from 2"),
        ("--channels 2", "no channel 2; choose from 0 'I', 1 'II'"),
        ("--rms tiny", "such as 0.05 or 50uV"),
        ("--jobs 0", "--jobs must be a whole number from 1"),
        ("--fs 0", "--fs must be a rate"),
        ("--decimal dot", "point or comma"),
        ("--device card", "--device must be cpu, gpu or tpu"),
        ("--device cpu:99", "there is no cpu:99"),
        ("--scheduler a.hea", "neither an address"),
        ("-o b.edf", "would pass for a recording"),
        ("-o -", "standard output"),
        ("-o a.hea/x.jspl", "cannot write"),
        (". -o x.jspl", "need a folder"),
    ],
)
def test_a_bad_option_is_named_and_nothing_is_written(run, flags, message):
    record("a")
    outcome = run(f"compress a {flags} --json", status=1)
    assert message in outcome.err
    assert message in str(outcome.json.get("error") or outcome.json["files"][0]["error"])
    assert listing() == ["a.dat", "a.hea"]


def test_the_device_that_is_named_is_the_one_that_fits():
    with process.on_device("cpu:0"):
        assert jax.config.jax_default_device == jax.devices("cpu")[0]
        assert chunks.devices() == jax.devices("cpu")[:1]
    with process.on_device("CPU"):
        assert chunks.devices() == jax.devices("cpu")


@pytest.mark.skipif(jax.default_backend() == "gpu", reason="there is a GPU")
def test_a_missing_gpu_is_named(run):
    record("a")
    assert 'install the "cuda" extra' in run("compress a --device gpu", status=1).err


def test_no_advice_leads_to_overwriting_another_recordings_archive(run):
    record("p/x", walk(1))
    record("q/x", walk(2))
    assert "give each its own -o" in run("compress p q -o out", status=1).err
    assert "--force" not in run("compress q -o out", status=1).err
    run("compare p/x.hea out/x.jspl")
