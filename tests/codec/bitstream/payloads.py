"""The payloads that pin the format. Never replace one after a release."""

import hashlib
import json
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxspline.codec import bitstream
from jaxspline.codec.blocks import Block
from jaxspline.recording import Channel

FOLDER = Path(__file__).with_name("pinned")


class Payload(NamedTuple):
    """All that a decoder is given. `channels` holds each lead's storage and limits."""

    version: int
    data: bytes
    model: bytes
    length: int
    fs: float
    channels: list
    sha256: str = ""

    def decode(self, span=slice(None)):
        channels = [Channel((), self.fs, storage=kind, limits=ends) for kind, ends in self.channels]
        block = Block(tuple(range(len(channels))), 0, self.length, self.data)
        return bitstream.decode(self.version, block, self.model, channels, span)


def digest(values):
    return hashlib.sha256(np.asarray(values, "<f8").tobytes()).hexdigest()


def _pinned(version):
    folder = FOLDER / f"v{version}"
    for name, entry in json.loads((folder / "index.json").read_text()).items():
        data, path = (folder / f"{name}.bin").read_bytes(), folder / f"{name}.model.bin"
        model = path.read_bytes() if path.exists() else b""
        yield f"v{version}/{name}", Payload(version, data, model, **{"fs": 1} | entry)


PINNED = dict([*_pinned(1), *_pinned(2)])
