"""The planner of buckets. Nothing here compiles."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxspline.errors import InputError
from jaxspline.fitting import chunks, options
from jaxspline.fitting.problem import Signals, Traits
from jaxspline.splines.prefix import table_rows

BEATS = np.random.default_rng(0).integers(150, 500, 2000)


@pytest.fixture(autouse=True, scope="module")
def unpinned():
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("JAXSPLINE_EFFORT", raising=False)
        yield


def plan(lengths, n_knots=25, degree=3, init="prune", dtype=np.float64, thorough=False):
    lengths, traits = np.asarray(lengths, np.int32), Traits(np.dtype(dtype), "even", False)
    signals = Signals([], lengths, traits)
    if thorough:
        return chunks.plan(*options.global_search(signals, n_knots, degree, 8, 10, None)[:2])
    given = options.LocalOptions(n_knots, degree, init)
    return chunks.plan(*options.local_search(signals, given)[:2])


def search_of(bucket):
    return bucket._replace(length=None)


GROUP = st.tuples(st.integers(0, 18), st.sampled_from([1, 9, 130, 5000, 17_000]))
TYPES = st.sampled_from([np.float32, np.float64])


@given(st.lists(GROUP, max_size=3), st.integers(2, 300), st.integers(0, 5), TYPES, st.booleans())
def test_each_signal_gets_one_place_that_holds_it(groups, n_knots, degree, dtype, thorough):
    random = np.random.default_rng(0)
    parts = [2**power + random.integers(-1, 2, count) for power, count in groups]
    lengths = np.concatenate([np.zeros(0, int), *parts])
    buckets = plan(lengths, n_knots, degree, dtype=dtype, thorough=thorough)
    placed = np.concatenate([lengths[:0], *buckets.values()])
    np.testing.assert_array_equal(np.sort(placed), np.arange(len(lengths)))
    for bucket, members in buckets.items():
        assert bucket.length >= max(lengths[members].max(), bucket.rows + degree - 1)
        assert bucket.rows == n_knots or (not thorough and bucket.rows > n_knots)
        if bucket.table:
            assert bucket.size * table_rows(bucket.length, degree) <= bucket.table


def test_small_jobs_share_one_cheap_bucket():
    (first,) = plan([120] * 8, 9)
    assert first.effort == "cheap"
    for n_knots, lengths in (9, [120]), (9, [120] * 500), (9, [30, 500]), (12, [120] * 8):
        assert set(plan(lengths, n_knots)) == {first}
    for length in 1000, 5000:
        assert set(map(search_of, plan([length], 9))) == {search_of(first)}


def test_much_work_is_optimised_and_changes_no_later_plan():
    before = set(plan(BEATS[:200]))
    (large,) = plan(BEATS)
    assert (large.effort, large.size, large.rows) == ("full", 160, 25)
    assert all(set(plan(BEATS[:200])) == before for _ in range(50))
    assert {bucket.effort for bucket in before} == {"cheap"}
    others = [set(plan([*BEATS, outlier])) - {large} for outlier in (600, 3000, 36_008)]
    (search,) = {search_of(bucket) for (bucket,) in others}
    assert search.effort == "cheap"


def test_a_short_list_runs_in_the_bucket_of_its_outlier():
    assert len(plan([*BEATS[:10], 3000])) == 1


def test_a_pinned_effort_holds_for_any_size(monkeypatch):
    (cheap,) = plan(BEATS[:3])
    with chunks.pinned("cheap"):
        assert set(plan(BEATS)) == {cheap}
    with chunks.pinned("full", 1024):
        assert set(plan(np.tile(BEATS, 10))) == set(plan([40]))
    monkeypatch.setenv("JAXSPLINE_EFFORT", "full")
    assert {bucket.effort for bucket in plan(BEATS[:3])} == {"full"}
    monkeypatch.setenv("JAXSPLINE_EFFORT", "hard")
    with pytest.raises(InputError, match="JAXSPLINE_EFFORT must be"):
        plan(BEATS)


def test_chunks_follow_an_accelerators_memory(monkeypatch):
    def size_on_a_card(gibibytes, signals):
        memory = {"bytes_limit": gibibytes << 30}
        card = SimpleNamespace(platform="gpu", memory_stats=lambda: memory)
        monkeypatch.setattr(chunks, "devices", lambda: [card])
        (bucket,) = plan([1024] * signals)
        return bucket.size

    assert 120 * 16 < size_on_a_card(4, 10**5) == size_on_a_card(16, 10**5) / 4
    assert size_on_a_card(16, 1) == 1


@given(st.integers(1, 10**6), st.integers(10, 10**6), st.sampled_from(["cpu", "gpu"]))
def test_a_traced_batch_is_cut_into_chunks_with_few_spare_places(count, length, platform):
    footprint = chunks.Footprint(length, 1, 9)
    size, most = footprint.chunk_size(platform, count), footprint.most(platform)
    assert size <= most
    assert -(-count // size) == -(-count // most)
    assert -count % size < 16 * -(-count // size)


def test_knot_reduction_pads_a_long_signal_little_and_gives_it_no_idle_company():
    lengths = np.concatenate([BEATS, [600, 3000, 7000, 36_000]])
    planned = plan(lengths, init="reduction")
    long = {bucket: m for bucket, m in planned.items() if lengths[m].max() > 2048}
    assert len(long) == 3
    for bucket, members in long.items():
        assert bucket.size == 1
        assert bucket.length < 1.5 * lengths[members[0]]
