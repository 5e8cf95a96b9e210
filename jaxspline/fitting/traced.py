"""A call inside a caller's `jit`, `vmap` or `grad`, and its derivatives.

Values come from the whole pipeline, mapped over chunks. Under differentiation the pipeline is cut
into the part that makes discrete choices, which has no derivative, and the parts that have one:

- Implicit: the whole search, and then `implicit.at_minimum` of what it found.
- Unrolled: the start, and then every attempt of `refinement`, step by step on real residuals.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxspline.compiling.mapping import map_signals
from jaxspline.compiling.tracing import sparse_jvp
from jaxspline.errors import InputError
from jaxspline.fitting import chunks, pipeline
from jaxspline.fitting.problem import Derivative, Method, Problem, Signals
from jaxspline.fitting.result import Fit, shapes_of_fit
from jaxspline.knots import starts
from jaxspline.varpro import implicit, refinement
from jaxspline.varpro.normal import Model
from jaxspline.varpro.refinement import Candidate, Progress


def solve(problem: Problem, method: Method, derivative: Derivative) -> Fit:
    """A `Fit` with a channel axis after the batch axes."""
    return _jitted(on_device(problem, problem.signals), method, derivative)


def on_device(arrays: Any, signals: Signals) -> Any:
    """JAX arrays, with all floats in the type that the signals are computed in."""

    def moved(array: Any, dtype: Any = None) -> Array:
        floating = jnp.issubdtype(array.dtype, jnp.floating)
        return jnp.asarray(array, signals.traits.dtype if floating else dtype)

    def each(node: Any) -> Any:
        if not isinstance(node, Signals):
            return moved(node)
        floats = jax.tree.map(partial(moved, dtype=node.traits.dtype), node._replace(lengths=None))  # type: ignore[arg-type]
        return floats._replace(lengths=moved(node.lengths))

    return jax.tree.map(each, arrays, is_leaf=lambda node: isinstance(node, Signals))


def per_signal(kernel: Callable, signals: Signals, *more: Any, n_knots: int, **static: Any) -> Any:
    """`kernel(signals, *more, **static)` a chunk at a time, under any transformation."""
    return _per_signal(kernel, on_device((signals, *more), signals), n_knots, tuple(static.items()))


@partial(jax.jit, static_argnums=(0, 2, 3))
def _per_signal(kernel: Callable, arguments: tuple, n_knots: int, static: tuple) -> Any:
    *batch, channels, length = arguments[0].y.shape
    size = chunks.Footprint(length, channels, n_knots, differentiated=True)
    return map_signals(kernel, arguments, tuple(batch), size, **dict(static))


def _mapped(
    stage: Callable, problem: Problem, *more: Any, like: Any, method: Method, **static: Any
) -> Any:
    *batch, channels, length = problem.signals.y.shape
    size = chunks.footprint(length, channels, method)._replace(differentiated=stage is not _whole)
    return map_signals(stage, (problem, *more), tuple(batch), size, like, method=method, **static)


def _like_fit(problem: Problem, method: Method) -> Fit:
    y = problem.signals.y
    return shapes_of_fit(y.shape[:-1], method, y.dtype)


@partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _fit(problem: Problem, method: Method, derivative: Derivative) -> Fit:
    return _mapped(_whole, problem, like=_like_fit(problem, method), method=method)


@partial(_fit.defjvp, symbolic_zeros=True)
def _fit_jvp(method: Method, derivative: Derivative, primals: tuple, tangents: tuple) -> tuple:
    if derivative.refusal:
        raise InputError(derivative.refusal)
    if derivative.caveat:
        warnings.warn(derivative.caveat, RuntimeWarning, stacklevel=2)
    in_parts = partial(_in_parts, method=method, unrolled=derivative.unrolled)
    return sparse_jvp(in_parts, primals, tangents)


_jitted = jax.jit(_fit, static_argnums=(1, 2))


def _in_parts(problem: Problem, method: Method, unrolled: tuple[int, int] | None) -> Fit:
    """Between the parts, arrays have the batch axes first and their other axes reversed."""
    *batch, channels, _ = problem.signals.y.shape
    one = jax.ShapeDtypeStruct((method.rows, 1), problem.signals.y.dtype)
    like = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct((*batch, *a.shape[-2::-1]), a.dtype),
        jax.eval_shape(partial(refinement.unfitted, degree=method.degree, channels=channels), one),
    )
    mapped = partial(_mapped, method=method)
    choices, noisy = _start, like
    if problem.signals.loss is not None and problem.signals.loss_scale is None:
        noisy = like._replace(relative_noise=jax.ShapeDtypeStruct((*batch, channels), one.dtype))
    if unrolled is None:
        choices, like = _minimum, noisy
    found = mapped(choices, lax.stop_gradient(problem), like=like)
    if problem.signals.traits.spacing != "even" or method.start == "given":
        found = mapped(_following_start, problem, found, like=like)

    def refined(found: Candidate, steps: Array, model: Model, most: int) -> Candidate:
        def attempt(progress: Progress, _: None) -> tuple[Progress, None]:
            options: Any = {"like": progress, "model": model, "unrolled": most}
            return mapped(_attempt, problem, progress, steps, **options), None

        attempts = refinement.MOST_ATTEMPTS if method.penalty == "adaptive" and most else 1
        return lax.scan(attempt, refinement.begun(found), length=attempts)[0].found

    if unrolled is not None and method.optimizer is not None:
        found = mapped(_optimised, problem, found, like=like)
    elif unrolled is not None:
        schedule = problem.schedule
        found = refined(found, schedule.descent, method.jacobian, unrolled[0])
        if noisy is not like:
            found = mapped(_with_noise, problem, found, like=noisy)
        if schedule.newton is not None:
            again = refined(found, schedule.for_newton(found.iterations), "newton", unrolled[1])
            found = again._replace(iterations=found.iterations + again.iterations)
    like = _like_fit(problem, method)
    return mapped(_finish, problem, found, like=like, at_minimum=unrolled is None)


def _transposed(tree: Any) -> Any:
    return jax.tree.map(jnp.transpose, tree)


def _table(problem: Problem, method: Method) -> int | None:
    # Prefix sums bring `polish` with them, which for any other search would double the program.
    return 0 if method.search == "local" and pipeline.takes_prefix_sums(problem, method) else None


def _whole(problem: Problem, *, method: Method) -> Fit:
    return pipeline.run(problem, method, _table(problem, method))


def _minimum(problem: Problem, *, method: Method) -> Candidate:
    method = method._replace(compact=True)
    return _transposed(pipeline.minimise(problem, method, _table(problem, method))[-1])


def _start(problem: Problem, *, method: Method) -> Candidate:
    samples, *_, knots = pipeline.begin(problem, method, _table(problem, method))
    return _transposed(refinement.unfitted(knots, method.degree, samples.y.shape[1]))


def _following_start(problem: Problem, found: Candidate, *, method: Method) -> Candidate:
    """The same knots, with the derivative that the start has by x and by given knots."""
    samples, scaling, _ = pipeline.scaled(problem, method)
    knots = found.knots.T
    if method.start in ("given", "random", "uniform"):
        start = pipeline.first_knots(samples, scaling, problem, method)
        return found._replace(knots=(knots + (start - lax.stop_gradient(start))).T)
    return found._replace(knots=starts.on_samples(samples, knots).T)


def _attempt(
    problem: Problem,
    progress: Progress,
    steps: Array,
    *,
    method: Method,
    model: Model,
    unrolled: int,
) -> Progress:
    def take() -> Progress:
        samples, _, controls = pipeline.scaled(problem, method)
        before, penalty = _transposed(progress), controls.penalty
        if model == "newton":
            samples, penalty = pipeline.with_loss(samples, controls, before.found)
        options = penalty, model, controls.tolerance, unrolled
        return _transposed(refinement.attempt(samples, before, steps, *options))

    return lax.cond(progress.pending.any(), take, lambda: progress)


def _with_noise(problem: Problem, found: Candidate, *, method: Method) -> Candidate:
    samples, _, controls = pipeline.scaled(problem, method)
    assert controls.loss is not None
    return _transposed(pipeline.estimate_noise(samples, controls.loss, _transposed(found)))


def _optimised(problem: Problem, found: Candidate, *, method: Method) -> Candidate:
    samples, _, controls = pipeline.scaled(problem, method)
    return _transposed(pipeline.search(samples, found.knots.T, controls, method=method)[0])


def _finish(problem: Problem, found: Candidate, *, method: Method, at_minimum: bool) -> Fit:
    samples, scaling, controls = pipeline.scaled(problem, method)
    found = _transposed(found)
    if at_minimum:
        posed, penalty = pipeline.with_loss(samples, controls, found)
        strength = penalty and penalty.strength * found.raised
        point = found.knots, found.coefficients, found.iterations > 0
        knots, coefficients = implicit.at_minimum(method.degree, posed, strength, *point)
        found = found._replace(knots=knots, coefficients=coefficients)
    return pipeline.finish(samples, scaling, controls, found, method=method)
