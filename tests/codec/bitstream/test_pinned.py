"""The pinned payloads, in the package's decoder and in those that follow the specification."""

from collections import defaultdict
from functools import cache

import numpy as np
import pytest

from tests.codec.bitstream import recipes, second_decoder, second_decoder_v1
from tests.codec.bitstream.payloads import PINNED, digest


@cache
def second_opinion(name):
    """The values by the second decoder, and what it read under each name."""
    version, data, model, length, fs, channels, _ = PINNED[name]
    if version == 1:
        return second_decoder_v1.decode(data, length, channels), {}
    seen = defaultdict(set)
    return second_decoder.decode(data, model, length, fs, channels, seen), seen


@pytest.mark.parametrize("name", PINNED)
def test_both_decoders_give_the_pinned_bits(name):
    values, others = PINNED[name].decode(), second_opinion(name)[0]
    np.testing.assert_array_equal(values, others)
    assert digest(values) == digest(others) == PINNED[name].sha256


@pytest.mark.parametrize("name", PINNED)
def test_a_window_has_the_bits_of_the_whole_block(name):
    whole, rng = PINNED[name].decode(), np.random.default_rng(0)
    for start, last in np.sort(rng.integers(PINNED[name].length, size=(40, 2))).tolist():
        for span in (
            slice(start, last + 1),
            slice(start, start + 1),
            slice(0, last + 1),
            slice(start, None),
        ):
            assert digest(PINNED[name].decode(span)) == digest(whole[:, span])


def test_the_pinned_payloads_use_every_part_of_version_2():
    seen = defaultdict(set)
    for name in PINNED:
        for key, values in second_opinion(name)[1].items():
            seen[key] |= values
    either_way = [
        *("shared", "lossy", "lossless", "derived lead", "hums", "templates", "cluster"),
        *("series trellis", "series cut short", "new mix", "mixed", "band used", "bands trellis"),
        *("corrected", "sparse", "corrections turn", "finer turn"),
        *("new lattice", "base", "remainders", "derived source", "cross"),
        *("repeats", "guess held", "guess missed at"),
    ]
    assert [key for key in either_way if seen[key] != {0, 1}] == []
    none_and_some = [
        *("lines", "clusters", "knots", "components", "reach", "beats", "phase of a beat"),
        *("hum depth", "weights depth", "bands", "empty bands", "finer count", "plateaus"),
        *("order", "phase", "offset"),
    ]
    assert [key for key in none_and_some if 0 not in seen[key] or len(seen[key]) < 2] == []
    either_sign = "nudge", "tap", "shift", "factor", "combination factor", "own tap", "cross tap"
    assert [key for key in either_sign if not min(seen[key]) < 0 < max(seen[key])] == []
    assert seen["kind"] == set(range(5))
    assert seen["kind with a base"] == {0, 4}
    assert min(seen["period"]) == 1 < max(seen["stride"])  # rescaling and resampling
    assert seen["level"] == set(range(30))
    assert seen["decision"] == set(range(12))


def test_lossless_parts_come_back_as_they_were_written():
    model, beats, leads, *rest = recipes.lossy_parts()
    values = recipes.built(model, beats, leads, *rest).decode()
    np.testing.assert_array_equal(values[3], leads[2].source.values + leads[2].base)
    np.testing.assert_array_equal(values[2], leads[5].source.values)
    shared = recipes.built(model, beats, leads, *rest, shared=True).decode()
    np.testing.assert_array_equal(shared, values)
