"""Four iterations from FOBA's knots: `jaxspline.reference` against the fast path."""

import jax
import numpy as np
from jaxtyping import Array, Float

import jaxspline as js
from experiments import ds1
from experiments.paper import common
from experiments.paper.common import DEGREE, N_KNOTS
from jaxspline import reference

# The reference is slow enough to time on a part of the beats.
STRIDE = 20


@jax.jit
def dense(knots: Array, x: Array, y: Array) -> Float[Array, " beats"]:
    def one(beat: tuple[Array, Array, Array]) -> Array:
        knots, x, y = beat
        state = reference.step(knots, y, degree=DEGREE, x=x)
        knots, _ = jax.lax.fori_loop(
            1, 4, lambda _, s: reference.step(s[0], y, s[1], DEGREE, x), state
        )
        return reference.loss(knots, y, DEGREE, x)

    return jax.lax.map(one, (knots, x, y))


def main() -> None:
    arguments = common.with_stride(ds1.parser(__doc__), 10).parse_args()
    jax.config.update("jax_enable_x64", True)
    beats = common.sample(arguments, longest=384)
    y, lengths = common.padded(beats)
    knots = np.asarray(js.predict_knots(y, N_KNOTS, lengths=lengths))
    fast, fast_time = common.timed(lambda: js.fit_many(beats, N_KNOTS, init=knots, jacobian="full"))
    part = knots[::STRIDE], common.dense_x(y, lengths)[::STRIDE], y[::STRIDE]
    slow, slow_time = common.timed(dense, *part)
    errors = [ds1.prdn(beats[::STRIDE], rss) for rss in (slow, fast.rss[::STRIDE])]
    each = slow_time / len(slow), fast_time / len(beats)
    common.print_table(
        f"PRDN of the same {len(slow)} beats; the fast path is timed on {len(beats):,}",
        ("Path", "CPU ms a beat", "Over the fast path", "Mean PRDN"),
        [
            (name, f"{1000 * seconds:.3f}", f"{seconds / each[1]:.0f}", f"{error.mean():.2f}")
            for name, seconds, error in zip(("dense", "fast"), each, errors, strict=True)
        ],
    )


if __name__ == "__main__":
    main()
