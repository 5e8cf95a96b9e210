"""The kernels as they are shipped. The other tests tell the compiler to skip its optimisations."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxspline as js
from jaxspline import Status
from jaxspline.fitting import chunks, direct
from tests.oracles import beat, lsq_rss, uneven

KNOTS = 12
BEATS = [beat(length, length) for length in range(60, 500, 11)]


@pytest.fixture(autouse=True, scope="module")
def optimising():
    """Programs that were compiled without optimisations are forgotten."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", False)
    direct._program.cache_clear()
    direct._stages.cache_clear()
    with jax.enable_x64(True):
        yield
    jax.config.update("jax_disable_most_optimizations", before)


def assert_as_scipy_and_cheap_code(fit, signals, **options):
    xs = options.get("x") or [np.arange(float(len(y))) for y in signals]
    knots, rss = np.asarray(fit.spline.knots)[: len(xs)], np.asarray(fit.rss)[: len(xs)]
    assert_allclose(rss, list(map(lsq_rss, xs, signals, knots)), rtol=1e-7)
    with chunks.pinned("cheap"):
        assert_allclose(rss, js.fit_many(signals, KNOTS, **options).rss, rtol=1e-5)


def test_a_large_batch_with_troubled_signals_and_an_outlier(monkeypatch):
    monkeypatch.delenv("JAXSPLINE_EFFORT", raising=False)
    plan, buckets = chunks.plan, []
    monkeypatch.setattr(chunks, "plan", lambda *a: buckets.extend(plan(*a)) or plan(*a))
    before = js.fit_many(BEATS, KNOTS)
    signals = [*BEATS, beat(700)]
    spoilt = [np.where(np.arange(99) == place, np.nan, beat(99)) for place in (0, 50, 98)]
    troubled = [*spoilt, beat(99) * np.inf, np.full(99, 2.5), beat(99)[:5]]
    fit = js.fit_many(signals + troubled + BEATS * 120, KNOTS)
    assert {bucket.effort for bucket in buckets} == {"full", "cheap"}
    # A result depends on the call alone, whatever ran in between.
    assert_array_equal(js.fit_many(BEATS, KNOTS).spline.knots, before.spline.knots)
    statuses = [Status.NOT_FINITE] * 4 + [Status.FLAT, Status.TOO_SHORT]
    assert_array_equal(fit.status[len(signals) :][: len(troubled)], statuses)
    assert_as_scipy_and_cheap_code(fit, signals)


@pytest.mark.filterwarnings("ignore:.*between samples")
def test_a_signal_that_swings_leaves_the_others_of_its_chunk_untouched():
    signals = np.sin(np.arange(400) / 60) + np.random.default_rng(0).standard_t(2, (120, 400)) / 9
    with chunks.pinned("full"):
        fixed = js.fit(signals, KNOTS, gap_penalty=0.0005).rss
        together = js.fit(signals, KNOTS).rss
        swung = ~np.isclose(together, fixed, rtol=1e-9)
        calm = js.fit(np.where(swung[:, None], signals[~swung][:1], signals), KNOTS).rss
    assert 0 < swung.sum() < 60
    assert_array_equal(calm[~swung], together[~swung])


def test_a_traced_fit_and_its_gradient_as_they_are_shipped():
    y = np.stack([beat(100, seed) for seed in range(130)])
    direction = np.random.default_rng(0).normal(size=y.shape)
    each = jax.vmap(jax.value_and_grad(lambda y: js.fit(y, 5, degree=1, init="foba").rss))
    (rss, slope), (above, _), (below, _) = map(
        jax.jit(each), (y, y + 1e-7 * direction, y - 1e-7 * direction)
    )
    assert_allclose(rss, js.fit(y, 5, degree=1, init="foba").rss, rtol=1e-8)
    assert_allclose(np.sum(slope * direction, axis=1), (above - below) / 2e-7, rtol=1e-4, atol=1e-7)


def test_the_papers_method_on_uneven_x():
    signals = [y for y in BEATS if len(y) <= 128] * 3
    options = {"x": [uneven(len(y)) for y in signals], "init": "foba", "jacobian": "full"}
    with chunks.pinned("full"):
        fit = js.fit_many(signals, KNOTS, **options)
    assert_as_scipy_and_cheap_code(fit, signals, **options)
