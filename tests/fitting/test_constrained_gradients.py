"""Derivatives of fits with constraints or a robust loss, against finite differences."""

import jax
import numpy as np
import pytest

import jaxspline as js
from tests.fitting.test_gradients import assert_gradient_is_right, total

pytestmark = pytest.mark.usefixtures("x64")
RANDOM = np.random.default_rng(3)
X = np.linspace(0, 2, 60)
NOISE = RANDOM.normal(0, 0.02, (2, 60))
RISING = np.maximum(X - 0.6, 0) ** 2 - 0.05 * X + NOISE[0]


@pytest.mark.parametrize("iterations", [2, 100], ids=["steps", "minimum"])
def test_by_the_samples_and_by_every_constraint(iterations):
    point = {"y": RISING, "x": X, "lower": 0.0, "slope": 2.0, "knot": 1.51}

    def function(p):
        options = {"bounds": (p["lower"], None), "end_slopes": (None, p["slope"])}
        options |= {"shape": ("increasing", "convex"), "fixed_knots": p["knot"]}
        start = {"init": [0.7, 1.5], "iterations": iterations, "degree": 2}
        return total(js.fit(p["y"], 4, x=p["x"], **start, **options))

    assert_gradient_is_right(function, point, 1e-7, 1e-4)


@pytest.mark.parametrize("iterations", [1, 100], ids=["steps", "minimum"])
def test_of_a_closed_curve_with_outliers(iterations):
    curve = np.stack([np.cos(np.pi * X), np.abs(X - 1.2) - np.abs(X - 0.4) + 0.8 * X]) + NOISE
    curve[0, 10] = curve[1, 40] = 2
    options = {"periodic": True, "loss": "cauchy", "init": [12.5, 33.5], "iterations": iterations}
    assert_gradient_is_right(
        lambda p: total(js.fit_shared(p["y"], 4, degree=1, **options)), {"y": curve}, 1e-7, 1e-4
    )


def test_a_mapped_fit_is_the_direct_one_and_knows_where_it_has_converged():
    y = np.stack([RISING, RISING + NOISE[1]])
    y[:, 20] = 3
    options = {"shape": "increasing", "loss": "huber", "loss_scale": 0.03}

    def fit(y):
        return js.fit(y, 3, degree=2, init=[20.5], iterations=50, **options)

    direct = fit(y)
    np.testing.assert_allclose(jax.jit(jax.vmap(fit))(y).spline(X), direct.spline(X), atol=1e-9)
    assert js.derivatives_valid(direct, y, **options).all()
    assert not js.derivatives_valid(direct, y[::-1], **options).any()
