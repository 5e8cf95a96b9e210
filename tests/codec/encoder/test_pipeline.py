"""How the stages run: in few shapes, on threads, on other devices, and under verification."""

import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxspline as js
from jaxspline.codec.bitstream import layout, payload
from jaxspline.codec.encoder import groups, scheduling
from jaxspline.codec.encoder.lossy import corrections
from jaxspline.codec.encoder.model import detection, rows, subspace
from jaxspline.codec.encoder.pipeline import encode
from jaxspline.codec.target import Target
from jaxspline.compiling.programs import Program
from tests.codec.encoder.signals import ECTOPIC, NORMAL, ecg, lead, restore, used

MIXED = [
    [lead(ecg(4 + 3 * k, fs, seed=k + n)[0], fs) for n in range(1 + k % 3)]
    for k, fs in enumerate([100, 250, 360, 500, 1000, 128])
]


@pytest.fixture
def calls(monkeypatch):
    """Each of the encoder's programs that ran, with the shapes of its arguments."""
    seen, call = set(), Program.__call__

    def recording(self, *arguments, **static):
        if "encoder" in self.function.__module__:
            seen.add((self, tuple(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in arguments)))
        return call(self, *arguments, **static)

    monkeypatch.setattr(Program, "__call__", recording)
    return seen


def test_recordings_of_any_rate_and_length_share_one_shape_of_each_program(calls):
    found = list(encode([*MIXED, [], [lead(ecg(50)[0])] * 3], Target(prdn=5), 1))
    assert len(calls) == len({program for program, _ in calls})
    for number, channels in enumerate(MIXED):
        own = restore([group for group in found if group.recording == number], channels)
        assert min(used(*pair, "prdn", 5) for pair in zip(channels, own, strict=True)) > 0.9


def test_the_dense_stages_lower_for_cuda_without_callbacks(calls):
    js.compress(ecg(60, kinds=(NORMAL, ECTOPIC))[0], 360)
    assert len({program for program, _ in calls}) == 5
    for program, shapes in calls:
        lowered = jax.jit(program.function).trace(*shapes).lower(lowering_platforms=("cuda",))
        assert "callback" not in lowered.as_text()


def test_an_accelerator_takes_larger_chunks_only_where_the_job_fills_them(monkeypatch):
    monkeypatch.setattr(rows, "devices", lambda: [type("Card", (), {"platform": "gpu"})])
    for count, expected in (5, 8), (63, 8), (100, 128), (1500, 2048):
        sizes = set()
        job = np.arange(count * 1.0)
        found = rows.over_rows(lambda x, s=sizes: s.add(len(x)) or 2 * x, 8, {0: (job,)})[0]
        assert sizes == {expected}
        np.testing.assert_array_equal(found, 2 * job)


def test_bytes_depend_neither_on_the_batch_nor_on_the_threads(monkeypatch):
    monkeypatch.setattr(groups, "_MOST_BLOCK_VALUES", 4000)
    monkeypatch.setattr(scheduling, "_THREADED_VALUES", 1)
    alone = [group.blocks for channels in MIXED for group in encode([channels], Target(), 3)]
    monkeypatch.setattr(scheduling, "_BATCH_VALUES", 20_000)
    for jobs in 1, 3:
        assert [group.blocks for group in encode(MIXED, Target(), jobs)] == alone


def test_threads_follow_the_callers_device(monkeypatch):
    monkeypatch.setattr(scheduling, "_BATCH_VALUES", 1)
    work = (group for each in enumerate(MIXED) for group in groups.groups_of(*each, Target()))
    with jax.default_device(device := jax.devices()[-1]):
        found = scheduling.in_batches(lambda *_: [jax.config.jax_default_device], work, 2)
        assert list(found) == [device] * len(MIXED)


def test_a_long_channel_is_read_only_a_few_groups_ahead():
    spans = []

    class Endless:
        def __len__(self):
            return 10**10

        def __getitem__(self, span):
            spans.append(span)
            return np.zeros(span.stop - span.start)

    found = encode([[js.Channel(Endless(), 360)]], Target(max_error=0), 2)
    assert next(found).blocks[0].start == 0
    found.close()
    assert max(span.stop for span in spans) <= 3 * layout.MOST_LENGTH


def test_a_signal_without_beats_needs_no_jax():
    script = "import sys, numpy, jaxspline as js; js.compress(numpy.sin(numpy.arange(999.0)), 25)"
    subprocess.run([sys.executable, "-c", script + "; assert 'jax' not in sys.modules"], check=True)


@pytest.mark.parametrize("target", [{}, {"max_error": 0}])
def test_a_fault_in_the_written_bytes_is_caught(monkeypatch, target):
    finish = payload.BlockWriter.finish
    monkeypatch.setattr(
        payload.BlockWriter,
        "finish",
        lambda w: (d := finish(w))[:99] + bytes([d[99] ^ 4]) + d[100:],
    )
    with pytest.raises(RuntimeError, match="the encoder wrote"):
        js.compress(js.Recording(tuple(MIXED[2])), **target)


def test_a_fault_in_the_entropy_writer_is_caught(monkeypatch):
    write = payload.BlockWriter.write

    def faulty(writer, residual):
        np.asarray(residual.values)[:] *= -1
        write(writer, residual)

    monkeypatch.setattr(payload.BlockWriter, "write", faulty)
    with pytest.raises(RuntimeError, match="misses its target"):
        js.compress(js.Recording(tuple(MIXED[2])))


def test_a_missed_bound_is_caught(monkeypatch):
    monkeypatch.setattr(corrections, "correct", lambda *_: True)
    with pytest.raises(RuntimeError, match="misses its target"):
        js.compress(js.Recording(tuple(MIXED[3])), max_error=0.04)


@pytest.mark.parametrize("fs", [50, 128, 360, 2000])
def test_the_detector_finds_every_beat(fs):
    signal, peaks = ecg(30, fs, (NORMAL, ECTOPIC))
    found = detection.detect({0: (signal[None], fs)})[0]
    assert len(found) == len(peaks)
    assert np.abs(found - peaks).max() < 0.06 * fs


@pytest.mark.parametrize("beats", [9, 100, 700])
def test_principal_axes_agree_with_the_svd(beats):
    rng = np.random.default_rng(beats)
    points = (rng.normal(size=(beats, 256)) * 0.7 ** np.arange(256)) @ np.linalg.qr(
        rng.normal(size=(256, 256))
    )[0]
    variances, axes = subspace.principal_axes(points.astype("f4"), np.ones(beats, "f4"), True)
    _, values, vectors = np.linalg.svd(points, full_matrices=False)
    np.testing.assert_allclose(variances[:8], values[:8] ** 2 / beats, rtol=1e-3)
    np.testing.assert_allclose(np.abs(np.sum(axes[:8] * vectors[:8], axis=1)), 1, atol=1e-3)
