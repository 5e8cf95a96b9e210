"""Compression of recordings into `.jspl` archives. Only compressing imports JAX."""

from jaxspline.codec.access import open_archive, open_collection
from jaxspline.codec.compression import compress, compress_many
from jaxspline.codec.decompression import decompress, decompress_many
from jaxspline.codec.notes import SignalLossWarning, UnitWarning
from jaxspline.codec.per_beat.features import Beats, read_beats

__all__ = [
    "Beats",
    "SignalLossWarning",
    "UnitWarning",
    "compress",
    "compress_many",
    "decompress",
    "decompress_many",
    "open_archive",
    "open_collection",
    "read_beats",
]
