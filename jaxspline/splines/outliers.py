"""Hampel's filter about a local line, which gives a robust fit a start that chases no outlier.

In a window around each sample, the line has the median of some chords' slopes, and passes through
the median of what that slope leaves. A sample is an outlier if it is further from this line than a
few times the window's median absolute deviation. It is then replaced by the line's value.

Outliers that crowd a window hide each other, so the lines are drawn again through the samples as
they were last cleaned.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxspline.splines.arrays import pick, reciprocal, row_numbers, sort_rows

# A window outvotes five outliers. A chord spans this many samples, so noise tilts it little.
_WINDOW, _CHORD = 11, 2
# Where a fifth of the samples are outliers, one pass leaves some in most signals, and four in few.
_PASSES = 4
# Hampel's usual threshold, in standard deviations.
_THRESHOLD = 3
# The median magnitude of normal noise, in standard deviations.
NORMAL_MEDIAN = 0.6745


def median(values: Float[Array, "rows *rest"], counted: Bool[Array, "rows ..."]) -> Array:
    """Of the counted values in each column; 0 where there is none."""
    counted = jnp.broadcast_to(counted, values.shape).reshape(len(values), -1)
    ordered = sort_rows(jnp.where(counted, values.reshape(counted.shape), jnp.inf))
    count = jnp.sum(counted, axis=0, dtype=jnp.int32)
    middle = pick(ordered, jnp.stack([jnp.maximum(count - 1, 0) // 2, count // 2]))
    return jnp.sum(jnp.where(count[None] > 0, middle, 0) / 2, axis=0).reshape(values.shape[1:])


def cleaned(
    x: Float[Array, "samples batch"],
    y: Float[Array, "samples channels batch"],
    counted: Bool[Array, "samples batch"],
    lengths: Int[Array, " batch"],
) -> Float[Array, "samples channels batch"]:
    """y without its outliers, for an x that never falls. What is not finite stays so."""
    first = jnp.minimum(row_numbers(len(y)) - _WINDOW // 2, lengths[None] - _WINDOW)
    index = jnp.maximum(first, 0)[None] + row_numbers(_WINDOW)[:, None]
    known = (pick(counted, index) & (index < lengths[None, None]))[:, :, None]
    finite = counted[:, None] & jnp.isfinite(y)
    safe = jnp.where(finite, y, 0)
    offsets = jnp.where(known, (pick(x, index) - x[None])[:, :, None], 0)
    runs = offsets[_CHORD:] - offsets[:-_CHORD]
    chords = known[_CHORD:] & known[:-_CHORD] & (runs > 0)

    def one_pass(_: Array, last: Array) -> Array:
        values = pick(last, index)
        slope = median((values[_CHORD:] - values[:-_CHORD]) * reciprocal(runs), chords)
        line = median(levels := values - slope[None] * offsets, known)
        # So few deviations are often small by chance, so the signal's typical one is a floor.
        spread = median(jnp.abs(levels - line[None]), known)
        spread = jnp.maximum(spread, median(spread, counted[:, None])[None])
        return jnp.where(jnp.abs(safe - line) > _THRESHOLD / NORMAL_MEDIAN * spread, line, safe)

    return jnp.where(finite, lax.fori_loop(0, _PASSES, one_pass, safe), y)
