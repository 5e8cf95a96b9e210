"""Reading a group, and deciding which of its leads are modelled and which of those derived."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxspline.codec.bitstream.model import LossyLead
from jaxspline.codec.encoder import derived
from jaxspline.codec.encoder.groups import Group, dead_samples
from jaxspline.codec.encoder.leads import Lead, lead_of
from jaxspline.codec.encoder.lossless import resampling, rescaling
from jaxspline.codec.missing import hold_gaps

_DERIVED_SHARE = 0.3  # of its allowed mean square, what a derived lead may differ by
_HEART_RATES = 40.0, 16_000.0  # Hz; at other sample rates no beats are looked for
_LEAST_SECONDS, _LEAST_SAMPLES = 2, 128  # nor in a shorter group
# Exact samples are best predicted by their neighbours. In a group under so many seconds, templates
# add to that only if there are few other leads to predict from, and the values lie on no lattice.
_SHORT_SECONDS, _FEW_LEADS = 30, 4


class Prepared(NamedTuple):
    """A group's samples, and its modelled leads, also as the model lists them."""

    group: Group
    samples: Float[np.ndarray, "channels samples"]
    leads: list[Lead]
    order: list[LossyLead]

    @property
    def independent(self) -> list[Lead]:
        """The leads that have beats and hum of their own."""
        return [
            lead for lead, each in zip(self.leads, self.order, strict=True) if not each.combination
        ]

    @property
    def may_have_beats(self) -> bool:
        fs = self.group.channels[0].fs
        long = self.samples.shape[1] > max(_LEAST_SECONDS * fs, _LEAST_SAMPLES)
        return bool(self.leads) and long and _HEART_RATES[0] <= fs <= _HEART_RATES[1]


def prepare(group: Group) -> Prepared:
    samples = group.read()
    short = samples.shape[1] < _SHORT_SECONDS * group.channels[0].fs
    if short and len(samples) > _FEW_LEADS and not any(share.max_error for share in group.shares):
        return Prepared(group, samples, [], [])
    dead = dead_samples(group.channels, samples, group.edges[0])
    leads = [lead for row in enumerate(samples) if (lead := lead_of(group, *row, dead))]
    if leads and all(lead.lossless for lead in leads) and _better_without_model(leads[0], short):
        leads = []
    covariance = derived.covariance_of([lead.signal for lead in leads]) if len(leads) > 1 else None
    order = []
    for count, lead in enumerate(leads, 1):
        rounding = derived.ROUNDING * lead.budget.scale**2 if lead.rounding else 0.0
        slack = max(_DERIVED_SHARE * lead.tolerance**2, rounding)
        found = None
        if covariance is not None and count > 1 and covariance[count - 1, count - 1] > slack:
            found = derived.combination(covariance[:count, :count], slack)
        order.append(LossyLead(lead.row, lead.scaling, found))
    return Prepared(group, samples, leads, order)


def _better_without_model(lead: Lead, short: bool) -> bool:
    """A resampled lead is coded at its recorder's own rate, where the model predicts nothing."""
    values = hold_gaps(lead.samples[: resampling.EXCERPT]).astype(np.int64)
    return bool(resampling.coarser_phase(values) or (short and rescaling.find(values, None)))
