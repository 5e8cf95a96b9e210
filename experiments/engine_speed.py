"""The engine beside the SciPy loop and FITPACK, on all DS1 beats. It runs on a GPU as it is.

The engine's time covers the whole of `fit_many`, from a list of arrays on the host.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr

import jaxspline as js
from experiments import ds1, fitpack, scipy_loop, timing
from jaxspline.fitting import options, pipeline
from jaxspline.fitting.signals import from_arrays

KNOTS, ITERATIONS = 25, 4
# For uneven x, each sample moves by up to this share of a step, and y is interpolated there.
JITTER = 0.2
PAPER = {"init": "foba", "jacobian": "full"}


def fits(records: list[list[np.ndarray]], every: int) -> float:
    """Print the table of speeds, and return that of the paper's method."""
    beats = [beat for record in records for beat in record]
    record_of = np.repeat(np.arange(len(records)), [len(record) for record in records])
    sample, random = beats[::every], np.random.default_rng(0)
    even = [np.arange(len(beat)) / 360 for beat in beats]
    uneven = [x + random.uniform(-JITTER, JITTER, len(x)) / 360 for x in even]
    resampled = list(map(np.interp, uneven, even, beats))
    fit = partial(js.fit_many, n_knots=KNOTS)
    methods = {
        "The paper's method": partial(fit, beats, **PAPER),
        "The default": partial(fit, beats),
        "The default, evenly spaced `x`": partial(fit, beats, x=even),
        "The default, uneven `x`": partial(fit, resampled, x=uneven),
        "The default, float32": partial(fit, [beat.astype(np.float32) for beat in beats]),
    }
    once = partial(timing.timed, repeats=1, warm_up=False)
    timings, loops = {}, []
    for number, (name, work) in enumerate(methods.items()):
        # The loop runs between the others, so that a drift of the machine touches both alike.
        if number % 2 == 0:
            loops.append(once(lambda: scipy_loop.run(sample, KNOTS)[1]))
        timings[name] = timing.timed(work, 3)
    loop = sorted(loops, key=lambda run: run.seconds)[len(loops) // 2]
    search = once(lambda: [fitpack.smoothing_for(beat, KNOTS) for beat in sample])
    given = once(lambda: list(map(fitpack.rss, sample, search.result)))
    both = timing.Timing(*np.add(search[:3], given[:3]), given.result)

    def row(name: str, count: int, run: timing.Timing, sampled: Any, overall: str) -> list[str]:
        rate, per_core = count / run.seconds, count / run.cpu_seconds
        ratios = rate * loop.seconds / len(sample), per_core * loop.cpu_seconds / len(sample)
        speeds = f"{rate:,.0f}", f"{ratios[0]:.0f}", f"{per_core:,.0f}", f"{ratios[1]:.0f}"
        return [name, *speeds, f"{ds1.prdn(sample, sampled).mean():.2f}", overall]

    peers = {"SciPy loop": loop, "FITPACK, searching for `s`": both, "FITPACK, given `s`": given}
    rows = [row(name, len(sample), run, run.result, "") for name, run in peers.items()]
    for name, run in timings.items():
        rss = np.asarray(run.result.rss)
        by_record = np.bincount(record_of, ds1.prdn(beats, rss)) / np.bincount(record_of)
        rows.append(row(name, len(beats), run, rss[::every], f"{by_record.mean():.3f}"))
    errors = f"PRDN, {len(sample)} beats", f"PRDN, all {len(beats):,}"
    timing.table(["Method", "Beats/s", "× SciPy", "Per core", "× SciPy", *errors], rows)
    default = np.asarray(timings["The default"].result.rss)[::every]
    needed = np.mean([len(fitpack.knots(*pair)) for pair in zip(sample, default, strict=True)])
    print(f"For the default's error with {KNOTS} knots, splrep takes {needed:.1f} on average.\n")
    return len(beats) / timings["The paper's method"].seconds


def norms(beats: list[np.ndarray]) -> None:
    """FOBA alone, on every eighth of the beats of up to 384 samples."""
    short = [beat for beat in beats if len(beat) <= 384][::8]
    y = jnp.asarray(np.stack([np.pad(beat, (0, 384 - len(beat))) for beat in short]))
    lengths = np.array([len(beat) for beat in short])
    times = {
        name: timing.timed(partial(js.predict_knots, y, KNOTS, norm, lengths=lengths), 3).seconds
        for name, norm in {"ℓ2": 2, "ℓ∞": np.inf, "ℓ1": 1}.items()
    }
    rows = [[name, f"{len(y) / t:,.0f}", f"{t / times['ℓ2']:.1f}"] for name, t in times.items()]
    timing.table(["FOBA", "Beats/s", "Time against ℓ2"], rows)


def operations(program: Jaxpr) -> int:
    """Floating-point additions and multiplications, by the longer branch of each condition."""
    count = 0
    for step in program.eqns:
        name, result = step.primitive.name, step.outvars[0].aval if step.outvars else None
        if name in ("add", "sub", "mul") and jnp.issubdtype(result.dtype, jnp.floating):
            count += result.size
        inner = [
            operations(p.jaxpr if isinstance(p, ClosedJaxpr) else p)
            for p in jax.tree.leaves(step.params)
            if isinstance(p, ClosedJaxpr | Jaxpr)
        ]
        count += max(inner) if name == "cond" else step.params.get("length", 1) * sum(inner)
    return count


def peak(rate: float, length: int) -> None:
    """The paper's method against a large matrix product, which runs near the arithmetic peak."""
    signals = from_arrays(np.zeros((1, length)), None, None, None)
    given = options.LocalOptions(KNOTS, iterations=ITERATIONS, **PAPER)
    problem, method, _ = options.local_search(signals, given)
    counts = []

    def counted(stage: Callable, *arguments: Any, **static: Any) -> Any:
        program, shapes = jax.make_jaxpr(partial(stage, **static), return_shape=True)(*arguments)
        # The search is one loop, whose body `operations` counts once.
        counts.append(operations(program.jaxpr) * (ITERATIONS if stage is pipeline.search else 1))
        return jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), shapes)

    pipeline.run(problem, method, 0, counted)
    each = sum(counts)
    matrix = jnp.ones((2048, 2048))
    products: list[Callable[[], Any]] = [lambda: matrix @ matrix]
    if matrix.device.platform == "cpu":
        products.append(partial(np.matmul, *[np.asarray(matrix)] * 2))
    best = 2 * len(matrix) ** 3 / min(timing.timed(product).seconds for product in products)
    print(
        f"A beat of {length} samples takes {each:,} additions and multiplications: "
        f"{each * rate / 1e9:.1f} GFLOP/s, {each * rate / best:.0%} of the "
        f"{best / 1e9:.0f} GFLOP/s of a float64 matrix product."
    )


def main() -> None:
    parser = ds1.parser(__doc__)
    timing.add_device_option(parser)
    parser.add_argument("--every", type=int, default=100, help="the SciPy loop fits each Nth beat")
    arguments = parser.parse_args()
    folder = ds1.folder(arguments.data)
    timing.set_up(arguments.device)
    records = [ds1.beats(folder / name) for name in ds1.RECORDS]
    rate = fits(records, arguments.every)
    beats = [beat for record in records for beat in record]
    norms(beats)
    peak(rate, round(np.mean([len(beat) for beat in beats])))


if __name__ == "__main__":
    main()
