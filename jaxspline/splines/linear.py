"""Linear least squares on given knots: interval moments, then one banded solve."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxspline.splines import banded
from jaxspline.splines.arrays import materialise, pad_rows, pick, row_numbers, total
from jaxspline.splines.basis import basis_windows, coefficients_in_use, pieces
from jaxspline.splines.moments import Moments, Source, moments
from jaxspline.splines.prefix import PrefixSums
from jaxspline.splines.samples import Samples, first_samples, interval_of_samples


class Projection(NamedTuple):
    """The best spline on given knots, and the terms that its derivatives reuse.

    Attributes:
        basis: The B-splines on each interval, as polynomials.
        gram: The band of their Gram matrix G.
        factor: DLᵀ of G.
    """

    knots: Float[Array, "knots batch"]
    coefficients: Float[Array, "basis channels batch"]
    rss: Float[Array, " batch"]
    moments: Moments
    basis: Float[Array, "order powers intervals batch"]
    gram: Float[Array, "basis order batch"]
    factor: Float[Array, "basis order batch"]

    @property
    def degree(self) -> int:
        return len(self.basis) - 1


def project(source: Source, knots: Float[Array, "knots batch"], degree: int) -> Projection:
    """Minimise the squared residual over the coefficients."""
    sums = moments(source, knots, degree)
    basis, gram, sides = normal_equations(sums, knots, degree)
    gram = regularised(gram, least_mass(source, sums))
    if isinstance(source, Samples):
        for rows, value in held_coefficients(source, knots, degree):
            # An observation of this coefficient alone, so heavy that the samples' pull on it is
            # lost in rounding. Elimination takes such a diagonal entry without any loss.
            weight = (
                jnp.where(rows, source.lengths[None].astype(gram.dtype), 0)
                / float(jnp.finfo(gram.dtype).eps) ** 2
            )
            gram = gram.at[:, 0].add(weight)
            sides += weight[:, None] * value[None]
    coefficients, factor = banded.solve(gram, sides)
    if isinstance(source, PrefixSums):
        rss = source.energy - jnp.sum(sides * coefficients, axis=(0, 1))
    else:
        fitted = values_at(source, knots, sums.origin, sums.scale, combine(basis, coefficients))
        rss = jnp.sum(squared_residuals(source, fitted), axis=0)
    return Projection(knots, coefficients, rss, sums, basis, gram, factor)


def normal_equations(
    sums: Moments, knots: Float[Array, "knots batch"], degree: int
) -> tuple[Array, Float[Array, "basis order batch"], Float[Array, "basis channels batch"]]:
    """The B-splines Φ as `Projection` holds them, the band of ΦᵀΦ, and Φᵀy."""
    basis = materialise(pieces(knots, sums.origin, sums.scale, basis_windows(degree)))
    local = inner_products(basis, materialise(own_moments(basis, sums)))
    gram = jnp.stack(
        [
            overlap_add([local[a, a + k] for a in range(degree + 1 - k)], k)
            for k in range(degree + 1)
        ],
        axis=1,
    )
    return basis, gram, overlap_add(list(against(basis, sums.signal)))


def held_coefficients(
    samples: Samples, knots: Float[Array, "knots batch"], degree: int
) -> list[tuple[Bool[Array, "basis batch"], Float[Array, "channels batch"]]]:
    """For each end that has a given value: the coefficient that equals it, and the value."""
    rows = row_numbers(len(knots) + degree - 1)
    pairs = zip(coefficients_in_use(knots, degree), samples.ends, strict=True)
    return [(rows == row[None], value) for row, value in pairs if value is not None]


def own_moments(
    polynomials: Float[Array, "functions powers intervals batch"], sums: Moments
) -> Float[Array, "functions powers intervals batch"]:
    """Σp·uᵏ over each interval's samples, for each polynomial p."""
    powers = range(polynomials.shape[1])
    rows = [
        total(polynomials[:, j] * g[None] for j in powers if (g := sums.grid[j + k]) is not None)
        for k in powers
    ]
    return jnp.stack(rows, axis=1)


def inner_products(
    polynomials: Float[Array, "first powers intervals batch"],
    others: Float[Array, "second powers intervals batch"],
) -> Float[Array, "first second intervals batch"]:
    """Inner products on each interval, of polynomials with functions given by their moments."""
    return total(polynomials[:, None, k] * others[None, :, k] for k in range(others.shape[1]))


def against(
    polynomials: Float[Array, "functions powers intervals batch"],
    signal: Float[Array, "powers intervals channels batch"],
) -> Float[Array, "functions intervals channels batch"]:
    """Inner products on each interval, of polynomials with each channel given by its moments."""
    products = (polynomials[:, k, :, None] * moment[None] for k, moment in enumerate(signal))
    return materialise(total(products))


def overlap_add(terms: list[Array], spare: int = 0) -> Array:
    """Sum terms per interval into terms per B-spline: term a belongs a rows further down."""
    return total(pad_rows(term, a, len(terms) - 1 - a + spare) for a, term in enumerate(terms))


def combine(
    basis: Float[Array, "order powers intervals batch"],
    coefficients: Float[Array, "basis channels batch"],
) -> Float[Array, "powers intervals channels batch"]:
    """The spline's polynomial on each interval."""
    intervals = basis.shape[2]
    return total(p[:, :, None] * coefficients[None, a : a + intervals] for a, p in enumerate(basis))


