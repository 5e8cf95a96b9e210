"""The public fits. Each checks its signals, then its options, and hands the result to a solver."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Literal

import jax
from jaxtyping import Array, ArrayLike

from jaxspline.compiling.tracing import is_traced
from jaxspline.fitting import direct, options, traced
from jaxspline.fitting.problem import Gradient
from jaxspline.fitting.restrictions import (
    LossName,
    Pair,
    Restrictions,
    ShapeNames,
    names_in,
    restricted,
)
from jaxspline.fitting.result import Fit
from jaxspline.fitting.signals import from_arrays, from_lists
from jaxspline.splines.spline import Float64Spline
from jaxspline.varpro.normal import Jacobian


def fit(
    y: ArrayLike,
    n_knots: int,
    *,
    x: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    lengths: ArrayLike | None = None,
    degree: int = 3,
    init: str | ArrayLike = "prune",
    norm: float = 2,
    iterations: int = 4,
    jacobian: Jacobian = "kaufman",
    tolerance: float | None = None,
    key: Array | None = None,
    gradient: Gradient | None = None,
    gap_penalty: ArrayLike | None = None,
    ends: Pair | None = None,
    optimizer: Any = None,
    shape: ShapeNames | None = None,
    bounds: Pair | None = None,
    periodic: bool = False,
    end_slopes: Pair | None = None,
    fixed_knots: ArrayLike | None = None,
    loss: LossName = "squared",
    loss_scale: ArrayLike | None = None,
) -> Fit:
    """Fit a spline s with free knots to each signal.

    The knots and coefficients minimise log Σ(weights · (y - s(x)))² + μ Σ 1 / gap, where the gaps
    between knots are counted in samples and μ is `gap_penalty`. The minimum is a local one.

    Args:
        y: Signals, `(..., N)`.
        n_knots: The number of knots, counting both ends once.
        x: `(N,)` or `(..., N)`; by default 0, 1, ..., N - 1. It may repeat and come in any order.
            Dates count as seconds since 1970.
        weights: Multiply the residuals. A sample of weight zero is ignored, and may be NaN.
            So is a sample that is masked in a NumPy masked array.
        lengths: The samples in use, per signal; the rest is padding of any value.
        degree: 0 to 5. In degree 0 the knots stay where they start.
        init: `"prune"`, `"foba"`, `"reduction"`, `"uniform"`, `"random"`, or knots in the units
            of x, with or without the ends.
        norm: FOBA's norm: 1, 2 or inf.
        iterations: The most steps to try; 0 gives the linear fit, and 100 is enough to converge.
        jacobian: `"kaufman"`, or Golub and Pereyra's `"full"` one.
        tolerance: Also stop once a step moves the fitted values by less than this in the 2-norm.
        key: The random key for `init="random"`.
        gradient: How JAX differentiates the fit. `"unrolled"` follows the steps that were taken,
            and is the default for up to 30 iterations and with an `optimizer`. `"implicit"` is
            the derivative of the minimum, and exact once the knots have converged.
        gap_penalty: μ, for all signals or for each; 0 gives the paper's objective. By default it
            is 0 unless `init="prune"`. Then it is 0.0005 · min(1, 500 / N), and is raised where
            close knots would make the spline leave the range of the data.
        ends: The values `(first, last)` that the spline must take at the least and the greatest x.
            Each is a number, one per signal, or None for a free end.
        optimizer: An optax optimiser to take the steps, in place of the engine's own.
        shape: `"increasing"`, `"decreasing"`, `"convex"`, `"concave"`, or a pair with one of each
            kind. It holds everywhere between the ends, as `bounds` do.
        bounds: `(lower, upper)` for the spline's values. Each is as in `ends`, and may be infinite.
        periodic: Join the ends as smoothly as at any knot. The period is the span of x.
        end_slopes: `(first, last)`, the derivative that the spline must have at each end.
        fixed_knots: `(m,)` or `(..., m)`: interior knots that do not move. `n_knots` counts them.
        loss: `"huber"` or `"cauchy"` takes the place of the squares, to resist outliers.
        loss_scale: The weighted residual at which that loss leaves the square, as SciPy's
            `f_scale`. By default it is estimated from each signal's residuals.

    Returns:
        A `Fit` with the batch axes of `y`. Trouble with one signal's values is its `status`, as
        are constraints that contradict each other.

    Raises:
        InputError: For a wrong shape or option, or more knots than N can carry.

    Example:
        >>> import numpy as np
        >>> import jaxspline as js
        >>> x = np.arange(100.0)
        >>> fit = js.fit(np.abs(x - 40.5), 3, degree=1)
        >>> [round(float(knot), 2) for knot in fit.spline.knots]
        [0.0, 40.5, 99.0]
    """
    given = options.LocalOptions(
        n_knots, degree, init, norm, iterations, jacobian, tolerance, key, gradient, gap_penalty,
        optimizer,
    )  # fmt: skip
    wanted = Restrictions(shape, bounds, periodic, end_slopes, fixed_knots, loss, loss_scale)
    signals = from_arrays(y, x, weights, lengths, ends, traced=is_traced(given, wanted))
    return _solved(options.local_search(restricted(signals, wanted, degree), given))


def fit_shared(
    y: ArrayLike,
    n_knots: int,
    *,
    x: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    lengths: ArrayLike | None = None,
    degree: int = 3,
    init: str | ArrayLike = "prune",
    iterations: int = 4,
    jacobian: Jacobian = "kaufman",
    tolerance: float | None = None,
    key: Array | None = None,
    gradient: Gradient | None = None,
    gap_penalty: ArrayLike | None = None,
    ends: Pair | None = None,
    optimizer: Any = None,
    shape: ShapeNames | None = None,
    bounds: Pair | None = None,
    periodic: bool = False,
    end_slopes: Pair | None = None,
    fixed_knots: ArrayLike | None = None,
    loss: LossName = "squared",
    loss_scale: ArrayLike | None = None,
) -> Fit:
    """Like `fit` for `y` of shape `(..., channels, N)`, with one knot vector for all channels.

    The squared residual is summed over the channels.

    Args:
        y: Signals, `(..., channels, N)`. The other arguments are as in `fit`. Of them `ends`,
            `bounds`, `end_slopes` and `loss_scale` may have a channel axis. A sample that is masked
            in one channel is ignored in all.

    Returns:
        A `Fit` with a channel axis, along which the knots and the status repeat.

    Example:
        >>> import numpy as np
        >>> import jaxspline as js
        >>> x = np.arange(100.0)
        >>> fit = js.fit_shared([np.minimum(x, 30), np.maximum(x, 30)], 3, degree=1)
        >>> np.round(fit.spline.knots[:, 1]).tolist()
        [30.0, 30.0]
    """
    given = options.LocalOptions(
        n_knots, degree, init, iterations=iterations, jacobian=jacobian, tolerance=tolerance,
        key=key, gradient=gradient, gap_penalty=gap_penalty, optimizer=optimizer,
    )  # fmt: skip
    wanted = Restrictions(shape, bounds, periodic, end_slopes, fixed_knots, loss, loss_scale)
    signals = from_arrays(
        y, x, weights, lengths, ends, shared=True, traced=is_traced(given, wanted)
    )
    signals = restricted(signals, wanted, degree, shared=True)
    return _solved(options.local_search(signals, given), shared=True)


def fit_many(
    signals: Iterable[ArrayLike],
    n_knots: int,
    *,
    x: Iterable[ArrayLike] | None = None,
    weights: Iterable[ArrayLike] | None = None,
    degree: int = 3,
    init: str | ArrayLike = "prune",
    norm: float = 2,
    iterations: int = 4,
    jacobian: Jacobian = "kaufman",
    tolerance: float | None = None,
    key: Array | None = None,
    gap_penalty: ArrayLike | None = None,
    ends: Pair | None = None,
    optimizer: Any = None,
    shape: ShapeNames | None = None,
    bounds: Pair | None = None,
    periodic: bool = False,
    end_slopes: Pair | None = None,
    fixed_knots: ArrayLike | None = None,
    loss: LossName = "squared",
    loss_scale: ArrayLike | None = None,
) -> Fit:
    """Like `fit` for 1-D signals of any lengths. It cannot be traced.

    Args:
        signals: The signals. One with too few samples gets a status.
        x: One array per signal, as is `weights`. The other arguments are as in `fit`.

    Returns:
        One `Fit`, in the order of the signals.

    Example:
        >>> import numpy as np
        >>> import jaxspline as js
        >>> fit = js.fit_many([np.abs(np.arange(n) - 20.0) for n in (50, 100, 2)], 3, degree=1)
        >>> np.round(fit.spline.knots[:, 1]).tolist(), fit.ok.tolist()
        ([20.0, 20.0, nan], [True, True, False])
    """
    given = options.LocalOptions(
        n_knots, degree, init, norm, iterations, jacobian, tolerance, key,
        gap_penalty=gap_penalty, optimizer=optimizer,
    )  # fmt: skip
    wanted = Restrictions(shape, bounds, periodic, end_slopes, fixed_knots, loss, loss_scale)
    listed = from_lists(signals, x, weights, ends, traced=is_traced(given, wanted, ends))
    return _solved(options.local_search(restricted(listed, wanted, degree), given))


def fit_auto(
    y: ArrayLike,
    max_knots: int | None = None,
    *,
    rule: Literal["bic", "foba"] | None = None,
    prdn: ArrayLike | None = None,
    rss: ArrayLike | None = None,
    max_error: ArrayLike | None = None,
    x: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    lengths: ArrayLike | None = None,
    degree: int = 3,
    norm: float = 2,
    iterations: int = 10,
    gap_penalty: ArrayLike | None = None,
    ends: Pair | None = None,
    shape: ShapeNames | None = None,
    bounds: Pair | None = None,
    periodic: bool = False,
    end_slopes: Pair | None = None,
    fixed_knots: ArrayLike | None = None,
    loss: LossName = "squared",
    loss_scale: ArrayLike | None = None,
) -> Fit:
    """Like `fit`, with each signal's number of knots chosen by a `rule` or by an error target.

    Args:
        y: Signals, `(..., N)`. The arguments not named here are as in `fit`.
        max_knots: The most knots, counting both ends: by default N / 8, held between 64 and 512,
            or 128 with constraints or a robust loss. A signal never gets more than its samples can
            carry.
        rule: `"bic"`, the default, minimises N ln(RSS) + p ln(N) over at most N / 2 parameters p.
            `"foba"` takes the count past which FOBA's error in `norm` hardly falls.
        prdn: Take the fewest knots with at most this error, in percent of the signal's spread
            about its weighted mean. One number, or one per signal.
        rss: Likewise for the weighted sum of squared residuals.
        max_error: Likewise for the largest |y - s(x)| of any sample whose weight is not zero. The
            fit then lowers that error, not the squared residual, and has no derivative.
        iterations: The most steps at each count that is tried. With a `rule` and more than 10, the
            chosen knots then converge by Newton steps.
        gap_penalty: As in `fit` with its default start.

    Returns:
        A `Fit` whose `n_knots` holds the counts; spare knots repeat the right end. A target that
        is out of reach gives the closest fit and `Status.TARGET_MISSED`.

    Example:
        >>> import numpy as np
        >>> import jaxspline as js
        >>> y = np.interp(np.arange(100.0), [0, 20, 70, 99], [0, 1, -1, 0])
        >>> int(js.fit_auto(y, 8, degree=1, prdn=1).n_knots)
        4
    """
    goals = {"rule": rule, "prdn": prdn, "rss": rss, "max_error": max_error}
    given = max_knots, goals, degree, norm, iterations, gap_penalty
    wanted = Restrictions(shape, bounds, periodic, end_slopes, fixed_knots, loss, loss_scale)
    signals = from_arrays(y, x, weights, lengths, ends, traced=is_traced(given, wanted))
    return _solved(options.count_search(restricted(signals, wanted, degree), *given))


def fit_thorough(
    y: ArrayLike,
    n_knots: int,
    *,
    x: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    lengths: ArrayLike | None = None,
    degree: int = 3,
    rounds: int = 8,
    iterations: int = 10,
    gap_penalty: ArrayLike | None = None,
    ends: Pair | None = None,
    shape: ShapeNames | None = None,
    bounds: Pair | None = None,
    periodic: bool = False,
    end_slopes: Pair | None = None,
    fixed_knots: ArrayLike | None = None,
    loss: LossName = "squared",
    loss_scale: ArrayLike | None = None,
) -> Fit:
    """Like `fit`, but searching for the global minimum; the same input gives the same result.

    Eight starts are refined: FOBA in each norm and uniform knots, as they are and pruned from a
    surplus. Each round then makes eight trials of inserting knots into the best fit so far,
    pruning as many, and refining.

    Args:
        y: Signals, `(..., N)`. The arguments not named here are as in `fit`.
        rounds: 0 keeps the best start.
        iterations: The most steps in each trial. The winner gets ten times as many Newton steps.
        gap_penalty: As in `fit` with its default start.

    Returns:
        The `Fit` of least Σ(weights · residual)². Its `iterations` counts the steps of all trials.

    Example:
        >>> import numpy as np
        >>> import jaxspline as js
        >>> y = np.interp(np.arange(100.0), [0, 20, 70, 99], [0, 1, -1, 0])
        >>> np.round(js.fit_thorough(y, 4, degree=1).spline.knots).tolist()
        [0.0, 20.0, 70.0, 99.0]
    """
    given = n_knots, degree, rounds, iterations, gap_penalty
    wanted = Restrictions(shape, bounds, periodic, end_slopes, fixed_knots, loss, loss_scale)
    signals = from_arrays(y, x, weights, lengths, ends, traced=is_traced(given, wanted))
    return _solved(options.global_search(restricted(signals, wanted, degree), *given))


def _solved(posed: options.Posed, shared: bool = False) -> Fit:
    """The fit as JAX arrays with the caller's batch axes, and a channel axis if it is `shared`."""
    problem, method, _ = posed
    signals = problem.signals
    shape = signals.y.shape[:-1] if shared else signals.lengths.shape
    if not isinstance(signals.y, list) and is_traced(problem):
        fit = traced.solve(*posed)
        fit = fit if shared else jax.tree.map(lambda a: a.squeeze(len(shape)), fit)
    else:
        fit = direct.solve(problem, method)
        fit = jax.tree.map(lambda a: a.reshape((*shape, *a.shape[2:])), fit)
        if isinstance(fit.spline, Float64Spline):
            fit = Fit(fit.spline, fit.rss, *jax.device_put((fit.iterations, fit.status)))
        else:
            fit = jax.device_put(fit)
    names = names_in(signals) + ("max_error",) * (method.goal == "max_error")
    return fit._replace(spline=replace(fit.spline, periodic="periodic" in names, fitted_with=names))
