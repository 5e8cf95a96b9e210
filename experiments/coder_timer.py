"""Times one call for each request, with the jaxspline that is on the path.

`coder_speed` runs this as a script for each version, so it uses only what every release has. Its
arguments are a folder for archives, and the cores to run on. A request is a line of JSON, with the
name of a method of `Timer` and its arguments. The answer is the seconds and the bytes.
"""

import io
import json
import os
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

WINDOW_SECONDS = 10


class Timer:
    """Every call starts from samples in memory or from a file, and ends with the other."""

    def __init__(self, folder: Path) -> None:
        import soundfile
        import wfdb

        import jaxspline

        self.folder, self.js, self.soundfile, self.wfdb = folder, jaxspline, soundfile, wfdb

    def _path(self, record: str, kind: object) -> Path:
        return self.folder / f"{Path(record).parent.name}-{Path(record).name}-{kind}"

    def encode(self, record: str, target: dict[str, float]) -> tuple[float, int]:
        from jaxspline import formats

        lazy = formats.read(record)
        channels = tuple(replace(each, samples=each.samples[:]) for each in lazy.channels)
        recording = replace(lazy, channels=channels)
        seconds, data = _timed(lambda: self.js.compress(recording, **target))
        return seconds, self._path(record, [*target]).write_bytes(data)

    def decode(self, record: str, target: dict[str, float]) -> tuple[float, int]:
        data = self._path(record, [*target]).read_bytes()
        return _timed(lambda: self.js.decompress(data))[0], len(data)

    def decode_many(self, records: list[str], target: dict, jobs: int) -> tuple[float, int]:
        archives = [self._path(record, [*target]).read_bytes() for record in records]
        return _timed(lambda: self.js.decompress_many(archives, jobs=jobs))[0], 0

    def decompress_window(self, record: str, start: int) -> tuple[float, int]:
        path, end = self._path(record, []), start + WINDOW_SECONDS
        return _timed(lambda: self.js.decompress(path, start=start, end=end).signal)[0], 0

    def read_window(self, record: str, start: int) -> tuple[float, int]:
        path, window = self._path(record, []), self._samples(record, start)
        return _timed(lambda: self.js.open_archive(path).read(*window))[0], 0

    def wfdb_window(self, record: str, start: int) -> tuple[float, int]:
        window = self._samples(record, start)
        return _timed(lambda: self.wfdb.rdrecord(record, *window))[0], 0

    def _samples(self, record: str, start: int) -> tuple[int, int]:
        fs = round(self.wfdb.rdheader(record).fs)
        return start * fs, (start + WINDOW_SECONDS) * fs

    def flac_encode(self, record: str) -> tuple[float, int]:
        """libFLAC at its default level. A stream holds at most eight channels, so two take half."""
        stored = self.wfdb.rdrecord(record, physical=False)
        leads = stored.d_signal.astype("int16")
        halves = [leads] if leads.shape[1] <= 8 else [leads[:, ::2].copy(), leads[:, 1::2].copy()]

        def encode(samples: Any) -> bytes:
            self.soundfile.write(file := io.BytesIO(), samples, round(stored.fs), format="FLAC")
            return file.getvalue()

        seconds, streams = _timed(lambda: list(map(encode, halves)))
        paths = (self._path(record, f"{k}.flac") for k in range(len(streams)))
        return seconds, sum(map(Path.write_bytes, paths, streams))

    def flac_decode(self, record: str) -> tuple[float, int]:
        paths = self.folder.glob(self._path(record, "?.flac").name)
        files = [io.BytesIO(path.read_bytes()) for path in paths]
        return _timed(lambda: [self.soundfile.read(file, dtype="int16") for file in files])[0], 0


def _timed(work: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = work()
    return time.perf_counter() - began, result


def main() -> None:
    folder, *cores = sys.argv[1:]
    os.sched_setaffinity(0, map(int, cores))  # before JAX and BLAS count the cores
    warnings.simplefilter("ignore")
    timer = Timer(Path(folder))
    for line in sys.stdin:
        name, *arguments = json.loads(line)
        print(json.dumps(getattr(timer, name)(*arguments)), flush=True)


if __name__ == "__main__":
    main()
