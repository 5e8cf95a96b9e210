"""The `jaxspline` command as a whole process, alone or beside another checkout.

Every time is wall-clock time from a process's start to its end. A cold run begins with an empty
compile cache, and a warm run is one that adds nothing to it. Needs a system with `wait4`, such as
Linux or macOS.
"""

import compileall
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable
from itertools import cycle
from pathlib import Path
from typing import NamedTuple

import numpy as np

from experiments import ds1, scipy_loop, timing

RECORD = "119"
RATE, FRAME_BYTES = 360, 3  # two 12-bit samples
PEERS = {"wavelet": "CDF 9/7 with LZMA", "sz3": "SZ3"}
# A command is repeated until its runs have taken this long together.
PATIENCE_SECONDS = 15

# A child starts with its parent's peak memory as its own, so a small process stands between.
_STOPWATCH = """
import json, os, subprocess, sys, time
began = time.perf_counter()
child = subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL)
_, status, usage = os.wait4(child.pid, 0)
seconds, unit = time.perf_counter() - began, 1 if sys.platform == "darwin" else 1024
print(json.dumps([seconds, usage.ru_utime + usage.ru_stime, unit * usage.ru_maxrss]))
sys.exit(status != 0)
"""


class Cost(NamedTuple):
    """The CPU time includes the workers'. The peak is that of the largest single process."""

    seconds: float
    cpu_seconds: float
    peak_bytes: float


class Checkout:
    """Runs one version of the command in a folder of its own, which has the inputs as `../`."""

    def __init__(self, source: Path, folder: Path) -> None:
        if not (source / "jaxspline" / "__main__.py").is_file():
            raise SystemExit(f"{source} is no checkout of jaxspline")
        folder.mkdir()
        self.folder, self._cache = folder, folder / "cache"
        compileall.compile_dir(source / "jaxspline", quiet=1)  # an installed package has bytecode
        kept = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "XLA_"))}
        paths = {"XDG_CACHE_HOME": str(self._cache), "PYTHONPATH": str(source.absolute())}
        self._environment = kept | paths

    def once(self, line: str, module: str = "jaxspline") -> Cost:
        """Run a command line. The folder `out` is removed first, so that nothing is resumed."""
        shutil.rmtree(self.folder / "out", ignore_errors=True)
        os.sync()  # or this run's syncs would wait for what came before
        command = [sys.executable, "-c", _STOPWATCH, sys.executable, "-m", module, *line.split()]
        done = subprocess.run(
            command, cwd=self.folder, env=self._environment, capture_output=True, text=True
        )
        if done.returncode:
            raise SystemExit(f"{module} {line} failed in {self.folder.name}:\n{done.stderr}")
        return Cost(*json.loads(done.stdout))

    def cold(self, line: str) -> Cost:
        shutil.rmtree(self._cache, ignore_errors=True)
        return self.once(line)

    def warm(self, line: str, module: str = "jaxspline") -> Cost:
        for _ in range(4):
            before, cost = set(self._cache.rglob("*")), self.once(line, module)
            if set(self._cache.rglob("*")) == before:
                return cost
        raise SystemExit(f"{line} compiles on every run in {self.folder.name}")


class Bench:
    """Times a command line in this checkout and in the release, and prints a table's rows."""

    def __init__(self, folder: Path, release: Path | None, repeats: int) -> None:
        self.folder, self.repeats = folder, repeats
        self.ours = Checkout(Path(__file__).parents[1], folder / "ours")
        self.both = [self.ours, *([Checkout(release, folder / "release")] if release else [])]

    def cold(self, what: str, line: str) -> None:
        row(f"{what}, cold", [checkout.cold(line) for checkout in self.both])

    def warm(self, what: str, line: str) -> None:
        """The versions take turns, so that a change in the machine's speed falls on both."""
        runs: dict[Checkout, list[Cost]] = {each: [] for each in self.both}
        for _ in range(self.repeats):
            for checkout, costs in runs.items():
                if sum(cost.seconds for cost in costs) < PATIENCE_SECONDS:
                    costs.append(checkout.warm(line))
        row(what, [median(costs) for costs in runs.values()])

    def keep(self, name: str) -> None:
        """Rename each version's folder `out`."""
        for checkout in self.both:
            shutil.rmtree(checkout.folder / name, ignore_errors=True)
            (checkout.folder / "out").rename(checkout.folder / name)

    def prepare(self, line: str, name: str) -> None:
        for checkout in self.both:
            checkout.once(line)
        self.keep(name)


