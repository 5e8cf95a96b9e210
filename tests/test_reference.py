"""The reference against SciPy and brute force, and the engine against the reference."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxspline as js
from jaxspline import reference
from tests.oracles import beat, jittered_knots, lsq_rss, lsq_spline

pytestmark = pytest.mark.usefixtures("x64")
X, Y = np.arange(60.0), np.stack([beat(60, seed) for seed in range(8)])
KNOTS = jittered_knots(59, 7)


def test_foba_is_greedy_and_the_engine_finds_the_same_knots():
    def error(cuts):
        return sum(len(piece) * piece.var() for piece in np.split(Y[0], sorted(cuts)))

    cuts = set()
    for _ in range(7):
        cuts.add(min(set(range(1, 59)) - cuts, key=lambda cut: error(cuts | {cut})))
    knots = jax.jit(jax.vmap(lambda y: reference.foba(y, 9)))(Y)
    assert_array_equal(knots[0], [0, *sorted(cuts), 59])
    assert_array_equal(js.predict_knots(Y, 9), knots)


def test_the_loss_and_its_gradient_are_scipys_and_the_engines():
    moves = 1e-5 * np.eye(7)[1:-1]
    differences = [
        (lsq_rss(X, Y[0], KNOTS + m) - lsq_rss(X, Y[0], KNOTS - m)) / 2e-5 for m in moves
    ]
    loss, gradient = (jax.jit(each)(KNOTS, Y[0]) for each in (reference.loss, reference.gradient))
    assert_allclose(loss, lsq_rss(X, Y[0], KNOTS), rtol=1e-12)
    assert_allclose(gradient, differences, rtol=1e-6)
    assert_allclose(js.varpro_loss(KNOTS[1:-1], Y[0]), loss, rtol=1e-10)
    assert_allclose(js.varpro_gradient(KNOTS[1:-1], Y[0]), gradient, rtol=1e-8)


def test_a_step_is_marquardts_or_is_rejected():
    def residual(knots):
        return Y[0] - lsq_spline(X, Y[0], knots)(X)

    moves = 1e-5 * np.eye(7)[1:-1]
    slopes = np.transpose([(residual(KNOTS + m) - residual(KNOTS - m)) / 2e-5 for m in moves])
    normal = slopes.T @ slopes
    move = np.linalg.solve(normal + 5 * np.diag(np.diag(normal)), -slopes.T @ residual(KNOTS))
    step = jax.jit(reference.step)
    knots, damping = step(KNOTS, Y[0], 5.0)
    assert_allclose((knots - KNOTS)[1:-1], move, rtol=1e-5)
    assert damping == 0.5
    knots, damping = step(KNOTS, Y[0], 1e30)
    assert_array_equal(knots, KNOTS)
    assert damping == pytest.approx(1e31)


def test_the_engine_converges_to_the_references_minimum():
    y = np.abs(X - np.linspace(15.3, 45.3, 8)[:, None]) + Y
    dense = jax.jit(jax.vmap(lambda y: reference.fit(y, 3, iterations=40, degree=1)))(y)
    fast = js.fit(y, 3, degree=1, init="foba", jacobian="full", iterations=100)
    assert_allclose(fast.spline.knots, dense.knots, atol=1e-5)
    assert_allclose(fast.spline.coefficients, dense.coefficients, atol=1e-5)
    assert_allclose(fast.rss, dense.rss, rtol=1e-8)
