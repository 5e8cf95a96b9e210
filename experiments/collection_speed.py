"""What a collection costs beside archives in files of their own: bytes, opening, memory, a record.

Run as `python -m experiments.collection_speed FOLDER`, on Linux. FOLDER holds resting ECGs, whose
archives are repeated to fill the collections.
"""

import argparse
import statistics
import tempfile
import time
from pathlib import Path

import numpy as np

import jaxspline as js
from experiments.reading import in_a_process
from jaxspline import formats
from jaxspline.codec.collection import packing

SIZES, TRIALS = (20_000, 200_000), 2000
OPENING = """
import time, jaxspline as js
def resident():
    return next(int(line.split()[1]) for line in open("/proc/self/status") if "VmRSS" in line)
opener, before, start = js.open_collection, resident(), time.perf_counter()
records = opener(path)
print({})
"""


def member_name(number: int) -> str:
    """As long as PTB-XL's own."""
    return f"records500/{number // 1000 * 1000:05}/{number:05}_hr.jspl"


def random_records(collection: Path, files: list[Path]) -> tuple[float, float]:
    """The median milliseconds for a record from the collection, and from a file, in turns."""
    records, times = js.open_collection(collection), []
    for number in np.random.default_rng(0).integers(len(files), size=TRIALS).tolist():
        reads = (lambda k: records[k]), (lambda k: js.decompress(files[k], jobs=1))
        pair = [0.0, 0.0]
        for which in (number % 2, 1 - number % 2):
            start = time.perf_counter()
            reads[which](number)
            pair[which] = 1000 * (time.perf_counter() - start)
        times.append(pair)
    ours, own = map(statistics.median, zip(*times, strict=True))
    return ours, own


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    archives = js.compress_many(map(js.read, formats.find_recordings(parser.parse_args().folder)))
    print(
        "| Members | Over its archives' bytes | The files' disk | Opening, s | Memory, MB |", end=""
    )
    print(" A record, ms | From its own file, ms |\n" + "| --- " * 7 + "|")
    with tempfile.TemporaryDirectory() as name:
        folder, files = Path(name), list[Path]()
        for size in SIZES:
            for number in range(len(files), size):
                files.append(file := folder / member_name(number))
                file.parent.mkdir(parents=True, exist_ok=True)
                file.write_bytes(archives[number % len(archives)])
            # Repeated digests would deflate to nothing, where real ones do not.
            rng = np.random.default_rng(size)
            digests = {member_name(number): rng.bytes(32).hex() for number in range(size)}
            with (path := folder / "set.zip").open("w+b") as opened:
                packing.write(opened, dict(zip(digests, files, strict=True)), digests)
            states = [file.stat() for file in files]
            total, disk = sum(s.st_size for s in states), sum(512 * s.st_blocks for s in states)
            opening = in_a_process(OPENING.format("time.perf_counter() - start"), path)
            memory = in_a_process(OPENING.format("(resident() - before) / 1024"), path)
            ours, own = random_records(path, files)
            print(
                f"| {size:,} | {path.stat().st_size / total:.3f} | {disk / total:.2f} | "
                f"{opening:.3f} | {memory:.0f} | {ours:.2f} | {own:.2f} |"
            )


if __name__ == "__main__":
    main()
