"""Data that is unsorted, far from zero or unevenly weighted, given ends, and optax.

The fits are broken lines with three knots, which compile soonest.
"""

import datetime

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import BSpline

import jaxspline as js
from tests.oracles import lsq_rss, lsq_spline

N = 60
U = np.linspace(0, 1, N)
NOISE = np.random.default_rng(0).normal(0, 0.01, N)
Y = np.abs(U - 0.4) + NOISE


def line(y, **options):
    return js.fit(y, 3, degree=1, iterations=10, **options)


def real_rss(fit, x, y, weights=1):
    return np.sum((weights * (np.asarray(fit.spline(x), float) - y)) ** 2)


@pytest.mark.usefixtures("x64")
def test_repeated_and_unsorted_x_get_the_fit_of_all_samples():
    random = np.random.default_rng(1)
    x, weights = random.permutation(np.repeat(U[::3], 3)), random.uniform(0.5, 2, N)
    y = np.abs(x - 0.4) + NOISE
    fit, order = line(y, x=x, weights=weights), np.argsort(x)
    expected = lsq_spline(x[order], y[order], fit.spline.knots, 1, weights[order])
    assert_allclose(fit.spline.coefficients, expected.c, rtol=1e-9)
    assert_allclose(fit.rss, real_rss(fit, x, y, weights), rtol=1e-9)
    assert_allclose(fit.spline.knots[1], 0.4, atol=0.01)

    many = js.fit_many([y, Y[::-1]], 3, x=[x, U[::-1]], degree=1, iterations=10)
    alone = line(y, x=x), line(Y, x=U, weights=np.ones(N))
    assert_allclose(many.rss, [each.rss for each in alone], rtol=1e-9)
    traced = jax.jit(lambda y, x, weights: line(y, x=x, weights=weights))
    assert_allclose(traced(y, x, weights).spline.knots, fit.spline.knots, rtol=1e-9)
    assert_allclose(traced(y, x, weights).rss, fit.rss, rtol=1e-9)
    assert traced(y, np.where(x == x[3], np.nan, x), weights).status == js.Status.UNSORTED


@pytest.mark.usefixtures("x64")
def test_masked_samples_are_ignored():
    hidden = np.arange(N) % 7 == 3
    expected = line(Y, x=U, weights=1.0 * ~hidden)

    def masked(values):
        return np.ma.array(np.where(hidden, 1e9, values), mask=hidden)

    for fit in (
        line(masked(Y), x=U),
        line([masked(Y)], x=U),
        line(Y, x=U, weights=masked(np.ones(N))),
        js.fit_many([masked(Y)], 3, x=[U], degree=1, iterations=10),
    ):
        assert_allclose(np.ravel(fit.spline.knots), expected.spline.knots, rtol=1e-9)
        assert_allclose(fit.rss, expected.rss, rtol=1e-9)
    # A sample without an x is absent, and so does not count towards the gaps between knots.
    absent = line(Y[~hidden], x=U[~hidden])
    for fit in line(Y, x=masked(U)), js.fit_many([Y], 3, x=[masked(U)], degree=1, iterations=10):
        assert_allclose(fit.rss, absent.rss, rtol=1e-9)
    steps = masked(np.repeat([0.0, 3.0], [N - 20, 20]))
    assert js.predict_knots(steps, 3)[1] == N - 20


@pytest.mark.parametrize(
    ("x", "y"),
    [
        (1.7e9 + 150.0 * np.arange(N), Y),
        (1_700_000_000_000 + 86_400_000 * np.arange(N), Y),
        (np.datetime64("2024-03-01T12:00") + np.arange(N), Y),
        ([datetime.datetime(2024, 3, 1, 12, m, tzinfo=datetime.UTC) for m in range(N)], Y),
        (U, Y + 1e7),
        (U, Y * 1e40),
        (U, Y * 1e-50),
        (U, np.abs(U - 0.4)),
    ],
    ids=["seconds", "integers", "datetime64", "datetime", "offset", "huge", "tiny", "exact"],
)
def test_with_x64_off_the_returned_spline_has_the_reported_error(x, y):
    fit = line(y, x=x)
    assert fit.ok
    assert_allclose(real_rss(fit, x, y), fit.rss, rtol=0.5 if fit.rss < 1e-10 < y.max() else 0.01)
    assert np.abs(fit.spline(x) - y).max() < 0.06 * np.ptp(y)


def test_only_a_spline_that_needs_float64_keeps_it():
    x = np.datetime64("2024-03-01T12:00:00") + np.arange(N)
    assert line(Y, x=U).spline.knots.dtype == np.float32
    spline = line(Y, x=x).spline
    theirs, seconds = spline.to_scipy(), x.astype(float)
    assert_allclose(spline.derivative()(x), theirs(seconds, nu=1), rtol=1e-12)
    assert_allclose(spline.integral(x[3], x[40]), theirs.integrate(*seconds[[3, 40]]), rtol=1e-9)
    with pytest.warns(RuntimeWarning, match="jax_enable_x64"):
        jax.eval_shape(spline, seconds)
    with pytest.raises(js.InputError, match="cannot tell the values of x apart"):
        js.varpro_loss([seconds[20]], Y, x=x, degree=1)


