"""A checked call: its arrays are a `Problem`, and the options that shape a program a `Method`."""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxspline.fitting.schedule import Schedule
from jaxspline.splines.constraints import Constraints
from jaxspline.splines.losses import Kind
from jaxspline.varpro.knot_count import Goal
from jaxspline.varpro.normal import Jacobian

Start = Literal["prune", "foba", "reduction", "uniform", "random", "given"]
Gradient = Literal["implicit", "unrolled"]
Spacing = Literal["even", "increasing", "any"]


@jax.tree_util.register_static
@dataclass(frozen=True)
class Traits:
    """What is known of the signals before they are traced.

    Attributes:
        dtype: The float type to compute in.
        spacing: Of x. The kernels count samples in place of an even x, and sort any other.
        wide_weights: The weights may span too many digits for the normal equations.
    """

    dtype: np.dtype
    spacing: Spacing
    wide_weights: bool


class Signals(NamedTuple):
    """A batch in the user's units. What lies past a length is ignored.

    From `fit_many`, `y`, `x` and `weights` are lists of 1-D arrays until they are cut into chunks.

    Attributes:
        ends: The values that the spline must take at the least and the greatest x, where given.
        knots: Interior knots that the user gave.
        constraints: Their arrays are laid out as `ends` is. They do not hold the ends.
        loss: A robust one, and `loss_scale` its scale unless that is to be estimated.
    """

    y: Float[Array, "*batch channels samples"]
    lengths: Int[Array, "*batch"]
    traits: Traits
    x: Float[Array, "*batch samples"] | None = None
    weights: Float[Array, "*batch samples"] | None = None
    ends: tuple[Float[Array, "*batch channels"] | None, ...] = (None, None)
    knots: Float[Array, "*batch interior"] | None = None
    constraints: Constraints | None = None
    fixed_knots: Float[Array, "*batch fixed"] | None = None
    loss: Kind | None = None
    loss_scale: Float[Array, "*batch channels"] | None = None

    @property
    def fixed_count(self) -> int:
        return 0 if self.fixed_knots is None else self.fixed_knots.shape[-1]

    @property
    def general(self) -> bool:
        """Whether the best coefficients take more than a linear least-squares fit."""
        return self.constraints is not None or self.loss is not None


class Problem(NamedTuple):
    """The signals, and numbers for each of them. Changing these values compiles nothing.

    Attributes:
        n_knots: The knots to fit, unless the search chooses their number.
        tolerance: Stop once a step moves the fitted values by less than this.
        gap_penalty: Its strength, unless that is the default.
        fractions: For a random start, each knot's share of the span.
        target: The error that `Method.goal` names.
        rounds: Of the global search.
    """

    signals: Signals
    schedule: Schedule
    n_knots: Int[Array, "*batch"] | None = None
    tolerance: Float[Array, "*batch"] | None = None
    gap_penalty: Float[Array, "*batch"] | None = None
    fractions: Float[Array, "*batch interior"] | None = None
    target: Float[Array, "*batch"] | None = None
    rounds: Int[Array, "*batch"] | None = None


class Method(NamedTuple):
    """The static options. Each combination is compiled by itself.

    Attributes:
        rows: Of the knot arrays. A signal with fewer knots parks the rest on its right end.
        search: For the nearest minimum, for the best knot count, or for the global minimum.
        goal: What chooses the knot count.
        penalty: The gap penalty: none, one that stays as it is, or one that rises near a swing.
        optimizer: An optax optimiser that takes the place of Levenberg–Marquardt, and its steps.
        compact: Take a smaller program over a faster one, as a gradient is slow to compile.
        general: As in `Signals`. Its steps are dense, and take more time and memory.
    """

    rows: int
    degree: int
    search: Literal["local", "count", "global"] = "local"
    start: Start = "prune"
    norm: float = 2
    goal: Goal | None = None
    jacobian: Jacobian = "kaufman"
    penalty: Literal["none", "fixed", "adaptive"] = "none"
    optimizer: tuple[Any, int] | None = None
    compact: bool = False
    general: bool = False

    def after_start(self) -> "Method":
        """Without the options that only `pipeline.prepare` reads, so that all share a search."""
        penalty: Any = "none" if self.penalty == "none" else "fixed"
        return self._replace(start="given", norm=2, goal=None, penalty=penalty)


class Derivative(NamedTuple):
    """How JAX differentiates a fit. It has no bearing on the values.

    Attributes:
        unrolled: The most steps of descent and Newton steps to follow; None if it is implicit.
        caveat: A warning for a caller who differentiates.
        refusal: An error for that caller.
    """

    unrolled: tuple[int, int] | None = None
    caveat: str | None = None
    refusal: str | None = None


def least_samples(n_knots: Any, degree: int) -> Any:
    """The fewest samples that determine a spline with this many knots."""
    return n_knots + max(degree - 1, 0)
