"""Choosing each signal's number of knots, by removing them and refining in turn.

One removal pass gives the error at every lower count, but for knots that have not moved to fill
the gaps. So it only says how far to go down; the knots are refined there, and the pass repeated.

Under constraints, or for a bound on the largest error, the pass may promise too much. It then gives
only the first count, from which the search goes up until any target is met, and slowly down.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxspline.knots.removal import Removal, interior_count, remove_knots
from jaxspline.splines.arrays import (
    choose,
    first_true,
    pad_rows,
    reciprocal,
    row_numbers,
    sort_rows,
)
from jaxspline.splines.moments import Source
from jaxspline.splines.samples import Samples
from jaxspline.varpro.refinement import Candidate, unfitted

Goal = Literal["bic", "foba", "prdn", "rss", "max_error"]
# From starting knots, and the signals that need it, their fit with its error as `rss`.
Refiner = Callable[[Array, Bool[Array, " batch"]], Candidate]

# The error is not monotone in the count, so the descent tries this many counts past the best.
_PATIENCE = 3
# On heartbeats, FOBA's ℓ2 error stops falling by this much near the 25 knots that the paper chose.
_SIGNIFICANT_FALL = 0.005
# A bound on the largest error is first taken for one on the RMS error that is this much smaller.
_PEAK_TO_RMS = 2.0
# A count that misses its target grows by one knot more than the first share of it. One that meets
# it falls likewise by the second.
_RISE, _FALL = 1 / 4, 1 / 32


def last_significant(errors: Float[Array, "counts batch"]) -> Int[Array, " batch"]:
    """The last of FOBA's insertions that takes half a percent off the error of a constant."""
    matters = -jnp.diff(errors, axis=0) > _SIGNIFICANT_FALL * errors[:1]
    return jnp.max(jnp.where(matters, row_numbers(len(matters)) + 1, 0), axis=0)


class Criterion(NamedTuple):
    """What makes a count good. Counts are of interior knots.

    Attributes:
        by_bic: Minimise BIC, and ignore `target`.
        target: The squared residual to meet with the fewest knots.
        samples: How many have weight.
        floor: Squared residuals below this are rounding, and all equally good.
    """

    least: Int[Array, " batch"]
    most: Int[Array, " batch"]
    by_bic: Bool[Array, " batch"]
    target: Float[Array, " batch"]
    samples: Float[Array, " batch"]
    floor: Float[Array, " batch"]

    def score(self, count: Int[Array, "*_ #batch"], rss: Float[Array, "*_ batch"]) -> Array:
        """Lower is better. A knot adds two parameters: its place and a coefficient."""
        count, rss, target, samples, floor = jnp.broadcast_arrays(
            count.astype(rss.dtype), rss, self.target, self.samples, self.floor
        )
        level = jnp.maximum(rss, floor)
        bic = jnp.log(level) + 2 * count * jnp.log(samples) / samples
        by_bic = jnp.broadcast_to(self.by_bic, bic.shape)
        return jnp.where(by_bic, bic, jnp.where(rss <= target, -1 / (count + 1), level))


