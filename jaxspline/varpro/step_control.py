"""How far a step may go: its damping, its length, and keeping the knots in order.

Lengths along x are in units of the mean sample spacing, from a left end at 0. The constants marked
"tuned" were chosen for the least error after four steps with 25 knots, on 1,200 beats from all DS1
records. They decide how fast the error falls, and not what counts as a minimum.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxspline.splines.arrays import materialise, pad_rows, prefix_sums, reciprocal, running

# Levenberg's λ at the start (tuned). A move of one gap then costs this share of the error.
_INITIAL_DAMPING = 0.034
# Below this range a step is undamped to all useful digits, and above it no knot moves.
_LEAST_DAMPING, LARGEST_DAMPING = 1e-9, 1e12
# λ changes by at most these factors after an accepted step, and by the last after a rejected one.
_FASTEST_FALL, _FASTEST_RISE, _RISE_AFTER_REJECTION = 2.5, 2, 6
# Added to each gap in the damping, so that a knot between close neighbours can still move (tuned).
_GAP_ALLOWANCE = 2.5
# Scales the damping of a knot whose last move fell short (tuned).
_EASED_DAMPING = 0.3
# Scales the curvature that is assumed for a closing gap (tuned); a parabola in the gap gives 1.
_CLOSING_CURVATURE = 3
# The same for a gap at its least. Any value that stops the gap from closing would do.
_CLOSED_CURVATURE = 3e6
# A step leaves at least this share of each gap, as the linear model fails where knots meet.
_LEAST_SHARE_OF_GAP = 0.2

# The over-relaxation of `relaxed`, all tuned. A move is scaled by the base factor, plus a bonus if
# it is under the given share of its gap, plus or minus one as it continues or reverses the last.
_BASE_FACTOR, _SHORT_MOVE_BONUS, _SHORT_MOVE, _CONTINUED_MOVE_BONUS = 0.82, 0.55, 0.1, 0.35
# It fades out where a step promises less than the first share of the error, or over the second.
_RELAXED_GAINS = 0.02, 0.7


class Damping(NamedTuple):
    """What one iteration hands to the next.

    Attributes:
        level: Levenberg's λ, which has no unit.
        last_move: Zero at the start and after a rejected step.
    """

    level: Float[Array, " batch"]
    last_move: Float[Array, "interior batch"]


def initial_damping(knots: Float[Array, "knots batch"]) -> Damping:
    return Damping(jnp.full_like(knots[0], _INITIAL_DAMPING), jnp.zeros_like(knots[1:-1]))


def minimum_gap(
    knots: Float[Array, "knots batch"], x: Float[Array, "samples batch"] | None
) -> Float[Array, " batch"]:
    """A thousandth of the closest samples' distance: near enough to fit a cusp or a jump."""
    spacing = jnp.ones_like(knots[-1])
    if x is not None:
        steps = jnp.diff(x, axis=0)
        spacing = jnp.min(jnp.where(steps > 0, steps, 1), axis=0)
    eps = float(jnp.finfo(knots.dtype).eps)
    return jnp.maximum(spacing / 1000, 4 * eps * knots[-1])


def damping_matrix(
    knots: Float[Array, "knots batch"],
    rss: Float[Array, " batch"],
    descent: Float[Array, "interior batch"],
    damping: Damping,
    least_gap: Float[Array, " batch"],
    closing_curvature: float = _CLOSING_CURVATURE,
) -> Float[Array, "2 interior batch"]:
    """The tridiagonal D that is added to the Hessian: its diagonal, and the entries right of it.

    The linear model holds while knots move by a fraction of their gaps, so moves are damped
    relative to those; on heartbeats that gains far more per iteration than Marquardt's scaling.
    Each gap is a spring between its two knots, and also ties each of them to where it is.

    The error is even in a small gap (Jupp's lethargy), so its slope there implies a curvature that
    Gauss–Newton misses. Adding it to the spring lets two knots settle together and move as one.
    """
    gaps = jnp.maximum(jnp.diff(knots, axis=0), least_gap[None])
    free = knots[1:] < knots[-1:]
    error = jnp.maximum(rss, float(jnp.finfo(gaps.dtype).eps) ** 2)
    ties = (damping.level * error)[None] / (gaps + _GAP_ALLOWANCE) ** 2
    ease = jnp.where(descent * damping.last_move > 0, _EASED_DAMPING, 1).astype(gaps.dtype)
    left_ease = jnp.concatenate([ease[:1], ease])
    gap_ease = (left_ease + jnp.where(free, pad_rows(ease, 0, 1), left_ease)) / 2
    closing = jnp.maximum(pad_rows(descent, 1, 0) - pad_rows(descent, 0, 1), 0)
    # A gap at its least, to within rounding, cannot close; other knots must not count on it.
    scale = jnp.where(gaps < 1.01 * least_gap[None], _CLOSED_CURVATURE, closing_curvature)
    springs = scale.astype(gaps.dtype) * closing / (gaps * (gaps + 1)) + gap_ease * ties
    diagonal = springs[:-1] + springs[1:] + ease * (ties[:-1] + ties[1:])
    return jnp.stack([jnp.where(free[:-1], diagonal, 1), jnp.where(free[1:], -springs[1:], 0)])


