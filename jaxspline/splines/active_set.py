"""The quadratic program min ½ cᵀG c - bᵀc under the rows of `constraints`, for one channel.

Once the active rows A c = d are known, the solution and the multipliers μ solve the KKT system

    G c + Aᵀμ = b,    A c = d.

A stiff penalty ρ on those rows turns it into one banded system, G + AᵀρA, and the few dense rows of
a seam go into a Schur complement. That is right to half the digits, and iterative refinement, which
here is the method of multipliers, gives the rest. Rows may depend on each other.

The active set comes from block principal pivoting (Júdice and Pires): all rows that are violated,
or whose multiplier has the wrong sign, change sides at once. Where that stops making their number
fall, one changes at a time, which cannot cycle.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxspline.splines import banded
from jaxspline.splines.arrays import first_true, pad_rows, reciprocal, row_numbers, total
from jaxspline.splines.constraints import Columns, Rows

# For each band of rows: -1 where it is held at its lower limit, 1 at its upper limit, else 0.
Sides = tuple[Float[Array, "basis batch"], ...]
# An array for each block of rows.
ByRow = tuple[Columns, ...]

# Exchanges of whole blocks that may fail in a row, as Júdice and Pires recommend.
_PATIENCE = 3
# The most pivoting steps, for each coefficient.
_STEPS_EACH = 8
# In machine epsilons, the rounding of a row's value, and that of a factor's diagonal.
_ROUNDING = 4
# After a longer step, the solve's own error could hide a violated row. The data lie within ±1.
_SHORT_STEP = 0.01


class System(NamedTuple):
    """The KKT system of an active set, factorised.

    Attributes:
        stiffness: ρ of each band, whether a row is active or not.
        factor: DLᵀ of K = G + AᵀρA.
        seam_responses: K⁻¹Eᵀ for the seam E, and `seam_inverse` the inverse of E K⁻¹Eᵀ.
    """

    sides: Sides
    stiffness: tuple[Float[Array, "basis batch"], ...]
    factor: Float[Array, "basis band batch"]
    seam_responses: Float[Array, "basis derivatives batch"] | None
    seam_inverse: Float[Array, "derivatives derivatives batch"] | None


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
    least_mass: Float[Array, "1 batch"] | float,
    start: Float[Array, "basis 1 batch"],
    sides: Sides | None,
) -> Minimum:
    """The minimum, searched for from `start` and `sides`. Its derivative holds the active set."""
    fixed = lax.stop_gradient((gram, side, rows, least_mass, start))
    near, system = _pivot(*fixed, sides)
    force, misses = side - banded.multiply(gram, near), _misses(rows, system.sides, near)
    change, multipliers = solve(gram, rows, system, force, misses, passes=3)
    c = near + change
    excess = (
        jnp.sum(stiffness * band.violations(c) ** 2, axis=0)
        for band, stiffness in zip(rows.bands, system.stiffness, strict=True)
    )
    return Minimum(c, multipliers, system, total([jnp.zeros_like(c[0, 0]), *excess]))


def residuals(rows: Rows, sides: Sides, c: Columns) -> ByRow:
    """A c - d in the active rows, and 0 in the others."""
    limits = [
        jnp.where(side < 0, band.lower, jnp.where(side > 0, band.upper, 0))[:, None]
        for band, side in zip(rows.bands, sides, strict=True)
    ]
    values = _times(rows, sides, c)
    return *(value - d for value, d in zip(values, limits, strict=False)), *values[len(limits) :]


def forces(rows: Rows, multipliers: ByRow) -> Columns | float:
    """Aᵀμ. The multipliers of the inactive rows must be 0."""
    terms = (block.transposed_times(m) for block, m in zip(rows.blocks, multipliers, strict=True))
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

    def product(gram: Array, rows: Rows, unknowns: tuple[Columns, ByRow]) -> tuple[Columns, ByRow]:
        c, multipliers = unknowns
        pushed = forces(rows, _active(system.sides, multipliers))
        return banded.multiply(gram, c) + pushed, _times(rows, system.sides, c)

    def refined(_: object, wanted: tuple[Columns, ByRow]) -> tuple[Columns, ByRow]:
        def one_pass(found: tuple, _: None) -> tuple[tuple, None]:
            rest = jax.tree.map(jnp.subtract, wanted, product(fixed[0], fixed[1], found))
            return jax.tree.map(jnp.add, found, _penalised_solve(fixed[1], system, *rest)), None

        return lax.scan(one_pass, jax.tree.map(jnp.zeros_like, wanted), length=passes)[0]

    fixed, system = lax.stop_gradient(((gram, rows), system))
    matrix = partial(product, gram, rows)
    return lax.custom_linear_solve(matrix, (force, misses), refined, symmetric=True)


def _active(sides: Sides, values: ByRow) -> ByRow:
    """The values with zeros in the inactive rows. A seam is always active."""
    masked = (jnp.abs(side)[:, None] * value for side, value in zip(sides, values, strict=False))
    return *masked, *values[len(sides) :]


def _times(rows: Rows, sides: Sides, c: Columns) -> ByRow:
    return _active(sides, tuple(block.times(c) for block in rows.blocks))


def _misses(rows: Rows, sides: Sides, c: Columns) -> ByRow:
    return tuple(-each for each in residuals(rows, sides, c))


def _penalised_solve(
    rows: Rows, system: System, force: Columns, misses: ByRow
) -> tuple[Columns, ByRow]:
    """`solve`, with the bands' rows met only as closely as their penalty makes them."""
    weights = [(jnp.abs(s) * rho)[:, None] for s, rho in zip(*system[:2], strict=True)]
    terms = list(zip(rows.bands, weights, misses, strict=False))
    pulls = (band.transposed_times(weight * miss) for band, weight, miss in terms)
    c, joining = banded.solve_factored(system.factor, total([force, *pulls])), []
    if rows.seam is not None:
        assert system.seam_responses is not None and system.seam_inverse is not None
        joining = [_product(system.seam_inverse, rows.seam.times(c) - misses[-1])]
        c -= _product(system.seam_responses, joining[0])
    return c, (*(weight * (band.times(c) - miss) for band, weight, miss in terms), *joining)


