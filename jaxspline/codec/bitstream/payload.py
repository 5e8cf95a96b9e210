"""A block's parts to and from its bytes. docs/format-waveform.md is the specification."""

from collections.abc import Sequence
from functools import lru_cache

import cython
import numpy as np
from jaxtyping import Float, Int

from jaxspline.codec.bitstream import layout, wavelet
from jaxspline.codec.bitstream import model as models
from jaxspline.codec.bitstream.fields import Reader, Writer, damaged
from jaxspline.codec.bitstream.lossless import LATTICE, LosslessCoder, LosslessLead
from jaxspline.codec.bitstream.model import Beats, Model
from jaxspline.codec.bitstream.residual import Residual, ResidualCoder
from jaxspline.codec.bitstream.synthesis import Synthesis
from jaxspline.recording import Channel

_END = 0xEC  # a reader that has lost its way is unlikely to find this
_ANY_KIND = LATTICE

# glibc returns freed memory to the system until it has seen a large block freed. Without this one,
# which is never touched, faulting pages in again takes a fifth of the time of a short block.
np.empty(2**24, np.uint8)


def pack_model(model: Model, channels: int) -> bytes:
    """The model on its own, for a group of several blocks. It is never empty."""
    models.write(writer := Writer(), model, channels)
    writer.field(_END, 8)
    return writer.finish()


@lru_cache(maxsize=4)  # a group's blocks are decoded one after another
def unpack_model(data: bytes, channels: int) -> Model:
    model = models.read(reader := Reader(data), channels)
    _check_end(reader)
    return model


class BlockWriter:
    """Writes a block's leads in order: the model's, then the other channels.

    Args:
        with_model: Whether the payload begins with the model.
    """

    def __init__(
        self, model: Model, beats: Beats, channels: Sequence[Channel], length: int, with_model: bool
    ) -> None:
        self.writer, self.position, self.modelled = Writer(), 0, len(model.leads)
        if with_model:
            models.write(self.writer, model, len(channels))
        models.write_beats(self.writer, model, beats)
        segment, coder = layout.segment_length(channels[0].fs), self.writer.coder
        edges = wavelet.band_edges(length, layout.wavelet_depth(length, segment))
        self.lossy = ResidualCoder(coder, edges, segment)
        self.lossless: LosslessCoder | None = None
        self.sizes = len(channels), length

    def references(self, length: int) -> list[Int[np.ndarray, " length"]]:
        """The integers from which the next lossless lead may predict a source of this length."""
        return self.lossless.sources.references(length) if self.lossless else []

    def write(self, lead: Residual | LosslessLead) -> None:
        position, self.position = self.position, self.position + 1
        if position < self.modelled:
            self.writer.flag(isinstance(lead, LosslessLead), "lossless")
        if isinstance(lead, LosslessLead):
            self.lossless = self.lossless or LosslessCoder(self.writer.coder, *self.sizes)
            self.lossless.write(lead, position < self.modelled)
        else:
            _write_residual(self.lossy, lead, position)

    def finish(self) -> bytes:
        self.writer.field(_END, 8)
        return self.writer.finish()


def _write_residual(lossy: ResidualCoder, residual: Residual, references: int) -> None:
    with cython.nogil:
        lossy.code(residual, references)


def unpack(
    payload: bytes, shared: bytes, channels: Sequence[Channel], length: int, start: int, stop: int
) -> Float[np.ndarray, "channels stop-start"]:
    """A block's stored values from `start` to `stop`.

    Without a `shared` model, the payload begins with its own. All of it is read, but the lossy
    leads are restored only as far as they are asked for.
    """
    reader, count = Reader(payload), len(channels)
    model = unpack_model(shared, count) if shared else models.read(reader, count)
    beats, coder = models.read_beats(reader, model, length), reader.coder
    synthesis = Synthesis(model, beats, channels, length, start, stop)
    lossy = ResidualCoder(coder, synthesis.edges, synthesis.segment)
    residual = synthesis.new_residual()
    lossless = LosslessCoder(coder, count, length) if len(model.leads) < count else None
    result, order = np.empty((count, length)), [0] * 16
    for position, row in enumerate(model.order(count)):
        order[position] = row
    values, partial, finite = result, stop - start < length, True
    with cython.nogil:
        for position in range(count):
            own, modelled = values[order[position]], position < synthesis.leads
            if modelled and not coder.flag("lossless", 0, False):
                lossy.code(residual, position)
                synthesis.restore(residual, own)
                synthesis.correct(residual, own)
                synthesis.keep(own, False)
            elif modelled and partial:  # reading on takes this lead's whole prediction
                with cython.gil:
                    return unpack(payload, shared, channels, length, 0, length)[:, start:stop]
            else:
                if lossless is None:
                    with cython.gil:
                        lossless = LosslessCoder(coder, count, length)
                if modelled:
                    synthesis.predicted(own)
                lossless.read(own, modelled, _ANY_KIND)
                synthesis.storage.store(order[position], own)
                if modelled:
                    synthesis.keep(own, True)
            finite = finite and _is_finite(own[start:stop])
    _check_end(reader)
    if not finite:
        raise damaged("its samples are not finite")
    return result[:, start:stop]


def _is_finite(values: Float[np.ndarray, " samples"]) -> bool:
    """Stored values are clamped, so only NaN can be among them."""
    found = 0.0
    for i in range(len(values)):
        found = 1.0 if values[i] != values[i] else found
    return not found


def _check_end(reader: Reader) -> None:
    if reader.field(8) != _END:
        raise damaged("it does not end where it should")
    reader.check()
