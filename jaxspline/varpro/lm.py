"""A Levenberg–Marquardt iteration on the knots, with damping, acceptance and stopping per signal.

An iteration has three parts: `propose` new knots, fit their coefficients, and `judge` the trial.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxspline.knots import fixed
from jaxspline.splines.arrays import choose, materialise, reciprocal
from jaxspline.splines.linear import fitted_values, project, squared_residuals
from jaxspline.splines.moments import Source
from jaxspline.splines.prefix import PrefixSums, amplification
from jaxspline.splines.projection import AnyProjection
from jaxspline.splines.samples import Samples
from jaxspline.varpro import penalty, quadratic, step_control
from jaxspline.varpro.normal import Jacobian

# A step that gains less than this share of the error changes no digit that is of use.
_NEGLIGIBLE_GAIN = 1e-9


class State(NamedTuple):
    """The best fit so far. Each iteration evaluates one set of knots, accepted or not."""

    fit: AnyProjection
    damping: step_control.Damping
    iterations: Int[Array, " batch"]
    converged: Bool[Array, " batch"]


class Proposal(NamedTuple):
    """The knots to try next.

    Attributes:
        expected: What they should take off the squared residual; not finite if the solve failed.
        level: The damping that gave them.
    """

    knots: Float[Array, "knots batch"]
    expected: Float[Array, " batch"]
    level: Float[Array, " batch"]


def init(fit: AnyProjection) -> State:
    """Without a free knot, or in degree 0, there is nothing to iterate."""
    knots = fit.knots
    converged = (knots[1] >= knots[-1]) | (fit.degree == 0)
    return State(
        fit, step_control.initial_damping(knots), jnp.zeros_like(knots[0], jnp.int32), converged
    )


def step(source: Source, state: State, jacobian: Jacobian) -> State:
    """One whole iteration without a gap penalty, for the signals that have not converged."""
    proposal = propose(source, state, jacobian, None)
    trial = project(source, proposal.knots, state.fit.degree)
    accept, judged = judge(source, state, proposal, trial, ~state.converged, None, None)
    return judged._replace(fit=choose(accept, trial, state.fit))


def propose(
    source: Source, state: State, jacobian: Jacobian, strength: penalty.Strength | None
) -> Proposal:
    """The damped Gauss–Newton step. With a `strength` of None, no gap penalty is compiled."""
    fit = state.fit
    slopes, held = quadratic.linearise(source, fit), fixed.held(source.fixed_knots, fit.knots)
    descent, stiffness = holding(held, *penalised(source, fit, slopes.descent, strength))
    least_gap = step_control.minimum_gap(
        fit.knots, source.x if isinstance(source, Samples) else None
    )
    metric = step_control.damping_matrix(fit.knots, fit.rss, descent, state.damping, least_gap)
    hessian = quadratic.hessian(source, fit, slopes, jacobian)
    move = hessian.step(metric + stiffness, descent, jacobian)
    move, expected = checked(move, descent, metric)
    promised = jnp.where(jnp.isfinite(expected), expected, 0) * reciprocal(fit.rss)
    move = step_control.relaxed(fit.knots, move, state.damping, promised)
    knots = step_control.moved_in_order(fit.knots, move, least_gap, held)
    return Proposal(knots, expected, state.damping.level)


def checked(
    move: Float[Array, "interior batch"],
    descent: Float[Array, "interior batch"],
    metric: Float[Array, "2 interior batch"],
) -> tuple[Float[Array, "interior batch"], Float[Array, " batch"]]:
    """A move and its expected gain; zeros and infinity where its solve has failed."""
    solved = jnp.isfinite(jnp.sum(move, axis=0))
    move = materialise(jnp.where(solved[None], move, 0))
    return move, jnp.where(solved, step_control.expected_gain(move, descent, metric), jnp.inf)


def judge(
    source: Source,
    state: State,
    proposal: Proposal,
    trial: AnyProjection,
    active: Bool[Array, " batch"],
    strength: penalty.Strength | None,
    tolerance: Float[Array, " batch"] | None,
) -> tuple[Bool[Array, " batch"], State]:
    """Which `active` signals take the trial, and the next state but for its fit.

    With a `tolerance`, which needs the samples, a signal also stops once an accepted step moves
    the fitted values by less than that in the 2-norm. This is the paper's rule.
    """
    fit, expected = state.fit, proposal.expected
    noise, gain = rounding_error(source, fit), gain_of(source, fit, trial, strength)
    accept = active & jnp.isfinite(expected) & (gain > noise)
    moved = (trial.knots - fit.knots)[1:-1]
    damping = step_control.next_damping(state.damping, moved, accept, gain, expected)
    # Knots that press against the least gap promise gains that they cannot make.
    gained = jnp.where(accept, jnp.minimum(gain, expected), expected)
    converged = gained <= noise + negligible_gain(source, fit)
    if tolerance is not None:
        assert isinstance(source, Samples)
        converged |= accept & (_distance(source, fit, trial) < tolerance)
    return accept, advanced(state, active, damping, converged)


def advanced(
    state: State,
    active: Bool[Array, " batch"],
    damping: step_control.Damping,
    converged: Bool[Array, " batch"],
) -> State:
    """The record of the `active` signals after one more iteration."""
    return State(
        state.fit,
        choose(active, damping, state.damping),
        state.iterations + active.astype(jnp.int32),
        jnp.where(
            active, converged | (damping.level >= step_control.LARGEST_DAMPING), state.converged
        ),
    )


def penalised(
    source: Source,
    fit: AnyProjection,
    descent: Float[Array, "interior batch"],
    strength: penalty.Strength | None,
) -> tuple[Float[Array, "interior batch"], Float[Array, "2 interior batch"]]:
    """The descent direction with the gap penalty P, and the band that P adds to the Hessian.

    The logarithm is concave, so up to a constant RSS / RSS₀ + P lies above log(RSS) + P and touches
    it at the present knots. A step that lowers RSS + RSS₀·P therefore lowers the objective too.
    """
    if strength is None:
        return descent, jnp.zeros_like(descent, shape=(2, *descent.shape))
    terms, half = penalty.evaluate(source, fit.knots, strength), jnp.maximum(fit.rss, 0) / 2
    return descent - half[None] * terms.gradient, half[None, None] * terms.hessian


def holding(
    held: Bool[Array, "interior batch"] | None,
    descent: Float[Array, "interior batch"],
    stiffness: Float[Array, "2 interior batch"],
) -> tuple[Float[Array, "interior batch"], Float[Array, "2 interior batch"]]:
    """The terms of a step with the `held` knots so stiff that their move is lost in rounding."""
    if held is None:
        return descent, stiffness
    rigid = float(jnp.finfo(descent.dtype).eps) ** -3
    return jnp.where(held, 0, descent), stiffness.at[0].set(jnp.where(held, rigid, stiffness[0]))


def gain_of(
    source: Source, fit: AnyProjection, trial: AnyProjection, strength: penalty.Strength | None
) -> Float[Array, " batch"]:
    """How much lower the trial's objective is, in the units of the squared residual."""
    if strength is None:
        return fit.rss - trial.rss
    before, after = (penalty.evaluate(source, each.knots, strength).value for each in (fit, trial))
    # The bound rejects a step as surely as an overflow would, and keeps derivatives finite.
    return fit.rss - trial.rss * jnp.exp(jnp.minimum(after - before, 50))


def negligible_gain(source: Source, fit: AnyProjection) -> Float[Array, " batch"]:
    """The gain below which the error has stopped falling, or the fit is exact to rounding."""
    eps = float(jnp.finfo(fit.rss.dtype).eps)
    return max(_NEGLIGIBLE_GAIN, eps) * fit.rss + eps**2 * source.lengths.astype(fit.rss.dtype)


def rounding_error(source: Source, fit: AnyProjection) -> Float[Array, " batch"]:
    """How far ‖y‖² - bᵀc from prefix sums of |y| ≤ 1 may be off. Real residuals need no margin."""
    if not isinstance(source, PrefixSums):
        return jnp.zeros_like(fit.rss)
    growth = amplification(source, fit.degree)
    return float(jnp.finfo(fit.rss.dtype).eps) * (growth / 256 + 64 * source.energy)


def _distance(samples: Samples, one: AnyProjection, other: AnyProjection) -> Float[Array, " batch"]:
    first, second = (fitted_values(samples, f.knots, f.coefficients) for f in (one, other))
    return jnp.sqrt(jnp.sum(squared_residuals(samples._replace(y=first), second), axis=0))
