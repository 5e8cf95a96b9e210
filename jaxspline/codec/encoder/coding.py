"""A group's leads to payloads: the lossy ones under rate control, the others sample by sample."""

import math
from typing import NamedTuple

from jaxspline.codec.bitstream import payload
from jaxspline.codec.bitstream.model import Model
from jaxspline.codec.bitstream.residual import Residual
from jaxspline.codec.bitstream.storage import stored
from jaxspline.codec.encoder import lossless, rate_control
from jaxspline.codec.encoder.budget import Lead
from jaxspline.codec.encoder.modelling import NO_BEATS, Modelled
from jaxspline.codec.encoder.preparation import Prepared
from jaxspline.codec.encoder.scheduling import Mapper
from jaxspline.codec.missing import hold_gaps

_DENSE_BITS = 1.0  # a sample; from here on, coding sample by sample may be shorter
_DENSE_TOLERANCE = 4.0  # in stored steps; and only up to here


class Payloads(NamedTuple):
    """A group's bytes. `model` is empty if each block holds its own."""

    model: bytes
    blocks: list[bytes]

    @property
    def size(self) -> int:
        return len(self.model) + sum(map(len, self.blocks))


def code(prepared: Prepared, modelled: Modelled, mapper: Mapper) -> Payloads:
    """The group as wavelet residuals, or sample by sample where that is shorter."""
    leads, spans = prepared.leads, prepared.group.spans
    if all(lead.lossless for lead in leads):
        return _sample_by_sample(prepared, modelled, mapper)
    residuals = _residuals(prepared, modelled, mapper)
    blocks = mapper(lambda k: _block(prepared, modelled, k, residuals[k]), range(len(spans)))
    found = Payloads(_shared(prepared, modelled), list(blocks))
    dense = 8 * found.size > _DENSE_BITS * prepared.samples.size
    if dense and all(lead.tolerance * lead.unit < _DENSE_TOLERANCE for lead in leads):
        return min(found, _sample_by_sample(prepared, modelled, mapper), key=lambda each: each.size)
    return found


def _residuals(
    prepared: Prepared, modelled: Modelled, mapper: Mapper
) -> list[list[Residual | None]]:
    """For each block, the model's leads; None for one that has to be lossless there."""
    spans, syntheses = prepared.group.spans, modelled.syntheses
    blocks: list[list[Residual | None]] = [[] for _ in spans]
    for lead, step in zip(prepared.leads, modelled.steps, strict=True):
        found = rate_control.code_lead(lead, syntheses, spans, step, mapper)
        for block, synthesis, span, coded in zip(blocks, syntheses, spans, found, strict=True):
            block.append(coded.residual if coded else None)
            if coded:
                synthesis.keep(coded.values, coded.coefficients)
            else:
                synthesis.keep(stored(hold_gaps(lead.samples[span]), lead.channel))
    return blocks


def _sample_by_sample(prepared: Prepared, modelled: Modelled, mapper: Mapper) -> Payloads:
    """Every lead by linear prediction, after the model if that pays on the middle block."""
    count = len(prepared.group.spans)
    spacings = {lead.row: _spacing(lead, prepared.group.safe) for lead in prepared.leads}

    def block(model: Modelled, index: int) -> bytes:
        return _block(prepared, model, index, [None] * len(model.model.leads), spacings)

    options = [Modelled(Model([]), [NO_BEATS] * count, [], [])]
    options += [modelled] if modelled.model.templates or modelled.model.lines else []
    trials = [(_shared(prepared, each), block(each, count // 2), each) for each in options]
    shared, middle, best = min(trials, key=lambda trial: len(trial[0]) / count + len(trial[1]))
    blocks = mapper(lambda k: middle if k == count // 2 else block(best, k), range(count))
    return Payloads(shared, list(blocks))


def _spacing(lead: Lead, safe: bool) -> int:
    """The widest spacing to which the lead's integers can be rounded within every rule."""
    budget = lead.budget
    mean_square = min(budget.total / budget.counts.sum(), budget.window, float(budget.local.min()))
    reach = min(float(budget.bounds.min()), math.sqrt(mean_square)) * lead.unit
    spacing = 2 * math.floor(reach) + 1 if lead.channel.storage == "integer" else 1
    moves_a_plateau = any(plateau.value % spacing for plateau in lead.plateaus)
    return 1 if safe and moves_a_plateau else spacing


def _shared(prepared: Prepared, modelled: Modelled) -> bytes:
    """The model's own bytes; none if it is empty or has but one block, which then holds it."""
    shared = len(modelled.beats) > 1 and modelled.model.leads
    return payload.pack_model(modelled.model, len(prepared.samples)) if shared else b""


def _block(
    prepared: Prepared,
    modelled: Modelled,
    index: int,
    residuals: list[Residual | None],
    spacings: dict[int, int] | None = None,
) -> bytes:
    """One block, in which each lead that has no residual is coded sample by sample."""
    model, span, channels = modelled.model, prepared.group.spans[index], prepared.group.channels
    rows = [lead.row for lead in model.leads]
    rows += sorted(set(range(len(channels))) - set(rows))
    parts = dict(zip(rows, residuals, strict=False))
    independent = [lead for lead in model.leads if not lead.combination]
    rendered = modelled.syntheses[index].rendered if independent else ()
    predictions = {
        lead.row: lead.scaling.outward(each)
        for lead, each in zip(independent, rendered, strict=True)
        if not parts[lead.row]
    }
    others = [row for row in rows if not parts.get(row)]
    exact = lossless.code_leads(
        [prepared.samples[row, span] for row in others],
        [(spacings or {}).get(row, 1) for row in others],
        [predictions.get(row) for row in others],
    )
    leads = [parts.get(row) or exact.pop(0) for row in rows]
    content = payload.Content(span.stop - span.start, modelled.beats[index], leads)
    return payload.pack(content, model, channels, len(modelled.beats) == 1 or not model.leads)