def median(costs: list[Cost]) -> Cost:
    return Cost(*map(statistics.median, zip(*costs, strict=True)))


def heading(title: str) -> None:
    columns = title, "Seconds", "CPU seconds", "Peak MB", "Release, s", "Its MB", "Times as fast"
    print("\n| " + " | ".join(columns) + " |\n" + "| --- " * len(columns) + "|")


def row(what: str, costs: list[Cost]) -> None:
    ours, *release = costs
    cells = [f"{ours.seconds:.2f}", f"{ours.cpu_seconds:.2f}", f"{ours.peak_bytes / 1e6:,.0f}"]
    for seconds, _, peak in release:
        cells += [f"{seconds:.2f}", f"{peak / 1e6:,.0f}", f"{seconds / ours.seconds:.2f}"]
    print("| " + " | ".join([what, *cells, *[""] * (6 - len(cells))]) + " |", flush=True)


def join_records(target: Path, sources: list[Path], frames: int) -> None:
    """A record without annotations, of MIT-BIH records end to end and repeated as needed."""
    left = FRAME_BYTES * frames
    with target.with_suffix(".dat").open("wb") as file:
        for source in cycle(sources):
            if not (left := left - file.write(source.with_suffix(".dat").read_bytes()[:left])):
                break
    leads = (f"{target.name}.dat 212 200 11 1024 0 0 0 {name}\n" for name in ("MLII", "V1"))
    target.with_suffix(".hea").write_text(f"{target.name} 2 {RATE} {frames}\n" + "".join(leads))


def copy_record(header: Path, folder: Path) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    for file in header.parent.glob(f"{header.stem}.*"):
        shutil.copyfile(file, folder / file.name)
    return folder / header.name


