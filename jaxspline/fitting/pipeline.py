"""The one path that every fit takes, for one chunk of signals.

1. `prepare` scales the signals, places the first knots and takes prefix sums.
2. `prune` removes surplus knots.
3. `search` moves the knots. On prefix sums it never sees the samples, nor their number.
4. `polish` goes on from real residuals, for the signals that prefix sums cannot serve.
5. `converge` takes Newton steps, if the schedule has any. A robust loss enters here; the stages
   before it fit the samples without their outliers.
6. `finish` measures the real error, and returns to the user's units.

A direct call compiles the stages apart, so that they can be shared; a traced call inlines them.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxspline.compiling.tracing import is_traced
from jaxspline.fitting import robust
from jaxspline.fitting.problem import Method, Problem, least_samples
from jaxspline.fitting.result import Fit, Status
from jaxspline.fitting.scaling import Scaling, normalise
from jaxspline.fitting.schedule import Schedule
from jaxspline.fitting.unscaling import users_fit
from jaxspline.knots import fixed, starts
from jaxspline.knots.removal import remove_knots
from jaxspline.knots.ties import untied
from jaxspline.splines.arrays import choose, reciprocal
from jaxspline.splines.linear import fitted_values
from jaxspline.splines.moments import Source
from jaxspline.splines.prefix import PrefixSums, accumulate
from jaxspline.splines.samples import Samples
from jaxspline.varpro import exchange, first_order, knot_count, minimax
from jaxspline.varpro.refinement import Candidate, GapPenalty, gap_penalty, refine, resume

# Prefix sums can steer a fit while its error is this many times their rounding error.
_TRUSTED_ERROR = 1000
# Allowing more steps of descent than this asks for the last digits, which need real residuals.
_STEPS_FOR_ALL_DIGITS = 30


class Controls(NamedTuple):
    """The numbers of a `Problem` that steer the search, in the kernels' units.

    Attributes:
        promised: The squared residual that the result must meet, in the user's units.
        corridor: What a bound on the largest error comes to.
    """

    schedule: Schedule
    n_knots: Int[Array, " batch"] | None
    rounds: Int[Array, " batch"] | None
    tolerance: Float[Array, " batch"] | None
    penalty: GapPenalty | None
    criterion: knot_count.Criterion | None = None
    promised: Float[Array, " batch"] | None = None
    corridor: minimax.Corridor | None = None
    loss: robust.Robust | None = None


def takes_prefix_sums(problem: Problem, method: Method) -> bool:
    """They need even sampling and float64, and cannot tell how far fitted values move."""
    signals = problem.signals
    extras = signals.weights, *signals.ends, problem.tolerance, method.optimizer
    plain = signals.traits.spacing == "even" and all(extra is None for extra in extras)
    return plain and signals.traits.dtype == np.float64 and method.goal != "max_error"


def inline(stage: Callable, *arguments: Any, **static: Any) -> Any:
    return stage(*arguments, **static)


def run(problem: Problem, method: Method, table: int | None, call: Callable = inline) -> Fit:
    """Fit one chunk. The result has the axes (batch, channels) first.

    Args:
        table: The `size` of the prefix sums, as `accumulate` takes it; None takes no sums.
        call: Runs a stage as `call(stage, *arrays, **static)`, and may compile it.
    """
    samples, scaling, controls, found = minimise(problem, method, table, call)
    return call(finish, samples, scaling, controls, found, method=method.after_start())


def minimise(
    problem: Problem, method: Method, table: int | None, call: Callable = inline
) -> tuple[Samples, Scaling, Controls, Candidate]:
    """All stages but the last."""
    samples, scaling, controls, source, knots = begin(problem, method, table, call)
    method, schedule = method.after_start(), controls.schedule
    # Only what the search reads, so that more kinds of call share its program.
    descent = controls._replace(schedule=schedule._replace(newton=None), promised=None, loss=None)
    found, imprecise = call(search, source, knots, descent, method=method)

    def polished() -> Candidate:
        return call(polish, samples, knots, descent, found, imprecise, method=method)

    if imprecise is None or (schedule.newton is not None and method.search == "local"):
        pass  # the steps have used real residuals, or the Newton steps will
    elif is_traced(imprecise):
        found = lax.cond(imprecise.any(), polished, lambda: found)
    elif np.asarray(imprecise).any():
        found = polished()
    if controls.loss is not None and controls.loss.scale is None:
        found = call(estimate_noise, samples, controls.loss, found)
    if schedule.newton is not None:
        found = call(converge, samples, controls, found)
    return samples, scaling, controls, found


def begin(
    problem: Problem, method: Method, table: int | None, call: Callable = inline
) -> tuple[Samples, Scaling, Controls, Source, Array]:
    """The first two stages, which end with the search's source and starting knots."""
    samples, scaling, controls, sums, knots = call(prepare, problem, method=method, table=table)
    source = sums or samples
    if (
        method.search == "local"
        and controls.schedule.second_try is None
        and len(knots) > method.rows
    ):
        knots = call(prune, source, knots, controls.n_knots, method=method.after_start())
    return samples, scaling, controls, source, knots