def criterion_of(
    samples: Samples,
    goal: Goal,
    target: Float[Array, " batch"] | None,
    scatter: Float[Array, " batch"],
    foba_errors: Float[Array, "counts batch"],
    max_knots: int,
    degree: int,
) -> Criterion:
    """The criterion for a `goal`. The `target` is in the kernels' units, if the goal has one."""
    y, masses = samples.y[:, 0], samples.masses
    count = jnp.sum(masses > 0, axis=0, dtype=jnp.int32)
    mean = jnp.sum(masses * y, axis=0) * reciprocal(jnp.sum(masses, axis=0))
    spread = jnp.sum(masses * (y - mean[None]) ** 2, axis=0)
    least, most = jnp.zeros_like(count), jnp.clip(count - max(degree + 1, 2), 0, max_knots - 2)
    allowed = jnp.zeros_like(spread) if target is None else target
    if goal == "prdn":
        allowed = (allowed / 100) ** 2 * (spread + scatter)
    elif goal == "max_error":
        allowed = jnp.sum(masses, axis=0) * (allowed / _PEAK_TO_RMS) ** 2 + scatter
    elif goal == "bic":
        # Near interpolation ln(RSS) falls without bound, whatever the data.
        most = jnp.clip((count // 2 - degree - 1) // 2, 0, most)
    elif goal == "foba":
        least = most = jnp.minimum(last_significant(foba_errors), most)
    if samples.fixed_knots is not None:
        least, most = (jnp.maximum(each, len(samples.fixed_knots)) for each in (least, most))
    floor = float(jnp.finfo(y.dtype).eps) ** 1.25 * spread
    by_bic, counted = jnp.full_like(count, goal == "bic", bool), jnp.maximum(count, 1)
    return Criterion(least, most, by_bic, allowed - scatter, counted.astype(y.dtype), floor)


def descend(
    source: Source,
    knots: Float[Array, "surplus batch"],
    criterion: Criterion,
    max_knots: int,
    degree: int,
    refined: Refiner,
) -> Candidate:
    """The best count's fit, with the spare knots parked on the right end."""

    def thinned(knots: Array, most: Array) -> Array:
        """The subset that looks best as it is, among the counts up to `most`."""
        if max_knots == 2:
            return jnp.stack([knots[0], knots[-1]])
        removal = remove_knots(source, knots, degree, 0)
        count = _best_count(removal, interior_count(knots), criterion, most, max_knots)
        return _subset(removal, count, max_knots)

    State = tuple[Array, Candidate, Array, Array, Bool[Array, " batch"]]

    def step(state: State) -> State:
        knots, best, best_score, misses, active = state
        found = refined(knots, active)
        best, best_score, misses = _kept(criterion, found, best, best_score, misses, active)
        count = interior_count(found.knots)
        active &= (misses < _PATIENCE) & (count > criterion.least)
        fewer = thinned(found.knots, jnp.where(active, count - 1, 0))
        return fewer, best, best_score, misses, active

    knots = thinned(knots, criterion.most)
    best = unfitted(knots, degree)
    state = knots, best, best.rss, best.iterations, ~best.converged
    return lax.while_loop(lambda state: jnp.any(state[-1]), step, state)[1]


def bracket(
    source: Source,
    surplus: Float[Array, "surplus batch"],
    criterion: Criterion,
    max_knots: int,
    degree: int,
    refined: Refiner,
) -> Candidate:
    """As `descend`, for errors that removal cannot foresee."""
    removal = remove_knots(source, surplus, degree, 0)
    most = jnp.minimum(criterion.most, interior_count(surplus))
    State = tuple[Array, Candidate, Array, Array, Bool[Array, " batch"]]

    def step(state: State) -> State:
        knots, best, best_score, misses, active = state
        found = refined(knots, active)
        best, best_score, misses = _kept(criterion, found, best, best_score, misses, active)
        count, met = interior_count(found.knots), criterion.by_bic | (best_score < 0)
        rise, fall = (1 + (count * share).astype(jnp.int32) for share in (_RISE, _FALL))
        more = _subset(removal, jnp.minimum(count + rise, most), max_knots)
        fewer = remove_knots(source, found.knots, degree, count - fall).knots
        active &= jnp.where(met, (misses < _PATIENCE) & (count > criterion.least), count < most)
        return jnp.where(met[None], fewer, more), best, best_score, misses, active

    count = _best_count(removal, interior_count(surplus), criterion, most, max_knots)
    # BIC has no target to miss, so its search starts higher instead.
    count = jnp.where(criterion.by_bic, jnp.minimum(count + count // 2 + _PATIENCE, most), count)
    best = unfitted(knots := _subset(removal, count, max_knots), degree)
    state = knots, best, best.rss, best.iterations, ~best.converged
    return lax.while_loop(lambda state: jnp.any(state[-1]), step, state)[1]


def _kept(
    criterion: Criterion,
    found: Candidate,
    best: Candidate,
    best_score: Float[Array, " batch"],
    misses: Int[Array, " batch"],
    active: Bool[Array, " batch"],
) -> tuple[Candidate, Float[Array, " batch"], Int[Array, " batch"]]:
    """The better fit, its score, and how many counts in a row have not been better."""
    # The margin keeps a target that is met on prefix sums met on the real residuals.
    score = criterion.score(interior_count(found.knots), found.rss + found.noise)
    better = active & (score <= best_score)
    best = choose(better, found, best)._replace(iterations=best.iterations + found.iterations)
    return best, jnp.where(better, score, best_score), jnp.where(better, 0, misses + 1)


def _best_count(
    removal: Removal,
    available: Int[Array, " batch"],
    criterion: Criterion,
    most: Int[Array, " batch"],
    max_knots: int,
) -> Int[Array, " batch"]:
    """The count up to `most` that looks best, from the removal of all the `available` knots."""
    counts, most = row_numbers(max_knots - 1), jnp.minimum(most, available)[None]
    # The record lacks the error with all the knots. They are allowed only if FOBA ran out of
    # samples, and then they interpolate.
    rss = jnp.where(counts < available[None], pad_rows(removal.rss, 0, 1)[: len(counts)], 0)
    allowed = (counts <= most) & (counts >= jnp.minimum(criterion.least[None], most))
    scores = jnp.where(allowed, criterion.score(counts, rss), jnp.inf)
    return first_true(allowed & ~(scores > jnp.min(scores, axis=0)[None]))


def _subset(
    removal: Removal, count: Int[Array, " batch"], max_knots: int
) -> Float[Array, "max_knots batch"]:
    """The `count` interior knots that were removed last, or never because they are fixed."""
    knots, rows = removal.knots, row_numbers(max_knots - 2)
    last = jnp.minimum(removal.removed, knots[1:-1])[: len(rows)]
    kept = jnp.where(rows < count[None], last, knots[-1:])
    return jnp.concatenate([knots[:1], sort_rows(kept), knots[-1:]])
