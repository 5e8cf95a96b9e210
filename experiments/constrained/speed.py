"""The time of a batch with each option, beside that of a free fit and of the SciPy search."""

from functools import partial

import jax
import numpy as np

import jaxspline as js
from experiments import timing
from experiments.constrained import cases, oracle
from experiments.constrained.cases import X

KNOT_COUNTS, SEARCHED = (12, 25), 5
OPTIONS = {
    "Free": {},
    "Increasing": {"shape": "increasing"},
    "Convex": {"shape": "convex"},
    "Periodic": {"periodic": True},
    "Cauchy's loss": {"loss": "cauchy"},
}


def run(count: int = 1000) -> None:
    y = cases.noisy(random := np.random.default_rng(6), cases.steps(random, count))
    rows, header = [[name] for name in (*OPTIONS, "Increasing, by the SciPy search")], ["Fit"]
    for n_knots in KNOT_COUNTS:
        calls = [partial(js.fit, n_knots=n_knots, x=X, **options) for options in OPTIONS.values()]
        search = partial(oracle.knot_search, X, n_knots=n_knots, starts=1, shape="increasing")
        searching = timing.timed(lambda f=search: list(map(f, y[:SEARCHED])), 1, warm_up=False)
        for label, functions in ("direct", calls), ("`jit`", list(map(jax.jit, calls))):
            header.append(f"{n_knots} knots, {label}")
            times = [timing.timed(partial(function, y)).cpu_seconds for function in functions]
            times.append(searching.cpu_seconds * count / SEARCHED)
            for row, seconds in zip(rows, times, strict=True):
                row.append(
                    f"{count / seconds:,.{int(seconds > count / 10)}f} ({seconds / times[0]:,.1f})"
                )
    timing.table(header, rows)
