"""Robust losses, against SciPy's `least_squares` and the fit to the clean samples."""

import numpy as np
import pytest

import jaxspline as js
from experiments.constrained import cases, oracle
from experiments.constrained.cases import X
from experiments.constrained.exactness import LOSS_SCALE, loss_excess
from experiments.constrained.outliers import error_ratios

pytestmark = pytest.mark.usefixtures("x64")
RANDOM = np.random.default_rng(0)
TRUTH = cases.steps(RANDOM, 8)
CLEAN = TRUTH + RANDOM.normal(0, 0.02, TRUTH.shape)
SPOILT = cases.with_outliers(RANDOM, CLEAN, 0.05)


def error(fit):
    return np.sqrt(np.mean((fit.spline(X) - TRUTH) ** 2, axis=-1))


@pytest.mark.parametrize("loss", ["huber", "cauchy"])
def test_it_is_scipys_minimum_also_where_x_repeats(loss):
    x = np.round(X * 40)[::-1] / 40
    clean = np.array([np.interp(x, X, row) for row in TRUTH]) + CLEAN - TRUTH
    y = clean + SPOILT - CLEAN
    fit = js.fit(y, 8, x=x, loss=loss, loss_scale=LOSS_SCALE)
    assert np.abs(loss_excess(fit, y, clean, loss, x)).max() < 1e-6
    np.testing.assert_allclose(fit.rss, np.sum((fit.spline(x) - y) ** 2, axis=1))


@pytest.mark.parametrize("share", [0, 0.05, 0.2])
def test_outliers_cost_a_cauchy_fit_little_and_a_plain_one_much(share):
    assert np.median(error_ratios(cases.pulses, share, "cauchy", 24)) < 1.3
    assert share == 0 or np.median(error_ratios(cases.pulses, share, "squared", 24)) > 10


@pytest.mark.parametrize("loss", ["huber", "cauchy"])
def test_an_outliers_size_does_not_matter(loss):
    # Huber's loss does not resist outliers at an end, where a few samples decide a coefficient.
    moves = (SPOILT - CLEAN) * ((np.abs(X - 0.5) < 0.47) | (loss == "cauchy"))
    errors = [error(js.fit(CLEAN + size * moves, 10, x=X, loss=loss)) for size in (1e2, 1e30)]
    assert np.max(errors) < 0.012
    np.testing.assert_allclose(*errors, rtol=0.3)


def test_the_estimated_scale_follows_the_units():
    fit, scaled = (js.fit(y, 10, x=X, loss="cauchy") for y in (SPOILT, 7 - 300 * SPOILT))
    np.testing.assert_allclose(7 - 300 * fit.spline(X), scaled.spline(X), atol=1e-6)


def test_a_constant_with_outliers_is_flat_and_nan_is_no_outlier():
    y = np.full((2, 200), 3.0)
    y[:, [0, 50, 51]] = [[9, 9, -9], [3, np.nan, 3]]
    fit = js.fit(y, 10, x=X, loss="huber")
    assert fit.status.tolist() == [js.Status.FLAT, js.Status.NOT_FINITE]
    assert (fit.spline.coefficients[0] == 3).all()
    assert fit.rss[0] == 36 + 36 + 144


def test_the_count_and_a_shape_are_chosen_as_without_outliers():
    options = {"x": X, "shape": "increasing", "bounds": (0, None)}
    fit, plain = (
        js.fit_auto(SPOILT, 16, loss="cauchy", **options),
        js.fit_auto(CLEAN, 16, **options),
    )
    assert abs(np.mean(fit.n_knots - plain.n_knots)) <= 1
    assert error(fit).mean() < 1.3 * error(plain).mean()
    assert max(oracle.violation(each, options) for each in fit.spline.to_scipy()) < 1e-12
    with pytest.raises(js.InputError, match="do not hold"):
        js.standard_errors(js.fit(SPOILT, 10, x=X, loss="huber"), SPOILT, x=X)


def test_each_channel_has_its_own_outliers_and_scale():
    sizes = np.array([[1], [0.02]])
    y = sizes * (TRUTH[0] + (SPOILT - TRUTH)[:2])
    fitted = js.fit_shared(y, 12, x=X, loss="cauchy").spline(X) / sizes
    assert np.abs(fitted - TRUTH[0]).mean(axis=1).max() < 0.007
