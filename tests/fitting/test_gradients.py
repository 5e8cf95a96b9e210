"""Derivatives of the fit, against finite differences of the fit itself."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxspline as js

RANDOM = np.random.default_rng(1)
SAMPLES, STEP = 60, 1e-5
X = np.linspace(2, 5, SAMPLES) + RANDOM.uniform(-0.01, 0.01, SAMPLES)
# Each case is a signal, its interior starting knots and its length.
CASES = {
    "smooth": (np.tanh(6 * (X - 3.4)), [3.0, 3.3, 3.6], SAMPLES),
    "padded": (np.tanh(8 * (X - 3)), [2.7, 3.0, 3.3], 45),
    "double knot": (np.tanh(6 * (X - 3.4)), [3.2, 3.6, X[-1]], SAMPLES),
    "cusp": (-np.sqrt(np.abs(X - X[30])), [3.4, 3.5, 3.6], SAMPLES),
    "missing": (X * np.nan, [3.0, 3.3, 3.6], SAMPLES),
}
SHAPES, START, LENGTHS = (np.array(column) for column in zip(*CASES.values(), strict=True))
Y = SHAPES + 0.01 * RANDOM.normal(size=SHAPES.shape)
Y[np.arange(SAMPLES) >= LENGTHS[:, None]] = np.nan
POINT = np.stack([Y, RANDOM.uniform(0.5, 2, Y.shape)])
DIRECTION = RANDOM.normal(size=POINT.shape)
SMOOTH = slice(0, 3)

pytestmark = pytest.mark.usefixtures("x64")


def outputs(fit):
    return fit.spline.knots, fit.spline.coefficients, fit.rss[..., None]


def differences(function, point, direction):
    above, below = function(point + STEP * direction), function(point - STEP * direction)
    return jax.tree.map(lambda high, low: (high - low) / (2 * STEP), above, below)


def relative_error(exact, estimate):
    return np.linalg.norm(exact - estimate, axis=-1) / np.linalg.norm(estimate, axis=-1)


@jax.jit
def implicit(point, iterations, start):
    """The fit, its change along `DIRECTION`, and the gradient of the sum of all its numbers."""

    def fit(point):
        options = {"x": X, "lengths": LENGTHS, "init": start, "iterations": iterations}
        options["gradient"] = "implicit"
        return outputs(js.fit(point[0], 5, weights=point[1], **options))

    value, linear = jax.linearize(fit, point)
    (gradient,) = jax.linear_transpose(linear, point)(jax.tree.map(jnp.ones_like, value))
    return value, linear(DIRECTION), gradient


@pytest.mark.parametrize("iterations", [300, 0], ids=["converged", "linear fit"])
def test_implicit_derivatives_agree_with_differences(iterations):
    estimates = differences(lambda p: implicit(p, iterations, START)[0], POINT, DIRECTION)
    exact = implicit(POINT, iterations, START)[1]
    if iterations == 0:
        assert not np.any(exact[0])
        exact, estimates = exact[1:], estimates[1:]
    for slope, estimate in zip(exact, estimates, strict=True):
        assert relative_error(slope[SMOOTH], estimate[SMOOTH]).max() < 1e-4


def test_knots_at_a_constraint_move_as_it_allows():
    (knots, *_), (moves, *changes), _ = implicit(POINT, 300, START)
    pair, cusp = list(CASES).index("double knot"), list(CASES).index("cusp")
    assert knots[pair, 2] - knots[pair, 1] < 1e-4
    assert moves[pair, 1] == moves[pair, 2] != 0
    assert moves[pair, 3] == 0
    np.testing.assert_allclose(knots[cusp, 1:4], X[30], atol=2e-4)
    assert not np.any(moves[cusp])
    # The least gap rounds the corner off over a thousandth of a sample, in which the knots creep.
    estimates = differences(lambda p: implicit(p, 300, START)[0], POINT, DIRECTION)[1:]
    for slope, estimate in zip(changes, estimates, strict=True):
        assert relative_error(slope[cusp], estimate[cusp]) < 1e-3


def test_reverse_mode_is_the_transpose_and_ignores_padding_and_bad_signals():
    _, changes, gradient = implicit(POINT, 300, START)
    forward = sum(change.sum(axis=1) for change in changes)
    np.testing.assert_allclose(np.sum(gradient * DIRECTION, axis=(0, 2)), forward, rtol=1e-8)
    assert not np.any(gradient[:, np.isnan(Y)])


def assert_gradient_is_right(function, point, step=1e-6, rtol=1e-5):
    """By each array of `point`, against differences of the undifferentiated function."""
    random = np.random.default_rng(0)
    value, gradient = jax.jit(jax.value_and_grad(function))(point)
    np.testing.assert_allclose(value, function(point), rtol=1e-8)
    for name, values in point.items():
        direction = random.normal(size=np.shape(values))
        above, below = (function(point | {name: values + s * direction}) for s in (step, -step))
        assert abs(above - below) > 1e-3 * step, name
        slope = np.sum(gradient[name] * direction)
        np.testing.assert_allclose(slope, (above - below) / (2 * step), rtol=rtol, err_msg=name)


def total(fit):
    return sum(part.sum() for part in outputs(fit))


def test_the_default_differentiates_its_steps_and_their_repeats_near_a_swing():
    y = np.sin(np.arange(60) / 9) + np.random.default_rng(0).standard_t(2, (24, 60)) / 9
    raised = js.fit(y, 9).rss != js.fit(y, 9, gap_penalty=0.0005).rss
    assert 0 < raised.sum() < len(y)
    assert_gradient_is_right(lambda p: total(js.fit(p["y"], 9)), {"y": y}, 1e-7, 1e-4)


@pytest.mark.parametrize("iterations", [2, 11, 200], ids=["descent", "newton", "minimum"])
def test_every_array_has_its_derivative(iterations):
    point = {"y": Y[0], "x": X[::-1], "weights": POINT[1, 0], "gap_penalty": 0.1, "last": 0.9}
    start = {"init": np.array([2.2, 4.9])}

    def function(p):
        arrays = {name: values for name, values in (start | p).items() if name != "last"}
        fit = js.fit(n_knots=4, degree=1, iterations=iterations, ends=(None, p["last"]), **arrays)
        return total(fit)

    assert_gradient_is_right(function, point | start if iterations == 2 else point)


def test_predicted_knots_follow_x_even_where_it_is_tied():
    def function(p):
        x = jnp.maximum(p["x"], 2.5)
        return (
            total(js.fit(Y[0], 5, x=x, degree=0, init="foba")) + js.predict_knots(Y[0], 5, x=x)[2]
        )

    assert_gradient_is_right(function, {"x": X})


@pytest.mark.parametrize("iterations", [1, 200])
def test_second_derivatives(iterations):
    knot = jax.grad(
        lambda y: js.fit(y, 3, degree=1, init=[30.3], iterations=iterations).spline.knots[1]
    )
    along = jax.jit(lambda y: jax.jvp(knot, (y,), (DIRECTION[0, 0],)))
    y = np.abs(X - 3.4) + Y[0] - SHAPES[0]
    estimate = differences(lambda y: along(y)[0], y, DIRECTION[0, 0])
    assert relative_error(along(y)[1], estimate) < 1e-5


def test_standard_errors_have_derivatives():
    y = np.abs(X - 3.4) + Y[0] - SHAPES[0]
    fit = js.fit(y, 3, degree=1, iterations=20)

    def function(p):
        knots = fit.spline.knots.at[1].set(p["knot"])
        moved = fit._replace(spline=js.Spline(knots, fit.spline.coefficients))
        return sum(each.sum() for each in js.standard_errors(moved, p["y"], gap_penalty=0.0005))

    assert_gradient_is_right(function, {"y": y, "knot": fit.spline.knots[1]})


def test_shared_knots_minimise_the_sum_and_have_derivatives():
    curve = np.stack([Y[0], 3 * np.tanh(4 * (X - 3.5))])
    direction = DIRECTION[0, :2]

    @jax.jit
    def shared(curve):
        fit = partial(js.fit_shared, n_knots=4, degree=1, init=[20.3, 36.6], iterations=200)
        return jax.jvp(lambda y: outputs(fit(y)), (curve,), (direction,))

    (knots, _, rss), changes = shared(curve)
    assert (knots[0] == knots[1]).all()
    nearby = knots[0, 1:-1] + 0.01 * np.r_[np.zeros((1, 2)), np.eye(2), -np.eye(2)]
    losses = js.varpro_loss(nearby[:, None], curve, degree=1)
    np.testing.assert_allclose(losses[0], rss[:, 0], rtol=1e-9)
    assert losses.sum(axis=1).argmin() == 0
    estimates = differences(lambda y: shared(y)[0], curve, direction)
    for slope, estimate in zip(changes, estimates, strict=True):
        assert relative_error(slope, estimate).max() < 1e-4


def test_what_has_no_derivative_is_refused():
    with pytest.raises(js.InputError, match="foba_errors has no derivative"):
        jax.grad(lambda y: js.foba_errors(y, 4).sum())(Y[0])
    with pytest.warns(RuntimeWarning, match="at most 100 `iterations`"):
        jax.eval_shape(jax.grad(lambda y: js.fit(y, 5, iterations=101, tolerance=1).rss), Y[0])
    with pytest.warns(RuntimeWarning, match="Make `iterations` static"):
        jax.eval_shape(jax.grad(lambda y, n: js.fit(y, 5, iterations=n).rss), Y[0], 3)
    with pytest.raises(js.InputError, match="'implicit' or 'unrolled'"):
        js.fit(Y[0], 5, gradient="exact")
    with pytest.raises(js.InputError, match="static"):
        jax.jit(lambda n: js.fit(Y[0], 5, iterations=n, gradient="unrolled"))(3)
