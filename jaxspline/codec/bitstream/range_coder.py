"""A range coder with a 64-bit state and 32-bit words, and the fields of side information.

One class encodes and decodes. Each method takes the value to write and returns it; a decoder
ignores the argument and returns what it read. So a layout is written down only once.
"""

import cython
import numpy as np
from cython.cimports.libc.math import ldexp

from jaxspline.codec.bitstream import scales
from jaxspline.errors import ArchiveError

COMPILED = cython.compiled
_MASK, _KEYS, _MANTISSA = 2**64 - 1, 2**40 - 1, 2**53 - 1
_CONTEXTS = 1024  # of a hash table; the format has fewer than half as many
_SLOTS = 72  # a context's pairs of counts: one for a flag, one for a sign, and 70 for a magnitude


def damaged(what: str) -> ArchiveError:
    """The error for a payload that no encoder writes."""
    return ArchiveError(f"a block is damaged ({what})")


class RangeCoder:
    """Decodes `payload`, or encodes if there is none.

    Flags and small numbers adapt to their context: a `name` and a `variant` of it. For any
    bytes, a decoder returns values from `low` to `high` or raises `ArchiveError`.

    Attributes:
        low: The lower end of the interval; in a decoder, the code's distance from that end.
        failed: Whether the decoder has met something that no encoder writes.
    """

    def __init__(self, payload: bytes | None = None) -> None:
        self.decoding, self.failed = payload is not None, False
        self.low, self.range, self.position = 0, _MASK, 0
        self.keys = [0] * 1024
        self.counts = np.empty((_CONTEXTS, _SLOTS, 2), np.intc)
        if payload is None:
            self.words = np.empty(4096, np.int64)
        else:
            self._load(payload + bytes(-len(payload) & 3))
            self.low = self._next_word()
            self.low = self.low << 32 | self._next_word()

    def _load(self, data: bytes) -> None:
        self.words = np.empty(len(data) >> 2, np.int64)
        for k in range(len(self.words)):
            high = data[4 * k] << 8 | data[4 * k + 1]
            self.words[k] = high << 16 | data[4 * k + 2] << 8 | data[4 * k + 3]

    def _next_word(self) -> int:
        self.position += 1
        if self.position > len(self.words):
            return 0
        return cython.cast(cython.ulonglong, self.words[self.position - 1])

    def carry(self) -> None:
        index = self.position - 1
        while (self.words[index] + 1) >> 32:
            self.words[index] = 0
            index -= 1
        self.words[index] += 1

    def raise_low(self, amount: int) -> None:
        """Move the lower end of an encoder's interval up."""
        low = (self.low + amount) & _MASK
        if low < self.low:
            self.carry()
        self.low = low

    def _grow(self) -> None:
        self.words = np.resize(self.words, 2 * self.position)

    def move_on(self) -> None:
        """Shift one word into or out of the state."""
        if self.decoding:
            if self.low >= self.range:
                self.failed = True
            self.low = (self.low << 32 & _MASK) | self._next_word()
        else:
            if self.position == len(self.words):
                self._grow()
            self.words[self.position] = self.low >> 32
            self.position += 1
            self.low = self.low << 32 & _MASK
        self.range <<= 32

    def narrow(self, below: int, frequency: int) -> None:
        """Code the symbol that has `frequency` of 2**24, after symbols that have `below`."""
        scale = self.range >> 24
        if self.decoding:
            self.low -= scale * below
        else:
            self.raise_low(scale * below)
        self.range = scale * frequency
        if not self.range >> 32:
            self.move_on()

    def quantile(self) -> int:
        """Where in 0 to 2**24 the decoder's next symbol lies."""
        found = self.low // (self.range >> 24)
        if found >> 24:
            self.failed = True
            return 0
        return found

    def code_bit(self, bit: bool, ones: int) -> bool:
        """One bit, whose probability of being 1 is `ones / 2**16`."""
        zeros = (1 << 24) - (ones << 8)
        if self.decoding:
            bit = self.low >= (self.range >> 24) * zeros
        if bit:
            self.narrow(zeros, ones << 8)
        else:
            self.narrow(0, zeros)
        return bit

    def code_bits(self, value: int, width: int) -> int:
        """The low `width` bits of a number, at most 62, in pieces of 16 with the lowest first."""
        result = done = 0
        while done < width:
            size = min(width - done, 16)
            piece = self.quantile() >> (24 - size) if self.decoding else value >> done
            piece = cython.cast(cython.longlong, piece) & ((1 << size) - 1)
            self.narrow(piece << (24 - size), 1 << (24 - size))
            result |= piece << done
            done += size
        return result

    def _context(self, name: str, variant: int) -> int:
        """The row of `counts` for a context, found by a 40-bit hash that no two of them share."""
        key, at = variant + 1, 0
        while name[at] if cython.compiled else at < len(name):
            letter: int = name[at] if cython.compiled else ord(name[at])  # type: ignore[assignment]
            key = (key * 1000003 + letter) & _KEYS
            at += 1
        row = (key >> 12) & (_CONTEXTS - 1)
        while self.keys[row] and self.keys[row] != key:
            row = (row + 1) & (_CONTEXTS - 1)
        if not self.keys[row]:
            self.keys[row] = key
            for slot in range(_SLOTS):
                self.counts[row, slot, 0] = self.counts[row, slot, 1] = 0
        return row

    def _counted(self, row: int, slot: int, bit: bool) -> bool:
        """One bit, by the Krichevsky–Trofimov estimate from the slot's recent bits."""
        zeros, ones = self.counts[row, slot, 0], self.counts[row, slot, 1]
        odds = cython.cast(cython.int, (2 * ones + 1) * 512 // (2 * (zeros + ones + 1)))
        bit = self.code_bit(bit, odds << 7)
        self.counts[row, slot, 1 if bit else 0] += 1
        if zeros + ones >= 255:
            self.counts[row, slot, 0] >>= 1
            self.counts[row, slot, 1] >>= 1
        return bit

    def flag(self, name: str, variant: int, bit: bool) -> bool:
        """One bit, in less room the better the earlier flags of its context predict it."""
        return self._counted(self._context(name, cython.cast(cython.int, variant)), 0, bool(bit))

    def small(self, name: str, variant: int, value: int, low: int, high: int) -> int:
        """One integer under 2**60 in size: unary up to 6, then an adaptive Elias gamma code."""
        row = self._context(name, cython.cast(cython.int, variant))
        wanted, magnitude = abs(cython.cast(cython.longlong, value)), 0
        while magnitude < 6 and self._counted(row, 2 + magnitude, bool(wanted > magnitude)):
            magnitude += 1
        if magnitude == 6:
            width, power = 1, 2
            while width < 61 and self._counted(row, 8 + width, bool(wanted - 4 >= 2 * power)):
                width, power = width + 1, 2 * power
            magnitude = 4 + power + self.code_bits(wanted - 4, width)
        negative = magnitude > 0 and self._counted(row, 1, bool(value < 0))
        return self._within(-magnitude if negative else magnitude, low, high)

    def number(self, value: int, low: int, high: int) -> int:
        """One integer under 2**60 in size, as an Elias gamma code."""
        value = cython.cast(cython.longlong, value)
        code, width = 2 * value if value > 0 else 1 - 2 * value, 0
        while not self.code_bits(1 if code >> width == 1 else 0, 1):
            width += 1
            if width > 61:
                self._refuse_number(low, high)
        code = cython.cast(cython.longlong, 1) << width | self.code_bits(code, width)
        return self._within(-(code >> 1) if code & 1 else code >> 1, low, high)

    def real(self, value: float) -> float:
        """One finite float64 as an odd integer times a power of two, so short if it is round."""
        odd = exponent = 0
        if value != 0 and not self.decoding:
            exponent = scales.octave_of(abs(value)) - 52
            odd = cython.cast(cython.longlong, ldexp(value, -exponent))
            while not odd & 1:
                odd, exponent = odd >> 1, exponent + 1
        odd = self.number(odd, -_MANTISSA, _MANTISSA)
        exponent = self.number(exponent, -1074, 1023)
        if abs(odd) >> min(1024 - exponent, 63):
            self.refuse("a number is not finite")
        return ldexp(odd, exponent)

    def _within(self, value: int, low: int, high: int) -> int:
        if self.decoding and not low <= value <= high:
            self._refuse_number(low, high)
        return value

    def _refuse_number(self, low: int, high: int) -> int:
        raise damaged(f"a number lies outside {low} to {high}")

    def refuse(self, what: str) -> int:
        """Raise the error for a damaged payload, also where the GIL is not held."""
        raise damaged(what.decode() if cython.compiled else what)  # type: ignore[attr-defined]

    def finish(self) -> bytes:
        """The shortest bytes that, followed by zeros, lie in the encoder's interval."""
        low, spare = int(self.low), 56
        while -(-low >> spare) << spare >= low + int(self.range):
            spare -= 8
        code = -(-low >> spare) << spare
        if code > _MASK:
            self.carry()
        words = np.asarray(self.words)[: self.position].astype(">u4")
        return (words.tobytes() + (code & _MASK).to_bytes(8, "big")).rstrip(b"\0")
