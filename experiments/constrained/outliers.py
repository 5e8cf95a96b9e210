"""The error of a fit to samples with outliers, over that of a plain fit to the clean samples."""

import numpy as np

import jaxspline as js
from experiments import timing
from experiments.constrained import cases
from experiments.constrained.cases import Signals, X

KNOTS, NOISE = 10, 0.02


def error_ratios(family: cases.Family, share: float, loss: str, count: int) -> Signals:
    """For each signal, of the RMS errors against the truth."""
    truth = family(random := np.random.default_rng(3), count)
    clean = truth + random.normal(0, NOISE, truth.shape)
    spoilt = cases.with_outliers(random, clean, share)
    fits = js.fit(spoilt, KNOTS, x=X, loss=loss), js.fit(clean, KNOTS, x=X)
    ours, plain = (np.linalg.norm(fit.spline(X) - truth, axis=1) for fit in fits)
    return ours / plain


def run(count: int = 1000) -> None:
    losses, rows = ("squared", "huber", "cauchy"), []
    for name, family in ("Steps", cases.steps), ("Pulses", cases.pulses), ("Chirps", cases.waves):
        for share in 0, 0.05, 0.2:
            ratios = (error_ratios(family, share, loss, count) for loss in losses)
            cells = (f"{np.median(r):.2f} / {np.quantile(r, 0.95):.2f}" for r in ratios)
            rows.append([name, f"{share:.0%}", *cells])
    timing.table(["Signals", "Outliers", *(f'`"{loss}"`' for loss in losses)], rows)
