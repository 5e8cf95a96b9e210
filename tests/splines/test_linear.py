import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline

from jaxspline import reference
from jaxspline.splines import banded
from jaxspline.splines.linear import project
from jaxspline.splines.prefix import accumulate, prefix_limit
from tests.oracles import beat, jittered_knots, lsq_rss, lsq_spline, one_signal, uneven

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("degree", range(6))
def test_weighted_fit_on_uneven_x_agrees_with_scipy(degree):
    y, x, knots = beat(150), uneven(150), jittered_knots(149, 9)
    weights = np.random.default_rng(1).uniform(0.5, 2, 150)
    fit = jax.jit(lambda *a: project(*a, degree)[1:3])(one_signal(y, x, weights), knots[:, None])
    assert_allclose(fit[0][:, 0, 0], lsq_spline(x, y, knots, degree, weights).c, atol=1e-10)
    assert_allclose(fit[1], lsq_rss(x, y, knots, degree, weights), rtol=1e-12)


@pytest.mark.parametrize("degree", [1, 3, 5])
def test_prefix_sums_hold_their_digits_up_to_their_limit(degree):
    length = prefix_limit(degree)
    y, x = beat(length), np.arange(length)
    knots = np.sort([*jittered_knots(length - 1, 9), 3.5, 7.2, length - 9.1])
    fit = jax.jit(lambda s, k: project(accumulate(s, degree), k, degree)[1:3])
    coefficients, rss = fit(one_signal(y), knots[:, None])
    ours = BSpline(np.pad(knots, degree, mode="edge"), np.ravel(coefficients), degree)
    assert_allclose(ours(x), lsq_spline(x, y, knots, degree)(x), atol=1e-5)
    assert_allclose(rss, lsq_rss(x, y, knots, degree), rtol=1e-7)


@pytest.mark.parametrize(("degree", "size"), [(3, 2048), (5, 128 * 128)])
def test_long_signals_keep_their_digits_wherever_knots_fall_among_the_blocks(degree, size):
    @jax.jit
    def rss(samples, knots):
        return project(accumulate(samples, degree), knots, degree).rss

    for length in size, size - 1, size - 700:
        y = beat(length)
        knots = np.array([0, 9.5, 127, 128, 255.5, 256.5, 300, 1024, 1032, length - 9, length - 1])
        samples = one_signal(np.pad(y, (0, size - length)))._replace(lengths=np.int32([length]))
        assert_allclose(
            rss(samples, knots[:, None]), lsq_rss(np.arange(length), y, knots, degree), 1e-9
        )


def test_knots_that_enclose_no_sample_give_the_least_error_all_the_same():
    y, x = beat(60), np.arange(60.0)
    knots = np.array([0, 20.1, 20.2, 20.3, 20.4, 20.5, 20.6, 40, 59])
    coefficients, rss = jax.jit(lambda *a: project(*a, 3)[1:3])(one_signal(y), knots[:, None])
    design = BSpline.design_matrix(x, np.pad(knots, 3, mode="edge"), 3).toarray()
    least = np.sum((design @ np.linalg.lstsq(design, y)[0] - y) ** 2)
    assert_allclose(rss, least, rtol=1e-9)
    assert np.abs(coefficients).max() < 10


@pytest.mark.parametrize("degree", [0, 2, 5])
def test_the_dense_design_matrix_is_scipys(degree):
    x, knots = uneven(40), jittered_knots(39, 6)
    theirs = BSpline.design_matrix(x, np.pad(knots, degree, mode="edge"), degree).toarray()
    assert_allclose(
        jax.jit(reference.design_matrix, static_argnums=2)(knots, x, degree), theirs, 0, 1e-14
    )


@pytest.mark.parametrize("width", [2, 9])
def test_banded_solve_and_inverse_agree_with_numpy(width):
    rng = np.random.default_rng(width)
    root = np.triu(np.tril(rng.normal(size=(20, 20))), -width) + 4 * np.eye(20)
    matrix, sides = root @ root.T, rng.normal(size=(20, 2))

    def band_of(matrix):
        return np.stack([np.pad(np.diagonal(matrix, k), (0, k)) for k in range(width + 1)], 1)

    solved, upper = jax.jit(banded.solve)(band_of(matrix)[..., None], sides[..., None])
    assert_allclose(solved[..., 0], np.linalg.solve(matrix, sides), atol=1e-12)
    assert_allclose(jax.jit(banded.solve_factored)(upper, sides[..., None]), solved, atol=1e-12)
    inverse = jax.jit(banded.inverse_band, static_argnums=1)(upper, width)
    assert_allclose(inverse[..., 0], band_of(np.linalg.inv(matrix)), atol=1e-12)