class Inputs(NamedTuple):
    """The MIT-BIH folder, the headers of resting ECGs, and the sizes that were asked for."""

    mitdb: Path
    twelve_lead: list[Path]
    records: int
    hours: float

    def resting(self, folder: Path, count: int) -> None:
        """Copy `count` resting ECGs: all of them as often as they fit, then an even selection."""
        headers = self.twelve_lead
        if not headers:
            raise SystemExit("there are no resting ECGs; pass --twelve-lead FOLDER")
        rounds, rest = divmod(count, len(headers))
        chosen = [headers] * rounds + [[headers[i * len(headers) // rest] for i in range(rest)]]
        for copy, some in enumerate(chosen):
            for header in some:
                copy_record(header, folder / f"{header.parent.name}-{copy}")

    def singles(self, folder: Path) -> dict[str, str]:
        """One long and one short record, as a checkout names them."""
        chosen = {f"record {RECORD}": self.mitdb / f"{RECORD}.hea"}
        if self.twelve_lead:
            chosen["a resting ECG"] = self.twelve_lead[-1]
        return {what: f"../{copy_record(header, folder).name}" for what, header in chosen.items()}


def folder(bench: Bench, inputs: Inputs) -> None:
    inputs.resting(bench.folder / "resting", inputs.records)
    inputs.resting(bench.folder / "few", min(inputs.records, 8))
    bench.prepare("compress ../few -o out", "few")  # a long run is then seldom repeated
    heading(f"A folder of {inputs.records:,} resting ECGs, warm")
    for flags in ("", " --max-error 0"):
        bench.warm(f"`compress{flags}`", f"compress ../resting -o out{flags}")
        bench.keep("packed")
        bench.warm("`decompress` of that", "decompress packed -o out")
    bench.warm("The same `compress`, resumed at its end", f"compress ../resting -o packed{flags}")


def cold_folder(bench: Bench, inputs: Inputs) -> None:
    inputs.resting(bench.folder / "resting", inputs.records)
    heading(f"A folder of {inputs.records:,} resting ECGs")
    bench.cold("`compress`", "compress ../resting -o out")


def single(bench: Bench, inputs: Inputs) -> None:
    heading("One file")
    for what, record in inputs.singles(bench.folder).items():
        for flags in ("", " --max-error 0"):
            line = f"compress {record} -o out/a.jspl{flags}"
            bench.cold(f"`compress{flags}`, {what}", line)
            bench.warm(f"`compress{flags}`, {what}", line)
            bench.keep("one")
            bench.warm("`decompress` of that", "decompress one/a.jspl -o out/a.hea")
            if not flags:
                bench.warm("`compare` of that", f"compare {record} one/a.jspl")
                bench.warm("`info` of that", "info one/a.jspl")


def others(bench: Bench, inputs: Inputs) -> None:
    record = inputs.singles(bench.folder)[f"record {RECORD}"]
    x = np.linspace(0, 1, 200)
    y = np.sin(9 * x**2) + np.random.default_rng(0).normal(0, 0.02, len(x))
    np.savetxt(bench.folder / "table.csv", np.column_stack([x, y]), delimiter=",")
    heading("Other commands on one file")
    for what, line in {
        f"`compress --knots 25`, record {RECORD}": f"compress {record} -o out/a.jspl --knots 25",
        "`fit --knots 9`, 200 points": "fit ../table.csv --knots 9",
        "`demo`": "demo -o out",
    }.items():
        bench.cold(what, line)
        bench.warm(what, line)


def start(bench: Bench, inputs: Inputs) -> None:
    join_records(bench.folder / "second", [inputs.mitdb / RECORD], RATE)
    bench.prepare("compress ../second -o out/a.jspl --max-error 0", "tiny")
    heading("Start-up")
    bench.warm("`--help`", "--help")
    bench.warm("`decompress`, one second of ECG", "decompress tiny/a.jspl -o out/a.hea")


def long_record(bench: Bench, inputs: Inputs) -> None:
    sources, hours = [inputs.mitdb / name for name in ds1.RECORDS], inputs.hours
    join_records(bench.folder / "long", sources, round(3600 * hours * RATE))
    join_records(bench.folder / "shorter", sources, round(3600 * min(hours, 1) * RATE))
    for flags in ("", " --max-error 0"):  # a long run is then seldom repeated
        bench.prepare(f"compress ../shorter -o out{flags}", "few")
    heading(f"DS1 end to end: {hours:g} hours of two leads, warm")
    bench.warm("`compress --max-error 0`", "compress ../long -o out --max-error 0")
    bench.warm("`compress`", "compress ../long -o out")
    bench.keep("day")
    bench.warm("`decompress`", "decompress day/long.jspl -o out")
    part = f"--start {round(1800 * hours)} --end {round(1800 * hours) + 10}"
    bench.warm("`decompress`, ten seconds of it", f"decompress day/long.jspl -o out {part}")
    # It fails if the target is missed.
    row("`compare`", [bench.ours.once("compare ../long day/long.jspl")])


def peers(bench: Bench, inputs: Inputs) -> None:
    beats = ds1.beats(inputs.mitdb / RECORD)
    loop = len(beats) / scipy_loop.run(beats[::10], 25)[0]
    print(f"\nThe SciPy loop would take {loop:.1f} s for one lead, going by every tenth beat.")
    copy_record(inputs.mitdb / f"{RECORD}.hea", bench.ours.folder)
    heading(f"Other coders on record {RECORD}")
    for peer, name in PEERS.items():
        for step in ("compress", "decompress"):
            line, module = f"{peer} {step} {RECORD}", "experiments.peer_command"
            row(f"{name}, {step}", [median([bench.ours.warm(line, module) for _ in range(3)])])


PARTS: dict[str, Callable[[Bench, Inputs], None]] = {
    "start": start,
    "folder": folder,
    "single": single,
    "long": long_record,
    "others": others,
    "cold-folder": cold_folder,
    "peers": peers,
}


def main() -> None:
    parser = ds1.parser(__doc__)
    parser.add_argument("--release", type=Path, help="a checkout of the version to compare with")
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--repeats", type=int, default=5, help="the most runs of a warm command")
    parser.add_argument("--records", type=int, default=400, help="resting ECGs in the folder")
    parser.add_argument("--hours", type=float, default=24, help="length of the long record")
    parser.add_argument(
        "--twelve-lead",
        type=Path,
        help="a folder of resting ECGs as WFDB records, such as PTB-XL's (default: twelve-lead/ "
        "in the data folder)",
    )
    arguments = parser.parse_args()
    mitdb = ds1.folder(arguments.data)
    headers = sorted((arguments.twelve_lead or mitdb.parent / "twelve-lead").rglob("*.hea"))
    inputs = Inputs(mitdb, headers, arguments.records, arguments.hours)
    timing.set_up(None)
    print(
        f"Warm times are medians of {arguments.repeats} runs, or of {PATIENCE_SECONDS} s of runs."
    )
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(Path(scratch), arguments.release, arguments.repeats)
        for part in arguments.only:
            PARTS[part](bench, inputs)


if __name__ == "__main__":
    main()
