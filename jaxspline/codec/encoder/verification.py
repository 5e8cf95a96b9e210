"""Decoding what was just written, and measuring it against the original."""

import numpy as np
from jaxtyping import Float

from jaxspline.codec import bitstream, local_rule
from jaxspline.codec.blocks import Block, BlockGroup, ErrorSums
from jaxspline.codec.container.frames import VERSION
from jaxspline.codec.encoder.budget import Errors
from jaxspline.codec.encoder.coding import Payloads
from jaxspline.codec.encoder.groups import Group
from jaxspline.codec.encoder.leads import Lead
from jaxspline.codec.encoder.preparation import Prepared
from jaxspline.codec.encoder.scheduling import Mapper
from jaxspline.codec.encoder.statistics import moments_of
from jaxspline.codec.target import ROUNDING
from jaxspline.errors import ArchiveError


def verify(prepared: Prepared, coded: Payloads, mapper: Mapper) -> BlockGroup:
    """The finished group, once the decoder has turned its bytes into samples within the target.

    Raises:
        RuntimeError: It has not, which is a fault of the encoder or of the machine.
    """
    (group, samples, leads, _), (model, payloads) = prepared, coded
    starts, rows = group.edges[:-1], tuple(range(len(samples)))
    blocks = tuple(
        Block(group.indices, start, span.stop - span.start, payload)
        for start, span, payload in zip(starts, group.spans, payloads, strict=True)
    )
    try:
        alone = [block._replace(channels=rows) for block in blocks]
        parts = mapper(lambda block: bitstream.decode(VERSION, block, model, group.channels), alone)
    except ArchiveError as error:
        raise RuntimeError(f"the encoder wrote a block that does not decode: {error}") from error
    lossy = {lead.row: lead for lead in leads}

    def check(row: int) -> ErrorSums:
        restored = np.concatenate([part[row] for part in parts])
        return _checked(group, row, samples[row], restored, lossy.get(row))

    return BlockGroup(group.recording, model, blocks, tuple(mapper(check, rows)))


def _checked(
    group: Group,
    row: int,
    samples: Float[np.ndarray, " samples"],
    restored: Float[np.ndarray, " samples"],
    lead: Lead | None,
) -> ErrorSums:
    sums = group.shares[row].moments or moments_of(samples)
    if lead is None or lead.levels is None or lead.lossless:
        met = not ((restored != samples) & (samples == samples)).any()
    else:
        errors = Errors(lead.budget, slice(0, len(samples)))
        squares = errors.measure(restored)
        met = (
            squares <= lead.budget.total * ROUNDING
            and not errors.any_broken()
            and not (group.safe and any((restored[a:b] != v).any() for a, b, v in lead.plateaus))
        )
        rms = np.sqrt(errors.squares / np.maximum(lead.budget.counts, 1)) * lead.unit
        levels = np.maximum(lead.levels.values, local_rule.LEAST_LEVEL)
        relative = np.where(lead.levels.silent, 0, rms / levels)
        worst, ratio = int(relative.argmax()), lead.unit / sums.scale
        sums = sums._replace(
            squares=squares * ratio * ratio,
            largest=float(np.asarray(errors.largest).max()) * ratio,
            worst_relative=float(relative[worst]),
            worst_relative_start=group.edges[0] + worst * lead.budget.segment,
        )
    if not met:
        name = group.channels[row].name or group.indices[row]
        raise RuntimeError(f"the encoder wrote blocks in which channel {name!r} misses its target")
    return sums
