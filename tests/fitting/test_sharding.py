"""Fits on a mesh of four CPU devices, which only a new process can have."""

import os
import subprocess
import sys

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import jaxspline as js
from tests.oracles import beat

Y = np.reshape([beat(40, seed) for seed in range(8)], (2, 4, 40))


def fit(y):
    return js.fit(y, 4, degree=1, init="foba", iterations=2)


def loss(y):
    spline = fit(y).spline
    return (spline.derivative()(np.arange(40.0)) ** 2).sum(axis=-1) + spline.integral(3, 30)


def on_a_mesh():
    jax.config.update("jax_enable_x64", True)
    mesh, spec = jax.make_mesh((2, 2), ("a", "b")), P("a", "b")
    y, expected = jax.device_put(Y, NamedSharding(mesh, spec)), np.asarray(loss(Y))
    mapped = jax.shard_map(loss, mesh=mesh, in_specs=spec, out_specs=spec)
    for function in loss, mapped:
        program = jax.jit(function).lower(y).compile()
        assert_allclose(program(y), expected, rtol=1e-9)
        assert program(y).sharding.spec == spec
        assert "all-gather" not in program.as_text()
    program = jax.jit(jax.vmap(jax.vmap(fit))).lower(y).compile()
    assert_allclose(program(y).rss, fit(Y).rss, rtol=1e-9)
    assert "all-gather" not in program.as_text()
    assert_allclose(fit(y).rss, fit(Y).rss, rtol=1e-12)

    direction = np.random.default_rng(0).normal(size=Y.shape)
    differences = (loss(Y + 1e-7 * direction) - loss(Y - 1e-7 * direction)) / 2e-7
    with jax.set_mesh(mesh):
        gradient = jax.jit(jax.grad(lambda y: mapped(y).sum()))(y)
        assert_allclose(loss(y), expected, rtol=1e-9)
    assert_allclose(np.sum(np.asarray(gradient) * direction, axis=-1), differences, rtol=1e-4)

    automatic = jax.make_mesh((2, 2), ("a", "b"), (AxisType.Auto,) * 2)
    placed = jax.device_put(Y, NamedSharding(automatic, spec))
    assert_allclose(jax.jit(loss)(placed), expected, rtol=1e-9)


def test_sharded_arrays_and_shard_map_work_with_their_defaults():
    script = "from tests.fitting.test_sharding import on_a_mesh; on_a_mesh()"
    settings = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    run = subprocess.run(
        [sys.executable, "-c", script], env=settings, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr


def test_a_fit_is_exported_and_read_back():
    y = Y.astype(np.float32)
    exported = jax.export.export(jax.jit(fit), platforms=["cpu", "cuda"])(y)
    found = jax.export.deserialize(exported.serialize()).call(y)
    assert isinstance(found, js.Fit)
    assert_allclose(found.spline(np.arange(40.0)), fit(y).spline(np.arange(40.0)), atol=1e-4)
