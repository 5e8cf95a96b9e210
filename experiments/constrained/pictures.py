"""One picture for each option, with the fit that lacks it for comparison."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import jaxspline as js
from experiments.constrained.oracle import Values

FOLDER = Path(__file__).parents[2] / "docs" / "images"
X, FINE = np.linspace(0, 1, 80), np.linspace(0, 1, 600)
SAMPLES: dict[str, Any] = {"color": "0.6", "marker": ".", "linestyle": "", "markersize": 4}
PLAIN: dict[str, Any] = {"color": "tab:orange", "linewidth": 1.2}
OURS: dict[str, Any] = {"color": "tab:blue", "linewidth": 1.8}


def draw(name: str, label: str, points: Any, plain: js.Fit, ours: js.Fit) -> Any:
    """The axes of a picture. Two channels are drawn as a curve in the plane."""
    axes = Figure((6.4, 2.9), layout="constrained").subplots()

    def pair(x: Values, y: Any) -> Any:
        return y if np.ndim(y) == 2 else (x, y)

    knots = np.unique(ours.spline.knots)
    axes.plot(*pair(X, points), **SAMPLES)
    axes.plot(*pair(FINE, plain.spline(FINE)), label=name, **PLAIN)
    axes.plot(*pair(FINE, ours.spline(FINE)), label=label, **OURS)
    axes.plot(*pair(knots, ours.spline(knots)), "o", color=OURS["color"], markerfacecolor="white")
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def compared(y: Values, n_knots: int, **option: Any) -> Any:
    fits = (js.fit_thorough(y, n_knots, x=X, **each) for each in ({}, option))
    label = ", ".join(f"{name}={value!r}".replace("'", '"') for name, value in option.items())
    return draw("without it", label, y, *fits)


def run(seed: int = 1) -> None:
    noise = np.random.default_rng(seed).normal(size=(2, len(X)))
    step = 0.5 + 0.5 * np.tanh(25 * (X - 0.45))
    peak = np.exp(-(((X - 0.5) / 0.12) ** 2))
    spoilt = np.sin(7 * X) + 0.05 * noise[0]
    spoilt[[9, 30, 31, 62]] += [-1.6, 1.3, 1.5, 2.2]
    pictures = {
        "shape": compared(step + 0.08 * noise[0], 9, shape="increasing"),
        "bounds": compared(1.15 * peak + 0.07 * noise[0], 11, bounds=(0, 1)),
        "end-slopes": compared(np.sin(np.pi * X / 2) ** 2 + 0.12 * noise[0], 3, end_slopes=(0, 0)),
        "fixed-knots": compared(np.abs(X - 0.4) + 0.03 * noise[0], 5, fixed_knots=(0.4, 0.4, 0.4)),
        "loss": compared(spoilt, 9, loss="cauchy"),
    }
    angle = 2 * np.pi * X
    loop = (1 + 0.25 * np.cos(3 * angle)) * np.array([2 * np.cos(angle), np.sin(angle)])
    loop += 0.07 * noise
    curves = (js.fit_shared(loop, 10, x=X, iterations=40, periodic=each) for each in (False, True))
    pictures["periodic"] = draw("without it", "periodic=True", loop, *curves)
    chirp, bound = np.sin(14 * X**2), 0.1
    within = js.fit_auto(chirp, x=X, max_error=bound)
    squares = js.fit(chirp, int(within.n_knots), x=X, iterations=40)
    axes = draw("least squares, as many knots", f"max_error={bound}", chirp, squares, within)
    axes.fill_between(X, chirp - bound, chirp + bound, color="0.9", zorder=0)
    for name, each in (pictures | {"max-error": axes}).items():
        each.figure.legend(loc="outside upper center", ncols=2, frameon=False)
        each.figure.savefig(FOLDER / f"option-{name}.png", dpi=100)
