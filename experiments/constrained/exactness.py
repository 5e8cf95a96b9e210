"""Whether the constraints hold, and the fit is SciPy's solution on the same knots."""

from typing import Any

import jax
import numpy as np

import jaxspline as js
from experiments import timing
from experiments.constrained import cases, oracle
from experiments.constrained.cases import Signals, X

KNOTS, LOSS_SCALE = 10, 0.05


def misses(fit: js.Fit, y: Signals, options: dict[str, Any], x: Any = X) -> tuple[float, float]:
    """The worst violation of a constraint, and the greatest share by which RSS exceeds SciPy's."""
    spline, found = jax.tree.map(np.asarray, fit.spline), []
    for index, signal in enumerate(np.asarray(y, float)):
        ours, weights = spline[index].to_scipy(), options.get("weights", 1)
        knots = ours.t[ours.k : len(ours.t) - ours.k]
        theirs = oracle.constrained_spline(x, signal, knots, ours.k, **options)
        rss = [np.sum((weights * (each(x) - signal)) ** 2) for each in (ours, theirs)]
        found.append((oracle.violation(ours, options), rss[0] / rss[1] - 1))
    violation, excess = np.max(found, axis=0)
    return violation, excess


def loss_excess(fit: js.Fit, y: Signals, clean: Signals, loss: str, x: Any = X) -> Signals:
    """The share by which each signal's loss exceeds SciPy's."""
    spline, found = jax.tree.map(np.asarray, fit.spline), []
    for index, signal in enumerate(np.asarray(y, float)):
        knots, options = spline.knots[index].astype(float), (loss, LOSS_SCALE)
        theirs = oracle.robust_spline(x, signal, clean[index], knots, spline.degree, *options)
        pair = spline[index].to_scipy(), theirs
        ours, least = (oracle.robust_loss(each(x) - signal, *options) for each in pair)
        found.append(ours / least - 1)
    return np.array(found)


def run(count: int = 1000) -> None:
    rows = []
    for name, (options, family) in cases.KINDS.items():
        signals = [cases.mixed(family, count).astype(kind) for kind in (np.float64, np.float32)]
        found = (misses(js.fit(y, KNOTS, x=X, **options), y, options) for y in signals)
        rows.append([name, *(f"{value:.0e}" for pair in found for value in pair)])
    clean = cases.mixed(cases.steps, count)
    y = cases.with_outliers(np.random.default_rng(1), clean, 0.05)
    for loss in "huber", "cauchy":
        rows.append([f'`loss="{loss}"`'])
        for typed in y, y.astype(np.float32):
            fit = js.fit(typed, KNOTS, x=X, loss=loss, loss_scale=LOSS_SCALE)
            rows[-1] += ["", f"{loss_excess(fit, typed, clean, loss).max():.0e}"]
    timing.table(["Fit", "Violation", "Excess", "In float32: violation", "Excess"], rows)
