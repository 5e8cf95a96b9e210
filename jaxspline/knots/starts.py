"""Starting knots in the units of the samples' x, and how many to begin with before removal.

`rows` is the static size of a knot array, and `n_knots` how many of them each signal uses.
"""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxspline.knots.foba import Insertions, foba
from jaxspline.knots.ties import untied
from jaxspline.splines.arrays import pick, reciprocal, row_numbers, running, sort_rows
from jaxspline.splines.samples import Samples, first_samples

Count = Int[Array, " batch"]


def predicted(
    samples: Samples, rows: int, n_knots: Count, norm: float
) -> Float[Array, "knots batch"]:
    """FOBA's knots."""
    return samples.with_ends(samples.positions(sort_rows(_first(samples, rows, n_knots, norm))))


def to_prune(
    samples: Samples, rows: int, n_knots: Count, degree: int, norm: float
) -> Float[Array, "knots batch"]:
    """FOBA's knots with a surplus."""
    return prunable(samples, _first(samples, surplus(rows), surplus(n_knots), norm), degree)


def _first(samples: Samples, rows: int, n_knots: Count, norm: float) -> Int[Array, "_ batch"]:
    """The samples that get FOBA's first knots; the length in the rows to spare."""
    index = insertions(samples, rows, norm).index
    return jnp.where(row_numbers(rows - 2) < n_knots[None] - 2, index, samples.lengths[None])


def prunable(
    samples: Samples, index: Int[Array, "interior batch"], degree: int
) -> Float[Array, "knots batch"]:
    """Knots on these samples, less those next to the ends.

    What remains is part of an interpolating spline's knots, so the fit is well conditioned even
    where every sample is a knot, and has no more coefficients than the signal has samples.
    """
    lengths = samples.lengths[None]
    clear = (index >= (degree + 1) // 2) & (index < lengths - 1 - degree // 2)
    return samples.with_ends(samples.positions(sort_rows(jnp.where(clear, index, lengths))))


def insertions(samples: Samples, n_knots: int, norm: float) -> Insertions:
    """FOBA, for weighted samples too."""
    samples = lax.stop_gradient(samples)
    if samples.weights is not None and norm != 2:
        samples = holding_values_over_gaps(samples)
    return foba(samples, n_knots - 2, norm)


def surplus(n_knots: Any) -> Any:
    """The knots that FOBA places for pruning to choose from.

    At two and a half times the count, pruning is about as good as removal from every sample.
    """
    larger: Any = max if isinstance(n_knots, int) else jnp.maximum
    return larger(-(-64 * n_knots // 25), n_knots + 16)


def interpolating(samples: Samples, degree: int) -> Float[Array, "knots batch"]:
    """The not-a-knot knots of the spline through every sample, where knot reduction begins."""
    rows = row_numbers(len(samples.y) - degree - 1)
    left, right = (
        samples.positions(jnp.broadcast_to(rows + shift, (len(rows), len(samples.lengths))))
        for shift in ((degree + 1) // 2, degree // 2 + 1)
    )
    used = rows < samples.lengths[None] - degree - 1
    return samples.with_ends(jnp.where(used, (left + right) / 2, samples.end[None]))


def uniform(
    samples: Samples, rows: int, n_knots: Count | None = None
) -> Float[Array, "knots batch"]:
    """Evenly spaced knots."""
    place, end = row_numbers(rows - 1)[1:], samples.end[None]
    intervals = jnp.full((1, 1), rows - 1, jnp.int32) if n_knots is None else n_knots[None] - 1
    spread = place.astype(end.dtype) * end / jnp.maximum(intervals, 1).astype(end.dtype)
    return samples.with_ends(jnp.where(place < intervals, spread, end))


def assorted(samples: Samples, n_knots: int, degree: int) -> Float[Array, "8 surplus batch"]:
    """Uniform knots and FOBA's in each norm, as they are and with a surplus to be pruned."""
    rows = surplus(n_knots)
    knots = [uniform(samples, n_knots), uniform(samples, (n_knots + rows) // 2)]
    for norm in 2, 1, jnp.inf:
        index = insertions(untied(samples), rows, norm).index
        knots.append(samples.with_ends(samples.positions(sort_rows(index[: n_knots - 2]))))
        knots.append(prunable(samples, index, degree))
    return jnp.stack([jnp.pad(k, [(0, rows - len(k)), (0, 0)], mode="edge") for k in knots])


def on_samples(samples: Samples, knots: Float[Array, "knots batch"]) -> Float[Array, "knots batch"]:
    """The same knots, with the derivative of points that keep their places between the samples."""
    knots, fixed = lax.stop_gradient((knots, samples))
    after = jnp.clip(first_samples(knots, fixed.lengths, fixed.x), 1, fixed.lengths[None] - 1)
    left, right = fixed.positions(after - 1), fixed.positions(after)
    share = (knots - left) * reciprocal(right - left)
    moves = samples.positions(after - 1) - left, samples.positions(after) - right
    return knots + (1 - share) * moves[0] + share * moves[1]


def given(
    samples: Samples, interior: Float[Array, "interior batch"], n_knots: Count | None = None
) -> Float[Array, "knots batch"]:
    """These knots, in order and between the ends."""
    end = samples.end[None]
    if n_knots is not None:
        interior = jnp.where(row_numbers(len(interior)) < n_knots[None] - 2, interior, end)
    return samples.with_ends(jnp.sort(jnp.clip(interior, 0, end), axis=0))


def holding_values_over_gaps(samples: Samples) -> Samples:
    """ℓ1 and ℓ∞ know no weights, so a sample of weight zero repeats the last one that counts."""
    counts = samples.masses > 0
    latest = running(jnp.maximum, jnp.where(counts, row_numbers(len(counts)), 0))
    held = pick(samples.y, jnp.maximum(latest, jnp.argmax(counts, axis=0).astype(jnp.int32)[None]))
    return samples._replace(y=jnp.where(samples.present[:, None], held, 0))
