"""Knots that the user holds in place. They lie among the others, and are told by their value."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxspline.splines.arrays import first_true, pick, prefix_sums, row_numbers, sort_rows

Fixed = Float[Array, "fixed batch"] | None
Knots = Float[Array, "knots batch"]


def held(fixed: Fixed, knots: Knots) -> Bool[Array, "interior batch"] | None:
    """Which interior knots are fixed. The `fixed` ones must be in order.

    Two programs may round a fixed knot differently, so values match within half the least gap.
    """
    if fixed is None:
        return None
    interior, rank = knots[1:-1], row_numbers(len(fixed))
    rounding = 2 * float(jnp.finfo(knots.dtype).eps) * knots[-1:]
    before = jnp.sum(interior[None] < (fixed - rounding)[:, None], axis=1, dtype=jnp.int32)
    # Fixed knots that coincide take successive places.
    places = rank + jnp.max(
        jnp.where(rank[None] <= rank[:, None], (before - rank)[None], -len(rank)), 1
    )
    return jnp.any(row_numbers(len(interior))[None] == places[:, None], 0) & (interior < knots[-1:])


def movable(fixed: Fixed, knots: Knots) -> Bool[Array, "interior batch"]:
    """Which interior knots are neither fixed nor parked."""
    used, mask = knots[1:-1] < knots[-1:], held(fixed, knots)
    return used if mask is None else used & ~mask


def anchored(fixed: Fixed, knots: Knots) -> Knots:
    """The same knots, of which the fixed ones have the derivative of `fixed`."""
    return with_values(held(fixed, knots), knots, fixed)


def with_values(mask: Bool[Array, "interior batch"] | None, knots: Knots, values: Fixed) -> Knots:
    """The knots with these values in the places that `held` gave."""
    if mask is None or values is None:
        return knots
    rank = prefix_sums(mask.astype(jnp.int32))[:-1]
    interior = jnp.where(mask, pick(values, rank), knots[1:-1])
    return jnp.concatenate([knots[:1], interior, knots[-1:]])


def inserted(fixed: Fixed, knots: Knots) -> Knots:
    """The knots after each fixed one has replaced the nearest. A parked one is the last choice."""
    if fixed is None:
        return knots
    end, rows = knots[-1:], row_numbers(len(knots) - 2)

    def replace(carry: tuple[Array, Array], place: Array) -> tuple[tuple[Array, Array], None]:
        interior, taken = carry
        distances = jnp.where(interior < end, jnp.abs(interior - place[None]), 2 * end)
        distances = jnp.where(taken, jnp.inf, distances)
        nearest = rows == first_true(distances <= jnp.min(distances, axis=0)[None])[None]
        return (jnp.where(nearest, place[None], interior), taken | nearest), None

    interior = lax.scan(replace, (knots[1:-1], jnp.zeros_like(knots[1:-1], bool)), fixed)[0][0]
    return jnp.concatenate([knots[:1], sort_rows(interior), end])
