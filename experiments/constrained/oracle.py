"""The same problems solved by SciPy, with dense matrices. Nothing of jaxspline is used."""

from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.interpolate import BSpline
from scipy.linalg import null_space, solve_triangular
from scipy.optimize import least_squares, nnls

Values = Float[np.ndarray, " values"]
Matrix = Float[np.ndarray, "rows columns"]

SIGNS = {"increasing": (1, 1), "decreasing": (1, -1), "convex": (2, 1), "concave": (2, -1)}
# It keeps a B-spline without samples determined.
RIDGE = 1e-6


def all_splines(knots: Values, degree: int) -> BSpline:
    """The B-splines side by side."""
    return BSpline(np.pad(knots, degree, mode="edge"), np.eye(len(knots) + degree - 1), degree)


def periodic_splines(basis: BSpline) -> Matrix:
    """The coefficients in this basis of each periodic B-spline, by knot insertion at the ends."""
    k, (first, last) = basis.k, basis.t[[0, -1]]
    period = basis.t[k : len(basis.t) - k - 1]
    turns, places = np.divmod(np.arange(len(basis.t)) - k, len(period))
    knots = np.where((turns == 1) & (places == 0), last, period[places] + turns * (last - first))
    splines = BSpline(knots, np.eye(len(period))[places[: len(basis.c)]], k)
    if k:
        splines = splines.insert_knot(first, k).insert_knot(last, k)
    return splines.c[k : k + len(basis.c)]


def names_of(shape: Any) -> list[str]:
    return [shape] if isinstance(shape, str) else list(shape or ())


def constraint_rows(basis: BSpline, options: dict[str, Any]) -> tuple[Matrix, Matrix]:
    """The rows (a, d) of the inequalities a·c ≥ d, and those of the equations a·c = d."""
    count, span = len(basis.c), basis.t[[0, -1]]
    above, equal = [], []
    for order, sign in map(SIGNS.get, names_of(options.get("shape"))):
        rows = basis.derivative().c[: count - 1] if order == 2 else basis.c
        above += [[*row, 0] for row in sign * np.diff(rows, axis=0)]
    for sign, bound in zip((1, -1), options.get("bounds") or (), strict=False):
        above += [] if bound is None else [[*sign * row, sign * bound] for row in basis.c]
    for order, name in enumerate(("ends", "end_slopes")):
        pairs = zip(span, options.get(name) or (), strict=False)
        equal += [[*basis(end, order), value] for end, value in pairs if value is not None]
    if options.get("periodic"):
        equal += [[*row, 0] for row in null_space(periodic_splines(basis).T).T]
    matrices = (np.reshape(each, (-1, count + 1)) for each in (above, equal))
    first, second = (m / np.abs(m[:, :-1]).max(axis=1, keepdims=True) for m in matrices)
    return first, second


def constrained_spline(
    x: Values, y: Values, knots: Values, degree: int = 3, **options: Any
) -> BSpline:
    """The least-squares spline under the options of `jaxspline.fit`, on these knots.

    The equations are eliminated, and the rest is Lawson and Hanson's reduction to `nnls`.
    """
    basis, weights = all_splines(knots, degree), options.get("weights", np.ones_like(y))
    above, equal = constraint_rows(basis, options)
    c, free = np.zeros(len(basis.c)), basis.c
    if len(equal):
        c, free = np.linalg.lstsq(equal[:, :-1], equal[:, -1])[0], null_space(equal[:, :-1])
    design = np.vstack([weights[:, None] * basis(x), RIDGE * np.diff(basis.c, axis=0)])
    q, r = np.linalg.qr(design @ free)
    inverse = free @ solve_triangular(r, np.eye(len(r)))
    c = c + inverse @ (q.T @ (np.pad(weights * y, (0, len(c) - 1)) - design @ c))
    if len(above):
        shortfall = above[:, -1] - above[:, :-1] @ c - 1e-12
        system = np.vstack([(above[:, :-1] @ inverse).T, shortfall])
        unit = np.eye(len(system))[-1]
        rest = system @ nnls(system, unit, maxiter=100 * len(above))[0] - unit
        c = c - inverse @ rest[:-1] / rest[-1]
    return BSpline(basis.t, c, degree)


def robust_loss(residuals: Values, loss: str, scale: float) -> float:
    u = np.abs(residuals) / scale
    costs = np.log1p(u**2) if loss == "cauchy" else np.where(u <= 1, u**2, 2 * u - 1)
    return scale**2 * costs.sum()


def robust_spline(
    x: Values, y: Values, clean: Values, knots: Values, degree: int, loss: str, scale: float
) -> BSpline:
    """By `least_squares`, from the fit to the `clean` samples, which have no outliers."""
    basis = all_splines(knots, degree)
    design = basis(x)
    start = np.linalg.lstsq(design, clean)[0]
    found = least_squares(
        lambda c: design @ c - y, start, lambda _: design, loss=loss, f_scale=scale
    )
    return BSpline(basis.t, found.x, degree)


def knot_search(x: Values, y: Values, n_knots: int, starts: int, **options: Any) -> BSpline:
    """The best cubic that `least_squares` finds over the knots, from even and random starts."""

    def spline(shares: Values) -> BSpline:
        interior = np.sort(shares) + 1e-9 * np.arange(len(shares))  # never quite coincident
        return constrained_spline(x, y, x[0] + np.ptp(x) * np.r_[0, interior, 1], **options)

    draws = np.random.default_rng(0).uniform(0.02, 0.98, (starts, n_knots - 2))
    draws[0] = np.linspace(0, 1, n_knots)[1:-1]
    found = (
        least_squares(lambda t: spline(t)(x) - y, draw, bounds=(1e-4, 1 - 1e-4), max_nfev=100)
        for draw in draws
    )
    return spline(min(found, key=lambda each: each.cost).x)


def violation(spline: BSpline, options: dict[str, Any]) -> float:
    """The most by which the spline misses a constraint, on a fine grid and at its ends.

    It is in the units of y: a derivative counts times the power of the shortest gap at that end.
    """
    knots = np.unique(spline.t)
    values, misses = spline(np.linspace(knots[0], knots[-1], 4001)), [0.0]
    for order, sign in map(SIGNS.get, names_of(options.get("shape"))):
        # Differences over longer steps show a slow drift that rounding would hide in short ones.
        misses += [np.max(-sign * np.diff(values[::step], order)) for step in (1, 20, 400)]
    for sign, bound in zip((1, -1), options.get("bounds") or (), strict=False):
        misses.append(0 if bound is None else np.max(sign * (bound - values)))
    gaps, span = np.diff(knots)[[0, -1]], knots[[0, -1]]
    for order, name in enumerate(("ends", "end_slopes")):
        for end, gap, value in zip(span, gaps, options.get(name) or (), strict=False):
            misses.append(
                0 if value is None else abs(spline(end, order, True) - value) * gap**order
            )
    for order in range(spline.k if options.get("periodic") else 0):
        misses.append(abs(np.diff(spline(span, order, True))[0]) * gaps.min() ** order)
    misses += [np.abs(knots - knot).min() for knot in options.get("fixed_knots", ())]
    return float(max(misses))
