"""A fit's derivatives by the samples, beside central differences of the fit itself."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxspline as js
from experiments import timing
from experiments.constrained import cases
from experiments.constrained.cases import Signals, X

KNOTS, STEP, AGREEMENT = 8, 1e-7, 1e-3


def relative_errors(y: Signals, **options: Any) -> Signals:
    """For each signal, of its knots and coefficients along a random direction. Both are about 1."""
    direction = np.random.default_rng(5).normal(size=y.shape)

    def numbers(y: Signals) -> jax.Array:
        return jnp.concatenate(jax.tree.leaves(js.fit(y, KNOTS, x=X, **options).spline), axis=1)

    linearised = jax.jit(lambda y: jax.jvp(numbers, (y,), (direction,)))
    above, below = (linearised(y + step * direction)[0] for step in (STEP, -STEP))
    estimate = (above - below) / (2 * STEP)
    return np.linalg.norm(linearised(y)[1] - estimate, axis=1) / np.linalg.norm(estimate, axis=1)


def run(count: int = 200) -> None:
    problems = {"No option": ({}, cases.mixed(cases.steps, count))}
    problems |= {name: (o, cases.mixed(family, count)) for name, (o, family) in cases.KINDS.items()}
    spoilt = cases.with_outliers(np.random.default_rng(1), cases.mixed(cases.steps, count), 0.05)
    problems |= {f'`loss="{loss}"`': ({"loss": loss}, spoilt) for loss in ("huber", "cauchy")}
    problems["Increasing, with Cauchy's loss"] = {"loss": "cauchy", "shape": "increasing"}, spoilt
    rows = []
    for name, (options, y) in problems.items():
        errors = [relative_errors(y, iterations=steps, **options) for steps in (100, 4)]
        rows.append([name, *(f"{np.mean(each < AGREEMENT):.1%}" for each in errors)])
    timing.table(["Fit", "100 iterations", "The default 4"], rows)
