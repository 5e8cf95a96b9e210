"""`map_signals` under each transformation, against the same function called plainly."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from jaxspline.compiling.mapping import map_signals

pytestmark = pytest.mark.usefixtures("x64")
Y = np.random.default_rng(0).normal(size=(2, 4, 5))
SHAPES = []


class Sizes(NamedTuple):
    cpu: int = 3
    gpu: int = 8

    def chunk_size(self, platform, count):
        return getattr(self, platform)


def kernel(y, weights):
    SHAPES.append(y.shape)
    # The constants and the repeated argument would be folded into a single kernel by XLA.
    table, again = np.arange(5.0), y
    sums = lax.scan(lambda s, a: (jnp.sin(s) + a, None), y[:, 0], (y * again * table[None]).T)[0]
    return sums * jnp.sum(weights * y, axis=1), sums > 0


def mapped(y, weights=Y[0, 0]):
    arrays = jnp.asarray(y), jnp.broadcast_to(weights, y.shape)
    like = [jax.ShapeDtypeStruct(y.shape[:-1], dtype) for dtype in (y.dtype, bool)]
    return map_signals(kernel, arrays, y.shape[:-1], Sizes(), like)[0]


def plain(y, weights=Y[0, 0]):
    rows = jnp.reshape(y, (-1, 5))
    return kernel(rows, jnp.broadcast_to(weights, rows.shape))[0].reshape(y.shape[:-1])


def gradient(function, argument=0):
    return jax.grad(lambda *a: jnp.sum(function(*a) ** 2), argument)


@pytest.mark.parametrize(
    "transformed",
    [
        lambda f: jax.vmap(jax.vmap(f), 1)(Y),
        lambda f: jax.vmap(f, (None, 0))(Y, Y[0]),
        lambda f: gradient(jax.vmap(f), 0)(Y),
        lambda f: jax.vmap(gradient(f, 1), (0, None))(Y, Y[1, 1]),
        lambda f: jax.jacfwd(gradient(f))(Y[0]),
        lambda f: jax.jacrev(gradient(f))(Y[0]),
        lambda f: gradient(jax.checkpoint(f))(Y),
        lambda f: jax.disable_jit()(f)(Y),
        lambda f: f(Y[:0]),
    ],
    ids=["nested", "shared", "grad", "vmap-grad", "hessian", "reverse", "remat", "no jit", "empty"],
)
def test_transformations_agree_with_jaxs_own(transformed):
    assert_allclose(transformed(mapped), transformed(plain), rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize(("platform", "size"), [("cpu", 3), ("cuda", 8)])
def test_vmap_folds_into_the_chunks_of_the_platform_that_is_lowered_for(platform, size):
    SHAPES.clear()
    jax.export.export(jax.jit(jax.vmap(jax.vmap(mapped))), platforms=[platform])(Y)
    assert [(size, 5)] == SHAPES


def test_the_x64_switch_is_the_one_that_held_while_tracing():
    def third(y):
        return y + jnp.ones(1) / 3  # in the default float type

    traced = jax.jit(lambda y: map_signals(third, (y,), y.shape, Sizes(), y)).trace(np.zeros(1))
    with jax.enable_x64(False):
        lowered = traced.lower()
    assert lowered.compile()(np.zeros(1))[0] == 1 / 3
