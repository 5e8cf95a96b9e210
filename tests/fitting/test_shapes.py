"""The engine's jaxtyping annotations, checked on every call while its public functions are traced.

The checks must be installed before the package is imported, so they run in a process of their own.
"""

import subprocess
import sys

from beartype import BeartypeConf, beartype

CHECKED = "splines", "knots", "varpro", "fitting", "inference"


def checker(function):
    """JAX rebuilds dataclasses around placeholders, so their constructors go unchecked."""
    conf = BeartypeConf(is_pep484_tower=True)
    return function if function.__name__ == "__init__" else beartype(function, conf=conf)


def trace_everything():
    """Every axis has a size of its own, so that no two can be confused."""
    import jaxtyping

    jaxtyping.install_import_hook([f"jaxspline.{name}" for name in CHECKED], f"{__name__}.checker")

    import jax
    import jax.numpy as jnp
    import numpy as np
    import optax
    import pytest

    import jaxspline as js
    from jaxspline.splines.arrays import first_true

    jax.config.update("jax_enable_x64", True)
    with pytest.raises(jaxtyping.TypeCheckError):
        first_true(jnp.zeros(3, bool))

    x, knots = np.arange(50.0) ** 1.1, np.linspace(5, 45, 7)

    def everything(y):
        uneven = {"x": x, "weights": y[0] ** 2, "ends": (0, 1)}
        fit = js.fit(y, 9)
        return (
            jax.grad(lambda y: js.fit(y, 9, iterations=70).rss.sum())(y),
            jax.grad(lambda x: js.fit(y, 9, x=x, iterations=12).rss.sum())(x),
            js.fit(jnp.tile(y, 12), 9, init="foba", norm=1, jacobian="full"),
            js.fit(y, 9, init="reduction", tolerance=0.1, **uneven),
            js.fit(y, 9, init=knots, optimizer=optax.sgd(0.1)),
            js.fit_shared(jnp.stack([y, y], axis=1), 9, init="uniform", iterations=20),
            js.fit_auto(y, 10, prdn=5),
            js.fit_thorough(y, 9),
            js.fit(y, 9, shape=("increasing", "convex"), end_slopes=(0, 1), fixed_knots=9.5),
            js.fit_shared(jnp.stack([y, y], axis=1), 9, periodic=True, loss="huber", x=x[::-1]),
            js.fit_auto(y, 10, max_error=0.1, bounds=(0, 1)),
            js.predict_knots(y, 9, np.inf, difference=1),
            js.lm_step(js.lm_init(knots, y), y),
            js.varpro_gradient(knots, y),
            js.standard_errors(fit, y),
            js.jupp_inverse(js.jupp_transform(knots, 0, 49), 0, 49),
            fit.spline.derivative().antiderivative()(x),
        )

    jax.jit(everything).lower(jnp.zeros((13, 50)))


def test_arrays_have_the_shapes_that_their_annotations_give():
    script = "from tests.fitting.test_shapes import trace_everything; trace_everything()"
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
