"""From the hum and the beats that were learnt of a group to its quantised model.

The beats are kept only if they lower the Lagrangian of `costs`, since a detector finds some in any
noise. Nothing here imports JAX unless something was learnt.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxspline.codec.bitstream import model as models
from jaxspline.codec.bitstream import wavelet
from jaxspline.codec.bitstream.fields import Writer
from jaxspline.codec.bitstream.model import Beats, LossyLead, Model
from jaxspline.codec.bitstream.synthesis import Synthesis
from jaxspline.codec.encoder import costs
from jaxspline.codec.encoder.groups import Group
from jaxspline.codec.encoder.model import spectra
from jaxspline.codec.encoder.preparation import Prepared
from jaxspline.codec.encoder.scheduling import Mapper

if TYPE_CHECKING:
    from jaxspline.codec.encoder.model.learning import Learnt

_NONE = np.zeros(0, np.int64)
_STEP_PER_TOLERANCE = 4.0  # a guess at the step of a lead that nothing was learnt of
_LEADS = 4  # about so many stand for all, in judging whether the beats pay
_SURE_SHARE = 0.5  # beats that leave less than this of the cost always repay their own bits
# `coefficient_cost` leaves out what it takes to say where the large coefficients are, and so what
# the beats save. On excerpts of DS1, clean and under noise, any factor from 1.6 to 3 mends that.
_UNDERESTIMATE = 1.7


class Modelled(NamedTuple):
    """A quantised model, each block's part of it, and what the blocks' leads are restored by.

    Attributes:
        steps: The step that each lead is likely to get.
    """

    model: Model
    beats: list[Beats]
    syntheses: list[Synthesis]
    steps: list[float]


def unmodelled(group: Group, order: Sequence[LossyLead] = ()) -> Modelled:
    """A model of these lossy leads that has neither hum nor beats."""
    model = Model(list(order))
    beats = [Beats(_NONE, _NONE, model.series(_NONE, 0))] * len(group.spans)
    return Modelled(model, beats, [_synthesis(model, beats[0], group, s) for s in group.spans], [])


def quantise(prepared: Prepared, learnt: "Learnt | None", mapper: Mapper) -> Modelled:
    if learnt is None:
        modelled, steps = unmodelled(prepared.group, prepared.order), {}
    else:
        modelled = _quantised(prepared, learnt, mapper)
        if learnt.beats and not _beats_pay(prepared, learnt, modelled):
            modelled = _quantised(prepared, learnt._replace(beats=None), mapper)
        rows = [lead.row for lead in prepared.independent]
        steps = dict(zip(rows, learnt.steps.tolist(), strict=True))
    likely = [steps.get(lead.row, _STEP_PER_TOLERANCE * lead.tolerance) for lead in prepared.leads]
    return modelled._replace(steps=likely)


def _quantised(prepared: Prepared, learnt: "Learnt", mapper: Mapper) -> Modelled:
    from jaxspline.codec.encoder.model import hum, template_quantisation

    group, spans = prepared.group, prepared.group.spans
    lines = list(filter(None, (hum.line_of(tone, learnt.steps) for tone in learnt.tones)))
    templates, blocks = None, [template_quantisation.BlockBeats(_NONE, _NONE, [])] * len(spans)
    if learnt.beats:
        templates, blocks = template_quantisation.quantise(*learnt.beats, spans)
    model, beats = Model(prepared.order, [line for line, _ in lines], templates), []
    for index, (span, (places, clusters, weights)) in enumerate(zip(spans, blocks, strict=True)):
        signals = [*(envelopes[index] for _, envelopes in lines), *weights]
        series = spectra.quantise(model.series(clusters, span.stop - span.start), signals)
        beats.append(Beats(places, clusters, series))
    syntheses = mapper(lambda k: _synthesis(model, beats[k], group, spans[k]), range(len(spans)))
    return Modelled(model, beats, syntheses, [])


def _synthesis(model: Model, beats: Beats, group: Group, span: slice) -> Synthesis:
    return Synthesis(model, beats, group.channels, span.stop - span.start)


def _beats_pay(prepared: Prepared, learnt: "Learnt", modelled: Modelled) -> bool:
    """Whether the beats save more error and bits than they cost, judged on the middle block."""
    (model, beats, syntheses, _), index = modelled, len(modelled.beats) // 2
    span, synthesis = prepared.group.spans[index], syntheses[index]
    some, length = slice(0, None, len(learnt.steps) // _LEADS + 1), span.stop - span.start
    signals = np.array([lead.signal[span] for lead in prepared.independent[some]])
    no_beats = beats[index]._replace(places=_NONE, clusters=_NONE)
    hum = replace(model, templates=None).render(no_beats, length, 0, length)
    with_beats, without = (
        costs.coefficient_cost(
            wavelet.forward((signals - each[some]) / learnt.steps[some, None], synthesis.depth)
        )
        for each in (np.asarray(synthesis.rendered), hum)
    )
    if with_beats < _SURE_SHARE * without:
        return True
    models.write(shared := Writer(), model, len(prepared.samples))
    models.write_beats(own := Writer(), model, beats[index])
    bits = 8 * (len(shared.finish()) / len(syntheses) + len(own.finish()))
    saved = _UNDERESTIMATE * (without - with_beats) * len(learnt.steps) / len(signals)
    return costs.LAGRANGE * bits < saved
