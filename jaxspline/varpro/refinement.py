"""Moving given knots to the nearest minimum: the loop around the steps of `lm` and `newton`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxspline.knots import fixed
from jaxspline.splines.arrays import choose
from jaxspline.splines.moments import Source, channels_of
from jaxspline.splines.projection import Guess, guess_from, is_general, project
from jaxspline.splines.samples import Samples
from jaxspline.varpro import lm, newton, swings
from jaxspline.varpro.normal import Model
from jaxspline.varpro.penalty import Strength, default_strength

# Each attempt raises the penalty near a swing by this factor. The last outweighs any gain in error.
_PENALTY_RISE = 6
MOST_ATTEMPTS = 11

_project = jax.jit(project, static_argnames="degree")


class GapPenalty(NamedTuple):
    """The penalty's strength μ, and the values beyond which a swing raises it."""

    strength: Float[Array, "1 batch"]
    limits: swings.Limits


def gap_penalty(
    samples: Samples, strength: Float[Array, " batch"] | None, adaptive: bool
) -> GapPenalty:
    """The penalty of this strength, or of the default one. Only an `adaptive` one is raised."""
    limits = swings.limits_of(samples)
    if not adaptive:
        limits = jnp.stack([jnp.full_like(limits[0], bound) for bound in (-jnp.inf, jnp.inf)])
    return GapPenalty(default_strength(samples) if strength is None else strength[None], limits)


class Candidate(NamedTuple):
    """Refined knots, with as much of their fit as choosing between them needs.

    Attributes:
        noise: How far `rss` may be off.
        raised: The factor by which each gap's penalty was raised near a swing.
        relative_noise: What the scale of a robust loss comes from, if it was estimated.
    """

    knots: Float[Array, "knots batch"]
    coefficients: Float[Array, "basis channels batch"]
    rss: Float[Array, " batch"]
    noise: Float[Array, " batch"]
    iterations: Int[Array, " batch"]
    converged: Bool[Array, " batch"]
    raised: Float[Array, "knots-1 batch"]
    relative_noise: Float[Array, "channels batch"] | None = None

    @property
    def degree(self) -> int:
        return len(self.coefficients) - len(self.knots) + 1


def candidate(source: Source, state: lm.State) -> Candidate:
    fit, noise = state.fit, lm.rounding_error(source, state.fit)
    rss = jnp.where(jnp.isnan(fit.rss), jnp.inf, fit.rss)
    record = state.iterations, state.converged, jnp.ones_like(fit.knots[1:])
    return Candidate(fit.knots, fit.coefficients, rss, noise, *record)


def unfitted(knots: Float[Array, "knots batch"], degree: int, channels: int = 1) -> Candidate:
    """A candidate that any other beats, for a loop to begin with."""
    rows, batch = knots.shape
    zero = jnp.zeros_like(knots[0])
    coefficients = jnp.zeros_like(knots, shape=(rows + degree - 1, channels, batch))
    record = zero.astype(jnp.int32), zero > 0, jnp.ones_like(knots[1:])
    return Candidate(knots, coefficients, zero + jnp.inf, zero, *record)


def refine(
    source: Source,
    knots: Float[Array, "knots batch"],
    degree: int,
    iterations: Int[Array, " batch"],
    penalty: GapPenalty | None = None,
    model: Model = "kaufman",
    tolerance: Float[Array, " batch"] | None = None,
) -> Candidate:
    """`resume` from these knots alone."""
    start = unfitted(knots, degree, channels_of(source))
    return resume(source, start, iterations, penalty, model, tolerance)


def resume(
    source: Source,
    found: Candidate,
    iterations: Int[Array, " batch"],
    penalty: GapPenalty | None,
    model: Model,
    tolerance: Float[Array, " batch"] | None = None,
) -> Candidate:
    """Iterate until each signal has converged or has had its `iterations`.

    Where close knots then make the spline swing, their gaps get a higher penalty and a further
    attempt goes on from there, with the whole budget. The result counts the last one's iterations.
    """

    def once_more(carry: tuple[Array, Progress]) -> tuple[Array, Progress]:
        return carry[0] + 1, attempt(source, carry[1], iterations, penalty, model, tolerance)

    def pending(carry: tuple[Array, Progress]) -> Array:
        return (carry[0] < MOST_ATTEMPTS) & jnp.any(carry[1].pending)

    start = jnp.int32(0), begun(found)
    single = penalty is None or found.degree == 0 or len(found.knots) == 2
    return (once_more(start) if single else lax.while_loop(pending, once_more, start))[1].found