def _product(matrix: Float[Array, "rows few batch"], columns: Columns) -> Columns:
    return total(matrix[:, k, None] * column[None] for k, column in enumerate(columns))


def _factorise(
    gram: Float[Array, "basis band batch"],
    rows: Rows,
    least_mass: Float[Array, "1 batch"] | float,
    sides: Sides,
) -> System:
    """K also gets a proximal term of the size of its rounding, which refinement takes out again.

    Without it, B-splines that cover no sample could leave a pivot of mere rounding.
    """
    eps, masses = float(jnp.finfo(gram.dtype).eps), jnp.abs(gram[:, 0]) + least_mass
    width = max([gram.shape[1], *(len(band.entries) for band in rows.bands)])
    diagonals = [*gram.swapaxes(0, 1), *[jnp.zeros_like(masses)] * (width - gram.shape[1])]
    stiffness = []
    for (entries, *_), side in zip(rows.bands, sides, strict=True):
        nearby = total(pad_rows(masses, -k, k) for k in range(len(entries))) / len(entries)
        stiffness.append(nearby / eps**0.5)
        for k in range(len(entries)):
            products = (entries[a] * entries[a + k] for a in range(len(entries) - k))
            weight = jnp.abs(side) * stiffness[-1] * (1 if k else 1 + _ROUNDING * eps)
            diagonals[k] += total(pad_rows(weight * p, a, -a) for a, p in enumerate(products))
    if rows.seam is not None:
        diagonals[0] += eps**0.5 * masses * jnp.any(rows.seam.entries != 0, axis=0)
    band = pad_rows(jnp.stack(diagonals, axis=1), 0, width - 1)
    factor = banded.eliminate(band, width - 1)[: len(gram)]
    if rows.seam is None:
        return System(sides, tuple(stiffness), factor, None, None)
    responses = banded.solve_factored(factor, rows.seam.entries.swapaxes(0, 1))
    return System(sides, tuple(stiffness), factor, responses, _inverse(rows.seam.times(responses)))


