"""How long a new process waits for its fits when nothing is cached.

Each scenario runs in a process of its own. Its first step includes importing JAX. Each time is the
median of three runs.
"""

import json
import os
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from experiments import ds1, timing

RUNS = 3
# The scenarios use only public names, so that any release can run them.
STOPWATCH = """
import json, pickle, sys, time
times, last = {}, time.perf_counter()
import numpy as np
import jaxspline as js

def lap(name, fit):
    global last
    fit.rss.block_until_ready()
    times[name], last = time.perf_counter() - last, time.perf_counter()

def steps(signals, samples):
    return np.tanh(np.linspace(-20, 20, samples) + np.arange(signals)[:, None] % 8)
"""
FIRST_FIT = """
lap("The README's fit", js.fit(steps(8, 120), 9))
lap("Then 1 signal in place of 8", js.fit(steps(1, 120), 9))
lap("Then 500 signals", js.fit(steps(500, 120), 9))
lap("Then 400 samples in place of 120", js.fit(steps(8, 400), 9))
lap("Then 5,000 samples", js.fit(steps(8, 5000), 9))
lap("Then 11 knots in place of 9", js.fit(steps(8, 120), 11))
"""
RECORD_LOOP = """
with open(sys.argv[1], "rb") as file:
    records = pickle.load(file)
lap("`fit_many` on each of the 22 DS1 records", [js.fit_many(beats, 25) for beats in records][-1])
with_outlier = [*records[3], steps(1, 3000)[0]]
lap("Then one record with a beat of 3,000 samples", js.fit_many(with_outlier, 25))
"""


def environment(checkout: Path) -> dict[str, str]:
    """For a process that uses the package in this checkout, and none of the caller's settings."""
    settings = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "JAXSPLINE_"))}
    return settings | {"PYTHONPATH": str(checkout)}


def seconds(checkout: Path, scenario: str, records: Path) -> dict[str, float]:
    """The wall-clock time of each step."""
    script = STOPWATCH + scenario + "print(json.dumps(times))"
    command = [sys.executable, "-c", script, str(records)]
    return json.loads(subprocess.check_output(command, cwd=checkout, env=environment(checkout)))


def main() -> None:
    parser = ds1.parser(__doc__)
    parser.add_argument("--against", type=Path, help="a checkout of another release")
    arguments = parser.parse_args()
    folder = ds1.folder(arguments.data)
    if arguments.against and not (arguments.against / "jaxspline").is_dir():
        parser.error(f"{arguments.against} holds no jaxspline package")
    print(timing.machine(), end="\n\n")
    rows, checkouts = [], [c.resolve() for c in (Path(__file__).parents[1], arguments.against) if c]
    with tempfile.TemporaryDirectory() as scratch:
        records = Path(scratch, "records")
        records.write_bytes(pickle.dumps([ds1.beats(folder / name) for name in ds1.RECORDS]))
        for scenario in FIRST_FIT, RECORD_LOOP:
            runs = [[seconds(c, scenario, records) for c in checkouts] for _ in range(RUNS)]
            for name in runs[0][0]:
                times = np.median([[each[name] for each in run] for run in runs], axis=0)
                rows.append([name, *(f"{time:.2f}" for time in times)])
    timing.table(["Step", "Seconds", "The other release"][: 1 + len(checkouts)], rows)


if __name__ == "__main__":
    main()
