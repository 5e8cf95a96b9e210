"""The convergence table: the Jacobian's two terms, and 100 iterations with and without L."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import jaxspline as js
from experiments import ds1
from experiments.paper import common, printed
from experiments.paper.common import DEGREE, N_KNOTS, NORMS
from jaxspline import reference

ITERATIONS = 100
# The paper stops once a step moves the fitted values by less than this many millivolts.
TOLERANCE = 0.1


@jax.jit
def jacobian_shares(knots: Array, x: Array, y: Array) -> Float[Array, "beats 2"]:
    """‖K‖/‖J‖ and ‖L‖/‖J‖ in the spectral norm."""

    def one(beat: tuple[Array, Array, Array]) -> Array:
        knots, x, y = beat
        terms = reference.jacobian_terms(knots, y, DEGREE, x)
        norms = jnp.linalg.norm(jnp.stack([*terms, sum(terms)]), 2, axis=(1, 2))
        return norms[:2] / norms[2]

    return jax.lax.map(one, (knots, x, y))


def rate_and_order(steps: Float[np.ndarray, " iterations"]) -> tuple[float, float]:
    """μ and ρ in log‖ε'‖ = ρ log‖ε‖ + log μ, over successive accepted steps ε."""
    sizes = np.log(steps[steps > 0])
    if len(sizes) < 4:
        return np.nan, np.nan
    order, log_rate = np.polyfit(sizes[:-1], sizes[1:], 1)
    return np.exp(log_rate), order


def iterate(knots: Array, y: np.ndarray, lengths: np.ndarray, jacobian: str) -> tuple:
    """Per beat: the rate, the order, the steps to the paper's stopping rule, and the last RSS."""
    state = js.lm_init(knots[:, 1:-1], y, lengths=lengths)
    steps = []
    for _ in range(ITERATIONS):
        state = js.lm_step(before := state, y, lengths=lengths, jacobian=jacobian)
        steps.append(np.linalg.norm(state.spline.knots - before.spline.knots, axis=1))
    stopping = {"iterations": ITERATIONS, "tolerance": TOLERANCE, "jacobian": jacobian}
    stopped = js.fit(y, N_KNOTS, lengths=lengths, init=knots, **stopping)
    rates, orders = np.transpose([rate_and_order(each) for each in np.transpose(steps)])
    return rates, orders, stopped.iterations, state.rss


def main() -> None:
    arguments = common.with_stride(ds1.parser(__doc__), 50).parse_args()
    jax.config.update("jax_enable_x64", True)
    beats = common.sample(arguments)
    y, lengths = common.padded(beats)
    rows = []
    for name, norm in NORMS.items():
        knots = js.predict_knots(y, N_KNOTS, norm, lengths=lengths)
        shares = np.mean(jacobian_shares(knots, common.dense_x(y, lengths), y), axis=0)
        for jacobian in "full", "kaufman":
            *figures, rss = iterate(knots, y, lengths, jacobian)
            ours = *shares, *np.nanmean([*figures, ds1.prdn(beats, rss)], axis=1)
            paper = *printed.JACOBIAN_SHARES[name], *printed.CONVERGENCE[name, jacobian]
            rows.append([name, jacobian, *common.beside(ours, paper)])
    common.print_table(
        f"Means over {len(beats):,} beats; the paper's figure in brackets",
        ("Start", "Jacobian", "‖K‖/‖J‖", "‖L‖/‖J‖", "Rate μ", "Order ρ", "Iterations", "PRDN"),
        rows,
    )


if __name__ == "__main__":
    main()
