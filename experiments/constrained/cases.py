"""Seeded signals on [0, 1] for each kind of fit."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

Signals = Float[np.ndarray, "cases samples"]
Random = np.random.Generator

X = np.linspace(0, 1, 200)


def _draw(random: Random, count: int, low: float, high: float, terms: int = 1) -> np.ndarray:
    return random.uniform(low, high, (terms, count, 1))


def steps(random: Random, count: int) -> Signals:
    """Two logistic steps of any steepness, with plateaus around them."""
    heights, places = _draw(random, count, 0.2, 0.5, 2), _draw(random, count, 0.15, 0.85, 2)
    return np.sum(heights / (1 + np.exp(_draw(random, count, 15, 120, 2) * (places - X))), axis=0)


def bowls(random: Random, count: int) -> Signals:
    """Convex: a falling line and two rounded hinges."""
    slopes, places = _draw(random, count, 0.5, 2, 2), _draw(random, count, 0.15, 0.85, 2)
    widths = _draw(random, count, 0.005, 0.06, 2)
    return np.sum(slopes * widths * np.logaddexp(0, (X - places) / widths), axis=0) - 0.7 * X


def saturations(random: Random, count: int) -> Signals:
    """Increasing and concave, up to a plateau."""
    return 1 - np.exp(-_draw(random, count, 3, 40)[0] * X)


def pulses(random: Random, count: int) -> Signals:
    """Periodic: two von Mises bumps."""
    heights, phases = _draw(random, count, 0.3, 1, 2), _draw(random, count, 0, 1, 2)
    bumps = _draw(random, count, 1, 15, 2) * (np.cos(2 * np.pi * (X - phases)) - 1)
    return np.sum(heights * np.exp(bumps), axis=0)


def waves(random: Random, count: int) -> Signals:
    """Chirps, which keep no constraint."""
    cycles, chirps = _draw(random, count, 0.3, 1.5, 2)
    return 0.5 + 0.5 * np.sin(
        2 * np.pi * (cycles * X + chirps * X**2 + _draw(random, count, 0, 1)[0])
    )


def noisy(random: Random, truth: Signals) -> Signals:
    """With normal noise of a level between 0.003 and 0.1, as there is for each signal."""
    return truth + 10 ** _draw(random, len(truth), -2.5, -1)[0] * random.normal(size=truth.shape)


def with_outliers(random: Random, y: Signals, share: float) -> Signals:
    """That share of each signal's samples is moved either way, by 0.3 to 3."""
    chosen = random.random(y.shape).argsort(axis=1) < share * y.shape[1]
    return y + chosen * random.choice([-1, 1], y.shape) * 10 ** random.uniform(-0.5, 0.5, y.shape)


Family = Callable[[Random, int], Signals]
# Each kind's options, and signals that suit them.
KINDS: dict[str, tuple[dict[str, Any], Family]] = {
    "Increasing": ({"shape": "increasing"}, steps),
    "Decreasing": ({"shape": "decreasing"}, lambda *draw: 1 - steps(*draw)),
    "Convex": ({"shape": "convex"}, bowls),
    "Increasing and concave": ({"shape": ("increasing", "concave")}, saturations),
    "Bounds": ({"bounds": (0.05, 0.6)}, steps),
    "Periodic": ({"periodic": True}, pulses),
    "End slopes": ({"end_slopes": (0.0, 0.5)}, steps),
    "Fixed knots": ({"fixed_knots": (0.3, 0.5)}, steps),
    "Periodic, with bounds": ({"periodic": True, "bounds": (0.02, 0.9)}, pulses),
    "Increasing, with bounds, an end, its slope and a fixed knot": (
        {
            "shape": "increasing",
            "bounds": (None, 0.7),
            "ends": (0.0, None),
            "end_slopes": (0.0, None),
            "fixed_knots": (0.5,),
        },
        steps,
    ),
}


def mixed(family: Family, count: int, seed: int = 0) -> Signals:
    """Noisy signals of the family. Every fourth is a chirp, which the constraints fit badly."""
    random = np.random.default_rng(seed)
    truth = family(random, count)
    truth[3::4] = waves(random, len(truth[3::4]))
    return noisy(random, truth)
