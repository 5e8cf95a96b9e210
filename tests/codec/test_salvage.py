from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from jaxspline.codec import decompress, sample_reader
from jaxspline.codec.container.reader import Archive
from jaxspline.errors import ArchiveError
from jaxspline.recording import Annotation, Channel, Recording
from tests.codec.archives import (
    assert_same,
    awkward,
    framed,
    framed_v1,
    raw_archive,
    raw_awkward,
    raw_decode,
    split,
    split_v1,
)

V1 = Path(__file__).with_name("golden") / "v1" / "blocks.jspl"


def small():
    values = np.arange(6.0)
    values[1] = np.nan
    channels = (Channel(values, 2.0, "a"), Channel(-values, 2.0, "b"))
    return Recording(channels, (Annotation(1.5, "N"),), {"ward": "B"})


def salvaged(data):
    """The recording, its lost ranges, its lost annotations and its mended bytes."""
    restored = decompress(data, salvage=True)
    keys = "lost", "lost_annotations", "mended"
    restored.metadata.pop("unread", None)
    return restored, *(restored.metadata.pop(key, 0) for key in keys)


def without(recording, entries):
    for entry in entries:
        for index in entry.channels:
            recording.channels[index].samples[entry.start : entry.stop] = np.nan
    return recording


def changed(data, at, bits):
    return data[:at] + bytes([data[at] ^ bits]) + data[at + 1 :]


@pytest.mark.parametrize(
    "groups",
    [[((0, 1), (0, 2, 6))], [((0,), (0, 3, 6)), ((1,), (0, 4)), ((1,), (4, 6))]],
    ids=["one group", "three groups"],
)
def test_any_one_damaged_byte_costs_one_block_at_most(raw_coder, groups):
    data = raw_archive(small(), groups)
    entries, at, sizes = Archive(data).entries, 5, set()
    for frame in framed(split(data)):
        sizes, at = sizes | {at + 2}, at + len(frame)
    for at in range(len(data)):
        hit = [entry for entry in entries if 0 <= at - entry.offset < entry.size]
        # A size says where all else lies, so each of its wrong values is a case of its own.
        for bits in range(1, 256) if at in sizes or at == 4 else (1 << at % 7, 128, 255):
            if at in sizes and at > 7 and bits % 15:
                continue
            restored, lost, lost_annotations, mended = salvaged(changed(data, at, bits))
            assert_same(restored, without(small(), hit))
            assert (len(lost), lost_annotations) == (sum(len(e.channels) for e in hit), 0)
            assert mended == (not hit)


def test_a_byte_is_mended_anywhere_in_a_long_model(raw_coder):
    model = np.random.default_rng(0).bytes(40_000)
    data = raw_archive(small(), [((0, 1), (0, 2, 6))], model)
    for at in (*range(5, 12), *range(12, 40_000, 3999)):
        for bits in (1, 128):
            assert_same(salvaged(changed(data, at, bits))[0], small())


def test_two_damaged_bytes_in_a_frame_are_never_mended_wrongly(raw_coder):
    data, rng = raw_archive(small(), [((0, 1), (0, 2, 6))]), np.random.default_rng(0)
    for _ in range(200):
        places = rng.choice(np.arange(8, Archive(data).entries[0].offset), 2, replace=False)
        first, second = ((int(at), int(rng.integers(1, 256))) for at in places)
        with pytest.raises(ArchiveError, match="no copy of it is intact"):
            salvaged(changed(changed(data, *first), *second))


def test_salvage_names_the_lost_range_and_keeps_the_rest(raw_coder):
    entry = Archive(raw_awkward()).blocks[2][1]
    restored, *losses = salvaged(changed(raw_awkward(), entry.offset, 255))
    assert losses == [[{"channel": 2, "start": 1.0, "end": 2.0}], 0, 0]
    assert_same(restored, without(awkward(), [entry]))


@pytest.mark.parametrize("lazy", [False, True])
def test_a_block_that_fails_to_decode_is_skipped_and_named(monkeypatch, lazy):
    def decode(version, block, model, channels, span):
        faulty = block._replace(payload=b"") if block[:2] == ((2,), 25) else block
        return raw_decode(version, faulty, model, channels)[:, span]

    monkeypatch.setattr(sample_reader, "coder", lambda target: decode)
    with pytest.raises(ArchiveError, match="wrong size; `salvage"):
        decompress(raw_awkward())
    restored = decompress(raw_awkward(), salvage=True, lazy=lazy)
    expected = without(awkward(), [Archive(raw_awkward()).blocks[2][1]])
    for _ in range(2):
        assert_same(replace(restored, metadata=expected.metadata), expected)
    assert restored.metadata["lost"] == [{"channel": 2, "start": 1.0, "end": 2.0}]


