"""The KKT system of a least-squares fit whose active rows A c = d are known, for one channel:

    G c + Aᵀμ = b,    A c = d.

A stiff penalty ρ on the rows of values and slopes turns it into one banded system, G + AᵀρA. The
rows of curvature are eliminated as `polygon` says, and the few dense rows of a seam by their Schur
complement. That is right to half the digits, and iterative refinement, which here is the method of
multipliers, gives the rest. Rows may depend on each other.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxspline.splines import banded
from jaxspline.splines.arrays import pad_rows, reciprocal, total
from jaxspline.splines.constraints import Band, Columns, Rows
from jaxspline.splines.polygon import Polygon, Rises, polygon_of

# For each band of rows: -1 where it is held at its lower limit, 1 at its upper limit, else 0.
Sides = tuple[Float[Array, "basis batch"], ...]
# An array for each block of rows.
ByRow = tuple[Columns, ...]

# In machine epsilons, the rounding of a row's value, and that of a factor's diagonal.
ROUNDING = 4


class System(NamedTuple):
    """The KKT system of an active set, factorised.

    Attributes:
        stiffness: ρ of each band, whether a row is active or not.
        factor: DLᵀ of K = G + AᵀρA, on the `polygon` if there is one.
        seam_responses: K⁻¹Eᵀ for the seam E, and `seam_inverse` the inverse of E K⁻¹Eᵀ.
    """

    sides: Sides
    stiffness: tuple[Float[Array, "basis batch"], ...]
    factor: Float[Array, "basis band batch"]
    polygon: Polygon | None = None
    seam_responses: Float[Array, "basis derivatives batch"] | None = None
    seam_inverse: Float[Array, "derivatives derivatives batch"] | None = None


def residuals(rows: Rows, sides: Sides, c: Columns) -> ByRow:
    """A c - d in the active rows, and 0 in the others."""
    limits = [
        jnp.where(side < 0, band.lower, jnp.where(side > 0, band.upper, 0))[:, None]
        for band, side in zip(rows.bands, sides, strict=True)
    ]
    values = _times(rows, sides, c)
    return *(value - d for value, d in zip(values, limits, strict=False)), *values[len(limits) :]


def forces(rows: Rows, multipliers: ByRow) -> Columns | float:
    """Aᵀμ, for the first blocks or all. The multipliers of the inactive rows must be 0."""
    terms = (block.transposed_times(m) for block, m in zip(rows.blocks, multipliers, strict=False))
    return sum(terms, 0.0)


def solve(
    gram: Float[Array, "basis band batch"],
    rows: Rows,
    system: System,
    force: Columns,
    misses: ByRow,
    passes: int = 2,
) -> tuple[Columns, ByRow]:
    """c and μ with G c + Aᵀμ = `force` and A c = `misses`, refined in so many passes."""
    # One array holds c and μ, as JAX cannot differentiate a solve of several if one is constant.
    edges = np.cumsum([len(each) for each in (force, *misses)])[:-1]

    def product(gram: Array, rows: Rows, unknowns: Array) -> Array:
        c, *multipliers = jnp.split(unknowns, edges)
        pushed = forces(rows, _active(system.sides, tuple(multipliers)))
        return jnp.concatenate([banded.multiply(gram, c) + pushed, *_times(rows, system.sides, c)])

    def refined(_: object, wanted: Array) -> Array:
        def one_pass(found: Array, _: None) -> tuple[Array, None]:
            force, *misses = jnp.split(wanted - product(held_gram, held_rows, found), edges)
            c, multipliers = solve_once(held_gram, held_rows, system, force, tuple(misses))
            return found + jnp.concatenate([c, *multipliers]), None

        return lax.scan(one_pass, jnp.zeros_like(wanted), length=passes)[0]

    held_gram, held_rows, system = lax.stop_gradient((gram, rows, system))
    matrix, wanted = partial(product, gram, rows), jnp.concatenate([force, *misses])
    c, *multipliers = jnp.split(
        lax.custom_linear_solve(matrix, wanted, refined, symmetric=True), edges
    )
    return c, tuple(multipliers)


def _active(sides: Sides, values: ByRow) -> ByRow:
    """The values with zeros in the inactive rows. A seam is always active."""
    masked = (jnp.abs(side)[:, None] * value for side, value in zip(sides, values, strict=False))
    return *masked, *values[len(sides) :]


def _times(rows: Rows, sides: Sides, c: Columns) -> ByRow:
    return _active(sides, tuple(block.times(c) for block in rows.blocks))


def step_from(
    c: Columns, gram: Array, side: Columns, rows: Rows, system: System
) -> tuple[Columns, Columns, ByRow]:
    """A point near c, and the force and the misses that give the step from there to the minimum."""
    c = c if system.polygon is None else system.polygon.straightened(c)
    misses = [-each for each in residuals(rows, system.sides, c)]
    if system.polygon is not None:
        misses[-1] -= lax.stop_gradient(misses[-1])  # rounding, which short sides would magnify
    return c, side - banded.multiply(gram, c), tuple(misses)


class _Penalty(NamedTuple):
    """A band of rows as it is penalised: by `weight` times the square of each of `rows`.

    Attributes:
        stretch: The factor from the band's own rows to those.
    """

    band: Band
    rows: Band | Rises
    stretch: Float[Array, "basis 1 batch"] | float
    weight: Float[Array, "basis 1 batch"]

    def pull(self, values: Columns) -> Columns:
        return self.rows.transposed_times(self.weight * values)


def _penalties(
    rows: Rows, sides: Sides, stiffness: tuple, polygon: Polygon | None
) -> list[_Penalty]:
    penalties = []
    for band, side, rho in zip(rows.bands, sides, stiffness, strict=True):
        order, weight = len(band.entries) - 1, (jnp.abs(side) * rho)[:, None]
        if polygon is None or order == 0:
            penalties.append(_Penalty(band, band, 1.0, weight))
        elif order == 1:
            penalties.append(_Penalty(band, (rises := polygon.rises), rises.stretch, weight))
    return penalties


def solve_once(
    gram: Array, rows: Rows, system: System, force: Columns, misses: ByRow
) -> tuple[Columns, ByRow]:
    """`solve` without refinement, so with the penalised rows met to only half the digits."""
    polygon, factor = system.polygon, system.factor
    penalties = _penalties(rows, system.sides, system.stiffness, polygon)
    if polygon is not None:
        bent = polygon.bent(pad_rows(misses[-1] * polygon.jump_per_row, 1, -1))
        force -= banded.multiply(gram, bent)
        misses = tuple(m - p.band.times(bent) for p, m in zip(penalties, misses, strict=False))
    terms = [(each, each.stretch * miss) for each, miss in zip(penalties, misses, strict=False)]
    pulled = total([force, *(each.pull(miss) for each, miss in terms)])

    def multipliers(c: Columns) -> ByRow:
        return tuple(p.stretch * p.weight * (p.rows.times(c) - miss) for p, miss in terms)

    if polygon is not None:
        c = polygon.expanded(banded.solve_factored(factor, polygon.reduced(pulled)))
        # The multipliers are the bending moments of a beam that rests on the vertices.
        load = force - banded.multiply(gram, c) - forces(rows, multipliers(c))
        moments = pad_rows(polygon.bent(load), -1, 1)
        return bent + c, (*multipliers(c), moments * polygon.jump_per_row)
    c = banded.solve_factored(factor, pulled)
    if rows.seam is None:
        return c, multipliers(c)
    assert system.seam_responses is not None and system.seam_inverse is not None
    joining = _product(system.seam_inverse, rows.seam.times(c) - misses[-1])
    c -= _product(system.seam_responses, joining)
    return c, (*multipliers(c), joining)


def _product(matrix: Float[Array, "rows few batch"], columns: Columns) -> Columns:
    return total(matrix[:, k, None] * column[None] for k, column in enumerate(columns))


def factorise(
    gram: Float[Array, "basis band batch"],
    rows: Rows,
    least_mass: Float[Array, "1 batch"],
    sides: Sides,
) -> System:
    """K also gets a proximal term of the size of its rounding, which refinement takes out again.

    Without it, B-splines that cover no sample could leave a pivot of mere rounding.
    """
    eps, masses = float(jnp.finfo(gram.dtype).eps), jnp.abs(gram[:, 0]) + least_mass
    stiffness = tuple(
        total(pad_rows(masses, -k, k) for k in range(len(entries))) / (len(entries) * eps**0.5)
        for entries, *_ in rows.bands
    )
    polygon = None if rows.spacing is None else polygon_of(sides[-1] != 0, rows.spacing)
    penalties, width = _penalties(rows, sides, stiffness, polygon), gram.shape[1] - 1

    def times(c: Columns) -> Columns:
        return total([banded.multiply(gram, c), *(p.pull(p.rows.times(c)) for p in penalties)])

    if polygon is None:
        band = total([gram, *(p.band.gram(p.weight[:, 0], width) for p in penalties)])
    else:
        band = polygon.reduced_band(times, width)
    proximal = ROUNDING * eps * band[:, 0]
    if rows.seam is not None:
        proximal += eps**0.5 * masses * jnp.any(rows.seam.entries != 0, axis=0)
    band += jnp.pad(proximal[:, None], [(0, 0), (0, width), (0, 0)])
    factor = banded.eliminate(pad_rows(band, 0, width), width)[: len(gram)]
    if rows.seam is None:
        return System(sides, stiffness, factor, polygon)
    responses = banded.solve_factored(factor, rows.seam.entries.swapaxes(0, 1))
    return System(sides, stiffness, factor, None, responses, _inverse(rows.seam.times(responses)))


def _inverse(matrix: Float[Array, "few few batch"]) -> Float[Array, "few few batch"]:
    """Of a small positive definite matrix, by Gauss–Jordan elimination."""
    identity = jnp.broadcast_to(jnp.eye(len(matrix), dtype=matrix.dtype)[..., None], matrix.shape)
    table = list(jnp.concatenate([matrix, identity], axis=1))
    for k in range(len(table)):
        pivot = table[k] * reciprocal(table[k][k : k + 1])
        table = [pivot if j == k else row - row[k : k + 1] * pivot for j, row in enumerate(table)]
    return jnp.stack(table)[:, len(table) :]
