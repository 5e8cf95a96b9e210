"""Guessing a difference exactly, from what followed the same few differences before.

Some recorders smooth a coarsely quantised signal, so that the same step responses recur to the last
digit. No linear predictor sees that.
"""

import cython
import numpy as np

from jaxspline.codec.bitstream.range_coder import RangeCoder

_OFTEN = [0, 1, 2, 3, 4, 4, *[5] * 4, *[6] * 10, 7]  # the class of up to 20 hits
# What a rate moves towards after a miss and after a hit. That of an empty slot stays 0.
_OUTCOMES = [2.0**-10, 1.0, 0.0, 0.0]
# The least rate of a guess that is offered, if it differs from the linear one and if it does not.
_LEAST_RATES = [0.375, 0.625]
_MEMORY = 256.0
_STEPS = [1, 2**32]  # what a tally grows by after a miss and after a hit


class Repeats:
    """For each context, the difference that mostly followed it, and how often such guesses held.

    The contexts are the last 1 to 5 differences. Each of these orders has 2**14 slots, and contexts
    that share a slot are not told apart. A guess's state is one of 64 of its order: by its hits,
    its misses, and whether it agrees with the linear prediction.

    Attributes:
        table: For each slot a difference, then hits · 2**32 + misses.
        value: The guess, if `offer` has made one.
    """

    def __init__(self, coder: RangeCoder) -> None:
        self.coder = coder
        self.table = np.zeros(2 * 5 * 2**14, np.int64)
        self.rates, self.counts = ([0.0] * 8 + [0.25] * 56) * 5, [4.0] * 320
        self.hashes, self.states = [0] * 5, [0] * 5
        self.slots = [order << 15 for order in range(5)]
        self.value, self.rate, self.fetched = 0, 0.0, 0

    def offer(self, linear: int) -> bool:
        """Whether the most reliable context's guess is worth a flag, beside the `linear` one.

        This and `observe` select by arithmetic, as no processor could predict their branches.
        """
        rates, most = [0.0] * 5, 0.0
        for order in range(5):
            tally = self.table[self.slots[order] + 1]
            hits, misses = tally >> 32, tally & 0x7FFFFFFF
            seldom = 1 * (16 * misses > hits) + (3 * misses > hits) + (misses > hits)
            agrees = 1 * (self.table[self.slots[order]] == linear)
            self.states[order] = 64 * order + 8 * _OFTEN[min(hits, 20)] + 2 * seldom + agrees
            rates[order] = self.rates[self.states[order]]
            most = most if most > rates[order] else rates[order]
        best, below = 0, 1
        for order in range(4):
            below &= rates[order] < most
            best += below
        self.value, self.rate = self.table[self.slots[best]], most
        return most > _LEAST_RATES[1 * (self.value == linear)]

    def code(self, hit: bool) -> bool:
        """Whether the guess on offer held."""
        return self.coder.code_bit(hit, 1 + cython.cast(cython.int, self.rate * 65534))

    def observe(self, difference: int) -> None:
        """Learn from the difference that came, and look up the next contexts."""
        symbol = max(-1024, min(difference, 1024)) + 1025
        following = [0] * 5
        for order in range(4, -1, -1):
            shorter = self.hashes[order - 1] if order else 0
            self.hashes[order] = (shorter + symbol) * 2654435 & 268435455
            following[order] = (order << 15) + (self.hashes[order] >> 7 & 32766)
            self.fetched ^= self.table[following[order]]  # so that the cache misses overlap
        for order in range(5):
            slot, state = self.slots[order], self.states[order]
            guess, tally, count = self.table[slot], self.table[slot + 1], self.counts[state]
            hit, self.slots[order] = 1 * (guess == difference), following[order]
            self.rates[state] += (_OUTCOMES[hit + 2 * (tally == 0)] - self.rates[state]) / count
            self.counts[state] = count + 1 if count + 1 < _MEMORY else _MEMORY
            tally += _STEPS[hit]
            beaten = -(1 * (tally & 0x7FFFFFFF > 2 * (tally >> 32)))
            self.table[slot] = guess ^ ((guess ^ difference) & beaten)
            self.table[slot + 1] = tally ^ ((tally ^ _STEPS[1]) & beaten)
