# cython: boundscheck=True, wraparound=True, infer_types=False, cdivision=False
"""Side information that is held as Python objects: a writer and a reader over the range coder.

A `Reader` must make the calls that the `Writer` made, in the same order.
"""

from functools import cache

from jaxspline.codec.bitstream.range_coder import RangeCoder, damaged
from jaxspline.codec.bitstream.uncompiled import warn_if_uncompiled

Context = str | tuple[str | int, ...]


@cache
def _name(context: Context) -> str:
    if isinstance(context, str):
        return context
    return " ".join(part if isinstance(part, str) else str(int(part)) for part in context)


class Writer:
    """Collects values; `finish` returns their bytes."""

    def __init__(self) -> None:
        warn_if_uncompiled()
        self.coder = RangeCoder()

    def flag(self, bit: bool, context: Context) -> None:
        """One bit, in less room the better the earlier flags of its context predict it."""
        self.coder.flag(_name(context), 0, bit)

    def small(self, value: int, context: Context) -> None:
        """One signed integer, in less room the more it is like the earlier ones of its context."""
        self.coder.small(_name(context), 0, value, 0, 0)

    def field(self, value: int, width: int) -> None:
        """The low `width` bits of an integer."""
        self.coder.code_bits(int(value) & ((1 << width) - 1), width)

    def number(self, value: int) -> None:
        """One signed integer under 2**60 in size, as an Elias gamma code."""
        self.coder.number(value, 0, 0)

    def real(self, value: float) -> None:
        """One finite float64, exactly, in fewer bits the rounder it is."""
        self.coder.real(value)

    def finish(self) -> bytes:
        """Everything written."""
        return self.coder.finish()


class Reader:
    """Returns the values that a `Writer` was given."""

    def __init__(self, payload: bytes) -> None:
        warn_if_uncompiled()
        self.coder = RangeCoder(bytes(payload))

    def flag(self, context: Context) -> bool:
        """One bit."""
        return self.coder.flag(_name(context), 0, False)

    def small(self, context: Context, low: int, high: int) -> int:
        """One signed integer, which must lie from `low` to `high`."""
        return self.coder.small(_name(context), 0, 0, low, high)

    def field(self, width: int) -> int:
        """One unsigned integer of `width` bits."""
        return self.coder.code_bits(0, width)

    def number(self, low: int, high: int) -> int:
        """One signed integer, which must lie from `low` to `high`."""
        return self.coder.number(0, low, high)

    def real(self) -> float:
        """One finite float64."""
        return self.coder.real(0.0)

    def check(self) -> None:
        """Raise if the bytes read so far were no range code."""
        if self.coder.failed:
            raise damaged("its bytes are no range code")