def _inverse(matrix: Float[Array, "few few batch"]) -> Float[Array, "few few batch"]:
    """Of a small positive definite matrix, by Gauss–Jordan elimination."""
    identity = jnp.broadcast_to(jnp.eye(len(matrix), dtype=matrix.dtype)[..., None], matrix.shape)
    table = list(jnp.concatenate([matrix, identity], axis=1))
    for k in range(len(table)):
        pivot = table[k] * reciprocal(table[k][k : k + 1])
        table = [pivot if j == k else row - row[k : k + 1] * pivot for j, row in enumerate(table)]
    return jnp.stack(table)[:, len(table) :]


class _Pivoting(NamedTuple):
    """The state between two solves.

    Attributes:
        system: That of the last solve, and `sides` the active set for the next.
        fewest: The least number of rows that were on the wrong side so far.
        failures: The exchanges since that number last fell.
    """

    steps: Int[Array, ""]
    coefficients: Float[Array, "basis 1 batch"]
    system: System
    sides: Sides
    fewest: Int[Array, " batch"]
    failures: Int[Array, " batch"]
    settled: Bool[Array, " batch"]


def _pivot(
    gram: Float[Array, "basis band batch"],
    side: Float[Array, "basis 1 batch"],
    rows: Rows,
    least_mass: Float[Array, "1 batch"] | float,
    start: Float[Array, "basis 1 batch"],
    guess: Sides | None,
) -> tuple[Float[Array, "basis 1 batch"], System]:
    """The minimum under the penalty, and the system of its active set."""
    factorise, bands = partial(_factorise, gram, rows, least_mass), rows.bands
    rounding = _ROUNDING * float(jnp.finfo(gram.dtype).eps)

    def allowed(sides: Sides) -> Sides:
        """An equation is always active, and no row is at an infinite limit."""
        finite = (jnp.isfinite(jnp.where(s < 0, b.lower, b.upper)) for b, s in pairs(sides))
        kept = [jnp.where(ok, s, 0) for ok, s in zip(finite, sides, strict=True)]
        return tuple(jnp.where(band.equal, -1, s) for band, s in pairs(tuple(kept)))

    def pairs(sides: Sides) -> zip:
        return zip(bands, sides, strict=True)

    def step(now: _Pivoting) -> _Pivoting:
        system, c = factorise(now.sides), now.coefficients
        force, misses = side - banded.multiply(gram, c), _misses(rows, now.sides, c)
        change, multipliers = _penalised_solve(rows, system, force, misses)
        c, wanted = c + change, []
        for (band, held), multiplier in zip(pairs(now.sides), multipliers, strict=False):
            values = band.times(c)[:, 0]
            above, below = values > band.upper + rounding, values < band.lower - rounding
            violated = above.astype(c.dtype) - below.astype(c.dtype)
            wanted.append(jnp.where(held == 0, violated, held * (held * multiplier[:, 0] > 0)))
        old, new = jnp.concatenate(now.sides), jnp.concatenate(allowed(tuple(wanted)))
        wrong = (new != old) & ~now.settled[None]
        count = jnp.sum(wrong, axis=0, dtype=jnp.int32)
        short = ~(jnp.max(jnp.abs(change), axis=(0, 1)) > _SHORT_STEP)
        failures = jnp.where(count < now.fewest, 0, now.failures + 1)
        alone = row_numbers(len(wrong)) == first_true(wrong)[None]
        sides = jnp.where(jnp.where(failures[None] > _PATIENCE, alone, wrong), new, old)
        return _Pivoting(
            now.steps + 1,
            c,
            system,
            tuple(jnp.split(sides, len(bands))),
            jnp.where(count > 0, jnp.minimum(count, now.fewest), now.fewest),
            failures,
            now.settled | ((count == 0) & short),
        )

    if not bands:
        return start, factorise(())
    sides = allowed(guess or tuple(jnp.zeros_like(band.lower) for band in bands))
    blank = jax.tree.map(
        lambda a: jnp.zeros_like(start, a.dtype, a.shape), jax.eval_shape(factorise, sides)
    )
    zeros, most = jnp.zeros_like(start[0, 0], jnp.int32), _STEPS_EACH * len(gram)
    first = _Pivoting(jnp.int32(0), start, blank, sides, zeros + most, zeros, zeros > 0)
    last = lax.while_loop(lambda now: (now.steps < most) & ~now.settled.all(), step, first)
    return last.coefficients, last.system
