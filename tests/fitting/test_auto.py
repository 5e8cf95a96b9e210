import jax
import numpy as np
import pytest
from scipy.interpolate import BSpline

import jaxspline as js

SAMPLES, MOST = 250, 20
X = np.linspace(0, 1, SAMPLES)
RANDOM = np.random.default_rng(0)
INTERIORS = [], [0.37], [0.2, 0.55, 0.8], [0.15, 0.3, 0.5, 0.62, 0.85]
COUNTS = [len(interior) + 2 for interior in INTERIORS]
EXACT = np.array([
    BSpline(np.r_[[0] * 4, knots, [1] * 4], (-1.0) ** np.arange(len(knots) + 4), 3)(X)
    for knots in INTERIORS
])  # fmt: skip
NOISY = EXACT + 0.01 * RANDOM.normal(size=EXACT.shape)
# Ones, so that every test shares the search that is compiled for weights.
ONES = np.ones(SAMPLES)

pytestmark = pytest.mark.usefixtures("x64")


def auto(y, weights=ONES, **options):
    return jax.tree.map(np.asarray, js.fit_auto(y, MOST, weights=weights, **options))


def real_rss(fit, y, weights=ONES):
    values = [spline.to_scipy()(np.arange(SAMPLES)) for spline in fit.spline]
    return np.nansum((weights * (y - values)) ** 2, axis=1)


@pytest.mark.parametrize("y", [NOISY, EXACT], ids=["noisy", "exact"])
def test_bic_finds_the_knots_of_a_spline(y):
    fit = auto(y)
    assert fit.n_knots.tolist() == COUNTS
    for knots, interior in zip(fit.spline.knots / (SAMPLES - 1), INTERIORS, strict=True):
        np.testing.assert_allclose(knots[1 : len(interior) + 1], interior, atol=0.02)


def test_a_target_is_met_with_the_fewest_knots():
    # The true spline leaves about the noise, and one knot less leaves far more.
    fit = auto(NOISY, rss=1.5 * SAMPLES * 0.01**2)
    assert fit.n_knots.tolist() == COUNTS
    np.testing.assert_allclose(fit.rss, real_rss(fit, NOISY), rtol=1e-9)


def test_prdn_is_weighted_and_per_signal():
    weights = RANDOM.uniform(0.5, 2, SAMPLES)
    weights[100:104] = 0
    y = np.tile(np.where(weights > 0, 7 + np.sin(12 * X**2), np.nan), (4, 1))
    targets = np.array([60, 3, 0.3, 1e-4])
    fit = auto(y, weights, prdn=targets)
    mean = np.nansum(weights**2 * y[0]) / np.sum(weights**2)
    prdn = 100 * np.sqrt(real_rss(fit, y, weights) / np.nansum((weights * (y[0] - mean)) ** 2))
    assert (prdn <= targets).tolist() == [True, True, True, False]
    assert (fit.status == js.Status.TARGET_MISSED).tolist() == [False, False, False, True]
    assert fit.ok.all()
    assert (np.diff(fit.n_knots) > 0).all()
    assert fit.n_knots[-1] == MOST


def test_foba_rule_counts_the_steps_that_matter():
    steps = [np.repeat(np.arange(n) % 2 + 0.1 * np.arange(n), 250 // n) for n in (2, 5, 10)]
    y = np.array(steps) + 1e-3 * RANDOM.normal(size=(3, SAMPLES))
    assert auto(y, rule="foba").n_knots.tolist() == [3, 6, 11]


def test_awkward_signals_leave_the_others_alone():
    y = np.stack([NOISY[2], X * np.nan, X * 0 + 3, NOISY[3], NOISY[3], RANDOM.normal(size=SAMPLES)])
    fit = auto(y, lengths=[SAMPLES, SAMPLES, SAMPLES, 3, 12, SAMPLES])
    assert fit.status[1:4].tolist() == [js.Status.NOT_FINITE, js.Status.FLAT, js.Status.TOO_SHORT]
    assert fit.n_knots[[0, 1, 2, 3, 5]].tolist() == [5, 0, 2, 0, 2]
    assert fit.n_knots[4] <= 3
    np.testing.assert_allclose(fit.spline[2].to_scipy()([0, 100, 249]), 3)
    np.testing.assert_allclose(fit.rss[0], auto(NOISY).rss[2], rtol=1e-9)


def test_a_short_signal_may_be_interpolated():
    y = RANDOM.normal(size=(5, SAMPLES))
    fit = auto(y, lengths=[4, 12, SAMPLES, SAMPLES, SAMPLES], rss=1e-15)
    assert (fit.n_knots[:2] <= [2, 10]).all()
    assert (fit.rss[:2] <= 1e-15).all()


def test_an_exact_fit_on_prefix_sums_is_redone_on_real_residuals():
    # The last step is too small for prefix sums to see.
    y = np.repeat([0, 1, 1 + 1e-7], 10)
    fit = js.fit_auto(y, 6, degree=0, rss=1e-20)
    assert np.asarray(fit.spline.knots)[:4].tolist() == [0, 10, 20, 29]
    assert fit.status == js.Status.CONVERGED


def test_it_traces_with_gradients():
    def error(y, prdn):
        return js.fit_auto(y, 4, prdn=prdn, degree=1).rss

    with pytest.warns(RuntimeWarning, match="may not have reached"):
        assert jax.eval_shape(jax.grad(error), X, 5.0).shape == X.shape


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rule": "aic"}, "rule must be"),
        ({"prdn": 5, "rss": 1}, "prdn and rss each choose"),
        ({"rule": "bic", "prdn": 5}, "rule and prdn each choose"),
        ({"prdn": -1}, "prdn must be finite"),
        ({"rss": np.nan}, "rss must be finite"),
        ({"prdn": [1, 2]}, "prdn must have shape"),
        ({"max_knots": 1}, "max_knots must be"),
        ({"x": X + np.inf}, "x must be finite"),
    ],
)
def test_wrong_options_are_named(options, message):
    with pytest.raises(js.InputError, match=message):
        js.fit_auto(NOISY, **options)
