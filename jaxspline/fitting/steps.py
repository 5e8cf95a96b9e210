"""Levenberg–Marquardt one step at a time, for loops that users write."""

from typing import NamedTuple, get_args

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxspline.compiling.tracing import exportable
from jaxspline.errors import InputError
from jaxspline.fitting import checks, pipeline
from jaxspline.fitting.objective import with_knots
from jaxspline.fitting.problem import Method, Problem, Signals
from jaxspline.fitting.schedule import Schedule
from jaxspline.fitting.traced import per_signal
from jaxspline.splines.linear import project
from jaxspline.splines.spline import Spline
from jaxspline.varpro import lm, step_control
from jaxspline.varpro.normal import Jacobian
from jaxspline.varpro.refinement import candidate


@exportable
class LMState(NamedTuple):
    """The best fit so far, per signal. One that cannot be fitted has NaN for spline and `rss`.

    Attributes:
        damping: Of the next step; it has no unit.
        last_move: Of each interior knot, in mean sample spacings. It steers the next step.
        iterations: The steps tried, accepted or not.
        converged: Further steps change nothing. It is also set where there is nothing to fit.
    """

    spline: Spline
    rss: Float[Array, "*batch"]
    damping: Float[Array, "*batch"]
    last_move: Float[Array, "*batch interior"]
    iterations: Int[Array, "*batch"]
    converged: Bool[Array, "*batch"]


def lm_init(
    interior_knots: ArrayLike,
    y: ArrayLike,
    *,
    x: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    lengths: ArrayLike | None = None,
    degree: int = 3,
) -> LMState:
    """The least-squares spline on these knots, as the state that `lm_step` goes on from.

    Args:
        interior_knots: `(..., m)`, without the ends. The other arguments are as in `varpro_loss`.

    Example:
        >>> import numpy as np
        >>> import jaxspline as js
        >>> y = np.abs(np.arange(20.0) - 7.5)
        >>> state = js.lm_init([10.0], y, degree=1)
        >>> for _ in range(8):
        ...     state = js.lm_step(state, y)
        >>> round(float(state.spline.knots[1]), 2)
        7.5
    """
    signals, n_knots, degree = with_knots(interior_knots, y, x, weights, lengths, degree)
    return per_signal(_advance, signals, None, n_knots=n_knots, method=Method(n_knots, degree))


def lm_step(
    state: LMState,
    y: ArrayLike,
    *,
    x: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    lengths: ArrayLike | None = None,
    jacobian: Jacobian = "kaufman",
) -> LMState:
    """One Levenberg–Marquardt iteration on the squared residual, without a gap penalty.

    It solves (JᵀJ + D) δ = -Jᵀr for the knots' move δ, with the damping D, and keeps the move only
    if the error falls. The textbook step, `jaxspline.reference.step`, has D = λ diag(JᵀJ) and
    rejects a move that puts the knots out of order. This one differs in four ways:

    - D is tridiagonal. It damps each move relative to the gaps beside the knot, and adds the
      curvature that JᵀJ misses at a closing gap.
    - Each knot's move is over-relaxed, by a factor that depends on its last move.
    - Knots that would close more than four fifths of a gap are pooled, so they stay in order.
    - λ follows Nielsen's smooth rule, not fixed factors.

    Args:
        state: From `lm_init` or `lm_step`.
        y: The data that `lm_init` had, as are `x`, `weights` and `lengths`.
        jacobian: `"kaufman"`, or Golub and Pereyra's `"full"` one.

    Example:
        >>> import numpy as np
        >>> import jaxspline as js
        >>> y = np.abs(np.arange(20.0) - 7.5)
        >>> state = js.lm_init([10.0], y, degree=1)
        >>> bool(js.lm_step(state, y).rss < state.rss)
        True
    """
    if not isinstance(state, LMState):
        raise InputError(f"state must come from lm_init or lm_step, got {type(state).__name__}")
    interior, degree = state.spline.knots[..., 1:-1], state.spline.degree
    signals, n_knots, degree = with_knots(interior, y, x, weights, lengths, degree)
    if (batch := signals.lengths.shape) != interior.shape[:-1]:
        raise InputError(f"the state has batch shape {interior.shape[:-1]}, but y has {batch}")
    method = Method(
        n_knots, degree, jacobian=checks.choice(jacobian, "jacobian", get_args(Jacobian))
    )
    record = tuple(map(jnp.asarray, state[2:]))
    return per_signal(_advance, signals, record, n_knots=n_knots, method=method)


def _advance(signals: Signals, record: tuple | None, method: Method) -> LMState:
    """Fit the knots in `signals`. Then, given the fields of `LMState` from `damping` on, step."""
    ones = jnp.ones_like(signals.lengths)
    problem = Problem(signals, Schedule(ones), method.rows * ones)
    samples, scaling, controls = pipeline.scaled(problem, method)
    knots = pipeline.first_knots(samples, scaling, problem, method)
    state = lm.init(project(samples, knots, method.degree))
    if record is not None and method.degree and method.rows > 2:
        level, last_move, iterations, converged = record
        state = lm.State(state.fit, step_control.Damping(level, last_move.T), iterations, converged)
        state = lm.step(samples, state, method.jacobian)
    fit = pipeline.finish(samples, scaling, controls, candidate(samples, state), method=method)
    damping = state.damping.level, state.damping.last_move.T
    return LMState(fit.spline[:, 0], fit.rss[:, 0], *damping, state.iterations, state.converged)
