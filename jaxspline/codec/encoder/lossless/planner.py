"""The shortest form in which to code each lead of a block sample by sample.

A lead is a source of integers and a map from those to its values: none, a lattice, a palette or
the bits of floats. The source is a combination of earlier sources, or is linearly predicted.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float, Int

from jaxspline.codec.bitstream import lossless
from jaxspline.codec.bitstream.combination import Combination
from jaxspline.codec.bitstream.lattice import Lattice
from jaxspline.codec.bitstream.lossless import LosslessLead
from jaxspline.codec.bitstream.scales import size_of
from jaxspline.codec.bitstream.sources import MEANS_PER_OCTAVE, Source
from jaxspline.codec.encoder import derived
from jaxspline.codec.encoder.artefacts import moving
from jaxspline.codec.encoder.lossless import lattices, resampling, rescaling
from jaxspline.codec.encoder.lossless.linear_prediction import fit_predictor
from jaxspline.codec.missing import hold_gaps

Signal = Float[np.ndarray, " samples"]
Values = Int[np.ndarray, " values"]

_LARGEST_INTEGER = 2**52
_WORD_BITS = 32  # the low bits of a float64, which are written as they are
_MOST_REPEATING_ERROR = 8.0  # on average; a noisier source seldom repeats itself exactly
# A palette is tried if a value comes this often on average and, for integers, if their range is
# this many times their number. That is judged between these quantiles, as any tail is sparse.
_PALETTE_REPEATS, _SPARSE, _MIDDLE = 4, 1.2, (0.2, 0.8)
_DERIVED_ERROR, _SOURCE_BITS = 0.3, 30  # about a derived source's mean error, and any rule's bits


class Planner:
    """Chooses each lead's form, knowing the leads before it.

    Args:
        references: Gives the sources of a length that have been written so far.
        exact: Signals that will be planned without rounding. They may share a resampling.
    """

    def __init__(self, references: Callable[[int], list[Values]], exact: Sequence[Signal]) -> None:
        whole = [each for signal in exact if (each := _integers(hold_gaps(signal))) is not None]
        self.references, self.resampled = references, resampling.find(whole) if whole else None
        self.rescaled: rescaling.Rescaling | None = None

    def plan(self, signal: Signal, spacing: int, predicted: Signal | None) -> LosslessLead:
        """The next lead, with integers rounded to multiples of `spacing`.

        `predicted` is what the model says of it, if anything.
        """
        if (values := _integers(signal := hold_gaps(signal))) is None:
            return self._or_palette(self._floats(signal), signal)
        if spacing > 1:
            rounded = (values + spacing // 2) // spacing * spacing
            return self._rescaled(rounded, Lattice(np.array([[spacing]])), predicted)
        if combination := self._combination(values):
            derived_lead = LosslessLead(lossless.INTEGERS, Source(values, combination))
            if (np.rint(combination.of(self.references(len(values)), len(values))) == values).all():
                return derived_lead
        if self.resampled:
            lattice, source = self.resampled.lattice, self.resampled.source_of(values)
            if lattices.explains(values, lattice, source):
                return LosslessLead(lossless.LATTICE, self._source(source), values, lattice=lattice)
        if combination:
            # Its remainders cost up to a bit, so only a nearly exact lattice beats them.
            last = self.rescaled and self.rescaled.lattice
            if last and lattices.explains(values, last, rescaling.source_of(values, last)):
                return self._rescaled(values, last, None)
            return derived_lead
        if found := rescaling.find(values, self.rescaled):
            self.rescaled = found
            return self._rescaled(values, found.lattice, predicted)
        direct = LosslessLead(lossless.INTEGERS, self._predicted(values))
        return self._or_palette(self._or_less_base(direct, predicted), signal)

    def _combination(self, values: Values) -> Combination | None:
        references = self.references(len(values))
        if not values.any():  # as where all samples are missing
            return Combination(0, (0,) * len(references))
        covariance = derived.covariance_of([*references, values])
        if covariance is None or not (found := derived.combination(covariance, derived.ROUNDING)):
            return None
        remainders = values - found.of(references, len(values))
        return found if lattices.are_small(remainders[moving(values)]) else None

    def _source(self, values: Values, as_recorded: bool = True) -> Source:
        found = self._combination(values)
        return Source(values, found) if found else self._predicted(values, as_recorded)

    def _predicted(self, values: Values, as_recorded: bool = True) -> Source:
        predictor = fit_predictor(values, self.references(len(values)))
        quiet = size_of(predictor.mean, MEANS_PER_OCTAVE) < _MOST_REPEATING_ERROR
        return Source(values, predictor._replace(repeats=as_recorded and quiet))

    def _rescaled(self, values: Values, lattice: Lattice, predicted: Signal | None) -> LosslessLead:
        source = self._source(rescaling.source_of(values, lattice))
        lead = LosslessLead(lossless.LATTICE, source, values, lattice=lattice)
        return self._or_less_base(lead, predicted)

    def _or_less_base(self, lead: LosslessLead, predicted: Signal | None) -> LosslessLead:
        """The lead as it is, or with the model's prediction taken from its source."""
        if predicted is None:
            return lead
        base = lossless.base_of(predicted, lead.lattice)
        if np.abs(base).max() >= _LARGEST_INTEGER:
            return lead
        rest = lead._replace(source=self._source(lead.source.values - base, False), base=base)
        return min(rest, lead, key=_bits)

    def _floats(self, signal: Signal) -> LosslessLead:
        with np.errstate(over="ignore"):
            singles = signal.astype(np.float32)
        if (singles == signal).all():
            ordinals = lossless.ordinals(singles.view(np.int32)).astype(np.int64)
            return LosslessLead(lossless.SINGLES, self._predicted(ordinals, False))
        ordinals = lossless.ordinals(np.ascontiguousarray(signal).view(np.int64))
        source = self._predicted(ordinals >> _WORD_BITS, False)
        return LosslessLead(lossless.DOUBLES, source, ordinals & (2**_WORD_BITS - 1))

    def _or_palette(self, direct: LosslessLead, signal: Signal) -> LosslessLead:
        """The lead as it is, or as indices into its distinct values."""
        distinct, counts = np.unique(signal, return_counts=True)
        low, high = counts.cumsum().searchsorted(np.multiply(_MIDDLE, len(signal)))
        if len(distinct) * _PALETTE_REPEATS > len(signal):
            return direct
        integers = direct.kind == lossless.INTEGERS
        if integers and distinct[high] - distinct[low] <= _SPARSE * (high - low):
            return direct
        own, whole = Planner(lambda _: [], []), _integers(distinct)
        palette = (
            own._floats(distinct)
            if whole is None
            else LosslessLead(lossless.INTEGERS, own._source(whole))
        )
        indices = self._source(np.searchsorted(distinct, signal))
        indexed = LosslessLead(lossless.PALETTE, indices, palette=palette)
        return indexed if _bits(indexed) + _bits(palette) < _bits(direct) else direct


def _integers(signal: Signal) -> Values | None:
    if max(signal.max(), -signal.min()) > _LARGEST_INTEGER:
        return None
    values = signal.astype(np.int64)
    return values if (values == signal).all() else None


def _bits(lead: LosslessLead) -> float:
    """Roughly, from the entropy of a geometric distribution with the errors' mean, and a sign."""
    values, rule = lead.source
    mean = _DERIVED_ERROR if isinstance(rule, Combination) else size_of(rule.mean, MEANS_PER_OCTAVE)
    each = math.log2(1 + mean) + mean * math.log2(1 + 1 / mean) + mean / (1 + mean)
    return len(values) * (each + _WORD_BITS * (lead.kind == lossless.DOUBLES)) + _SOURCE_BITS
