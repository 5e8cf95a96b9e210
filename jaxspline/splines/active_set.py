"""The quadratic program min ½ cᵀG c - bᵀc under the rows of `constraints`, by an active set.

The active set changes in blocks. All violated rows join it until none is left. Then rows leave
whose multiplier has the wrong sign, one from each run of them. Should that not lower the objective,
the search goes on as the primal active-set method, one row at a time, which cannot cycle.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxspline.splines import banded, kkt
from jaxspline.splines.arrays import pad_rows, reciprocal, total
from jaxspline.splines.constraints import Columns, Rows
from jaxspline.splines.kkt import ByRow, Sides, System

# After so many exchanges that lower the objective no further, a wrong sign is only rounding.
_MOST_STALLS = 10
# The most steps of the search, for each coefficient.
_STEPS_EACH = 8
# After a longer step, the solve's own error could hide a violated row. The data lie within ±1.
_SHORT_STEP = 0.01


class Minimum(NamedTuple):
    """The solution.

    Attributes:
        excess: Σρ · violation². It is rounding unless the rows contradict each other.
    """

    coefficients: Float[Array, "basis 1 batch"]
    multipliers: ByRow
    system: System
    excess: Float[Array, " batch"]


def minimise(
    gram: Float[Array, "basis band batch"],
    side: Float[Array, "basis 1 batch"],
    rows: Rows,
    least_mass: Float[Array, "1 batch"],
    start: Float[Array, "basis 1 batch"],
    sides: Sides | None,
) -> Minimum:
    """The minimum, searched for from `start` and `sides`. Its derivative holds the active set."""
    fixed = lax.stop_gradient((gram, side, rows, least_mass, start))
    near, system = _search(*fixed, sides)
    near, force, misses = kkt.step_from(near, gram, side, rows, system)
    change, multipliers = kkt.solve(gram, rows, system, force, misses, passes=3)
    c = near + change
    excess = (
        jnp.sum(stiffness * band.violations(c) ** 2, axis=0)
        for band, stiffness in zip(rows.bands, system.stiffness, strict=True)
    )
    return Minimum(c, multipliers, system, total([jnp.zeros_like(c[0, 0]), *excess]))


class _Search(NamedTuple):
    """The state between two solves.

    Attributes:
        system: That of the last solve, and `sides` the active set for the next.
        feasible: A point that violates no row, and `least` the lowest objective at such a solve.
        stalls: The exchanges that have failed to lower it. After one, rows change singly.
    """

    steps: Int[Array, ""]
    coefficients: Float[Array, "basis 1 batch"]
    system: System
    sides: Sides
    feasible: Float[Array, "basis 1 batch"]
    least: Float[Array, " batch"]
    stalls: Int[Array, " batch"]
    settled: Bool[Array, " batch"]


def _search(
    gram: Float[Array, "basis band batch"],
    side: Float[Array, "basis 1 batch"],
    rows: Rows,
    least_mass: Float[Array, "1 batch"],
    start: Float[Array, "basis 1 batch"],
    guess: Sides | None,
) -> tuple[Float[Array, "basis 1 batch"], System]:
    """The minimum under the penalty, and the system of its active set."""
    factorise, bands = partial(kkt.factorise, gram, rows, least_mass), rows.bands
    if not bands:
        return start, factorise(())
    # The bands are laid end to end here.
    lower, upper, equal = (jnp.concatenate(each) for each in list(zip(*bands, strict=True))[1:])
    rounding = kkt.ROUNDING * float(jnp.finfo(gram.dtype).eps)

    def values(c: Columns) -> Array:
        return jnp.concatenate([band.times(c)[:, 0] for band in bands])

    def by_band(held: Array) -> Sides:
        """An equation is always active, and no row is at an infinite limit."""
        held = jnp.where(jnp.isfinite(jnp.where(held < 0, lower, upper)), held, 0)
        return tuple(jnp.split(jnp.where(equal, -1, held), len(bands)))

    def step(now: _Search) -> _Search:
        system, held = factorise(now.sides), jnp.concatenate(now.sides)
        c, force, misses = kkt.step_from(now.coefficients, gram, side, rows, system)
        change, multipliers = kkt.solve_once(gram, rows, system, force, misses)
        after, before = values(c := c + change), values(now.feasible)
        violated = (held == 0) & ((after > upper + rounding) | (after < lower - rounding))
        pulls = jnp.where(equal, 0, -held * jnp.concatenate(multipliers[: len(bands)])[:, 0])
        feasible = ~violated.any(axis=0)
        objective = jnp.sum(c * (banded.multiply(gram, c) - 2 * side), axis=(0, 1))
        stalls = now.stalls + (feasible & ~(objective < now.least)).astype(jnp.int32)
        singly = stalls[None] > 0

        limits = jnp.where(after > upper, upper, lower)
        shares = jnp.where(violated, (limits - before) * reciprocal(after - before), 1)
        first = jnp.min(shares, axis=0, keepdims=True)
        joining = violated & (~singly | (shares <= first))
        nearby = jnp.maximum(pad_rows(pulls, 1, -1), pad_rows(pulls, -1, 1))
        rivals = jnp.where(singly, jnp.max(pulls, axis=0, keepdims=True), nearby)
        leaving = (pulls > 0) & (pulls >= rivals) & feasible[None]
        wanted = jnp.where(joining, jnp.sign(after - limits), jnp.where(leaving, 0, held))

        short = ~(jnp.max(jnp.abs(change), axis=(0, 1)) > _SHORT_STEP)
        settled = now.settled | (
            feasible & short & (~leaving.any(axis=0) | (stalls > _MOST_STALLS))
        )
        return _Search(
            now.steps + 1,
            c,
            system,
            by_band(jnp.where(settled[None], held, wanted)),
            now.feasible + jnp.clip(first, 0, 1)[None] * (c - now.feasible),
            jnp.where(feasible & leaving.any(axis=0), jnp.minimum(objective, now.least), now.least),
            stalls,
            settled,
        )

    sides = by_band(jnp.zeros_like(lower) if guess is None else jnp.concatenate(guess))
    blank = jax.tree.map(
        lambda a: jnp.zeros_like(start, a.dtype, a.shape), jax.eval_shape(factorise, sides)
    )
    never, most = jnp.zeros_like(start[0, 0], bool), _STEPS_EACH * len(gram)
    least = jnp.full_like(start[0, 0], jnp.inf)
    first = _Search(jnp.int32(0), start, blank, sides, start, least, never.astype(jnp.int32), never)
    last = lax.while_loop(lambda now: (now.steps < most) & ~now.settled.all(), step, first)
    return last.coefficients, last.system
