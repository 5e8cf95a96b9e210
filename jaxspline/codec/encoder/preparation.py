"""Reading a group, and settling which of its leads are lossy and which of those derived."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxspline.codec.bitstream.model import LossyLead
from jaxspline.codec.encoder import derived, lattices
from jaxspline.codec.encoder.budget import Lead, lead_of
from jaxspline.codec.encoder.groups import Group, dead_samples
from jaxspline.codec.missing import hold_gaps

_DERIVED_SHARE = 0.3  # of its allowed mean square, what a derived lead may differ by
_HEART_RATES = 40.0, 16_000.0  # Hz; at other sample rates no beats are looked for
_LEAST_SECONDS = 2
_LATTICE_SECONDS = 30


class Prepared(NamedTuple):
    """A group's samples, and its lossy leads, also as the model lists them."""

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
        long = self.samples.shape[1] > max(_LEAST_SECONDS * fs, 128)
        return bool(self.leads) and long and _HEART_RATES[0] <= fs <= _HEART_RATES[1]


def _better_without_model(lead: Lead) -> bool:
    """Whether the lead is lossless, short and on a lattice, so that templates would not pay."""
    values = hold_gaps(lead.samples[: 2**14]).astype(np.int64)
    short = len(lead.samples) < _LATTICE_SECONDS * lead.channel.fs
    return bool(lattices.resampling([values]) or (short and lattices.rescaling(values, None)))


def prepare(group: Group) -> Prepared:
    samples = group.read()
    dead = dead_samples(group.channels, samples, group.edges[0])
    leads = [lead for row in enumerate(samples) if (lead := lead_of(group, *row, dead))]
    if leads and all(lead.lossless for lead in leads) and _better_without_model(leads[0]):
        leads = []
    covariance = derived.covariance_of([lead.signal for lead in leads]) if len(leads) > 1 else None
    slacks = [
        max(_DERIVED_SHARE * lead.tolerance**2, 12 * derived.ROUNDING * lead.rounding)
        for lead in leads
    ]
    found = [None] * len(leads) if covariance is None else derived.combinations(covariance, slacks)
    order = [
        LossyLead(lead.row, lead.scaling, each) for lead, each in zip(leads, found, strict=True)
    ]
    return Prepared(group, samples, leads, order)
