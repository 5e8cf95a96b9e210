"""Whatever its bytes, a payload is refused or gives finite values within its channels' limits."""

import random
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from jaxspline.codec.bitstream import hum, lossless, templates
from jaxspline.codec.bitstream.fields import Reader, Writer
from jaxspline.codec.bitstream.model import LossyLead, Model
from jaxspline.codec.bitstream.storage import Scaling
from jaxspline.codec.bitstream.v1 import model as first_model
from jaxspline.codec.bitstream.v1.orthonormal import orthonormal
from jaxspline.errors import ArchiveError
from tests.codec.bitstream import recipes
from tests.codec.bitstream.forgery import forged_outcome, outcome
from tests.codec.bitstream.payloads import PINNED, Payload

SILENT_LINE = hum.Line(1, 16, {}, recipes.spectra())


def damaged(data, rng):
    place = int(len(data) ** rng.random()) - 1  # mostly near the start, where the sizes are
    flipped = bytes([data[place] ^ 1 << rng.randrange(8)]) + data[place + 1 :]
    return data[:place] + rng.choice([flipped, b"\0", rng.randbytes(200), b"\xff" * 200])


@pytest.mark.parametrize("name", PINNED)
def test_a_damaged_payload_is_refused_or_stays_in_range(name):
    good, rng = PINNED[name], random.Random(0)
    mutants = [good._replace(data=damaged(good.data, rng)) for _ in range(80)]
    mutants += [good._replace(model=damaged(good.model, rng)) for _ in range(80) if good.model]
    refused = ["damaged" in outcome(each) for each in mutants]
    assert np.mean(refused) > 0.8  # raw bits have no redundancy; the container's checksum has


@pytest.mark.parametrize("version", [1, 2])
def test_forged_fields_are_refused_or_stay_in_range(version):
    refused = ["damaged" in forged_outcome(version, seed) for seed in range(600)]
    assert 0.02 < np.mean(refused) < 0.7  # enough of them must reach the end


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize(("leads", "length"), [(1, 2**20 + 1), (3, 2**20), (17, 5), (1, 0), (0, 5)])
def test_a_block_beyond_the_limits_is_refused_before_anything_is_allocated(version, leads, length):
    forged = Payload(version, PINNED["v1/beats"].data, b"", length, 1, [("integer", None)] * leads)
    tracemalloc.start()
    try:
        with pytest.raises(ArchiveError, match="claims more"):
            forged.decode()
        assert tracemalloc.get_traced_memory()[1] < 100_000
    finally:
        tracemalloc.stop()


def changed(lead, name, change):
    own = np.asarray(getattr(lead, name))
    new = change(own)
    own[: len(new)] = new
    return lead


@pytest.mark.parametrize(
    ("part", "forge", "message"),
    [
        ("model", lambda m: replace(m, lines=m.lines + [SILENT_LINE] * 7), "outside 0 to 8"),
        ("beats", lambda b: b._replace(places=2 * b.places), "lie outside it"),
        ("beats", lambda b: b._replace(places=b.places[::-1]), "out of order"),
        ("lead", lambda r: changed(r, "finer", lambda f: f - 1), "step is out of range"),
        ("lead", lambda r: changed(r, "finer", lambda f: f + 127), "step is out of range"),
        ("lead", lambda r: changed(r, "plateaus", lambda p: [(1100, 1102)]), "outside 1 to 1"),
        ("lead", lambda r: changed(r, "plateaus", lambda p: p[2::-1].copy()), "outside 0 to 0"),
    ],
)
def test_a_well_formed_payload_with_impossible_values_is_refused(part, forge, message):
    model, beats, (lead, *others), *rest = recipes.lossy_parts()
    parts = {"model": model, "beats": beats, "lead": lead}
    parts[part] = forge(parts[part])
    forged = recipes.built(parts["model"], parts["beats"], [parts["lead"], *others], *rest)
    with pytest.raises(ArchiveError, match=message):
        forged.decode()


def test_a_knot_outside_its_beat_is_refused():
    templates.write_knots(writer := Writer(), (9, 46))
    with pytest.raises(ArchiveError, match="knot lies outside"):
        templates.read_outline(Reader(writer.finish()), 45)


def test_a_model_of_too_many_values_is_refused():
    model = recipes.lossy_parts()[0]
    large = recipes.cluster(np.random.default_rng(0), 8192, 16, (), 2, *[(0,)] * 31)
    rhythm = model.templates.rhythm._replace(
        shifts=np.zeros((2, 5), int), spreads=np.zeros((2, 5), int)
    )
    templates.write(
        writer := Writer(), templates.Templates(8192, np.zeros(16, int), rhythm, [large] * 5)
    )
    with pytest.raises(ArchiveError, match="too large"):
        templates.read(Reader(writer.finish()), 16)


def test_a_value_that_is_not_a_number_is_refused():
    source = recipes.predicted(np.random.default_rng(0), np.full(3, 0x7FC00000), 0)
    leads = [lossless.LosslessLead(lossless.SINGLES, source)]
    with pytest.raises(ArchiveError, match="not finite"):
        recipes.built(Model([]), recipes.NO_BEATS, leads, 3, 1, [("float32", None)]).decode()


@pytest.mark.parametrize(("exponent", "size"), [(-1100, 0), (1100, np.finfo(float).max)])
def test_values_beyond_a_float_are_clamped(exponent, size):
    model = Model([LossyLead(0, Scaling(exponent, 1000))])
    leads = [recipes.residual(np.random.default_rng(0), 7, 1, 0, [5])]
    forged = recipes.built(model, recipes.NO_BEATS, leads, 7, 1, [("float64", None)])
    np.testing.assert_array_equal(forged.decode(), size)


def test_bytes_that_leave_the_range_coders_interval_are_noticed_by_flags_too():
    reader = Reader(b"\xff" * 8 + bytes(8))
    for context in range(100):
        reader.flag(("any", context))
    with pytest.raises(ArchiveError, match="no range code"):
        reader.check()


def test_the_largest_templates_of_version_1_are_summed_exactly(monkeypatch):
    read = []

    def largest(self, count, *guides):
        read.append(2**29 - np.random.default_rng(count).integers(0, 1000, count))
        return read[-1]

    monkeypatch.setattr(first_model.Stream, "read", largest)
    monkeypatch.setattr(templates, "read_outline", lambda *_: ((), 8, np.array([80])))
    curve = first_model._curves(Reader(b""), 300, 1)[0, 0]
    basis = orthonormal(templates.basis_of((), 300, 8).values()).astype(np.int64)
    np.testing.assert_array_equal(curve, (np.concatenate(read) @ basis).astype(float))


def test_version_1_holds_no_more_templates_than_beats():
    def parts():
        rng = np.random.default_rng(0)
        return ((rng.normal(size=(32, 2, 500)), rng.normal(size=(31, n))) for n in counts)

    counts = [1, 40, *[2] * 14]
    clusters = np.random.default_rng(1).permutation(np.repeat(np.arange(16), counts))
    places = 1601 * np.arange(len(clusters))
    expected = np.zeros((2, 7000))
    templates.render(expected, *zip(*parts(), strict=True), places, clusters, 0, 7000)
    tracemalloc.start()
    try:
        found = first_model._render(parts(), places, clusters, 7000)
        assert tracemalloc.get_traced_memory()[1] < 16 * 32 * 2 * 500 * 8 / 2
    finally:
        tracemalloc.stop()
    np.testing.assert_array_equal(found, expected)
