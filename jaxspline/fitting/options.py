"""The options of each kind of fit, checked and made into a `Problem` and a `Method`."""

from typing import Any, NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np

from jaxspline.compiling.tracing import is_traced
from jaxspline.errors import InputError
from jaxspline.fitting import checks, schedule
from jaxspline.fitting.problem import (
    Derivative,
    Gradient,
    Method,
    Problem,
    Signals,
    Start,
    least_samples,
)
from jaxspline.fitting.schedule import Schedule
from jaxspline.fitting.signals import spans
from jaxspline.varpro.normal import Jacobian

# Reduction from every sample takes time in proportion to the square of the length.
_LONGEST_FOR_REDUCTION = 65_536
# By default a fit's derivative is that of its steps, up to this many of which some are Newton's,
# or this many without any. With more, nearly every fit has converged.
_MOST_UNROLLED_WITH_NEWTON, _MOST_UNROLLED = 30, 100
_NO_MINIMUM = (
    "this fit's derivatives are those of a minimum, which its knots may not have reached; "
    "`derivatives_valid` says where they have. "
)
_NO_DERIVATIVE = (
    "a fit with max_error is the first that meets the bound, and has no derivative; find its knots "
    "under jax.lax.stop_gradient, and differentiate a `fit` that has them as `init`"
)
# The most knots that `fit_auto` considers by default. A dense step takes time as their cube.
_MOST_BANDED, _MOST_DENSE = 512, 128

Posed = tuple[Problem, Method, Derivative]


class LocalOptions(NamedTuple):
    """The arguments of `fit` that are not signals, as the user gave them."""

    n_knots: Any
    degree: Any = 3
    init: Any = "prune"
    norm: Any = 2
    iterations: Any = 4
    jacobian: Any = "kaufman"
    tolerance: Any = None
    key: Any = None
    gradient: Any = None
    gap_penalty: Any = None
    optimizer: Any = None


def local_search(signals: Signals, given: LocalOptions) -> Posed:
    """For `fit`, `fit_shared` and `fit_many`."""
    init, tolerance, gradient = given.init, given.tolerance, given.gradient
    iterations, optimizer = given.iterations, given.optimizer
    names = [name for name in get_args(Start) if name != "given"]
    if init is None or (isinstance(init, str) and init not in names):
        raise InputError(
            f"init must be one of {', '.join(names)} or an array of knots, got {init!r}"
        )
    start: Any = init if isinstance(init, str) else "given"
    jacobian = checks.choice(given.jacobian, "jacobian", get_args(Jacobian))
    (rows, degree), batch = sizes(signals, given.n_knots, given.degree), signals.lengths.shape
    method = Method(rows, degree, "local", start, checks.norm_of(given.norm), jacobian=jacobian)
    if start == "reduction" and (longest := _longest(signals)) > _LONGEST_FOR_REDUCTION:
        raise InputError(
            f"init='reduction' takes at most {_LONGEST_FOR_REDUCTION} samples, got {longest}; "
            "init='prune' is nearly as accurate"
        )
    if signals.general and jacobian == "full":
        raise InputError("jacobian='full' is for plain least squares; leave it out")
    if start == "given":
        signals = signals._replace(knots=_given_knots(init, method.rows, signals))
    if tolerance is not None:
        limit = checks.real_array(tolerance, "tolerance")
        if limit.ndim or not (is_traced(limit) or limit >= 0):
            raise InputError(f"tolerance must be a number of at least 0, got {tolerance!r}")
        tolerance = checks.per_signal(limit.astype(float), "tolerance", batch)
    if gradient is not None:
        checks.choice(gradient, "gradient", get_args(Gradient))
    if optimizer is not None:
        if not all(callable(getattr(optimizer, name, None)) for name in ("init", "update")):
            raise InputError(
                f"optimizer must be an optax optimiser such as optax.adam(0.05), got {optimizer!r}"
            )
        if tolerance is not None:
            raise InputError("an optimizer takes all its iterations; leave out tolerance")
        if signals.loss is not None:
            raise InputError("an optimizer minimises only the squared loss; leave out one of them")
        count = checks.whole_number(iterations, "with an optimizer, iterations", 0)
        method, gradient = method._replace(optimizer=(optimizer, count)), gradient or "unrolled"
    if gradient == "unrolled":
        checks.whole_number(iterations, "with gradient='unrolled', iterations", 0)

    iterations, moves = _iterations(iterations), method.degree > 0 and method.rows > 2
    # The paper's stopping rule, an optimiser and gradient="unrolled" keep to one kind of step.
    driven = optimizer is not None or gradient == "unrolled"
    phases = schedule.DEFAULT_START if start == "prune" else schedule.OTHER_STARTS
    phases = schedule.PAPER if jacobian == "full" else phases
    phases = schedule.DESCENT_ONLY if driven or tolerance is not None or not moves else phases
    steps = schedule.shared_out(iterations, phases)
    derivative = _derivative(gradient, iterations, steps) if moves else Derivative((0, 0))
    if signals.loss is not None:
        steps = schedule.for_loss(steps, iterations)
        if derivative.unrolled is not None and steps.newton is not None and moves:
            derivative = Derivative((int(steps.descent), int(steps.descent + steps.newton)))

    fractions = _random_fractions(given.key, batch, rows - 2) if start == "random" else None
    problem, method = _posed(signals, method, steps, given.gap_penalty, adaptive=not driven)
    return problem._replace(tolerance=tolerance, fractions=fractions), method, derivative


