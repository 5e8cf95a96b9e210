"""The compression experiments' own arithmetic. Their results are in docs/compression.md."""

import lzma
import subprocess
from importlib import import_module

import numpy as np
import pytest

from experiments import compression_peers as peers
from experiments.compression import artefacts, events, measures, records, waves
from experiments.compression.__main__ import SECTIONS, main


@pytest.fixture
def leads():
    walks = np.random.default_rng(0).integers(-9, 10, (500, 12)).cumsum(axis=0)
    walks[:, 2:6] = peers.limb_leads(walks[:, 0], walks[:, 1]).T
    return walks


@pytest.mark.parametrize("section", SECTIONS)
def test_each_section_imports(section):
    assert callable(import_module(f"experiments.compression.{section}").tables)


def test_resting_ecgs_go_through_the_command_and_every_patch(data, monkeypatch, capsys):
    # The half-hour records would take most of the time, and run through the same lines.
    short = records.Record(data / "twelve-lead" / "ludb" / "1")
    monkeypatch.setattr("experiments.compression.__main__.Record", lambda *_: short)
    main(["--data", str(data), "--records", "101", "--most", "1", "--only", "waves", "ablation"])
    output = capsys.readouterr().out
    assert "| ST level |" in output
    cells = (line.strip("| ").split(" | ") for line in output.splitlines())
    rows = {name: others for name, *others in cells}
    ludb = rows["Without"].index("ludb")
    for part in "The beat model", "Free knots":
        assert float(rows[part][ludb].rstrip("%")) > 1


def test_the_worst_five_seconds_are_set_against_their_own_signal():
    ecg = artefacts.sine(1, 5) * np.where(artefacts.TIME < 60, 1, 0.1)
    error = np.full(len(ecg), 0.01)
    worst = measures.worst_five_seconds(ecg + 3, error, 360)
    assert worst == pytest.approx(10 * 2**0.5, rel=0.01)
    loud = measures.worst_five_seconds(ecg, error, 360, artefacts.TIME < 60)
    assert loud == pytest.approx(2**0.5, rel=0.01)


def test_a_flat_line_beside_a_rail_has_lost_everything():
    ecg = artefacts.sine(1, 5)
    spoilt = artefacts.rail(artefacts.during(32, 40), ecg)
    assert spoilt.clean.mean() == pytest.approx(0.2, abs=1e-3)
    assert artefacts.errors(ecg, spoilt, 0 * ecg) == pytest.approx((100, 100), rel=0.01)


@pytest.mark.parametrize(("share", "kept"), [(0.49, False), (0.51, True)])
def test_an_event_is_kept_from_half_its_size(share, kept):
    original, shape = np.arange(9.0), events.EVENTS["QRS notch"].shape
    assert (
        events.Planted("", slice(0, 9), shape).is_kept(original, original + share * shape) == kept
    )


def test_the_st_level_is_taken_60_ms_after_the_qrs_complex():
    signal = np.full(200, 7.0)
    signal[125:135] += 100
    assert waves.st_level(signal, 50, 100, 500) == 100


def test_the_xz_peer_keeps_every_sample(leads):
    low, high = np.frombuffer(lzma.decompress(peers.xz_encode(leads)), np.uint8).reshape(2, 12, -1)
    zigzag = low + 256 * high.astype(int)
    rows = np.where(zigzag % 2, -(zigzag + 1) // 2, zigzag // 2).cumsum(axis=1)
    assert not rows[2:6].any()
    rows[2:6] += peers.limb_leads(rows[0], rows[1])
    np.testing.assert_array_equal(rows.T, leads)


@pytest.mark.skipif(not peers.has_wavpack(), reason="the wavpack command is not installed")
def test_wavpack_keeps_every_sample(leads, tmp_path):
    (tmp_path / "leads.wv").write_bytes(peers.wavpack_encode(leads, 500))
    subprocess.run(["wvunpack", "-q", "--raw", "leads.wv"], cwd=tmp_path, check=True)
    np.testing.assert_array_equal(np.fromfile(tmp_path / "leads.raw", "<i2"), leads.ravel())
