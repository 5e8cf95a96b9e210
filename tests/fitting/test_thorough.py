import jax
import numpy as np
import pytest

import jaxspline as js
from experiments.paper.problems import PROBLEMS

# Both have seven knots, so one compiled search serves.
HARD = [problem for problem in PROBLEMS if problem.n_knots == 7]
SAMPLES = 201

pytestmark = pytest.mark.usefixtures("x64")


def search(signals, **options):
    signals = [*signals, *[np.zeros(SAMPLES)] * (8 - len(signals))]
    y = np.array([np.pad(signal, (0, SAMPLES - len(signal))) for signal in signals])
    lengths = [len(signal) for signal in signals]
    fit = js.fit_thorough(y, 7, lengths=lengths, weights=np.ones(SAMPLES), **options)
    return jax.tree.map(np.asarray, fit)


@pytest.mark.parametrize("problem", HARD, ids=lambda problem: problem.name)
def test_it_beats_the_paper_and_reaches_the_best_known(problem):
    y = problem.data()[1][0]
    spline = search([y]).spline[0].to_scipy()
    error = problem.errors(y - spline(np.arange(len(y))))[problem.measure]
    assert error < problem.paper
    assert problem.as_rss(error) <= 1.02 * problem.as_rss(problem.search)


def test_rounds_improve_on_the_starts():
    noise = np.random.default_rng(0).normal(size=(8, SAMPLES))
    gain = search(noise, rounds=0).rss / search(noise).rss
    assert gain.min() > 1 - 1e-3
    assert gain.max() > 1.005


def test_a_signal_does_not_depend_on_its_batch():
    y = HARD[0].data()[1][0]
    fit = search([np.full(50, np.nan), y[:5], np.ones(30), y, y[:9]])
    assert fit.status[:3].tolist() == [js.Status.NOT_FINITE, js.Status.TOO_SHORT, js.Status.FLAT]
    np.testing.assert_allclose(fit.spline.knots[3], search([y]).spline.knots[0], rtol=1e-6)
    assert fit.rss[4] < 1e-15


def test_of_the_splines_that_interpolate_one_that_does_not_swing_is_chosen():
    y = HARD[0].data()[1][0]
    fit = search([y[first : first + 9] for first in range(0, 40, 5)])
    assert (fit.rss < 1e-15).all()
    assert (fit.status != js.Status.SWINGS).all()


@pytest.mark.parametrize(
    ("n_knots", "options", "message"),
    [(5, {"rounds": -1}, "rounds must be"), (9, {}, "use at most 8 knots")],
)
def test_wrong_options_are_named(n_knots, options, message):
    with pytest.raises(js.InputError, match=message):
        js.fit_thorough(np.arange(10.0), n_knots, **options)
