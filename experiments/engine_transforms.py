"""The fit under JAX's transformations: the first call, and the speed once it is warm.

Each case runs in a process of its own without any cache. The warm calls of all cases take turns, so
that a drift of the machine touches them alike.
"""

import json
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from experiments import ds1, engine_startup, timing

BEATS, GRADIENT_BEATS, SAMPLES, TURNS = 1920, 240, 256, 15

# It uses only public names, so that any release can run it. Each line of input asks for one call.
WORKER = f"""
import json, sys, time
import jax, numpy as np
import jaxspline as js

jax.config.update("jax_enable_x64", True)
y = np.load(sys.argv[1])

def fit(y, **options):
    return js.fit(y, 25, **options)

def gradient(**options):
    def loss(y):
        found = fit(y, **options)
        return sum((part**2).sum() for part in (*jax.tree.leaves(found.spline), found.rss))
    return jax.jit(jax.grad(loss))

call, y = eval(sys.argv[2]), y[:{GRADIENT_BEATS}] if "gradient" in sys.argv[2] else y
for _ in sys.stdin:
    wall, cpu = time.perf_counter(), time.process_time()
    jax.block_until_ready(call(y))
    print(json.dumps([time.perf_counter() - wall, time.process_time() - cpu, len(y)]), flush=True)
"""
CASES = {
    "A direct call": "fit",
    "`jit(fit)`": "jax.jit(fit)",
    "`jit(vmap(fit))`": "jax.jit(jax.vmap(fit))",
    "`jit(grad)` of the default": "gradient()",
    "`jit(grad)` with `iterations=100`": "gradient(iterations=100)",
}


def one_call(worker: subprocess.Popen) -> list[float]:
    print(file=worker.stdin, flush=True)
    return json.loads(worker.stdout.readline())


def main() -> None:
    parser = ds1.parser(__doc__)
    parser.add_argument("--against", type=Path, help="a checkout of another release")
    arguments = parser.parse_args()
    folder = ds1.folder(arguments.data)
    beats = [b[:SAMPLES] for name in ds1.RECORDS for b in ds1.beats(folder / name)]
    beats = [beat for beat in beats if len(beat) == SAMPLES]
    checkouts = {"": Path(__file__).parents[1], ", the other release": arguments.against}
    print(timing.machine(), end="\n\n")
    with ExitStack() as stack:
        signals = Path(stack.enter_context(tempfile.TemporaryDirectory()), "beats.npy")
        np.save(signals, beats[:: len(beats) // BEATS][:BEATS])
        workers, first = {}, {}
        for case, code in CASES.items():
            for suffix, checkout in ((s, c.resolve()) for s, c in checkouts.items() if c):
                command = [sys.executable, "-c", WORKER, str(signals), code]
                pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
                settings = engine_startup.environment(checkout)
                worker = subprocess.Popen(command, cwd=checkout, env=settings, **pipes)
                workers[case + suffix] = stack.enter_context(worker)
                first[case + suffix] = one_call(worker)
        turns = [[one_call(worker) for worker in workers.values()] for _ in range(TURNS)]
    rows = [
        [
            name,
            f"{first[name][0]:.0f}",
            f"{first[name][1]:.0f}",
            f"{n / wall:,.0f}",
            f"{n / cpu:,.0f}",
        ]
        for name, (wall, cpu, n) in zip(workers, np.median(turns, axis=0), strict=True)
    ]
    timing.table(["", "First call, s", "CPU s", "Beats a second", "Beats a CPU second"], rows)


if __name__ == "__main__":
    main()