def test_salvage_finds_blocks_after_bytes_are_altered_dropped_or_inserted(raw_coder):
    data, rng = raw_awkward(), np.random.default_rng(0)
    archive, tables = Archive(data), {}
    for frame, (kind, _, blocks) in zip(framed(split(data)), split(data), strict=True):
        if kind == b"G":
            tables[data.index(frame)] = frame[: -len(blocks)]
    for _ in range(150):
        first = int(rng.integers(archive.annotation_frames[0].end, len(data)))
        last = first + int(rng.choice([9, 200, 700, 10**6]))
        filler = rng.bytes(len(data[first:last]) * int(rng.integers(0, 3)))
        damaged = data[:first] + filler + data[last:]
        restored = salvaged(damaged)[0]
        lost = [
            entry
            for entry in archive.entries
            if data[entry.offset : entry.offset + entry.size] not in damaged
            or tables[max(at for at in tables if at < entry.offset)] not in damaged
        ]
        for got, most, least in zip(
            restored.channels, awkward().channels, without(awkward(), lost).channels, strict=True
        ):
            found = ~np.isnan(got.samples)
            assert (got.samples[found] == most.samples[found]).all()
            # Blocks are found back from the next frame, which a cut may have taken with it.
            if len(damaged) == len(data) or last - first < 10:
                assert found[~np.isnan(least.samples)].all()


def test_salvage_puts_shuffled_groups_in_order_and_counts_lost_annotations(raw_coder):
    header, _, *rest = framed(split(raw_awkward()))
    restored, *losses = salvaged(b"".join([b"JSPL\x02", header, *rest[::-1], rest[0]]))
    assert losses == [[], 3, 0]
    assert_same(restored, replace(awkward(), annotations=()))


def test_a_large_file_survives_the_loss_of_its_first_sector(raw_coder):
    noise = np.random.default_rng(0).integers(-(2**20), 2**20, 12_000).astype(float)
    data = raw_archive(Recording((Channel(noise, 1000.0),)), [((0,), (0, 4000, 8000, 12_000))])
    assert [frame[0] for frame in split(data)] == [b"H", b"G", b"g", b"h", b"S"]
    with pytest.raises(ArchiveError, match=r"not a \.jspl"):
        decompress(bytes(512) + data[512:])
    restored, lost, *_ = salvaged(bytes(512) + data[512:])
    assert lost == [{"channel": 0, "start": 0.0, "end": 4.0}]
    np.testing.assert_array_equal(restored.channels[0].samples[4000:], noise[4000:])


def test_many_broken_tables_do_not_cost_the_groups_after_them(raw_coder):
    noise = np.random.default_rng(0).integers(-(2**20), 2**20, 600_000).astype(float)
    groups = [((0,), (start, start + 20_000)) for start in range(0, 600_000, 20_000)]
    data = bytearray(raw_archive(Recording((Channel(noise, 1.0),)), groups, b"\x7f" * 5000))
    for entry in Archive(data).entries[:20]:
        data[entry.offset - 99 : entry.offset - 90] = bytes(9)
    restored, lost, *_ = salvaged(data)
    assert lost == [{"channel": 0, "start": 0, "end": 400_000}]
    np.testing.assert_array_equal(restored.channels[0].samples[400_000:], noise[400_000:])


def test_bytes_that_only_look_like_frames_end_the_search(raw_coder):
    header = next(framed(split(raw_awkward())))
    lost = salvaged(b"JSPL\x02" + header + b"\xa5G\xff\xff\x03" * 200_000)[1]
    assert [each["end"] for each in lost] == [4, 4, 4]


def test_a_damaged_byte_of_a_version_1_header_is_mended():
    data = V1.read_bytes()
    for at in range(5 + len(next(framed_v1(split_v1(data))))):
        archive = Archive(changed(data, at, 1 << at % 8), salvage=True)
        assert archive.source.mended == {at: data[at]}
        assert archive.entries == Archive(data).entries


def test_version_1_blocks_are_found_in_any_order():
    data = V1.read_bytes()
    header, _, lost, *blocks = framed_v1(split_v1(data))
    restored, _, lost_annotations, _ = salvaged(
        b"".join([data[:5], header, *blocks[::-1], lost[9:]])
    )
    assert lost_annotations == 3
    assert_same(restored, replace(without(awkward(), Archive(data).entries[:1]), annotations=()))


@pytest.mark.parametrize("first", [raw_awkward, V1.read_bytes], ids=["version 2", "version 1"])
def test_salvage_names_what_follows_an_archive(raw_coder, first):
    data, second = first(), raw_archive(small(), [((0, 1), (0, 2, 6))])
    assert Archive(data, salvage=True).unread == []
    for rest, is_archive in ((second, True), (data, True), (b"a letter", False)):
        archive = Archive(data + rest, salvage=True)
        assert archive.entries == Archive(data).entries
        assert archive.unread == [
            {"start": len(data), "end": len(data + rest), "archive": is_archive}
        ]


def test_the_second_of_two_joined_archives_is_restored_if_the_first_has_no_header(raw_coder):
    data = bytes(400) + raw_awkward()[400:] + raw_archive(small(), [((0, 1), (0, 2, 6))])
    unread = decompress(data, salvage=True).metadata["unread"]
    assert unread == [{"start": 0, "end": len(raw_awkward()), "archive": False}]
    assert_same(salvaged(data)[0], small())
