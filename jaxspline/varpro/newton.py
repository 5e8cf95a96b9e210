"""A damped Newton iteration on the true Hessian, which takes a fit near a minimum onto it.

Gauss–Newton converges only linearly where the residual is large, and on noisy data that can take
hundreds of steps. These steps need real residuals, as prefix sums have too few digits for them.
`propose` and `judge` take the place of those in `lm`.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from jaxspline.knots import fixed
from jaxspline.splines.projection import AnyProjection
from jaxspline.splines.samples import Samples
from jaxspline.varpro import lm, penalty, quadratic, step_control

# Where the minimum is a corner or a flat valley, no step ever promises a gain as small as rounding.
# This many negligible steps in a row end the fit; a proper minimum is reached in fewer.
_IDLE_STEPS = 6
# A good step divides the damping by up to this, so that the last steps are undamped.
_FASTEST_FALL = 8
# The factor by which the damping grows until the matrix is positive definite.
_STIFFENING = 4


def propose(
    samples: Samples,
    state: lm.State,
    active: Bool[Array, " batch"],
    strength: penalty.Strength | None,
    differentiable: bool = False,
) -> lm.Proposal:
    """The Newton step, damped at least enough to make its matrix positive definite.

    The search for that damping has no reverse mode, so a `differentiable` step is solved once more.
    """
    fit = state.fit
    slopes, held = quadratic.linearise(samples, fit), fixed.held(samples.fixed_knots, fit.knots)
    descent, stiffness = lm.holding(held, *lm.penalised(samples, fit, slopes.descent, strength))
    least_gap = step_control.minimum_gap(fit.knots, samples.x)
    hessian = quadratic.hessian(samples, fit, slopes, "newton")
    terms = fit, hessian, descent, stiffness, least_gap
    constant = lax.stop_gradient((state.damping, *terms))

    def attempt(carry: tuple) -> tuple:
        factor = carry[2]
        move, expected = _step(factor, *constant)
        again = active & ~jnp.isfinite(expected)
        again &= factor * constant[0].level < step_control.LARGEST_DAMPING
        return move, expected, jnp.where(again, _STIFFENING * factor, factor), again

    ones = jnp.ones_like(fit.rss)
    start = jnp.zeros_like(descent), ones, ones, active
    move, expected, factor, _ = lax.while_loop(lambda carry: jnp.any(carry[-1]), attempt, start)
    if differentiable:
        move, expected = _step(factor, state.damping, *terms)
    knots = step_control.moved_in_order(fit.knots, move, least_gap, held)
    return lm.Proposal(knots, expected, factor * state.damping.level)


def _step(
    factor: Array,
    damping: step_control.Damping,
    fit: AnyProjection,
    hessian: quadratic.Hessian,
    descent: Array,
    stiffness: Array,
    least_gap: Array,
) -> tuple[Array, Array]:
    """The move at this multiple of the damping and its expected gain; else zeros and infinity."""
    damping = damping._replace(level=factor * damping.level)
    metric = step_control.damping_matrix(fit.knots, fit.rss, descent, damping, least_gap, 0)
    return lm.checked(hessian.step(metric + stiffness, descent, "newton"), descent, metric)


def judge(
    samples: Samples,
    state: lm.State,
    proposal: lm.Proposal,
    trial: AnyProjection,
    active: Bool[Array, " batch"],
    strength: penalty.Strength | None,
    idle_steps: Int[Array, " batch"],
) -> tuple[Bool[Array, " batch"], lm.State, Int[Array, " batch"]]:
    """As `lm.judge`, and the count of negligible steps in a row."""
    fit, expected = state.fit, proposal.expected
    # Comparing errors finds a minimum to only half the digits, too few for its derivatives. So a
    # step whose gain is lost in rounding is taken on trust.
    eps = float(jnp.finfo(fit.rss.dtype).eps)
    rounding = 16 * eps * (fit.rss + jnp.sqrt(fit.rss))
    gain = lm.gain_of(samples, fit, trial, strength)
    gain = jnp.where((expected < rounding) & (jnp.abs(gain) < rounding), expected, gain)
    accept = active & jnp.isfinite(expected) & (gain > 0)
    # Newton steps are not over-relaxed, so the last move stays zero.
    damping = state.damping._replace(level=proposal.level)
    damping = step_control.next_damping(
        damping, damping.last_move, accept, gain, expected, _FASTEST_FALL
    )

    gained = jnp.where(accept, jnp.minimum(gain, expected), expected)
    idle = active & (gained <= lm.negligible_gain(samples, fit))
    idle_steps = jnp.where(idle, idle_steps + 1, jnp.where(accept, 0, idle_steps))
    exact = expected <= eps**1.25 * fit.rss + eps**2 * samples.lengths.astype(gain.dtype)
    converged = exact | (idle_steps >= _IDLE_STEPS)
    return accept, lm.advanced(state, active, damping, converged), idle_steps
