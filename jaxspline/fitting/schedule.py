"""Which steps a fit takes: the one place that turns `iterations` into phases."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxspline.compiling.tracing import is_traced
from jaxspline.varpro.exchange import SURPLUS_STEPS

_ALL = 2**31 - 1


class Schedule(NamedTuple):
    """The most steps in each phase, in order. A phase that is None is not compiled.

    Attributes:
        descent: Steps of Levenberg–Marquardt or the optimiser, for each knot vector that is tried.
        second_try: Steps with twice the knots, and again after pruning them.
        newton: Steps on the true Hessian. They also get what `descent` has left over.
    """

    descent: Int[Array, "*batch"]
    second_try: Int[Array, "*batch"] | None = None
    newton: Int[Array, "*batch"] | None = None

    def for_newton(self, spent: Int[Array, "*batch"]) -> Int[Array, "*batch"]:
        assert self.newton is not None
        return self.newton + jnp.maximum(self.descent - spent, 0)


class Phase(NamedTuple):
    """It takes up to `most` of the iterations that are left, in a call with at least `least`."""

    most: int
    least: int = 0


# On heartbeats ten Levenberg–Marquardt steps make all but half a percent of the gain. With 60
# iterations, enough are left after a second try for Newton steps to converge.
_DESCENT, _SECOND_TRY = Phase(10), Phase(SURPLUS_STEPS + 10, least=60)
_NEWTON = Phase(_ALL, least=_DESCENT.most + 1)
# The least-squares knots of the cleaned samples are close to the robust ones, so few are needed.
ROBUST_STEPS = 4

DEFAULT_START = {"descent": _DESCENT, "second_try": _SECOND_TRY, "newton": _NEWTON}
OTHER_STARTS = {"descent": _DESCENT, "newton": _NEWTON}
# The paper's Jacobian keeps to the paper's steps, as far as the paper goes.
PAPER = {"descent": Phase(100), "newton": Phase(_ALL, least=101)}
DESCENT_ONLY = {"descent": Phase(_ALL)}


def shared_out(iterations: Any, phases: dict[str, Phase]) -> Schedule:
    """The schedule of a fit that refines one knot vector."""
    traced, left, steps = is_traced(iterations), iterations, {}
    xp: Any = jnp if traced else np
    for name, phase in phases.items():
        if traced or iterations >= phase.least:
            steps[name] = xp.where(iterations >= phase.least, xp.minimum(left, phase.most), 0)
            left = left - steps[name]
    return Schedule(**steps)


def for_loss(schedule: Schedule, iterations: Any) -> Schedule:
    """With Newton steps at the end, in which a robust loss takes the place of least squares."""
    xp: Any = jnp if is_traced(iterations) else np
    newton = 0 if schedule.newton is None else schedule.newton
    return schedule._replace(newton=xp.maximum(newton, xp.minimum(iterations, ROBUST_STEPS)))


def for_each_trial(iterations: Any, converge: bool | None) -> Schedule:
    """The schedule of a search among many knot vectors, whose winner gets ten times the steps.

    Those are Newton steps if it is to `converge`; by default, where a single fit would take any.
    """
    traced = is_traced(iterations)
    if not (traced or iterations >= _NEWTON.least if converge is None else converge):
        return Schedule(iterations)
    return Schedule(iterations, newton=10 * (jnp if traced else np).minimum(iterations, 2**24))
