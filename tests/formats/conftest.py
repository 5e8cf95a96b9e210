import numpy as np
import pytest

from jaxspline import formats
from jaxspline.recording import Channel, Recording


@pytest.fixture
def text(tmp_path):
    """Reads a string, or bytes, as a recording from a file."""

    def read(content, encoded="utf-8", **options):
        path = tmp_path / "ecg.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoded))
        return formats.read(path, formats.ReadOptions(**options))

    return read


@pytest.fixture
def two_leads():
    """Two seconds at 250 Hz, in steps of 0.005 mV."""
    stored = np.random.default_rng(0).integers(-900, 900, (2, 500)).astype(float)
    return Recording(
        tuple(
            Channel(values, 250.0, name, "mV", 200.0, 24.0, limits=(-2047, 2047))
            for values, name in zip(stored, ("I", "II"), strict=True)
        )
    )
