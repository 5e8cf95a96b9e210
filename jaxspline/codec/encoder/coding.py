"""A group's leads to payloads: the lossy ones under rate control, the others sample by sample."""

import math
from typing import NamedTuple

import numpy as np

from jaxspline.codec.bitstream import payload
from jaxspline.codec.bitstream.payload import BlockWriter
from jaxspline.codec.bitstream.storage import stored
from jaxspline.codec.encoder.leads import Lead
from jaxspline.codec.encoder.lossless.planner import Planner
from jaxspline.codec.encoder.lossy import corrections, rate_control
from jaxspline.codec.encoder.lossy.trials import Trials
from jaxspline.codec.encoder.model.quantisation import Modelled, unmodelled
from jaxspline.codec.encoder.preparation import Prepared
from jaxspline.codec.encoder.scheduling import Mapper
from jaxspline.codec.missing import hold_gaps

# Coding sample by sample is tried too where wavelets take over so many bits a sample, and the
# tolerance is under so many stored steps. Only there has it been seen to be shorter.
_DENSE_BITS, _DENSE_TOLERANCE = 1.0, 4.0
_HOPELESS = 1.5  # times the wavelets' bytes; leaving out the model never makes up for that


class Payloads(NamedTuple):
    """A group's bytes. `model` is empty if each block holds its own."""

    model: bytes
    blocks: list[bytes]

    @property
    def size(self) -> int:
        return len(self.model) + sum(map(len, self.blocks))


def code(prepared: Prepared, modelled: Modelled, mapper: Mapper) -> Payloads:
    """The group as wavelet residuals, or sample by sample where that is shorter."""
    if all(lead.lossless for lead in prepared.leads):
        exact = _sample_by_sample(prepared, modelled, math.inf, mapper)
        assert exact is not None
        return exact
    found = _as_residuals(prepared, modelled, mapper)
    dense = 8 * found.size > _DENSE_BITS * prepared.samples.size
    if dense and all(lead.tolerance * lead.unit < _DENSE_TOLERANCE for lead in prepared.leads):
        middle = found.blocks[len(found.blocks) // 2]
        other = _sample_by_sample(prepared, modelled, len(middle), mapper)
        return other if other and other.size < found.size else found
    return found


class _Block:
    """One block as it is written, a lead after another in coding order.

    Args:
        exact: The rows that are known to be coded sample by sample.
    """

    def __init__(
        self, prepared: Prepared, modelled: Modelled, index: int, exact: list[int]
    ) -> None:
        self.model, self.synthesis = modelled.model, modelled.syntheses[index]
        self.span, channels = prepared.group.spans[index], prepared.group.channels
        self.samples = prepared.samples[:, self.span]
        with_model = not _is_shared(modelled)
        length = self.samples.shape[1]
        self.writer = BlockWriter(self.model, modelled.beats[index], channels, length, with_model)
        self.planner = Planner(self.writer.references, [self.samples[row] for row in exact])

    def write_lossy(self, lead: Lead, trials: Trials | None) -> None:
        """Write the last trial with its corrections, or else the lead's exact samples."""
        synthesis, storage = self.synthesis, lead.channel.storage
        if trials and corrections.correct(
            synthesis, trials.residual, trials.values, trials.errors, storage
        ):
            self.writer.write(trials.residual)
            synthesis.keep(trials.values, False)
        else:
            self.write_samples(lead.row, 1)
            synthesis.keep(stored(hold_gaps(self.samples[lead.row]), lead.channel), True)

    def write_samples(self, row: int, spacing: int) -> None:
        """Write a row by linear prediction, rounded to multiples of `spacing`."""
        independent = [lead for lead in self.model.leads if not lead.combination]
        predicted = None
        for lead, rendered in zip(independent, np.asarray(self.synthesis.rendered), strict=True):
            predicted = lead.scaling.outward(rendered) if lead.row == row else predicted
        self.writer.write(self.planner.plan(self.samples[row], spacing, predicted))


def _as_residuals(prepared: Prepared, modelled: Modelled, mapper: Mapper) -> Payloads:
    """A lead's step is searched in all blocks together, so the blocks advance side by side."""
    others = modelled.model.order(len(prepared.samples))[len(prepared.leads) :]
    exact = [*(lead.row for lead in prepared.leads if lead.lossless), *others]
    indices = range(len(modelled.beats))
    effort = rate_control.BRISK if prepared.group.brisk else rate_control.THOROUGH
    blocks = mapper(lambda k: _Block(prepared, modelled, k, exact), indices)

    def write(lead: Lead, step: float) -> None:
        found = not lead.lossless
        if found:
            trials = mapper(lambda block: Trials(lead, step, block.synthesis, block.span), blocks)
            found = rate_control.search(lead, trials, effort, mapper)
        mapper(lambda k: blocks[k].write_lossy(lead, trials[k] if found else None), indices)

    def finish(block: _Block) -> bytes:
        for row in others:
            block.write_samples(row, 1)
        return block.writer.finish()

    for lead, step in zip(prepared.leads, modelled.steps, strict=True):
        write(lead, step)
    return Payloads(_shared(prepared, modelled), mapper(finish, blocks))


def _sample_by_sample(
    prepared: Prepared, modelled: Modelled, to_beat: float, mapper: Mapper
) -> Payloads | None:
    """Every lead by linear prediction, after the model if that pays on the middle block.

    None if the middle block does not come under `to_beat` bytes.
    """
    count, channels = len(prepared.group.spans), len(prepared.samples)
    spacings = {lead.row: _spacing(lead, prepared.group.safe) for lead in prepared.leads}
    exact = list(range(channels)) if max(spacings.values(), default=1) == 1 else []

    def block(option: Modelled, index: int) -> bytes:
        own = _Block(prepared, option, index, exact)
        for row in option.model.order(channels):
            own.write_samples(row, spacings.get(row, 1))
        return own.writer.finish()

    options = [modelled] if modelled.model.templates or modelled.model.lines else []
    trials = []
    for option in *options, unmodelled(prepared.group):
        trials.append((_shared(prepared, option), block(option, count // 2), option))
        if len(trials[0][1]) > _HOPELESS * to_beat:
            return None
    shared, middle, best = min(trials, key=lambda trial: len(trial[0]) / count + len(trial[1]))
    if len(middle) >= to_beat:
        return None
    blocks = mapper(lambda k: middle if k == count // 2 else block(best, k), range(count))
    return Payloads(shared, blocks)


def _spacing(lead: Lead, safe: bool) -> int:
    """The widest spacing to which the lead's integers can be rounded within every rule."""
    budget = lead.budget
    mean_square = min(budget.total / budget.count, budget.window, float(budget.local.min()))
    reach = min(float(budget.bounds.min()), math.sqrt(mean_square)) * lead.unit
    spacing = 2 * math.floor(reach) + 1 if lead.channel.storage == "integer" else 1
    moves_a_plateau = any(plateau.height % spacing for plateau in lead.plateaus)
    return 1 if safe and moves_a_plateau else spacing


def _is_shared(modelled: Modelled) -> bool:
    """Whether the model has bytes of its own. An empty one, or one block's, is in the block."""
    return len(modelled.beats) > 1 and bool(modelled.model.leads)


def _shared(prepared: Prepared, modelled: Modelled) -> bytes:
    if not _is_shared(modelled):
        return b""
    return payload.pack_model(modelled.model, len(prepared.samples))
