"""Convergence and derivatives of `fit(beats, 25)` on DS1 beats, with few iterations and many.

Each beat moves along one random direction, and a direct call is made on either side for
central differences. The error is that of the vector of derivatives, relative to its norm.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import jaxspline as js
from experiments import ds1
from experiments.paper import common

STEP = 1e-6
WITHIN = 1e-4
PARTS = "Knots", "Coefficients", "Fitted values", "RSS"


def column(
    beats: common.Beats, iterations: int, gap_penalty: float | None = None
) -> dict[str, str]:
    y, lengths = common.padded(beats)
    x = np.minimum(np.arange(y.shape[1]), lengths[:, None] - 1)
    direction = np.random.default_rng(0).normal(size=y.shape) * [[beat.std()] for beat in beats]
    options = {"lengths": lengths, "gap_penalty": gap_penalty}

    def outputs(y: Array) -> tuple[tuple[Array, ...], js.Fit]:
        fit = js.fit(y, common.N_KNOTS, iterations=iterations, **options)
        return (fit.spline.knots, fit.spline.coefficients, fit.spline(x), fit.rss[:, None]), fit

    with_derivatives = jax.jit(lambda y: jax.jvp(outputs, (y,), (direction,), has_aux=True))
    _, exact, fit = with_derivatives(jnp.asarray(y))
    above, below = (outputs(y + step * direction)[0] for step in (STEP, -STEP))
    errors = [
        np.linalg.norm((high - low) / (2 * STEP) - slope, axis=1) / np.linalg.norm(slope, axis=1)
        for slope, high, low in zip(exact, above, below, strict=True)
    ]
    right = np.max(errors[:3], axis=0) <= WITHIN
    valid = np.asarray(js.derivatives_valid(fit, y, **options))
    return {
        "Mean PRDN": f"{ds1.prdn(beats, fit.rss).mean():.3f}",
        "Converged": f"{np.mean(fit.status == js.Status.CONVERGED):.1%}",
        "Steps, median and most": f"{np.median(fit.iterations):.0f}, {fit.iterations.max()}",
        "Least gap in samples": f"{np.diff(fit.spline.knots).min():.3f}",
        **{
            f"{name} within 1e-4 (median)": f"{np.mean(e <= WITHIN):.1%} ({np.median(e):.0e})"
            for name, e in zip(PARTS, errors, strict=True)
        },
        "Knots within 1%": f"{np.mean(errors[0] <= 0.01):.1%}",
        "Knots, coefficients and values all within 1e-4": f"{right.mean():.1%}",
        "`derivatives_valid`; of those, not within": f"{valid.sum()}; {sum(valid & ~right)}",
    }


def main() -> None:
    arguments = common.with_stride(ds1.parser(__doc__), 100).parse_args()
    jax.config.update("jax_enable_x64", True)
    beats = common.sample(arguments)
    cases = {"Default": (4,), "`iterations=20`": (20,), "`iterations=100`": (100,)}
    cases["And `gap_penalty=0`"] = 100, 0
    columns = [column(beats, *options) for options in cases.values()]
    rows = [(name, *(each[name] for each in columns)) for name in columns[0]]
    common.print_table(f"{len(beats)} beats", ("", *cases), rows)


if __name__ == "__main__":
    main()
