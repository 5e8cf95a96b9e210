"""A free-knot spline as a scikit-learn regressor. It needs the extra `sklearn`."""

from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Float
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from jaxspline.errors import InputError
from jaxspline.fitting import api
from jaxspline.fitting.restrictions import LossName, Pair, ShapeNames
from jaxspline.fitting.result import Status
from jaxspline.splines.spline import Float64Spline

# Data sets are padded to a power of two of at least this, so that folds share their compiled code.
_LEAST_LENGTH = 64
_PASSED_ON = (
    *("degree", "shape", "bounds", "periodic", "ends", "end_slopes", "fixed_knots"),
    *("loss", "loss_scale", "gap_penalty"),
)


class FreeKnotRegressor(RegressorMixin, BaseEstimator):
    """Regression on one feature by a spline whose knots are fitted too.

    Beyond the range that it was fitted on, it predicts the value at the nearer end, so a shape and
    bounds are not undone by extrapolation. A periodic one repeats. It computes in float64.

    Args:
        n_knots: Counting both ends. None chooses the count by BIC, or as the fewest that meet
            `max_error`.
        thorough: With a given count, use `fit_thorough` in place of `fit`.
        iterations: By default enough to converge. It and the other arguments are as in `fit`.

    Attributes:
        spline_: The fitted `Spline`.
        knots_: Its knots, with both ends.
        status_: The fit's `Status`.

    Example:
        >>> import numpy as np
        >>> from jaxspline.interop.sklearn import FreeKnotRegressor
        >>> x = np.linspace(0, 10, 50)
        >>> model = FreeKnotRegressor(3, degree=1, shape="increasing")
        >>> model.fit(x[:, None], np.maximum(x, 4)).knots_.round(2).tolist()
        [0.0, 4.0, 10.0]
    """

    def __init__(
        self,
        n_knots: int | None = None,
        *,
        degree: int = 3,
        shape: ShapeNames | None = None,
        bounds: Pair | None = None,
        periodic: bool = False,
        ends: Pair | None = None,
        end_slopes: Pair | None = None,
        fixed_knots: Any = None,
        loss: LossName = "squared",
        loss_scale: float | None = None,
        max_error: float | None = None,
        gap_penalty: float | None = None,
        iterations: int | None = None,
        thorough: bool = False,
    ) -> None:
        self.n_knots, self.degree, self.shape, self.bounds = n_knots, degree, shape, bounds
        self.periodic, self.ends, self.end_slopes = periodic, ends, end_slopes
        self.fixed_knots, self.loss, self.loss_scale = fixed_knots, loss, loss_scale
        self.max_error, self.gap_penalty = max_error, gap_penalty
        self.iterations, self.thorough = iterations, thorough

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the spline to `X` of shape `(samples, 1)` and `y` of shape `(samples,)`.

        `sample_weight` multiplies the squared residuals, as everywhere in scikit-learn.
        """
        X, y = validate_data(self, X, y, dtype=np.float64, y_numeric=True, ensure_min_samples=2)
        x, weights = self._feature(X), _weights(sample_weight, len(y))
        # A sample without weight must not stretch the span, unless it marks the end of a period.
        kept = np.flatnonzero((weights > 0) | bool(self.periodic))
        columns = np.zeros((3, max(_LEAST_LENGTH, 1 << (len(kept) - 1).bit_length())))
        columns[:, : len(kept)] = x[kept], y[kept], np.sqrt(weights[kept])
        search, options = self._search()
        with jax.enable_x64(True):
            fit = search(columns[1], x=columns[0], weights=columns[2], lengths=len(kept), **options)
            fit = jax.tree.map(np.asarray, fit)
        if not fit.ok:
            raise InputError(f"the spline cannot be fitted: {Status(int(fit.status)).message}")
        spline, count = fit.spline, int(fit.n_knots)
        self.knots_, self.status_ = spline.knots[:count], Status(int(fit.status))
        coefficients = spline.coefficients[: count + spline.degree - 1]
        self.spline_ = Float64Spline(self.knots_, coefficients, spline.periodic, spline.fitted_with)
        return self

    def predict(self, X: Any) -> Float[np.ndarray, " samples"]:
        """The spline's values at `X` of shape `(samples, 1)`."""
        check_is_fitted(self)
        x = self._feature(validate_data(self, X, dtype=np.float64, reset=False))
        return self.spline_.to_scipy()(
            x if self.spline_.periodic else x.clip(*self.knots_[[0, -1]])
        )

    def _feature(self, X: Float[np.ndarray, "samples features"]) -> Float[np.ndarray, " samples"]:
        if X.shape[1] != 1:
            raise InputError(
                f"FreeKnotRegressor takes one feature, but X has {X.shape[1]}; "
                "choose its column, as with a ColumnTransformer"
            )
        return X[:, 0]

    def _search(self) -> tuple[Any, dict[str, Any]]:
        """The fitting function and its options, by default with `iterations` that converge."""
        search: Any
        options = {name: getattr(self, name) for name in _PASSED_ON}
        if self.n_knots is None:
            search, iterations, options["max_error"] = api.fit_auto, 20, self.max_error
        elif self.max_error is not None:
            raise InputError("`max_error` chooses the number of knots; leave out `n_knots`")
        else:
            search, iterations = (api.fit_thorough, 10) if self.thorough else (api.fit, 100)
            options["n_knots"] = self.n_knots
        return search, options | {
            "iterations": iterations if self.iterations is None else self.iterations
        }


def _weights(sample_weight: Any, count: int) -> Float[np.ndarray, " samples"]:
    given = 1.0 if sample_weight is None else sample_weight
    given = np.full(count, given) if np.isscalar(given) else given
    weights = check_array(given, ensure_2d=False, dtype=np.float64, ensure_non_negative=True)
    if weights.shape != (count,):
        raise InputError(f"sample_weight must have shape ({count},), got {weights.shape}")
    if not weights.any():
        raise InputError("sample_weight must have at least one weight that is not zero")
    return weights
