"""Exact greedy knot removal: always the knot whose loss raises the squared residual least.

Removing knot j forces the jump aⱼᵀc of the highest derivative to zero, at the cost
(aⱼᵀc)² / (aⱼᵀG⁻¹aⱼ). The other jumps and their covariance then take a rank-one downdate. Only
the covariance's diagonal and the removed knots' columns are ever formed.

Variances can fall by many orders of magnitude, and downdates lose those digits. So removal runs
in rounds that each begin with a fresh fit, and a signal sits out the rest of a round as soon as
the cheapest knot's variance is no longer trustworthy.

Under constraints, the jumps are those of the constrained fit. The costs then measure how far the
spline moves from that, and only estimate how the squared residual grows. Fixed knots stay.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxspline.knots import fixed
from jaxspline.splines import banded, projection
from jaxspline.splines.arrays import (
    first_true,
    get_rows,
    materialise,
    pick,
    row_numbers,
    set_rows,
    sort_rows,
    total,
)
from jaxspline.splines.basis import apply_sensitivities, sensitivities
from jaxspline.splines.linear import project
from jaxspline.splines.moments import Source

_REMOVALS_PER_ROUND = 40
# Downdates are applied this many at a time.
_GROUP = 4
# Where constraints hold a spline flat or straight, its jumps are rounding. This share of the free
# fit's jumps then decides which knots go.
_FREE_SHARE = 0.01
_ONE_ENTRY_OF_EACH = lax.GatherDimensionNumbers((0,), (1,), (0, 1), (2,), (0,))
Count = Int[Array, " batch"] | Int[Array, ""] | int


class Removal(NamedTuple):
    """What is left, and the record of what went.

    Attributes:
        knots: The remaining knots, with the spare places parked on the right end.
        removed: Row m is the knot whose removal left m interior knots, else the right end.
        rss: Row m is the squared residual after that removal, else infinite.
    """

    knots: Float[Array, "knots batch"]
    removed: Float[Array, "interior batch"]
    rss: Float[Array, "interior batch"]


def interior_count(knots: Float[Array, "knots batch"]) -> Int[Array, " batch"]:
    """The interior knots in use, which are those not parked on the right end."""
    return jnp.sum(knots[1:-1] < knots[-1:], axis=0, dtype=jnp.int32)


def remove_knots(
    source: Source, knots: Float[Array, "knots batch"], degree: int, keep: Count
) -> Removal:
    """Remove knots until `keep` interior ones are left. The knots in use must be distinct."""
    interior = knots[1:-1]
    state = Removal(
        knots, jnp.broadcast_to(knots[-1:], interior.shape), jnp.full_like(interior, jnp.inf)
    )
    removals = min(len(interior) - (keep if isinstance(keep, int) else 0), _REMOVALS_PER_ROUND)
    if removals <= 0:
        return state
    least = jnp.maximum(keep, 0 if source.fixed_knots is None else len(source.fixed_knots))
    return lax.while_loop(
        lambda state: jnp.any(interior_count(state.knots) > least),
        lambda state: _round(source, state, degree, least, removals),
        state,
    )


def _variances(rows: Float[Array, "width interior batch"], factor: Array) -> Array:
    width, interior, _ = rows.shape
    inverse = banded.inverse_band(factor, width - 1)
    return total(
        (1 if a == b else 2) * rows[a] * rows[b] * inverse[a : a + interior, b - a]
        for a in range(width)
        for b in range(a, width)
    )


class _Round(NamedTuple):
    """The state between two removals.

    Attributes:
        barred: Added to each knot's cost: infinite if it is parked, fixed or removed, else 0.
        columns: Row s is the covariance's column for the knot that step s removed, over its root.
        log: Row s holds that knot, and the squared residual without it.
    """

    step: Int[Array, ""]
    going: Bool[Array, ""]
    count: Int[Array, " batch"]  # type: ignore[assignment]
    rss: Float[Array, " batch"]
    barred: Float[Array, "interior batch"]
    jumps: Float[Array, "interior channels batch"]
    variances: Float[Array, "interior batch"]
    columns: Float[Array, "steps interior batch"]
    log: Float[Array, "steps 2 batch"]


def _round(source: Source, state: Removal, degree: int, keep: Count, removals: int) -> Removal:
    knots = state.knots
    fit = project(source, knots, degree)
    coefficients, rss = fit.coefficients, fit.rss
    if projection.is_general(source):
        _, constrained, rss, *_ = projection.project(source, knots, degree)
        coefficients = constrained + _FREE_SHARE * (coefficients - constrained)
    rows, held = sensitivities(knots, degree), fixed.held(source.fixed_knots, knots)
    fresh = _variances(rows, fit.factor)
    limits, (interior, batch) = jnp.finfo(knots.dtype), fresh.shape
    eps, signals = float(limits.eps), jnp.arange(batch, dtype=jnp.int32)
    lower = banded.lower_factor(fit.factor)

    def remove(now: _Round) -> _Round:
        # A variance that has drowned in rounding is overstated, which can only bring on a refit.
        costs = jnp.sum(now.jumps**2, axis=1) / jnp.maximum(now.variances, 16 * eps * fresh)
        costs = jnp.where(costs >= 0, jnp.minimum(costs, float(limits.max)), 0) + now.barred
        cost = jnp.min(costs, axis=0)
        at = first_true(costs <= cost[None])
        variance = pick(now.variances, at)
        trusted = (variance > eps**0.75 * pick(fresh, at)) | (now.step == 0)
        go = (now.count > keep) & trusted

        side = _scattered(pick(rows.swapaxes(0, 1), at), at, len(fit.factor))
        solved = banded.solve_factored(fit.factor, side[:, None], lower)
        column = _less_earlier(apply_sensitivities(rows, solved)[:, 0], now.columns, at, now.step)
        inverse_root = materialise(jnp.where(go & (variance > 0), lax.rsqrt(variance), 0))
        column = column * inverse_root[None]

        count, rss = now.count - go.astype(jnp.int32), jnp.where(go, now.rss + cost, now.rss)
        return _Round(
            now.step + 1,
            jnp.any(go & (count > keep)),
            count,
            rss,
            now.barred.at[jnp.where(go, at, interior), signals].set(
                jnp.inf, mode="drop", wrap_negative_indices=False
            ),
            now.jumps - column[:, None] * (pick(now.jumps, at) * inverse_root[None])[None],
            now.variances - column**2,
            set_rows(now.columns, now.step, column[None]),
            set_rows(now.log, now.step, jnp.stack([pick(knots, at + 1), rss])[None]),
        )

    first = _Round(
        jnp.int32(0),
        jnp.bool_(True),
        interior_count(knots),
        rss,
        jnp.where(fixed.movable(source.fixed_knots, knots), jnp.zeros_like(fresh), jnp.inf),
        apply_sensitivities(rows, coefficients),
        fresh,
        jnp.zeros_like(fresh, shape=(removals + -removals % _GROUP, interior, batch)),
        jnp.zeros_like(fresh, shape=(removals, 2, batch)),
    )
    last = lax.while_loop(lambda now: (now.step < removals) & now.going, remove, first)
    # A signal removes one knot in each step until it stops, so its count says which step it was.
    step = first.count[None] - 1 - row_numbers(interior)
    logged = (step >= 0) & (row_numbers(interior) >= last.count[None])
    log = pick(last.log, jnp.maximum(step, 0))
    staying = last.barred == 0 if held is None else (last.barred == 0) | held
    kept = sort_rows(jnp.where(staying, knots[1:-1], knots[-1:]))
    return Removal(
        jnp.concatenate([knots[:1], kept, knots[-1:]]),
        jnp.where(logged, log[:, 0], state.removed),
        jnp.where(logged, log[:, 1], state.rss),
    )


def _scattered(
    values: Float[Array, "width batch"], first: Int[Array, " batch"], rows: int
) -> Float[Array, "rows batch"]:
    """Columns of zeros, with each signal's values from its row `first` on."""
    corners = jnp.stack([first, jnp.arange(len(first), dtype=jnp.int32)], axis=1)
    numbers = lax.ScatterDimensionNumbers((0,), (1,), (0, 1))
    zeros = jnp.zeros_like(values, shape=(rows, len(first)))
    return lax.scatter(zeros, corners, values, numbers, unique_indices=True, mode="clip")


def _less_earlier(
    column: Float[Array, "interior batch"],
    columns: Float[Array, "steps interior batch"],
    at: Int[Array, " batch"],
    done: Int[Array, ""],
) -> Float[Array, "interior batch"]:
    """Apply the round's earlier downdates to one column of the covariance."""

    def subtract(group: Array, column: Array) -> Array:
        first = group * _GROUP
        corners = jnp.stack([jnp.full_like(at, first), at], axis=1)
        scales = materialise(
            lax.gather(columns, corners, _ONE_ENTRY_OF_EACH, (_GROUP, 1, 1), mode="clip")
        )
        vectors = get_rows(columns, first, _GROUP)
        return column - total(v * s[None] for v, s in zip(vectors, scales, strict=True))

    def at_once(column: Array) -> Array:
        """The rows of later steps are still zero. A GPU need not wait to learn their number."""
        return column - jnp.sum(columns * pick(columns.swapaxes(0, 1), at)[:, None], axis=0)

    in_groups = partial(lax.fori_loop, jnp.int32(0), -(-done // _GROUP), subtract)
    return lax.platform_dependent(column, cpu=in_groups, default=at_once)
