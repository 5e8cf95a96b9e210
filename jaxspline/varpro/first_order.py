"""Moving the knots with an optax optimiser in place of Levenberg–Marquardt.

Each signal has its own optimiser state, so none depends on its batch, even with gradient clipping
or a line search. The optimiser sees log(RSS) plus the gap penalty, and each knot's move from its
start in units of the gaps beside it. So one learning rate suits signals of any size and length.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxspline.knots import fixed
from jaxspline.splines.arrays import choose, reciprocal
from jaxspline.splines.projection import project
from jaxspline.splines.samples import Samples
from jaxspline.varpro import lm, penalty
from jaxspline.varpro.refinement import Candidate, candidate


def minimise(
    samples: Samples,
    knots: Float[Array, "knots batch"],
    degree: int,
    strength: penalty.Strength | None,
    optimizer: Any,
    iterations: int,
) -> Candidate:
    """The best fit among the start and `iterations` steps. JAX can differentiate the steps."""
    import optax

    knots = fixed.anchored(samples.fixed_knots, knots)
    if degree == 0 or len(knots) == 2 or iterations == 0:
        return candidate(samples, lm.init(project(samples, knots, degree)))
    optimizer = optax.with_extra_args_support(optimizer)
    gaps = jnp.diff(knots, axis=0) + jnp.finfo(knots.dtype).eps * knots[-1:]
    # The harmonic mean follows the smaller gap. A parked or fixed knot gets no unit, and stays.
    units = 2 * gaps[1:] * gaps[:-1] * reciprocal(gaps[1:] + gaps[:-1])
    units = jnp.where(fixed.movable(samples.fixed_knots, knots), units, 0)
    problem = samples, knots, units, strength

    def of_one_signal(moves: Array, problem: Any) -> Array:
        moves, problem = jax.tree.map(lambda a: a[..., None], (moves, problem))
        return _objective(moves, problem, degree)[0][0]

    def update(gradient: Array, state: Any, moves: Array, value: Array, problem: Any) -> Any:
        extras = {"value": value, "grad": gradient, "value_fn": lambda m: of_one_signal(m, problem)}
        change, state = optimizer.update(gradient, state, moves, **extras)
        return optax.apply_updates(moves, change), state

    def step(carry: tuple, _: None) -> tuple[tuple, None]:
        moves, state, least, best = carry
        value, pull_back, fit = jax.vjp(
            lambda moves: _objective(moves, problem, degree), moves, has_aux=True
        )
        (gradient,) = pull_back(jnp.ones_like(value))
        least, best = choose(value < least, (value, fit), (least, best))
        moves, state = jax.vmap(update, (-1, 0, -1, 0, -1), (-1, 0))(
            gradient, state, moves, value, problem
        )
        return (moves, state, least, best), None

    moves, zero = jnp.zeros_like(units), jnp.zeros_like(knots[0])
    coefficients = jnp.zeros_like(knots, shape=(len(knots) + degree - 1, *samples.y.shape[1:]))
    start = moves, jax.vmap(optimizer.init, -1)(moves), zero + jnp.inf, (knots, coefficients, zero)
    # The last pass only evaluates the last step.
    best = lax.scan(jax.checkpoint(step), start, length=iterations + 1)[0][-1]
    idle = knots[1] >= knots[-1]
    steps = jnp.where(idle, 0, iterations).astype(jnp.int32)
    return Candidate(*best, zero, steps, idle, jnp.ones_like(gaps))


def _objective(
    moves: Float[Array, "interior batch"], problem: Any, degree: int
) -> tuple[Float[Array, " batch"], tuple[Array, Array, Array]]:
    """The objective, and the knots, coefficients and squared residual behind it."""
    samples, start, units, strength = problem
    # Knots may pass each other, and are reflected at the ends, so every move is allowed.
    end, interior = samples.end[None], start[1:-1] + units * moves
    interior = jnp.where(interior > end, 2 * end - interior, jnp.abs(interior))
    knots = samples.with_ends(jnp.sort(jnp.where(interior < 0, 0, interior), axis=0))
    fit = project(samples, knots, degree)
    value = jnp.log(fit.rss + float(jnp.finfo(knots.dtype).eps) ** 2)
    if strength is not None:
        value += penalty.evaluate(samples, knots, strength).value
    return value, (knots, fit.coefficients, fit.rss)
