"""What a decoder needs: the payloads of the default coder, in exact arithmetic and without JAX.

The modules that have a `.pxd` file are compiled by Cython. They run uncompiled too, but slowly.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxspline.codec.blocks import Block
from jaxspline.recording import Channel


def decode(
    version: int, block: Block, model: bytes, channels: Sequence[Channel], span: slice = slice(None)
) -> Float[np.ndarray, "channels samples"]:
    """The stored values in a `span` of a block, of a recording that has these `channels`.

    Raises:
        ArchiveError: No encoder writes such a payload.
    """
    from jaxspline.codec.bitstream import layout, payload

    layout.check_size(len(block.channels), block.length)
    own = [channels[index] for index in block.channels]
    start, stop, _ = span.indices(block.length)
    with np.errstate(all="ignore"):  # a forged payload may overflow, and is then refused
        if version > 1:
            return payload.unpack(block.payload, bytes(model), own, block.length, start, stop)
        from jaxspline.codec.bitstream.v1 import payload as first

        return first.unpack(block.payload, own, block.length)[:, span]