class Progress(NamedTuple):
    """The state between two attempts.

    Attributes:
        blamed: The gaps whose penalty the next attempt raises.
        pending: The signals that take part in it.
    """

    found: Candidate
    blamed: Bool[Array, "intervals batch"]
    pending: Bool[Array, " batch"]


def begun(found: Candidate) -> Progress:
    """Before the first attempt from this candidate's knots. The batch axes may lie anywhere."""
    found = found._replace(raised=jnp.ones_like(found.raised))
    return Progress(found, jnp.zeros_like(found.raised, bool), jnp.ones_like(found.converged))


def attempt(
    source: Source,
    progress: Progress,
    iterations: Int[Array, " batch"],
    penalty: GapPenalty | None,
    model: Model,
    tolerance: Float[Array, " batch"] | None,
    unrolled: int | None = None,
) -> Progress:
    """One run of the iterations for the pending signals, and the search for swings after it.

    With `unrolled`, which bounds the iterations, the loop has a fixed length and a reverse mode.
    """
    before, pending = progress.found, progress.pending
    knots, degree = fixed.anchored(source.fixed_knots, before.knots), before.degree
    start = Guess(knots, before.coefficients)
    raised = jnp.where(progress.blamed, _PENALTY_RISE * before.raised, before.raised)
    blamed = jnp.zeros_like(progress.blamed)
    if degree == 0 or len(knots) == 2 or unrolled == 0:
        state = lm.init(project(source, knots, degree, start))
    else:
        strength = None if penalty is None else penalty.strength * raised
        budget = jnp.where(pending, iterations, 0)
        state = _iterate(source, start, degree, budget, strength, model, tolerance, unrolled)
        if penalty is not None:
            blamed = swings.blamed_gaps(*lax.stop_gradient((source, state.fit)), penalty.limits)
            blamed &= (state.iterations > 0)[None]
    found = candidate(source, state)._replace(raised=raised, relative_noise=before.relative_noise)
    return Progress(choose(pending, found, before), blamed, jnp.any(blamed, axis=0))


class _Pass(NamedTuple):
    """The state between two iterations. The `active` signals are about to try the proposal."""

    first: Bool[Array, ""]
    active: Bool[Array, " batch"]
    state: lm.State
    proposal: lm.Proposal
    idle_steps: Int[Array, " batch"]


def _iterate(
    source: Source,
    guess: Guess,
    degree: int,
    iterations: Int[Array, " batch"],
    strength: Strength | None,
    model: Model,
    tolerance: Float[Array, " batch"] | None,
    unrolled: int | None,
) -> lm.State:
    """The first pass takes the starting knots for its proposal, so the linear fit compiles once."""

    def one_pass(now: _Pass) -> _Pass:
        near, idle_steps = guess_from(now.state.fit), now.idle_steps
        trial = _project(source, now.proposal.knots, degree=degree, guess=near)
        tried = now.state, now.proposal, trial, now.active, strength
        if model == "newton":
            assert isinstance(source, Samples)
            accept, state, idle_steps = newton.judge(source, *tried, idle_steps)
        else:
            accept, state = lm.judge(source, *tried, tolerance)
        state = state._replace(fit=choose(accept | now.first, trial, state.fit))
        active = ~state.converged & (state.iterations < iterations)

        def propose() -> lm.Proposal:
            if model == "newton":
                assert isinstance(source, Samples)
                return newton.propose(source, state, active, strength, unrolled is not None)
            return lm.propose(source, state, model, strength)

        proposal = propose() if unrolled else lax.cond(active.any(), propose, lambda: now.proposal)
        return _Pass(jnp.bool_(False), active, state, proposal, idle_steps)

    knots = guess.knots
    shapes = _project.eval_shape(source, knots, degree=degree, guess=None)
    blank = jax.tree.map(lambda a: jnp.zeros_like(knots, a.dtype, a.shape), shapes)
    blank = blank._replace(coefficients=guess.coefficients) if is_general(source) else blank
    state, zeros = lm.init(blank._replace(knots=knots)), jnp.zeros_like(iterations)
    proposal = lm.Proposal(knots, blank.rss, state.damping.level)
    start = _Pass(jnp.bool_(True), zeros > 0, state, proposal, zeros)
    if unrolled is None:
        return lax.while_loop(lambda now: now.first | now.active.any(), one_pass, start).state
    step = jax.checkpoint(lambda now, _: (one_pass(now), None), prevent_cse=False)
    return lax.scan(step, start, length=unrolled + 1)[0].state
