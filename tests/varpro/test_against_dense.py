import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxspline as js
from jaxspline import reference
from jaxspline.splines.linear import project
from jaxspline.varpro import normal, step_control
from jaxspline.varpro.derivatives import linearise
from tests.oracles import beat, jittered_knots, lsq_rss, lsq_spline, one_signal, uneven

pytestmark = pytest.mark.usefixtures("x64")


def central_differences(function, knots, step=1e-5):
    moves = step * np.eye(len(knots))[1:-1]
    return np.stack([function(knots + m) - function(knots - m) for m in moves], -1) / (2 * step)


@pytest.mark.parametrize("degree", [2, 3])
def test_autodiff_the_analytic_gradient_and_differences_agree(degree):
    y, x, knots = beat(120), uneven(120), jittered_knots(119, 8)
    weights = np.random.default_rng(2).uniform(0.5, 2, 120)
    options = {"x": x, "weights": weights, "degree": degree}
    analytic = js.varpro_gradient(knots[1:-1], y, **options)
    loss, automatic = jax.value_and_grad(js.varpro_loss)(knots[1:-1], y, **options)
    differences = central_differences(lambda t: lsq_rss(x, y, t, degree, weights), knots)
    assert_allclose(loss, lsq_rss(x, y, knots, degree, weights), rtol=1e-12)
    assert_allclose(automatic, analytic, rtol=1e-8)
    assert_allclose(analytic, differences, rtol=1e-5)


@pytest.mark.parametrize("degree", [1, 2, 4])
def test_both_jacobians_and_their_steps_agree_with_scipy(degree):
    y, x, knots = beat(120), np.arange(120.0), jittered_knots(119, 8)
    damping = np.array([[0.01] * 6, [-0.002] * 5 + [0]])

    @jax.jit
    def ours(samples, knots):
        fit = project(samples, knots[:, None], degree)
        slopes = linearise(fit)
        terms = reference.jacobian_terms(knots, y, degree)
        system = fit, slopes, damping[..., None], slopes.descent
        steps = [normal.solve(*system, model) for model in ("kaufman", "full")]
        return terms, steps, normal.matrix_of(fit, slopes, "full")

    (kaufman, rest), steps, matrix = ours(one_signal(y), knots)
    residual = y - lsq_spline(x, y, knots, degree)(x)
    full = central_differences(lambda t: -lsq_spline(x, y, t, degree)(x), knots)
    assert_allclose(kaufman + rest, full, atol=1e-8)
    assert_allclose(kaufman.T @ rest, 0, atol=1e-12)
    assert_allclose(matrix[..., 0], full.T @ full, atol=1e-8)
    metric = 0.01 * np.eye(6) - 0.002 * (np.eye(6, k=1) + np.eye(6, k=-1))
    for jacobian, step in zip((kaufman, full), steps, strict=True):
        expected = np.linalg.solve(jacobian.T @ jacobian + metric, -jacobian.T @ residual)
        assert_allclose(step[:, 0], expected, rtol=1e-5)


@pytest.mark.parametrize("rows", [7, 130])
def test_the_solve_for_shared_knots_agrees_with_numpy(rows):
    rng = np.random.default_rng(0)
    root, side = rng.normal(size=(2, rows, 2 * rows)), rng.normal(size=(2, rows, 1))
    solved = jax.jit(normal.solve_dense)((root @ root.mT).T, side[..., 0].T)
    assert_allclose(solved.T, np.linalg.solve(root @ root.mT, side)[..., 0], atol=1e-13)


def dense_steps(knots, y, degree, jacobian):
    """Four of the engine's steps, with all their linear algebra done by the reference."""
    x = np.arange(float(len(y)))

    @jax.jit
    def step(knots, damping):
        kaufman, rest = reference.jacobian_terms(knots[:, 0], y, degree)
        slopes = kaufman + rest if jacobian == "full" else kaufman
        rss = reference.loss(knots[:, 0], y, degree)[None]
        descent = -reference.gradient(knots[:, 0], y, degree)[:, None] / 2
        least_gap = step_control.minimum_gap(knots, x[:, None])
        band = step_control.damping_matrix(knots, rss, descent, damping, least_gap)
        move = jax.numpy.linalg.solve(slopes.T @ slopes + normal.symmetric(band)[..., 0], descent)
        expected = step_control.expected_gain(move, descent, band)
        move = step_control.relaxed(knots, move, damping, expected / rss)
        moved = step_control.moved_in_order(knots, move, least_gap)
        gain = rss - reference.loss(moved[:, 0], y, degree)
        damping = step_control.next_damping(
            damping, (moved - knots)[1:-1], gain > 0, gain, expected
        )
        return jax.numpy.where(gain[0] > 0, moved, knots), damping

    state = knots[:, None], step_control.initial_damping(knots[:, None])
    for _ in range(4):
        state = step(*state)
    return np.asarray(state[0][:, 0])


@pytest.mark.parametrize(
    ("length", "degree", "jacobian"), [(300, 3, "full"), (100_000, 5, "kaufman")]
)
def test_the_fast_path_follows_the_dense_reference(length, degree, jacobian):
    y, x, start = beat(length), np.arange(float(length)), jittered_knots(length - 1, 8)
    fit = js.fit(y, 8, degree=degree, init=start, jacobian=jacobian)
    knots = dense_steps(start, y, degree, jacobian)
    assert fit.rss < 0.8 * lsq_rss(x, y, start, degree)
    assert_allclose(fit.spline.knots, knots, rtol=1e-6)
    assert_allclose(fit.spline.coefficients, lsq_spline(x, y, knots, degree).c, atol=1e-5)
    assert_allclose(fit.rss, lsq_rss(x, y, knots, degree), rtol=1e-7)
