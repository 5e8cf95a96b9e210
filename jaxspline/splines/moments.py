"""All that a least-squares fit needs of the samples: a few moments per knot interval."""

from fractions import Fraction
from functools import cache
from math import comb
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxspline.splines.arrays import materialise, pick, total
from jaxspline.splines.prefix import PrefixSums, power_terms, range_sums
from jaxspline.splines.samples import Samples, first_samples, interval_of_samples


class Moments(NamedTuple):
    """Σuᵏ for k ≤ 2ℓ and Σy·uᵏ for k ≤ ℓ, weighted, with u = (x - origin) / scale in [-1, 1].

    A sum of powers that vanishes by symmetry is None.
    """

    origin: Float[Array, "intervals batch"]
    scale: Float[Array, "intervals batch"]
    grid: tuple[Float[Array, "intervals batch"] | None, ...]
    signal: Float[Array, "powers intervals channels batch"]


Source = Samples | PrefixSums


def channels_of(source: Source) -> int:
    return source.y.shape[1] if isinstance(source, Samples) else source.channels


def moments(source: Source, knots: Float[Array, "knots batch"], degree: int) -> Moments:
    """The moments of each interval. No fit depends on the origin and scale chosen for u."""
    if isinstance(source, PrefixSums):
        return _from_prefix_sums(source, lax.stop_gradient(knots), degree)
    masses, even = source.masses[:, None], source.x is None and source.weights is None
    return weighted_moments(source, knots, degree, None if even else masses, masses * source.y)


def weighted_moments(
    samples: Samples,
    knots: Float[Array, "knots batch"],
    degree: int,
    masses: Float[Array, "samples 1 batch"] | None,
    weighted_y: Float[Array, "samples channels batch"],
) -> Moments:
    """`moments` with these masses, where None stands for 1 at evenly spaced samples."""
    knots = lax.stop_gradient(knots)
    first = first_samples(knots, samples.lengths, samples.x)
    if masses is None:
        count, origin, scale = _uniform_intervals(first, knots.dtype)
    else:
        origin, width = (knots[1:] + knots[:-1]) / 2, knots[1:] - knots[:-1]
        scale = jnp.where(width > 0, width / 2, 1)
    interval = interval_of_samples(samples, first)
    u = _local_coordinate(samples, interval, origin, scale)

    def sums(values: Float[Array, "samples channels batch"], powers: int) -> Array:
        """The powers lie side by side, so that each sample adds to one line of the cache."""
        terms = power_terms(values, u[:, None], powers - 1).reshape(-1, powers)
        places = np.arange(values[0].size, dtype=np.int32).reshape(1, *values.shape[1:])
        index = (interval[:, None] * places.size + places).reshape(-1)
        summed = jax.ops.segment_sum(terms, index, len(origin) * places.size)
        return jnp.moveaxis(summed.reshape(len(origin), *values.shape[1:], powers), -1, 0)

    grid = _uniform_grid(count, degree) if masses is None else sums(masses, 2 * degree + 1)[:, :, 0]
    return Moments(origin, scale, tuple(grid), sums(weighted_y, degree + 1))


def _local_coordinate(
    samples: Samples,
    interval: Int[Array, "samples batch"],
    origin: Float[Array, "intervals batch"],
    scale: Float[Array, "intervals batch"],
) -> Float[Array, "samples batch"]:
    u = (samples.abscissae - pick(origin, interval)) / pick(scale, interval)
    return jnp.where(samples.present, u, 0)


def _uniform_intervals(first: Int[Array, "knots batch"], dtype: np.dtype) -> tuple[Array, ...]:
    """Each interval's number of samples, their midpoint, and half that number."""
    edges = first.astype(dtype)
    count = edges[1:] - edges[:-1]
    return count, edges[:-1] + jnp.maximum(count - 1, 0) / 2, jnp.maximum(count, 1) / 2


@cache
def _bernoulli_at_half(order: int) -> Fraction:
    if order == 0:
        return Fraction(1)
    lower = sum(comb(order + 1, k) * _bernoulli_at_half(k) for k in range(order))
    return Fraction(1, 2**order) - Fraction(lower) / (order + 1)


def _uniform_grid(count: Float[Array, "intervals batch"], degree: int) -> tuple[Array | None, ...]:
    """Σuᵏ over centred, evenly spaced samples, from Faulhaber's formula."""
    spacing_squared = (2 / jnp.maximum(count, 1)) ** 2
    grid: list[Array | None] = [count]
    for power in range(2, 2 * degree + 1, 2):
        series = jnp.zeros_like(count)
        for k in range(power, -1, -2):
            term = comb(power + 1, k) * _bernoulli_at_half(k) / (power + 1)
            series = series * spacing_squared + float(term)
        grid += [None, jnp.where(count > 1, count * series, 0)]
    return tuple(grid)


def _from_prefix_sums(sums: PrefixSums, knots: Float[Array, "knots batch"], degree: int) -> Moments:
    first = first_samples(knots, sums.lengths)
    count, origin, scale = _uniform_intervals(first, knots.dtype)
    summed = range_sums(sums, first, origin, degree)
    inverse = 1 / scale[:, None]
    signal = [moment * inverse**power for power, moment in enumerate(summed)]
    # An interval of n ≤ ℓ samples has only n independent moments. Rounding error in the others
    # matches no signal, and a nearly empty B-spline would amplify it, so they are derived anew.
    for samples in range(1, degree + 1):
        powers = np.vander((2 * np.arange(samples) + 1) / samples - 1, degree + 1, increasing=True)
        mixing = np.linalg.solve(powers[:, :samples], powers).round(15).tolist()
        for power in range(samples, degree + 1):
            derived = total(row[power] * signal[k] for k, row in enumerate(mixing))
            signal[power] = jnp.where(count[:, None] == samples, derived, signal[power])
    return Moments(origin, scale, _uniform_grid(count, degree), materialise(jnp.stack(signal)))