def residual_moments(
    sums: Moments,
    basis: Float[Array, "order powers intervals batch"],
    coefficients: Float[Array, "basis channels batch"],
) -> Float[Array, "powers intervals channels batch"]:
    """Σr·uᵏ over each interval's samples, for the residual r."""
    spline, grid = combine(basis, coefficients), sums.grid
    fitted = [
        total(p * g[:, None] for p, g in zip(spline, grid[k:], strict=False) if g is not None)
        for k in range(len(spline))
    ]
    return sums.signal - jnp.stack(fitted)


def coefficient_change(
    fit: Projection, move: Float[Array, "knots batch"]
) -> Float[Array, "basis channels batch"]:
    """The coefficients' derivative along a move of the knots: G⁻¹ d(Φᵀr), with r at fixed c."""

    def correlations(knots: Array) -> Array:
        sums = fit.moments
        basis = materialise(pieces(knots, sums.origin, sums.scale, basis_windows(fit.degree)))
        return overlap_add(list(against(basis, residual_moments(sums, basis, fit.coefficients))))

    return banded.solve_again(fit.gram, fit.factor, jax.jvp(correlations, (fit.knots,), (move,))[1])


def polynomials_of(
    knots: Float[Array, "knots batch"], coefficients: Float[Array, "basis channels batch"]
) -> Float[Array, "powers intervals channels batch"]:
    """The spline on each interval, in powers of the share of the interval that lies before x."""
    windows = basis_windows(len(coefficients) - len(knots) + 1)
    return combine(pieces(knots, *_unit_intervals(knots), windows), coefficients)


def _unit_intervals(knots: Float[Array, "knots batch"]) -> tuple[Array, Array]:
    knots = lax.stop_gradient(knots)
    return knots[:-1], jnp.where(knots[1:] > knots[:-1], knots[1:] - knots[:-1], 1)


def values_of(
    samples: Samples,
    knots: Float[Array, "knots batch"],
    polynomials: Float[Array, "powers intervals channels batch"],
) -> Float[Array, "samples channels batch"]:
    """`polynomials_of` a spline, at every sample."""
    return values_at(samples, knots, *_unit_intervals(knots), polynomials)


def fitted_values(
    samples: Samples,
    knots: Float[Array, "knots batch"],
    coefficients: Float[Array, "basis channels batch"],
) -> Float[Array, "samples channels batch"]:
    """The spline at every sample."""
    return values_of(samples, knots, polynomials_of(knots, coefficients))


def squared_residuals(
    samples: Samples, fitted: Float[Array, "samples channels batch"]
) -> Float[Array, "channels batch"]:
    residuals = jnp.where(samples.present[:, None], samples.y - fitted, 0)
    return jnp.sum(samples.masses[:, None] * residuals**2, axis=0)


def values_at(
    samples: Samples, knots: Array, origin: Array, scale: Array, polynomials: Array
) -> Float[Array, "samples channels batch"]:
    """Polynomials in (x - origin) / scale, at every sample.

    Each sample reads its interval's entries. On a CPU a loop keeps XLA from fusing those.
    """
    interval = interval_of_samples(samples, first_samples(knots, samples.lengths, samples.x))
    x = jnp.where(samples.present, samples.abscissae, samples.end[None])
    inverse = 1 / scale

    def evaluated(part: tuple[Array, Array]) -> Array:
        x, interval = part
        u = ((x - pick(origin, interval)) * pick(inverse, interval))[:, None]
        values = pick(polynomials[-1], interval)
        for coefficient in reversed(list(polynomials[:-1])):
            values = values * u + pick(coefficient, interval)
        return values

    def in_halves(whole: tuple[Array, Array]) -> Array:
        halves = tuple(pad_rows(a, 0, len(a) % 2).reshape(2, -1, a.shape[1]) for a in whole)
        return lax.map(evaluated, halves).reshape(-1, *polynomials.shape[2:])[: len(x)]

    return lax.platform_dependent((x, interval), cpu=in_halves, default=evaluated)


def least_mass(source: Source, sums: Moments) -> Float[Array, "1 batch"]:
    """The squared weight of an average sample, or of the lightest interval if that is less."""
    if isinstance(source, PrefixSums) or source.weights is None or sums.grid[0] is None:
        return jnp.ones_like(sums.origin[:1])
    masses = lax.stop_gradient(sums.grid[0])
    least = jnp.min(jnp.where(masses > 0, masses, 1), axis=0, keepdims=True)
    return jnp.clip(least, float(jnp.finfo(masses.dtype).eps) ** 4, 1)


def regularised(
    gram: Float[Array, "basis order batch"], least: Float[Array, "1 batch"]
) -> Float[Array, "basis order batch"]:
    """Add a penalty on differences of coefficients, a few times the size of G's rounding error.

    A B-spline that covers no sample then takes after its neighbours, where plain least squares
    is singular. Pieces of degree 0 have no band to carry the penalty; an empty one is 0.
    """
    tiny = 4 * float(jnp.finfo(gram.dtype).eps)
    if gram.shape[1] == 1:
        return jnp.where(gram > 0, gram, 1)
    links = tiny * (least + gram[1:, 0] + gram[:-1, 0])
    after, before = pad_rows(links, 0, 1), pad_rows(links, 1, 0)
    penalty = jnp.stack([before + after, -after], axis=1)
    return gram + jnp.pad(penalty, [(0, 0), (0, gram.shape[1] - 2), (0, 0)])
