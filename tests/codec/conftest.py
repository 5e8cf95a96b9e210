import pytest

from jaxspline.codec import sample_reader
from tests.codec.archives import raw_decode


@pytest.fixture
def raw_coder(monkeypatch):
    """Decode blocks as `archives.raw_archive` writes them. Gives the list of those decoded."""
    decoded = []

    def decode(version, block, model, channels, span):
        decoded.append(block)
        return raw_decode(version, block, model, channels)[:, span]

    monkeypatch.setattr(sample_reader, "coder", lambda target: decode)
    return decoded
