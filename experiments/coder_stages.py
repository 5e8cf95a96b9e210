"""The share of the encoder's time that each stage takes, and how much of that runs in JAX."""

import pkgutil
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any
from unittest.mock import patch

import jaxspline as js
from experiments import ds1, timing
from experiments.coder_speed import sets_in

# Each stage's functions in `jaxspline.codec.encoder`. One that another calls is taken out of that.
STAGES = {
    "Cut and budget": ["pipeline.prepare", "shares.FirstReading.add"],
    "Detect and align": ["model.detection.detect", "model.alignment.align"],
    "Cluster": ["model.clustering.cluster"],
    "Fit templates": ["model.learning.learn"],
    "Remove hum": ["model.learning._less_tones"],
    "Place knots": ["model.learning.free_knots", "model.learning.quick_knots"],
    "Quantise the model": ["pipeline.quantise"],
    "Transform and control the rate": ["pipeline.code"],
    "Entropy-code": ["coding.BlockWriter.write"],
    "Verify": ["pipeline.verify"],
}
IN_JAX = [
    "model.knots.fit_shared",
    *(f"model.{name}.over_rows" for name in ("alignment", "detection", "hum", "weighting")),
]
REST = "The rest"


@contextmanager
def stopwatches() -> Iterator[tuple[Counter, Counter]]:
    """The seconds in each stage, and those of them in JAX programs."""
    spent, in_jax, stack = Counter(), Counter(), [REST]

    def timed(function: Callable, stage: str | None) -> Callable:
        def run(*arguments: Any, **options: Any) -> Any:
            stack.append(stage or stack[-1])
            began = time.perf_counter()
            result = function(*arguments, **options)
            seconds, own = time.perf_counter() - began, stack.pop()
            spent[own] += seconds
            spent[stack[-1]] -= seconds
            in_jax[own] += seconds * (stage is None)
            return result

        return run

    with ExitStack() as patches:
        for stage, names in *STAGES.items(), (None, IN_JAX):
            for name in names:
                name = f"jaxspline.codec.encoder.{name}"
                patches.enter_context(patch(name, timed(pkgutil.resolve_name(name), stage)))
        began = time.perf_counter()
        yield spent, in_jax
        spent[REST] += time.perf_counter() - began


def shares(records: list[str]) -> list[list[str]]:
    """For each stage, the rest and all: the percent of the time, and the percent in JAX."""
    recordings = [
        replace(each, channels=tuple(replace(c, samples=c.samples[:]) for c in each.channels))
        for each in map(js.read, records)
    ]
    js.compress_many(recordings, jobs=1)
    with stopwatches() as (spent, in_jax):
        js.compress_many(recordings, jobs=1)
    pairs = [(spent[name], in_jax[name]) for name in (*STAGES, REST)]
    pairs.append((spent.total(), in_jax.total()))
    return [[f"{100 * seconds / spent.total():.0f}" for seconds in pair] for pair in pairs]


def main() -> None:
    sets = sets_in(ds1.folder(ds1.parser(__doc__).parse_args().data), 20)
    columns = {name: shares(sets[name]) for name in ("ptbxl", "mitdb") if name in sets}
    header = ["Stage", *(cell for name in columns for cell in (f"{name}, %", "In JAX"))]
    rows = [
        [stage, *(cell for column in columns.values() for cell in column[k])]
        for k, stage in enumerate([*STAGES, REST, "All"])
    ]
    timing.table(header, rows)


if __name__ == "__main__":
    main()