def relaxed(
    knots: Float[Array, "knots batch"],
    move: Float[Array, "interior batch"],
    damping: Damping,
    promised: Float[Array, " batch"],
) -> Float[Array, "interior batch"]:
    """Lengthen each knot's move where Gauss–Newton falls short, and shorten it where it overshoots.

    With a large residual, JᵀJ overstates the curvature for moves well inside a gap, and a move
    that continues the last one shows the same. `promised` is the share of the squared residual
    that the step should remove. Where that is nearly none or nearly all, a minimum is close and
    the plain step converges faster.
    """
    gaps = jnp.diff(knots, axis=0)
    short_move = _SHORT_MOVE * jnp.where(move > 0, gaps[1:], gaps[:-1])
    short = short_move * reciprocal(jnp.maximum(jnp.abs(move), short_move))
    last = damping.last_move
    continued = jnp.where(last == 0, 1, jnp.clip(move * reciprocal(last), -1, 1))
    factor = _BASE_FACTOR + _SHORT_MOVE_BONUS * short + _CONTINUED_MOVE_BONUS * continued
    least, most = _RELAXED_GAINS
    weight = jnp.clip(jnp.minimum(promised / least, (1 - promised) / (1 - most)), 0, 1)
    return move * (1 + weight[None] * (factor - 1))


def moved_in_order(
    knots: Float[Array, "knots batch"],
    move: Float[Array, "interior batch"],
    least_gap: Float[Array, " batch"],
    held: Bool[Array, "interior batch"] | None = None,
) -> Float[Array, "knots batch"]:
    """Move the interior knots, pooling any that would close most of the gap between them.

    The `held` ones stay where they are, and no other passes them.
    """
    end, gaps = knots[-1:], jnp.diff(knots, axis=0)
    kept = jnp.where(knots[:-1] < end, jnp.maximum(_LEAST_SHARE_OF_GAP * gaps, least_gap[None]), 0)
    reserved = prefix_sums(kept)
    slack = materialise(jnp.clip(knots[1:-1] + move - reserved[1:-1], 0, end - reserved[-1:]))
    if held is not None:
        own = knots[1:-1] - reserved[1:-1]
        floor = running(jnp.maximum, jnp.where(held, own, -jnp.inf))
        ceiling = running(jnp.minimum, jnp.where(held, own, jnp.inf)[::-1])[::-1]
        slack = jnp.where(held, own, jnp.clip(slack, floor, ceiling))
    # The mean of pushing the knots to the right, and of doing so in the mirror image.
    pushed = running(jnp.maximum, jnp.stack([slack, -slack[::-1]], axis=1))
    moved = reserved[1:-1] + (pushed[:, 0] - pushed[::-1, 1]) / 2
    moved = moved if held is None else jnp.where(held, knots[1:-1], moved)
    return jnp.concatenate([knots[:1], jnp.where(knots[1:-1] < end, moved, end), end])


def expected_gain(
    move: Float[Array, "interior batch"],
    descent: Float[Array, "interior batch"],
    matrix: Float[Array, "2 interior batch"],
) -> Float[Array, " batch"]:
    """What the quadratic model says that a step with the damping `matrix` takes off the error."""
    damped = matrix[0] * move + 2 * matrix[1] * pad_rows(move, -1, 1)
    return jnp.sum(move * (descent + damped), axis=0)


def next_damping(
    damping: Damping,
    moved: Float[Array, "interior batch"],
    accepted: Bool[Array, " batch"],
    gain: Float[Array, " batch"],
    expected: Float[Array, " batch"],
    fastest_fall: float = _FASTEST_FALL,
) -> Damping:
    """Nielsen's smooth update, which does not alternate between two values as a fixed one does."""
    quality = gain / jnp.where(expected > 0, expected, 1)
    change = jnp.clip(1 - (2 * quality - 1) ** 3, 1 / fastest_fall, _FASTEST_RISE)
    level = damping.level * jnp.where(accepted, change, _RISE_AFTER_REJECTION)
    level = jnp.clip(level, _LEAST_DAMPING, LARGEST_DAMPING)
    return Damping(level, jnp.where(accepted[None], moved, 0))
