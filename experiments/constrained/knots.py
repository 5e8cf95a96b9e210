"""Free knots beside a SciPy search over the knots, even knots, isotonic regression and pyGAM.

pyGAM asks for an older SciPy than the tests use, but runs with this one. Install it with
`pip install --no-deps pygam progressbar2 python-utils`.
"""

from typing import Any

import numpy as np
from pygam import LinearGAM, s
from scipy.optimize import isotonic_regression

import jaxspline as js
from experiments import timing
from experiments.constrained import cases, oracle
from experiments.constrained.cases import Signals, X

KNOTS, NOISE, STARTS = 8, 0.02, 5
# An RSS within this share of the search's is a tie: the two stop at different digits.
TIE = 1e-3
GAM_TERMS: dict[str, dict[str, Any]] = {
    "Increasing": {"constraints": "monotonic_inc"},
    "Convex": {"constraints": "convex"},
    "Periodic": {"basis": "cp"},
}


def gam(y: oracle.Values, term: dict[str, Any]) -> oracle.Values:
    """With its default 20 splines, and the smoothing that generalised cross-validation chooses."""
    return LinearGAM(s(0, **term)).gridsearch(X[:, None], y, progress=False).predict(X[:, None])


def run(count: int = 50) -> None:
    shares, errors = [], []
    for name, term in GAM_TERMS.items():
        (options, family), random = cases.KINDS[name], np.random.default_rng(2)
        truth = family(random, count)
        y = truth + random.normal(0, NOISE, truth.shape)
        searched = np.array([oracle.knot_search(X, row, KNOTS, STARTS, **options)(X) for row in y])
        fits = [
            js.fit(y, KNOTS, x=X, **options),
            js.fit(y, KNOTS, x=X, iterations=100, **options),
            js.fit_thorough(y, KNOTS, x=X, **options),
            js.fit_thorough(y, KNOTS, x=X, gap_penalty=0, **options),
        ]
        ratios = [fit.rss / np.sum((searched - y) ** 2, axis=1) for fit in fits]
        shares.append(
            [name, *(f"{np.mean(r <= 1 + TIE):.0%} ({np.median(r):.3f})" for r in ratios)]
        )
        even = js.fit(y, KNOTS, x=X, init="uniform", iterations=0, **options)
        curves: list[Signals | None] = [
            fits[0].spline(X),
            fits[2].spline(X),
            searched,
            even.spline(X),
        ]
        isotonic = np.array([isotonic_regression(row).x for row in y])
        curves += [isotonic if name == "Increasing" else None, np.array([gam(r, term) for r in y])]
        rms = (None if c is None else np.sqrt(np.mean((c - truth) ** 2, axis=1)) for c in curves)
        errors.append([name, *("" if each is None else f"{each.mean():.4f}" for each in rms)])
    calls = "`fit`", "`iterations=100`", "`fit_thorough`", "With `gap_penalty=0`"
    timing.table(["As good as the search", *calls], shares)
    peers = "SciPy search", "Even knots", "Isotonic regression", "pyGAM"
    timing.table(["RMS error", calls[0], calls[2], *peers], errors)
