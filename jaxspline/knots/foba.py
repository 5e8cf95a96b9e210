"""FOBA (Kovács and Fekete, Algorithm 1): greedy knots of the best piecewise constant fit.

A knot at sample i starts a new piece there. In ℓ1 and ℓ2 each insertion is the one that lowers
the error most. In ℓ∞ only the worst piece sets the error, so that piece is split, where the
larger error of its two parts is least; this is the reading that reproduces the paper's table.

Errors that differ by no more than rounding are ties. A tie goes to the leftmost sample at which
the signal changes, or to the leftmost sample if it changes at none: without that preference the
plateaus of ℓ1 and ℓ∞ would break the lemma, that a step function's own knots are found.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxspline.knots import ranges
from jaxspline.splines.arrays import (
    first_true,
    get_rows,
    materialise,
    pad_rows,
    pick,
    prefix_sums,
    reciprocal,
    row_numbers,
    running,
    set_rows,
    total,
)
from jaxspline.splines.samples import Samples

Place = Int[Array, " batch"]
# From a first sample and a number of them, their gains. Only those inside the piece need be right.
Rating = Callable[[Array, int], Float[Array, "rows batch"]]
_QUERIES_PER_PASS = 1024
_GROUP = 8
_GROUPS_INTO_ROWS = lax.ScatterDimensionNumbers((1,), (0,), (0, 1))


class Insertions(NamedTuple):
    """Knots as sample numbers in the order of insertion; the length where no place was left.

    Attributes:
        errors: The norm of the residual before the first insertion and after each.
    """

    index: Int[Array, "count batch"]  # type: ignore[assignment]
    errors: Float[Array, "count+1 batch"]


class _Gains(NamedTuple):
    """How a norm rates every sample as the next knot.

    Attributes:
        after_split: Given the state and a piece (start, at, stop) that was just split, the new
            state and a `Rating` of the two parts.
        rounding: How far below the best gain a tie may lie.
        bonus: What a sample's gain includes to win ties against samples without a change.
    """

    error: Float[Array, " batch"]
    state: Any
    after_split: Callable[[Any, Place, Place, Place], tuple[Any, Rating]]
    rounding: Callable[[Array], Array]
    bonus: Callable[[Place], Any]


def foba(
    samples: Samples, count: int, norm: float, min_gap: int = 1, minimax_knots: int = 0
) -> Insertions:
    """Insert `count` knots, at least `min_gap` samples apart; the first `minimax_knots` by ℓ∞.

    Weights and several channels count in ℓ2 only.
    """
    if norm == jnp.inf:
        return _split_worst(samples, count, min_gap)
    given = _split_worst(samples, minimax_knots, min_gap).index if minimax_knots else None
    spare = -len(samples.y) % _block_size(len(samples.y))
    weights = None if samples.weights is None else pad_rows(samples.weights, 0, spare)
    samples = Samples(pad_rows(samples.y, 0, spare), samples.lengths, None, weights)
    gains = _absolute_gains(samples) if norm == 1 else _squared_gains(samples)
    index, errors = _take_best(samples, gains, count, min_gap, given)
    return Insertions(index, errors if norm == 1 else jnp.sqrt(errors))


def _block_size(samples: int) -> int:
    """About the square root, which balances searching the blocks against searching in one."""
    return max(16, 1 << (((samples - 1).bit_length()) // 2))


def _changes(samples: Samples) -> Bool[Array, "samples batch"]:
    y = samples.y
    return jnp.any(y != jnp.concatenate([y[:1], y[:-1]]), axis=1)


def _take_best(
    samples: Samples, rate: _Gains, count: int, min_gap: int, given: Array | None
) -> Insertions:
    """Keep each sample's gain, or -1 where no knot may go, and the best gain of each block."""
    lengths, dtype, (size, _, batch) = samples.lengths, samples.y.dtype, samples.y.shape
    block = _block_size(size)

    def rated(tables: tuple, rating: Rating, start: Place, at: Place, stop: Place) -> tuple:
        """Only the piece that was split changes. A CPU visits just the blocks that it touches."""
        edges = jnp.stack([start, at, jnp.minimum(stop, lengths - 1)])
        # Whole numbers compare fastest in the type of the gains, where that holds them exactly.
        exact = dtype if size <= 2 ** jnp.finfo(dtype).nmant else jnp.int32
        edges = edges.astype(exact)

        def update(tables: tuple, first: Array, count: int) -> tuple:
            rows = (first + row_numbers(count)).astype(exact)
            inside = (rows > edges[:1]) & (rows < edges[2:])
            free = rows != edges[1:2]
            if min_gap > 1:
                free = jnp.min(jnp.abs(rows[None] - edges[:, None]), axis=0) >= min_gap
            fresh = jnp.where(free, rating(first, count), -1)
            # The maximum changes nothing, but keeps LLVM from a masked store, which is slow on AMD.
            gains = jnp.where(inside, fresh, jnp.maximum(get_rows(tables[0], first, count), -1))
            gains = set_rows(tables[0], first, gains)
            best = jnp.max(get_rows(gains, first, count).reshape(-1, block, batch), axis=1)
            return gains, set_rows(tables[1], lax.div(first, jnp.int32(block)), best)

        def by_blocks(tables: tuple) -> tuple:
            first = jnp.min(jnp.where(at < lengths, start, size)) // block
            last = jnp.max(jnp.where(at < lengths, stop - 1, 0)) // block
            return lax.fori_loop(first, last + 1, lambda b, t: update(t, b * block, block), tables)

        return lax.platform_dependent(
            tables, cpu=by_blocks, default=lambda tables: update(tables, jnp.int32(0), size)
        )

    def insert(step: Array, carry: tuple) -> tuple:
        index, gained, tables, state, at = carry
        start = jnp.max(jnp.where(index < at[None], index, 0), axis=0)
        stop = jnp.min(jnp.where(index > at[None], index, lengths[None]), axis=0)
        state, rating = rate.after_split(state, start, at, stop)
        gains, blocks = tables = rated(tables, rating, start, at, stop)
        at, best = _leftmost_best(gains, blocks, rate.rounding)
        at = jnp.where(best < 0, lengths, at)
        if given is not None:
            at = jnp.where(step < len(given), given[jnp.minimum(step, len(given) - 1)], at)
        best = jnp.where(at < lengths, pick(gains, at) - rate.bonus(at), 0)
        return index.at[step].set(at), gained.at[step].set(best), tables, state, at

    index = jnp.broadcast_to(lengths[None], (count, len(lengths)))
    gained = jnp.zeros(index.shape, dtype)
    if count:
        # The first pass rates the whole signal, as the right part of a split at sample 0.
        tables = jnp.full((size, batch), -1, dtype), jnp.full((size // block, batch), -1, dtype)
        carry = index, gained, tables, rate.state, jnp.zeros_like(lengths)
        index, gained, *_ = lax.fori_loop(0, count, insert, carry)
    return Insertions(index, jnp.maximum(rate.error[None] - prefix_sums(gained), 0))


def _leftmost_best(
    gains: Float[Array, "samples batch"],
    blocks: Float[Array, "blocks batch"],
    rounding: Callable[[Array], Array],
) -> tuple[Place, Float[Array, " batch"]]:
    """Find the best block, and then the sample in it."""
    best, block = jnp.max(blocks, axis=0), len(gains) // len(blocks)
    least = materialise(jnp.maximum(best - rounding(best), 0))[None]
    start = block * first_true(blocks >= least)
    return start + first_true(pick(gains, start[None] + row_numbers(block)) >= least), best


def _squared_gains(samples: Samples) -> _Gains:
    y, dtype = samples.y, samples.y.dtype
    weighted = y if samples.weights is None else y * samples.weights[:, None]
    sums = prefix_sums(weighted)
    masses = None if samples.weights is None else prefix_sums(samples.weights)

    def mass_before(index: Array) -> Array:
        return index.astype(dtype) if masses is None else pick(masses, index)

    def after_split(state: None, start: Place, at: Place, stop: Place) -> tuple:
        edges = jnp.stack([start, at, stop])
        mass, level = materialise(mass_before(edges)), pick(sums, edges)
        mean = materialise((level[1:] - level[:-1]) * reciprocal(mass[1:] - mass[:-1])[:, None])

        def rating(first: Array, count: int) -> Array:
            """(Σ of the left part's deviations from the mean)² · n / (n_left · n_right)."""
            rows = first + row_numbers(count)
            here = rows.astype(dtype) if masses is None else get_rows(masses, first, count)
            offset, before = here - mass[1:2], get_rows(sums, first, count)
            other = jnp.where(offset < 0, mass[:1], mass[2:])
            balance = offset * (other - here)
            excess = [
                before[:, c]
                - level[1:2, c]
                - offset * jnp.where(offset < 0, mean[:1, c], mean[1:, c])
                for c in range(y.shape[1])
            ]
            gains = total(e * e for e in excess) * jnp.abs(other - mass[1:2]) / balance
            exact = masses is None and len(y) <= 2 ** jnp.finfo(dtype).nmant
            return gains if exact else jnp.where(balance > 0, gains, 0)

        return state, rating

    mean_part = jnp.sum(sums[-1] ** 2, axis=0) * reciprocal(mass_before(samples.lengths))
    noise = 4 * float(jnp.finfo(dtype).eps) * jnp.max(jnp.abs(sums), axis=(0, 1))
    return _Gains(
        jnp.sum(weighted * y, axis=(0, 1)) - mean_part,
        None,
        after_split,
        lambda best: noise * (4 * jnp.sqrt(jnp.maximum(best, 0)) + noise),
        lambda _: 0,
    )


def _absolute_gains(samples: Samples) -> _Gains:
    y = samples.y[:, 0]
    (size, batch), rows = y.shape, row_numbers(len(y))
    deviation = ranges.absolute_deviations(y)
    numbers = jnp.arange(min(_QUERIES_PER_PASS, size * batch) // _GROUP, dtype=jnp.int32)
    noise = 8 * float(jnp.finfo(y.dtype).eps) * jnp.sum(jnp.abs(y), axis=0)
    bonus = jnp.where(_changes(samples), 2 * noise[None], 0)

    def errors_towards(at: Place, start: Place, stop: Place) -> Array:
        """The error between `at` and each sample of its piece, with the pieces laid end to end.

        Pieces soon get short, so this does a fraction of the work of visiting every sample.
        """
        groups = (stop - start + _GROUP - 1) // _GROUP
        ends = prefix_sums(groups)

        def fill(number: Array, errors: Array) -> Array:
            group = number * len(numbers) + numbers
            signal = jnp.searchsorted(ends[1:-1], group, side="right").astype(jnp.int32)
            first = start[signal] + _GROUP * (group - ends[signal])
            sample = (first[:, None] + row_numbers(_GROUP).T).reshape(-1)
            pivot, owner = jnp.repeat(at[signal], _GROUP), jnp.repeat(signal, _GROUP)
            found = deviation(jnp.minimum(sample, pivot), jnp.maximum(sample, pivot), owner)
            places, found = jnp.stack([signal, first], axis=1), found.reshape(-1, _GROUP)
            return lax.scatter(errors, places, found, _GROUPS_INTO_ROWS, mode="drop")

        # A group may run past its piece; what it finds there is never read.
        errors = jnp.zeros_like(y, shape=(batch, size + _GROUP))
        passes = -(-ends[-1] // len(numbers))
        return lax.fori_loop(jnp.int32(0), passes, fill, errors)[:, :size].T

    def after_split(state: tuple, start: Place, at: Place, stop: Place) -> tuple:
        before, after = state
        left = rows < at[None]
        whole = jnp.where(left, pick(before, at)[None], pick(after, at)[None])
        fresh = errors_towards(at, start, jnp.where(at < samples.lengths, stop, start))
        before = jnp.where(~left & (rows < stop[None]), fresh, before)
        after = jnp.where(left & (rows >= start[None]), fresh, after)
        gains = jnp.maximum(whole - before - after, 0) + bonus
        return (before, after), partial(get_rows, gains)

    after = errors_towards(samples.lengths, jnp.zeros_like(samples.lengths), samples.lengths)
    state = jnp.zeros_like(y), after
    return _Gains(after[0], state, after_split, lambda _: noise, lambda at: pick(bonus, at))


def _split_worst(samples: Samples, count: int, min_gap: int) -> Insertions:
    y, lengths = samples.y[:, 0], samples.lengths
    size, batch = y.shape
    table, signal = ranges.half_spreads(y), jnp.arange(batch, dtype=jnp.int32)
    next_change = running(jnp.minimum, jnp.where(_changes(samples), row_numbers(size), size)[::-1])
    noise = 4 * float(jnp.finfo(y.dtype).eps) * jnp.max(jnp.abs(y), axis=0)

    def spread(start: Place, stop: Place) -> Array:
        return table(start, stop, signal)

    def last_that(holds: Callable[[Place], Array], first: Place, last: Place) -> Place:
        """Bisection for a condition that holds up to some sample; `first - 1` if at none."""

        def halve(state: tuple[Place, Array]) -> tuple[Place, Array]:
            found, stride = state
            trial = found + stride
            return jnp.where((trial <= last) & holds(trial), trial, found), stride >> 1

        stride = jnp.int32(1) << (31 - lax.clz(jnp.maximum(jnp.max(last - first) + 1, 1)))
        return lax.while_loop(lambda state: state[1] > 0, halve, (first - 1, stride))[0]

    def insert(pieces: Any, step: Array) -> tuple[Any, tuple]:
        starts, stops, errors = pieces
        roomy = jnp.minimum(stops, lengths[None] - 1) - starts >= 2 * min_gap
        worst = jnp.max(jnp.where(roomy, errors, -1), axis=0)
        tied = roomy & (errors >= (worst - noise)[None])
        start = jnp.min(jnp.where(tied, starts, size), axis=0)
        chosen = tied & (starts == start[None])
        stop = jnp.max(jnp.where(chosen, stops, 0), axis=0)
        first, last = start + min_gap, jnp.minimum(stop, lengths - 1) - min_gap
        # The left part's error grows with the knot and the right part's shrinks: find the crossing.
        at = last_that(lambda at: spread(start, at) < spread(at, stop), first, last)
        least = noise + jnp.minimum(
            jnp.where(at >= first, spread(at, stop), jnp.inf),
            jnp.where(at < last, spread(start, at + 1), jnp.inf),
        )
        at = 1 + last_that(lambda at: spread(at, stop) > least, first, last)
        change = pick(next_change, size - 1 - at)
        at = jnp.where((change <= last) & (spread(start, change) <= least), change, at)
        at, stop = jnp.where(worst < 0, lengths, at), jnp.where(worst < 0, lengths, stop)
        errors = jnp.where(chosen, spread(start, at)[None], errors)
        pieces = (
            starts.at[step].set(at),
            jnp.where(chosen, at[None], stops).at[step].set(stop),
            errors.at[step].set(jnp.where(worst < 0, 0, spread(at, stop))),
        )
        return pieces, (at, jnp.max(pieces[2], axis=0))

    starts = jnp.zeros((count + 1, batch), jnp.int32)
    whole = spread(starts[0], lengths)
    pieces = (
        starts,
        starts.at[0].set(lengths),
        jnp.zeros_like(y, shape=starts.shape).at[0].set(whole),
    )
    index, errors = lax.scan(insert, pieces, jnp.arange(1, count + 1, dtype=jnp.int32))[1]
    return Insertions(index, jnp.concatenate([whole[None], errors]))