def scaled(problem: Problem, method: Method) -> tuple[Samples, Scaling, Controls]:
    """The problem in the kernels' units."""
    signals, observed = problem.signals, method.goal == "max_error"
    fewest = 2 + signals.fixed_count if problem.n_knots is None else problem.n_knots
    samples, scaling = normalise(signals, least_samples(fewest, method.degree), observed)
    tolerance = None if problem.tolerance is None else problem.tolerance / scaling.unit
    penalty = None
    if method.penalty != "none":
        penalty = gap_penalty(samples, problem.gap_penalty, method.penalty == "adaptive")
    controls = Controls(problem.schedule, problem.n_knots, problem.rounds, tolerance, penalty)
    if signals.loss is not None:
        controls = controls._replace(loss=robust.scaled(signals, scaling))
    return samples, scaling, controls


def prepare(
    problem: Problem, *, method: Method, table: int | None
) -> tuple[Samples, Scaling, Controls, PrefixSums | None, Array]:
    samples, scaling, controls = scaled(problem, method)
    if method.search == "local":
        knots = first_knots(samples, scaling, problem, method)
    elif method.search == "global":
        knots = _parked(starts.assorted(samples, method.rows, method.degree), samples, scaling)
    else:
        assert method.goal is not None
        seen = samples if method.goal == "foba" else untied(samples)
        index, errors = starts.insertions(seen, starts.surplus(method.rows), method.norm)
        knots = starts.prunable(samples, index, method.degree)
        knots = _parked(fixed.inserted(samples.fixed_knots, knots), samples, scaling)
        target = promised = problem.target
        if target is not None and method.goal == "rss":
            target = target * reciprocal(scaling.unit**2)
        elif target is not None and scaling.observations and method.goal == "max_error":
            target, promised = target / scaling.size, None
            controls = controls._replace(corridor=minimax.corridor_of(scaling.observations, target))
        terms = method.goal, target, scaling.scatter[0], errors, method.rows, method.degree
        criterion = knot_count.criterion_of(samples, *terms)
        if method.goal == "prdn":
            promised = (criterion.target + scaling.scatter[0]) * scaling.unit**2
        controls = controls._replace(criterion=criterion, promised=promised)
    sums = None if table is None else accumulate(samples, method.degree, table)
    return samples, scaling, controls, sums, knots


def first_knots(
    samples: Samples, scaling: Scaling, problem: Problem, method: Method
) -> Float[Array, "start batch"]:
    """Where a local search starts, with a surplus if it is to be pruned."""
    n_knots, rows = problem.n_knots, method.rows
    assert n_knots is not None
    if problem.signals.knots is not None:
        knots = starts.given(samples, scaling.scaled_x(problem.signals.knots.T), n_knots)
    elif problem.fractions is not None:
        knots = starts.given(samples, problem.fractions.T * samples.end[None], n_knots)
    elif method.start == "uniform" or rows == 2:
        knots = starts.uniform(samples, rows, n_knots)
    elif method.start == "reduction":
        knots = starts.interpolating(samples, method.degree)
    elif method.start == "prune":
        knots = starts.to_prune(untied(samples), rows, n_knots, method.degree, method.norm)
    else:
        knots = starts.predicted(samples, rows, n_knots, method.norm)
    return _parked(fixed.inserted(samples.fixed_knots, knots), samples, scaling)


def _parked(knots: Array, samples: Samples, scaling: Scaling) -> Array:
    """A signal with nothing to search for gets no interior knots."""
    first = jnp.arange(knots.shape[-2])[:, None] == 0
    parked = jnp.broadcast_to(jnp.where(first, 0, samples.end[None]), knots.shape)
    return jnp.where(jnp.broadcast_to(scaling.troubles.none, knots.shape), knots, parked)


def prune(source: Source, knots: Array, n_knots: Array, *, method: Method) -> Array:
    return remove_knots(source, knots, method.degree, n_knots - 2).knots[: method.rows]


