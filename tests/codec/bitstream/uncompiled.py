"""Run as a program, this prints `results` as the coder's plain Python sources give them."""

import json
import sys
import warnings
from importlib.machinery import SOURCE_SUFFIXES, FileFinder, SourceFileLoader
from pathlib import Path


def skip_extension_modules():
    def finder(folder):
        if "/jaxspline/codec/" not in Path(folder).as_posix() + "/":
            raise ImportError
        return FileFinder(folder, (SourceFileLoader, SOURCE_SUFFIXES))

    sys.path_hooks.insert(0, finder)


def round_trips():
    """Digests of archives and their samples, at a rate at which no beats are looked for."""
    import numpy as np

    import jaxspline as js
    from tests.codec.bitstream.payloads import digest
    from tests.codec.encoder.signals import ecg

    signal = np.rint(ecg(3, 100)[0])
    samples = np.stack([signal, np.rint(4.88 * np.roll(signal, 2))])
    recording = js.Recording([js.Channel(row, 30, gain=200.0, unit="mV") for row in samples])
    for target, most in ({"prdn": 5}, 60), ({"max_error": 0.04}, 8), ({"max_error": 0}, 0):
        archive = js.compress(recording, **target)
        restored = np.stack([channel.samples for channel in js.decompress(archive).channels])
        assert most / 10 <= np.abs(restored - samples).max() <= most
        yield [archive.hex(), digest(restored)]


def results():
    from tests.codec.bitstream.forgery import forged_outcome
    from tests.codec.bitstream.payloads import PINNED, digest

    return {
        "pinned": {name: digest(each.decode()) for name, each in PINNED.items()},
        "forged": [forged_outcome(version, seed) for version in (1, 2) for seed in range(60)],
        "round trips": list(round_trips()),
    }


if __name__ == "__main__":
    skip_extension_modules()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error")
        warnings.filterwarnings("always", "jaxspline's coder is not compiled")
        found = results()
    files = [
        str(getattr(module, "__file__", ""))
        for name, module in sys.modules.items()
        if name.startswith("jaxspline")
    ]
    json.dump(
        {"results": found, "warnings": [str(each.message) for each in caught], "files": files},
        sys.stdout,
    )
