"""Searches beyond the nearest minimum, by inserting knots, pruning as many, and refining.

`with_second_try` does so once, for `fit`. `exchange` makes `TRIALS` attempts in each of its rounds.
Half of these only add knots for pruning to choose from, which mends a few misplaced ones; the
others first drop some, which is what leaves a deep local minimum. All signals get the same draws,
so none depends on its batch.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxspline.knots import fixed
from jaxspline.knots.removal import remove_knots
from jaxspline.splines.arrays import choose, pick, row_numbers, sort_rows
from jaxspline.splines.moments import Source, channels_of
from jaxspline.splines.prefix import take_signals
from jaxspline.varpro.penalty import gaps_in_samples
from jaxspline.varpro.refinement import Candidate, GapPenalty, refine, unfitted

# The chance that a trial drops any one knot.
_DROPPED = 0, 0, 0, 0, 0.1, 0.25, 0.5, 1
TRIALS = len(_DROPPED)
# With twice the knots, this many steps bring one of them close to each place that needs a knot.
SURPLUS_STEPS = 4
# Halving a gap of fewer samples would leave a new B-spline without data of its own.
_SAMPLES_TO_HALVE = 3
# A squared residual below this power of the machine epsilon is rounding, as y is scaled to 1.
_EXACT_POWER = 1.25


def with_second_try(
    source: Source,
    surplus: Float[Array, "surplus batch"],
    n_knots: Int[Array, " batch"],
    rows: int,
    degree: int,
    iterations: Int[Array, " batch"],
    wanted: Bool[Array, " batch"],
    penalty: GapPenalty | None,
    compact: bool,
) -> Candidate:
    """Prune and refine; then, where `wanted`, halve the gaps, refine, prune and refine again.

    Pruning judges knots where they stand, so it can keep two near one feature and none near
    another. Refining the surplus first shows which knots are really needed. The better fit is kept.
    The three refinements are passes of one loop. If it is `compact`, they all have the rows of the
    widest, so that they compile once and run more slowly.
    """
    width = 2 * rows - 1

    def refined(size: int, knots: Array, steps: Array) -> tuple[Candidate, Array]:
        """The fit cut to `rows`, which drops only parked knots, and all its knots."""
        found = refine(source, knots[:size], degree, steps, penalty)
        cut = found._replace(
            knots=found.knots[:rows],
            coefficients=found.coefficients[: rows + degree - 1],
            raised=found.raised[: rows - 1],
        )
        return cut, parked(found.knots)

    def parked(knots: Array) -> Array:
        return jnp.pad(knots, [(0, len(surplus) - len(knots)), (0, 0)], mode="edge")

    def one_pass(number: Array, carry: tuple[Candidate, Array]) -> tuple[Candidate, Array]:
        (best, knots), first, halved = carry, number == 0, number == 1
        knots = remove_knots(source, knots, degree, jnp.where(halved, width, n_knots) - 2).knots
        steps = jnp.where(first | wanted, jnp.where(halved, SURPLUS_STEPS, iterations), 0)
        wide, narrow = (partial(refined, size, knots, steps) for size in (width, rows))
        found, knots = wide() if compact else lax.cond(halved, wide, narrow)
        better = first | (wanted & ~halved & _beats(found, best))
        best = choose(better, found, best)._replace(iterations=best.iterations + found.iterations)
        return best, jnp.where(first, parked(_halved(source, found.knots)), knots)

    start = unfitted(surplus[:rows], degree, channels_of(source)), surplus
    passes = jnp.where(jnp.any(wanted), 3, 1).astype(jnp.int32)
    return lax.fori_loop(jnp.int32(0), passes, one_pass, start)[0]


def _halved(source: Source, knots: Float[Array, "knots batch"]) -> Float[Array, "2*knots-1 batch"]:
    """The knots and the midpoints of their gaps, with the spare rows parked."""
    wide = gaps_in_samples(source, knots) >= _SAMPLES_TO_HALVE
    midpoints = jnp.where(wide, (knots[1:] + knots[:-1]) / 2, knots[-1:])
    return sort_rows(jnp.concatenate([knots, midpoints]))


def _score(found: Candidate) -> Float[Array, "*trials batch"]:
    """The squared residual, with exact fits ranked below all others by their coefficients' range.

    With as many coefficients as samples, any knots interpolate. Their errors are then rounding, and
    ranking by those would choose by chance, perhaps a spline that swings. A spline stays within
    the range of its coefficients.
    """
    exact = float(jnp.finfo(found.rss.dtype).eps) ** _EXACT_POWER
    spread = jnp.sum(jnp.ptp(found.coefficients, axis=-3), axis=-2)
    return jnp.where(found.rss > exact, found.rss, exact * spread / (1 + spread))


def _beats(found: Candidate, best: Candidate) -> Bool[Array, " batch"]:
    """A gain within rounding does not count, or the choice would depend on the padding."""
    score = _score(found)
    return score + found.noise + 64 * float(jnp.finfo(score.dtype).eps) * score < _score(best)


def exchange(
    source: Source,
    starts: Float[Array, "trials surplus batch"],
    n_knots: int,
    degree: int,
    rounds: Int[Array, ""],
    iterations: Int[Array, " batch"],
    penalty: GapPenalty | None,
) -> Candidate:
    """The fit of least squared residual among the starts and the trials of `rounds` rounds.

    The starts and each round are passes of one loop, which compiles once. The trials lie side by
    side along the batch axis.
    """
    each = np.tile(np.arange(len(iterations)), TRIALS)
    source, iterations, penalty = take_signals((source, iterations, penalty), each)

    def one_pass(number: Array, best: Candidate) -> Candidate:
        knots = jnp.where(number == 0, starts, _varied(best.knots, starts.shape[1], number))
        knots = knots.swapaxes(0, 1).reshape(knots.shape[1], -1)
        knots = fixed.inserted(source.fixed_knots, knots)
        knots = remove_knots(source, knots, degree, n_knots - 2).knots[:n_knots]
        tried = jax.tree.map(
            lambda a: jnp.moveaxis(a.reshape(*a.shape[:-1], TRIALS, -1), -2, 0),
            refine(source, knots, degree, iterations, penalty),
        )
        winner = jnp.argmin(_score(tried), axis=0).astype(jnp.int32)
        found = jax.tree.map(lambda a: pick(a, winner), tried)
        spent = best.iterations + jnp.sum(tried.iterations, axis=0, dtype=jnp.int32)
        return choose((number == 0) | _beats(found, best), found, best)._replace(iterations=spent)

    return lax.fori_loop(jnp.int32(0), rounds + 1, one_pass, unfitted(starts[0, :n_knots], degree))


def _varied(
    knots: Float[Array, "knots batch"], rows: int, number: Array
) -> Float[Array, "trials rows batch"]:
    """Each trial's knots. New ones are as dense as the old, since those show where detail lies."""
    interior, end = len(knots) - 2, knots[-1:]
    key = jax.random.fold_in(jax.random.key(0, impl="threefry2x32"), number)
    draws = jax.random.uniform(key, (TRIALS, rows - 2, 2), jnp.float32, 1e-4, 1 - 1e-4)
    extra = min(max(8, interior // 2), rows - len(knots))

    def trial(draws: Float[Array, "interior 2"], chance: Array) -> Array:
        place = row_numbers(rows - 2)
        interval = (draws[:, 0] * (interior + 1)).astype(jnp.int32)
        share = draws[:, 1:].astype(knots.dtype)
        fresh = knots[interval] + share * (knots[interval + 1] - knots[interval])
        # Reversed, these draws are independent of the knot that takes a dropped one's place.
        kept = (place < interior) & (draws[::-1, 1:] >= chance)
        old = knots[jnp.minimum(place[:, 0] + 1, interior + 1)]
        new = jnp.where(place < interior + extra, fresh, end)
        return jnp.concatenate([knots[:1], sort_rows(jnp.where(kept, old, new)), end])

    return jax.vmap(trial)(draws, jnp.array(_DROPPED, jnp.float32))
