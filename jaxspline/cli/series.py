"""Fitting the columns of a table, whose rows may come in any order and repeat an x."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

import jaxspline as js
from jaxspline.cli import console, process
from jaxspline.errors import InputError

MOST_POINTS = 2**22
# The thorough search makes hundreds of fits, so past these sizes it would take minutes.
THOROUGH_POINTS = 2**14
THOROUGH_KNOTS = 64
ITERATIONS = 20
# A single search can afford to converge, which standard errors assume.
SINGLE_SEARCH_ITERATIONS = 40
GRID_POINTS = 2000


class Series(NamedTuple):
    """The rows that have both an x and this y, in the file's order."""

    name: str
    x: Float[np.ndarray, " rows"]
    y: Float[np.ndarray, " rows"]


class Request(NamedTuple):
    """`knots` is None where the count is to be chosen: by BIC, or as the fewest within `target`.

    That and `restrictions` hold the library's arguments by name.
    """

    knots: int | None
    degree: int
    target: dict[str, float]
    restrictions: dict[str, Any]
    device: str | None

    @property
    def without_intervals(self) -> list[str]:
        """The arguments with which standard errors do not hold."""
        from jaxspline.inference import NO_INTERVALS

        return [name for name in self.restrictions | self.target if name in NO_INTERVALS]


class Fitted(NamedTuple):
    """A series' spline, and its standard errors. Those of the curve are at `grid`."""

    knots: Float[np.ndarray, " knots"]
    coefficients: Float[np.ndarray, " basis"]
    degree: int
    knot_errors: Float[np.ndarray, " knots"]
    coefficient_errors: Float[np.ndarray, " basis"]
    grid: Float[np.ndarray, " points"]
    curve_errors: Float[np.ndarray, " points"]
    noise: float
    swings: bool

    def spline(self, x: Float[np.ndarray, " points"]) -> Float[np.ndarray, " points"]:
        """The values at `x`. NumPy gives them sooner than JAX compiles or SciPy is imported."""
        from jaxspline.splines.spline import de_boor

        return de_boor(self.knots, self.coefficients, x, self.degree)


def check_size(points: int, advice: str) -> None:
    if points > MOST_POINTS:
        raise InputError(f"{points:,} points are more than the {MOST_POINTS:,} of one fit{advice}")


def norm(values: Float[np.ndarray, " rows"]) -> float:
    """The 2-norm, also of values whose squares would overflow or vanish."""
    return math.hypot(*values.tolist())


def prdn_of(residuals: Float[np.ndarray, " rows"], y: Float[np.ndarray, " rows"]) -> float:
    return 100 * (norm(residuals) / norm(y - y.mean())) if np.ptp(y) else 0.0


def fit_series(series: list[Series], request: Request) -> tuple[list[Fitted], str]:
    """Each series' fit, from one batch, and the name of the method that found them."""
    if not series:
        raise InputError("there is no column of numbers to fit")
    lengths = np.array([len(each.x) for each in series])
    check_size(int(lengths.max()) * len(series), "; choose some with --columns")
    distinct = np.array([len(np.unique(each.x)) for each in series])
    needed = (request.knots or 2) + max(request.degree - 1, 0)
    if (fewest := int(distinct.min())) < needed:
        raise InputError(
            f"{series[distinct.argmin()].name} has {console.counted(fewest, 'distinct x value')}, "
            f"and this spline needs {needed:,}; lower --knots or --degree, or choose --columns"
        )
    # Padding to a power of two lets tables of many lengths share their compiled code.
    x, y = np.zeros((2, len(series), max(64, 1 << int(lengths.max() - 1).bit_length())))
    for index, each in enumerate(series):
        x[index, : len(each.x)], y[index, : len(each.x)] = each.x, each.y
    # With weights, tables that repeat an x and tables that do not also share theirs.
    data: dict[str, Any] = {"x": x, "weights": np.ones_like(x), "lengths": lengths}
    options: dict[str, Any] = {"degree": request.degree, "iterations": ITERATIONS}
    options |= request.restrictions | request.target
    if request.knots is None:
        method = "fit_auto"
    elif distinct.max() * len(series) <= THOROUGH_POINTS and request.knots <= THOROUGH_KNOTS:
        method = "fit_thorough"
    else:
        method, options["iterations"] = "fit", SINGLE_SEARCH_ITERATIONS
    grids = np.array([np.linspace(each.x.min(), each.x.max(), GRID_POINTS) for each in series])

    def errors_of(fit: Any) -> Any:
        if request.without_intervals:
            like = fit.spline.knots, fit.spline.coefficients, grids, fit.rss
            unknown: Any = [np.full(each.shape, np.nan) for each in like]
            return js.StandardErrors(*unknown)
        equations = {
            name: value for name, value in request.restrictions.items() if name != "periodic"
        }
        return js.standard_errors(fit, y, at=grids, **data, **equations)

    process.keep_compiled_code()
    with process.on_device(request.device), console.progress("Fitting", None):
        import jax

        from jaxspline.compiling.programs import rehearse

        # The command words the library's warnings itself, from the status.
        with (
            jax.enable_x64(True),
            warnings.catch_warnings(action="ignore", category=RuntimeWarning),
        ):
            if method == "fit_thorough" and not request.restrictions:
                rehearse(lambda: errors_of(_placeholder(len(y), request)))
            fit = jax.tree.map(np.asarray, getattr(js, method)(y, request.knots, **data, **options))
            errors = errors_of(fit)
    return [_fitted(fit, errors, index, grid) for index, grid in enumerate(grids)], method


def _placeholder(count: int, request: Request) -> Any:
    """Zeros in the shapes of the fit to come."""
    assert request.knots is not None
    widths = request.knots, request.knots + request.degree - 1
    arrays: Any = [np.zeros((count, width)) for width in widths]
    record: Any = [np.zeros(count, kind) for kind in (float, np.int32, np.int32)]
    return js.Fit(js.Spline(*arrays), *record)


def _fitted(fit: Any, errors: Any, index: int, grid: Float[np.ndarray, " points"]) -> Fitted:
    status = js.Status(int(fit.status[index]))
    if not fit.ok[index]:
        raise InputError(f"a column cannot be fitted: {status.message}")
    n_knots, degree = fit.n_knots[index], fit.spline.degree
    knots, basis = np.s_[index, :n_knots], np.s_[index, : n_knots + degree - 1]
    return Fitted(
        fit.spline.knots[knots],
        fit.spline.coefficients[basis],
        degree,
        errors.knots[knots],
        errors.coefficients[basis],
        grid,
        errors.curve[index],
        float(errors.noise[index]),
        status == js.Status.SWINGS,
    )
