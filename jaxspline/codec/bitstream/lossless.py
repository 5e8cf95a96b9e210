"""A lead coded sample by sample: a source of integers, and the values that they stand for."""

from typing import NamedTuple

import cython
import numpy as np
from jaxtyping import Float, Int

from jaxspline.codec.bitstream import prediction, sources
from jaxspline.codec.bitstream.lattice import MOST_PERIOD, MOST_WIDTH, Lattice, LatticeCoder
from jaxspline.codec.bitstream.range_coder import RangeCoder
from jaxspline.codec.bitstream.sources import Source, SourceCoder

Values = Int[np.ndarray, " values"]
Signal = Float[np.ndarray, " samples"]

INTEGERS, SINGLES, DOUBLES, PALETTE, LATTICE = range(5)
# Compiled code reads only the private names without the GIL.
_INTEGERS, _SINGLES, _DOUBLES, _PALETTE, _LATTICE = range(5)
_ALL_BUT_SIGN = 2**63 - 1


class LosslessLead(NamedTuple):
    """A lead's values, by its `kind`, from the integers of its source plus any `base`.

    INTEGERS: those integers. SINGLES: the float32 whose ordinals they are. DOUBLES: likewise, with
    the low 32 bits in `extra`. PALETTE: the `palette` at those indices. LATTICE: the integers in
    `extra`, which the `lattice` gives but for small remainders.

    Attributes:
        base: What `base_of` makes of the model's prediction, if the lead uses that.
    """

    kind: int
    source: Source
    extra: Values | None = None
    palette: "LosslessLead | None" = None
    lattice: Lattice | None = None
    base: Values | None = None


def ordinals(bits: Values) -> Values:
    """From floats' bits to integers in the floats' order, and back."""
    return np.where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)


def base_of(predicted: Signal, lattice: Lattice | None) -> Values:
    """A prediction of stored values as integers of the source."""
    scaled = predicted * (lattice.divisor / lattice.taps[0, 0] if lattice else 1.0)
    sources.round_estimates(scaled, np.empty(len(scaled)), base := np.empty(len(scaled), np.int64))
    return base


class LosslessCoder:
    """The state that up to `leads` lossless leads of one block share, as they are coded in order.

    The lead at hand is held in the attributes that `write` sets, and that `read` fills in.
    """

    def __init__(self, coder: RangeCoder, leads: int, length: int) -> None:
        longest = length + MOST_PERIOD + MOST_WIDTH  # of a lattice's source
        self.coder, self.length, self.sources = coder, length, SourceCoder(coder, leads, longest)
        self.lattice = LatticeCoder()
        self.last_lattice: Lattice | None = None
        self.palette_lead: LosslessLead | None = None
        self.integers, self.extra, self.base, bits = np.empty((4, longest), np.int64)
        self.double_bits, self.doubles = bits, bits.view(np.float64)
        self.single_bits, self.singles = bits.view(np.intc), bits.view(np.float32)
        self.estimates, self.palette = np.empty((2, length))
        self.kind, self.new_lattice, self.based = 0, False, False

    def write(self, lead: LosslessLead, modelled: bool) -> None:
        """Write the next lead, which is one of the model's if `modelled`."""
        self.kind, source, extra, self.palette_lead, lattice, base = lead
        self.new_lattice = lattice is not None and lattice is not self.last_lattice
        if lattice and self.new_lattice:
            self.lattice.load(lattice)
            self.last_lattice = lattice
        self.based = base is not None
        for own, given in (self.integers, source.values), (self.extra, extra), (self.base, base):
            if given is not None:
                np.asarray(own)[: len(given)] = given
        self.sources.load(source.rule)
        with cython.nogil:
            self._code(modelled, _LATTICE)

    def read(self, values: Signal, modelled: bool, most_kind: int) -> int:
        """Read the next lead. If it is `modelled`, `values` must hold the model's prediction."""
        if modelled:
            self.estimates[:] = values
        self._code(modelled, most_kind)
        if self.kind == _INTEGERS or self.kind == _LATTICE:
            integers = self.extra if self.kind == _LATTICE else self.integers
            for i in range(self.length):
                values[i] = integers[i]
            return 0
        for i in range(self.length):
            if self.kind == _PALETTE:
                values[i] = self.palette[max(0, min(self.integers[i], len(self.palette) - 1))]
            elif self.kind == _DOUBLES:
                bits = self.integers[i] << 32 | self.extra[i]
                self.double_bits[i] = bits ^ (bits >> 63 & _ALL_BUT_SIGN)
                values[i] = self.doubles[i]
            else:
                bits = self.integers[i] << 32 >> 32
                self.single_bits[i] = cython.cast(cython.int, bits ^ (bits >> 63 & 0x7FFFFFFF))
                values[i] = self.singles[i]
        return 0

    def _code(self, modelled: bool, most_kind: int) -> int:
        length = count = self.length
        self.kind = kind = self.coder.small("kind", 0, self.kind, 0, most_kind)
        if kind == _PALETTE:
            self._code_palette()
        if kind == _LATTICE:
            if self.coder.flag("new lattice", 0, self.new_lattice):
                self.lattice.code(self.coder)
            if not self.lattice.period:
                self.coder.refuse("it refers to a lattice that it lacks")
            count = self.lattice.source_length(length)
        may = modelled and (kind == _INTEGERS or (kind == _LATTICE and self.lattice.rescales()))
        based = may and self.coder.flag("base", 0, self.based)
        integers = self.integers[:count]
        self.sources.code(integers)
        self.sources.remember(integers)
        if based:
            self._add_base()
            self.sources.remember(integers)
        if kind == _LATTICE:
            self.lattice.apply(integers, self.estimates)
            self.sources.code_near(self.extra[:length], self.estimates)
            self.sources.remember(self.extra[:length])
        elif kind == _DOUBLES:
            prediction.code_words(self.coder, self.extra[:length])
        return 0

    def _add_base(self) -> None:
        """A decoder first computes the base, as `base_of` does."""
        if self.coder.decoding:
            factor = self.lattice.divisor * 1.0 / self.lattice.taps[0] if self.kind else 1.0
            for i in range(self.length):
                self.estimates[i] *= factor
            sources.round_estimates(self.estimates, self.doubles, self.base)
        for i in range(self.length):
            self.integers[i] += self.base[i]

    def _code_palette(self) -> int:
        """The distinct values are a lead of their own, with a fresh state."""
        lead = self.palette_lead
        count = self.coder.number(len(lead.source.values) if lead else 0, 1, self.length)
        own = LosslessCoder(self.coder, 1, count)
        if lead:
            own.write(lead, False)
        else:
            self.palette = np.empty(count)
            own.read(self.palette, False, _DOUBLES)
        return 0
