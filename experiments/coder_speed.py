"""The default coder in a warm process on one core, beside FLAC, wfdb and any other checkout.

The coders take turns record by record, so that a change in the machine's speed falls on all. A time
is the mean over a set's records, of each record's median over the rounds. Needs Linux.
"""

import json
import os
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Protocol

import numpy as np
from jaxtyping import Float

from experiments import coder_timer, ds1, timing

TARGETS: dict[str, dict[str, float]] = {"default": {}, "lossless": {"max_error": 0}}
WINDOW_STARTS = 95, 700, 1500  # seconds into half an hour
BATCH_SECONDS = 0.5  # a batch for the threads repeats its set until it takes about this long


class Timer(Protocol):
    def __call__(self, name: str, *arguments: Any) -> list[float]: ...


Sets = dict[str, list[str]]
Call = tuple[Timer, str, tuple]


@contextmanager
def timer(source: Path, folder: Path, cores: Sequence[int]) -> Iterator[Timer]:
    """A process that runs `coder_timer` with the jaxspline of a checkout."""
    if not (source / "jaxspline" / "__init__.py").is_file():
        raise SystemExit(f"{source} is no checkout of jaxspline")
    folder.mkdir(exist_ok=True)
    command = [sys.executable, "-P", coder_timer.__file__, str(folder), *map(str, cores)]
    settings = os.environ | {"PYTHONPATH": str(source.absolute()), "OPENBLAS_NUM_THREADS": "1"}
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=settings, **pipes) as process:

        def ask(name: str, *arguments: Any) -> list[float]:
            print(json.dumps([name, *arguments]), file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        yield ask


def in_turns(
    calls: Sequence[Call], items: Sequence[tuple], rounds: int
) -> Float[np.ndarray, "2 calls"]:
    """Each call's mean milliseconds and total bytes over the items, after a round that warms up."""
    found = [
        [[ask(name, *item, *more) for ask, name, more in calls] for item in items]
        for _ in range(1 + rounds)
    ]
    seconds, sizes = np.median(found[1:], axis=0).T
    return np.array([1e3 * seconds.mean(axis=1), sizes.sum(axis=1)])


def beside(times: Sequence[float]) -> list[str]:
    """The cells for our time and the peer's, and those for any other checkout's."""
    ours, peer, *others = times
    cells = [f"{ours:,.1f}", f"{peer:,.1f}", f"{ours / peer:.1f}"]
    return cells + [cell for other in others for cell in (f"{other:,.1f}", f"{other / ours:.2f}")]


def heads(peer: str, timers: Sequence[Timer]) -> list[str]:
    others = ["Other, ms", "Times as fast"] * (len(timers) - 1)
    return ["ms", f"{peer}, ms", f"Times {peer}'s", *others]


def whole_records(timers: Sequence[Timer], sets: Sets, rounds: int, step: str) -> None:
    """`step` is "encode", or "decode" once that has run."""
    rows = []
    for name, records in sets.items():
        for label, target in TARGETS.items():
            calls: list[Call] = [(ask, step, (target,)) for ask in timers]
            calls.insert(1, (timers[0], f"flac_{step}", ()))
            times, (ours, *others) = in_turns(calls, [(each,) for each in records], rounds)
            shares = [f"{ours / other:.3f}" for other in others] if step == "encode" else []
            rows.append([f"{name}, {label}", *beside(times), *shares])
    shares = ["Share of FLAC's bytes", "Of the other's"][: len(timers) * (step == "encode")]
    timing.table([step.capitalize(), *heads("FLAC", timers), *shares], rows)


def windows(timers: Sequence[Timer], records: list[str], rounds: int) -> None:
    """Consecutive windows are of different records, so the decoder has no model at hand."""
    items, rows = [(record, start) for start in WINDOW_STARTS for record in records], []
    for label, name in ("`decompress`", "decompress_window"), ("`open_archive`", "read_window"):
        calls: list[Call] = [(ask, "decompress_window", ()) for ask in timers[1:]]
        calls = [(timers[0], name, ()), (timers[0], "wfdb_window", ()), *calls]
        rows.append([label, *beside(in_turns(calls, items, rounds)[0])])
    timing.table(["Ten seconds of half an hour", *heads("wfdb", timers)], rows)


def threads(ask: Timer, sets: Sets, rounds: int) -> None:
    rows = []
    for name, records in sets.items():
        for label, target in TARGETS.items():
            once = min(ask("decode_many", records, target, 1)[0] for _ in range(2))
            batch = records * max(round(BATCH_SECONDS / once), 1)
            calls: list[Call] = [(ask, "decode_many", (target, jobs)) for jobs in (1, 2)]
            one, two = in_turns(calls, [(batch,)], rounds)[0] / len(batch)
            rows.append([f"{name}, {label}", f"{one:.1f}", f"{two:.1f}", f"{one / two:.2f}"])
    timing.table(["A batch, by record", "One thread, ms", "Two, ms", "Times as fast"], rows)


def sets_in(mitdb: Path, most: int | None) -> Sets:
    """DS1 and the other sets, each as an even selection of at most so many records."""
    sets = {"mitdb": [mitdb / name for name in ds1.RECORDS], **ds1.other_sets(mitdb)}
    return {
        name: list(map(str, paths[:: -(-len(paths) // most) if most else 1]))
        for name, paths in sets.items()
    }


def main(arguments: Sequence[str] | None = None) -> None:
    parser = ds1.parser(__doc__)
    parser.add_argument("--release", type=Path, help="a built checkout to compare with")
    parser.add_argument("--sets", nargs="+", help="names of folders (default: all)")
    parser.add_argument("--most", type=int, help="take only so many records of each set")
    parser.add_argument("--rounds", type=int, default=1, help="of encoding; the rest take 4 more")
    options = parser.parse_args(arguments)
    sets = sets_in(ds1.folder(options.data), options.most)
    sets = {name: records for name, records in sets.items() if name in (options.sets or sets)}
    cores, here = sorted(os.sched_getaffinity(0)), Path(__file__).parents[1]
    print(timing.machine(), end="\n\n")
    with TemporaryDirectory() as scratch, ExitStack() as stack:
        timers = [
            stack.enter_context(timer(source, Path(scratch, str(k)), cores[:1]))
            for k, source in enumerate(filter(None, [here, options.release]))
        ]
        whole_records(timers, sets, options.rounds, "encode")
        whole_records(timers, sets, options.rounds + 4, "decode")
        if "mitdb" in sets:
            windows(timers, sets["mitdb"], options.rounds + 4)
        if len(cores) > 1:
            with timer(here, Path(scratch, "0"), cores[:2]) as ask:
                threads(ask, sets, options.rounds + 4)


if __name__ == "__main__":
    main()
