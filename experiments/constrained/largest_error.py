"""The knots that a bound on every sample takes, beside FITPACK's."""

import numpy as np
from scipy.interpolate import splev, splrep

import jaxspline as js
from experiments import timing
from experiments.constrained import cases, oracle
from experiments.constrained.cases import X

BOUNDS = 1e-2, 1e-3, 1e-4
# FITPACK's `s` falls by this factor until its spline meets the bound.
FALL = 0.9


def fitpack_knots(y: oracle.Values, bound: float) -> int:
    smoothing = len(y) * bound**2
    while np.abs(splev(X, spline := splrep(X, y, s=smoothing)) - y).max() > bound:
        smoothing *= FALL
    return len(spline[0]) - 6


def run(count: int = 100) -> None:
    rows = []
    for name, family in ("Steps", cases.steps), ("Chirps", cases.waves):
        y = family(np.random.default_rng(4), count)
        for bound in BOUNDS:
            fit = js.fit_auto(y, x=X, max_error=bound)
            met = np.mean(np.abs(fit.spline(X) - y).max(axis=1) <= bound)
            theirs = np.mean([fitpack_knots(row, bound) for row in y])
            rows.append(
                [name, f"{bound:g}", f"{met:.0%}", f"{fit.n_knots.mean():.1f}", f"{theirs:.1f}"]
            )
    timing.table(["Signals", "`max_error`", "Met", "Knots", "FITPACK's"], rows)