@pytest.mark.usefixtures("x64")
def test_overflow_and_negative_weights_are_reported():
    with pytest.warns(RuntimeWarning, match="rss is too large"):
        assert line(Y * 1e200, x=U).ok
    assert line(np.where(U < 0.5, 1.7e308, -1.7e308), x=U).status == js.Status.NOT_FINITE
    weights = np.stack([np.ones(N), np.where(U < 0.9, 1.0, -1.0)])
    fit = jax.jit(lambda w: js.fit([Y, Y], 2, degree=0, weights=w))(weights)
    assert (fit.ok.tolist(), fit.status[1]) == ([True, False], js.Status.NEGATIVE_WEIGHT)
    with pytest.raises(js.InputError, match="minimax_knots must be a whole number from 0 to 0"):
        js.predict_knots(Y, 2, minimax_knots=5)


@pytest.mark.usefixtures("x64")
def test_weights_that_span_many_digits_follow_scipy():
    decay, knots = 10 ** (-10 * U) * (1 + NOISE), np.linspace(0, N - 1, 6)
    pins = [np.where(np.isin(np.arange(N), at), 1e10, 1) for at in ([0, N - 1], [17, 18, 40])]
    y = np.stack([decay, Y, Y, Y])
    weights = np.stack([1 / decay, *pins, np.where(U < 0.5, 1e-9, 1)])
    fit, x = js.fit(y, 6, weights=weights, init=knots, iterations=0), np.arange(float(N))
    for ours, rss, signal, each in zip(fit.spline, fit.rss, y, weights, strict=True):
        assert_allclose(ours.coefficients, lsq_spline(x, signal, knots, 3, each).c, rtol=1e-5)
        assert_allclose(rss, lsq_rss(x, signal, knots, 3, each), rtol=1e-6)
    assert_allclose(js.varpro_loss(knots[1:-1], y, weights=weights), fit.rss, rtol=1e-6)


@pytest.mark.usefixtures("x64")
def test_a_swing_across_a_gap_in_x_is_reported():
    x = np.r_[U[: N // 2], 1000 + U[: N // 2]]
    with pytest.warns(RuntimeWarning, match="gap in x") as caught:
        fit = js.fit(np.sin(9 * U), 2, x=x)
    assert (fit.status, bool(fit.ok), caught[0].filename) == (js.Status.SWINGS, True, __file__)


@pytest.mark.usefixtures("x64")
def test_given_ends_are_met_and_the_rest_is_least_squares():
    x = np.arange(float(N))

    def constrained(knot, y, first, last):
        design = BSpline.design_matrix(x, [0, 0, knot, N - 1, N - 1], 1).toarray()
        rest = y - first * design[:, 0] - last * design[:, 2]
        return np.linalg.lstsq(design[:, 1:2], rest)[1][0]

    y, firsts = np.stack([Y, np.full(N, 2.0), Y]), [0.5, 2, np.nan]
    fit = js.fit(y, 3, degree=1, ends=(firsts, 0.7), gap_penalty=0, iterations=10)
    assert_array_equal(fit.ok, [True, True, False])
    assert_allclose(fit.spline.coefficients[:2, ::2], [[0.5, 0.7], [2, 0.7]], rtol=1e-14)
    knots = np.asarray(fit.spline.knots[:, 1])
    assert_allclose(fit.rss[1], constrained(knots[1], y[1], 2, 0.7), atol=1e-12)
    least = min(constrained(knot, Y, 0.5, 0.7) for knot in np.linspace(15, 30, 601))
    assert_allclose([fit.rss[0], least], constrained(knots[0], Y, 0.5, 0.7), rtol=1e-4)


@pytest.mark.usefixtures("x64")
def test_optax_drives_each_signal_by_itself_with_unrolled_gradients():
    optimizer = optax.chain(optax.clip_by_global_norm(15), optax.adam(0.03))
    y, direction = np.stack([Y, 1000 * Y[::-1]]), np.stack([NOISE[::-1], 0 * Y])

    @jax.jit
    def knots(y):
        def fitted(y):
            fit = js.fit(y, 3, degree=1, init="uniform", iterations=40, optimizer=optimizer)
            return fit.spline.knots[:, 1]

        return jax.jvp(fitted, (y,), (direction,))

    found, slope = knots(y)
    assert_allclose(found, np.array([0.4, 0.6]) * (N - 1), atol=0.5)
    above, below = (knots(y + step * direction)[0] for step in (1e-5, -1e-5))
    assert_allclose(slope, (above - below) / 2e-5, rtol=1e-4)
    assert slope[0] != 0 == slope[1]
    with pytest.raises(js.InputError, match="leave out tolerance"):
        line(Y, optimizer=optimizer, tolerance=0.1)