def search(
    source: Source, knots: Array, controls: Controls, *, method: Method
) -> tuple[Candidate, Bool[Array, " batch"] | None]:
    """The best knots that can be found and, on prefix sums, which signals need polishing."""
    schedule, n_knots, rounds, tolerance, penalty, criterion, *_ = controls
    rows, degree, steps = method.rows, method.degree, schedule.descent
    if criterion is not None:
        foreseen = controls.corridor is None and source.constraints is None
        over_counts = knot_count.descend if foreseen else knot_count.bracket
        refined = partial(_at_one_count, source, controls, degree)
        found = over_counts(source, knots, criterion, rows, degree, refined)
    elif rounds is not None:
        found = exchange.exchange(source, knots, rows, degree, rounds.max(), steps, penalty)
    elif schedule.second_try is not None:
        assert n_knots is not None
        wanted = schedule.second_try > 0
        found = exchange.with_second_try(
            source, knots, n_knots, rows, degree, steps, wanted, penalty, method.compact
        )
    elif method.optimizer is not None:
        assert isinstance(source, Samples)
        strength = None if penalty is None else penalty.strength
        found = first_order.minimise(source, knots, degree, strength, *method.optimizer)
    else:
        found = refine(source, knots, degree, steps, penalty, method.jacobian, tolerance)
    if isinstance(source, Samples):
        return found, None
    imprecise = (found.rss < _TRUSTED_ERROR * found.noise) & (source.energy > 0)
    if method.search == "local":
        imprecise |= found.converged & (found.iterations > 0) & (steps > _STEPS_FOR_ALL_DIGITS)
    return found, imprecise


def _at_one_count(
    source: Source, controls: Controls, degree: int, knots: Array, active: Bool[Array, " batch"]
) -> Candidate:
    """A `knot_count.Refiner`. For a corridor, `rss` is to the target as the error to the bound."""
    steps, corridor, penalty = controls.schedule.descent, controls.corridor, controls.penalty
    if corridor is None:
        return refine(source, knots, degree, jnp.where(active, steps, 0), penalty)
    assert isinstance(source, Samples) and controls.criterion is not None
    found, excess = minimax.narrowed(source, corridor, knots, degree, steps, active, penalty)
    least = float(jnp.finfo(excess.dtype).eps) ** 2
    return found._replace(rss=excess**2 * jnp.maximum(controls.criterion.target, least))


def polish(
    samples: Samples,
    knots: Array,
    controls: Controls,
    found: Candidate,
    imprecise: Bool[Array, " batch"],
    *,
    method: Method,
) -> Candidate:
    """A local search goes on with the steps that it has left. Any other is repeated whole."""
    spent = jnp.zeros_like(found.iterations)
    if method.search == "local":
        knots, spent = found.knots, found.iterations
    schedule = Schedule(jnp.where(imprecise, controls.schedule.descent - spent, 0))
    again, _ = search(samples, knots, controls._replace(schedule=schedule), method=method)
    return choose(imprecise, again._replace(iterations=spent + again.iterations), found)


def estimate_noise(samples: Samples, loss: robust.Robust, found: Candidate) -> Candidate:
    return found._replace(relative_noise=robust.relative_noise(samples, loss, found))


def with_loss(
    samples: Samples, controls: Controls, found: Candidate
) -> tuple[Samples, GapPenalty | None]:
    """The samples and the gap penalty of the objective that the fit is to end on."""
    if controls.loss is None:
        return samples, controls.penalty
    samples, share = robust.posed(samples, controls.loss, found.relative_noise)
    penalty = controls.penalty
    return samples, penalty and penalty._replace(strength=penalty.strength * share)


def converge(samples: Samples, controls: Controls, found: Candidate) -> Candidate:
    steps = controls.schedule.for_newton(found.iterations)
    samples, penalty = with_loss(samples, controls, found)
    again = resume(samples, found, steps, penalty, "newton")
    again = again._replace(iterations=found.iterations + again.iterations)
    return choose(steps > 0, again, found) if controls.loss is None else again


def finish(
    samples: Samples, scaling: Scaling, controls: Controls, found: Candidate, *, method: Method
) -> Fit:
    # A constant signal's knots were parked while the others searched. Given a count, they are even.
    plain = found.knots
    if controls.n_knots is not None:
        plain = starts.uniform(samples, method.rows, controls.n_knots)
    plain = fixed.inserted(samples.fixed_knots, plain)
    found = found._replace(knots=jnp.where(scaling.troubles.flat[None], plain, found.knots))
    fit = users_fit(samples, scaling, found, check_swings=method.penalty != "none")
    if (corridor := controls.corridor) is not None:
        errors = corridor.errors(fitted_values(samples, found.knots, found.coefficients))
        missed = fit.ok & (jnp.max(errors, axis=0) > corridor.bound)[:, None]
    elif controls.promised is not None:
        missed = fit.ok & (fit.rss > controls.promised[:, None])
    else:
        return fit
    return fit._replace(status=jnp.where(missed, int(Status.TARGET_MISSED), fit.status))