def _derivative(gradient: Gradient | None, iterations: Any, steps: Schedule) -> Derivative:
    if is_traced(iterations):
        advice = 'Make `iterations` static, or pass gradient="implicit"'
        return Derivative(caveat=None if gradient else _NO_MINIMUM + advice)
    few = _MOST_UNROLLED if steps.newton is None else _MOST_UNROLLED_WITH_NEWTON
    if iterations > {"implicit": 0, "unrolled": iterations, None: few}[gradient]:
        # Without Newton steps it is a tolerance that ends the fit, short of the minimum.
        short = gradient is None and steps.newton is None
        return Derivative(
            caveat=_NO_MINIMUM + f"Pass at most {few} `iterations`" if short else None
        )
    return Derivative((int(steps.descent), 0 if steps.newton is None else iterations))


def count_search(
    signals: Signals,
    max_knots: Any,
    goals: dict[str, Any],
    degree: Any,
    norm: Any,
    iterations: Any,
    gap_penalty: Any,
) -> Posed:
    """For `fit_auto`, whose `rule`, `prdn`, `rss` and `max_error` are the `goals`."""
    given = [name for name, value in goals.items() if value is not None]
    if len(given) > 1:
        raise InputError(f"{' and '.join(given)} each choose the number of knots; pass only one")
    goal: Any = given[0] if given else "bic"
    if goal == "rule":
        goal = checks.choice(goals["rule"], "rule", ("bic", "foba"))
    target = checks.amount(goals.get(goal), goal, signals.lengths.shape)
    if target is not None and signals.loss is not None:
        raise InputError(f"`{goal}` counts the outliers that `loss` ignores; leave out one of them")
    fewest = 2 + signals.fixed_count
    samples, (_, degree) = _longest(signals), sizes(signals, fewest, degree)
    most = min(max(samples // 8, 64), _MOST_DENSE if signals.general else _MOST_BANDED)
    most = max(most, fewest) if max_knots is None else max_knots
    rows = min(checks.whole_number(most, "max_knots", fewest), samples - least_samples(0, degree))
    method = Method(rows, degree, "count", norm=checks.norm_of(norm), goal=goal)
    # With a target, further steps might trade some of the error for the gap penalty, and miss it.
    steps = schedule.for_each_trial(_iterations(iterations), None if target is None else False)
    converges = steps.newton is not None
    steps = steps if signals.loss is None else schedule.for_loss(steps, iterations)
    problem, method = _posed(signals, method, steps, gap_penalty)
    advice = "With a `rule` and more than 10 `iterations`, the knots converge"
    caveat = _NO_MINIMUM + advice if not converges and degree else None
    derivative = Derivative(caveat=caveat, refusal=_NO_DERIVATIVE if goal == "max_error" else None)
    return problem._replace(target=target), method, derivative


def global_search(
    signals: Signals, n_knots: Any, degree: Any, rounds: Any, iterations: Any, gap_penalty: Any
) -> Posed:
    """For `fit_thorough`."""
    each: Any = np.full(
        signals.lengths.shape, checks.whole_number(rounds, "rounds", 0, 2**20), "i4"
    )
    method = Method(*sizes(signals, n_knots, degree), "global")
    steps = schedule.for_each_trial(_iterations(iterations), converge=True)
    problem, method = _posed(signals, method, steps, gap_penalty)
    return problem._replace(rounds=each), method, Derivative()


def sizes(signals: Signals, n_knots: Any, degree: Any) -> tuple[int, int]:
    """The knot count and the degree. In a list, a signal too short for them gets a status."""
    n_knots = checks.whole_number(n_knots, "n_knots", 2)
    degree = checks.whole_number(degree, "degree", 0, 5)
    if n_knots < 2 + (fixed := signals.fixed_count):
        raise InputError(
            f"`n_knots` counts both ends and the {fixed} `fixed_knots`, so it must be at least "
            f"{2 + fixed}; got {n_knots}"
        )
    needed, samples = least_samples(n_knots, degree), _longest(signals)
    if samples < needed and not isinstance(signals.y, list):
        most = samples - (needed - n_knots)
        advice = f"use at most {most} knots" if most >= 2 else "use more samples or a lower degree"
        raise InputError(
            f"{n_knots} knots of degree {degree} need at least {needed} samples, "
            f"but y has {samples}; {advice}"
        )
    return n_knots, degree


def _longest(signals: Signals) -> int:
    listed = isinstance(signals.y, list)
    return int(signals.lengths.max(initial=0)) if listed else signals.y.shape[-1]


def _iterations(value: Any) -> Any:
    return value if is_traced(value) else checks.whole_number(value, "iterations", 0, 2**31 - 1)


def _posed(
    signals: Signals, method: Method, steps: Schedule, gap_penalty: Any, adaptive: bool = True
) -> tuple[Problem, Method]:
    """What all searches share: a count of steps and knots for each signal, and the gap penalty."""
    batch, counted = signals.lengths.shape, method.search != "count"
    may_be_constant = method.degree == 0 and (method.rows == 2 or not counted)
    if may_be_constant and all(end is not None for end in signals.ends):
        raise InputError("in degree 0, two given ends need a fixed count of at least 3 knots")
    strength = checks.amount(gap_penalty, "gap_penalty", batch)
    if strength is None and method.start == "prune":
        method = method._replace(penalty="adaptive" if adaptive else "fixed")
    elif strength is not None and (is_traced(strength) or strength.any()):
        method = method._replace(penalty="fixed")
    steps, n_knots = jax.tree.map(
        lambda count: checks.per_signal(count, "iterations", batch).astype(np.int32),
        (steps, method.rows if counted else None),
    )
    strength = None if method.penalty == "none" else strength
    return Problem(signals, steps, n_knots, gap_penalty=strength), method._replace(
        general=signals.general
    )


def _random_fractions(key: Any, batch: tuple[int, ...], interior: int) -> Any:
    if key is None:
        raise InputError("init='random' needs a key, such as key=jax.random.key(0)")
    try:
        # A key per place, so that a signal's knots do not depend on how many follow it.
        keys = jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(np.prod(batch, dtype=int)))
    except (TypeError, ValueError):
        raise InputError(f"key must be one JAX random key, got {key!r}") from None
    shares = jax.vmap(lambda key: jax.random.uniform(key, (interior,), jnp.float32, 1e-6))(keys)
    return checks.real_array(shares, "key").reshape(*batch, interior)


def _given_knots(init: Any, n_knots: int, signals: Signals) -> Any:
    """The interior knots in `init`, which may hold the ends too."""
    knots = checks.positions(init, "init")
    with_ends = knots.shape[-1:] != (n_knots - 2,)
    width = n_knots if with_ends else n_knots - 2
    knots = checks.per_signal(knots, "init", signals.lengths.shape, width)
    if not is_traced(knots, signals.x, signals.lengths):
        _within(knots.reshape(signals.lengths.size, width), spans(signals), with_ends)
    return (knots[..., 1:-1] if with_ends else knots).astype(float)


def _within(knots: np.ndarray, span: np.ndarray, with_ends: bool) -> None:
    """NaN passes, and gets a status. So does a signal too short to have a span."""
    if (np.diff(knots.astype(float), axis=1) < 0).any():
        raise InputError("the knots in init must be in increasing order")
    eps = max(np.finfo(checks.float_type(array)).eps for array in (knots, span))
    span = span.astype(float)
    slack = 4 * eps * np.abs(span).max(axis=1, keepdims=True) + 1e-6 * np.diff(span)
    wrong = ((knots < span[:, :1] - slack) | (knots > span[:, 1:] + slack)).any(axis=1)
    if with_ends:
        wrong |= (np.abs(knots[:, [0, -1]] - span) > slack).any(axis=1)
    wrong &= span[:, 1] > span[:, 0]
    if wrong.any():
        first, last = span[np.argmax(wrong)]
        rule = "begin and end at" if with_ends else "lie between"
        raise InputError(f"the knots in init must {rule} the ends of x, {first:g} and {last:g}")
