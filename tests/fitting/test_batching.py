"""What direct calls share: a test here fails if a fit compiles a search of its own."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxspline as js
from jaxspline.fitting import direct, pipeline
from jaxspline.fitting.signals import from_arrays, from_lists
from tests.oracles import beat, lsq_rss

pytestmark = pytest.mark.usefixtures("x64")


@pytest.fixture
def no_new_search():
    js.fit(beat(120), 9)
    program = direct._program(pipeline.search, "cheap", one_kernel=True)
    before = set(program._executables)
    yield
    assert set(program._executables) == before


@pytest.mark.usefixtures("no_new_search")
def test_a_long_signal_and_a_nearby_count_share_the_search():
    signals = [beat(100), beat(3000)]
    fit = js.fit_many(signals, 11)
    assert fit.spline.knots.shape == (2, 11)
    for y, knots, rss in zip(signals, np.asarray(fit.spline.knots), fit.rss, strict=True):
        assert_allclose(rss, lsq_rss(np.arange(float(len(y))), y, knots), rtol=1e-7)


@pytest.mark.usefixtures("no_new_search")
def test_an_evenly_spaced_x_only_changes_the_units():
    signals = [beat(100), beat(77)]
    fit = js.fit_many(signals, 9, x=[3600 + np.arange(100) / 360, np.linspace(-1, 1, 77)])
    plain = js.fit_many(signals, 9)
    origins, steps = np.array([[3600], [-1]]), np.array([[1 / 360], [1 / 38]])
    assert_allclose(fit.spline.knots - origins, plain.spline.knots * steps, atol=1e-9)
    assert_allclose(fit.rss, plain.rss, rtol=1e-9)


def test_x_is_even_only_if_every_signals_is():
    grid, lengths = np.arange(50) / 7, np.array([50, 50])
    nudged = grid + 1e-7 * (np.arange(50) == 48)

    def spacing(*rows, lengths=lengths):
        return from_arrays(np.ones((2, 50)), np.stack(rows), None, lengths).traits.spacing

    assert spacing(grid, 2 * grid) == spacing(grid, nudged, lengths=np.array([50, 48])) == "even"
    assert spacing(grid, nudged) == "increasing"
    assert spacing(grid, grid[::-1]) == spacing(grid, grid.round()) == "any"
    assert from_lists([grid, grid], [grid, nudged], None, None).traits.spacing == "increasing"
