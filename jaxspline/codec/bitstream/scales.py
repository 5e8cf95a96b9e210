"""Positive numbers as integer codes on a nearly logarithmic scale, exact on every machine."""

import cython
import numpy as np
from cython.cimports.libc.math import floor, ldexp, log2
from jaxtyping import Float, Int


def octave_of(size: float) -> int:
    """The exponent of the greatest power of two that is at most `size`, which must be positive."""
    octave = cython.cast(cython.int, floor(log2(size)))
    return octave - 1 if ldexp(size, -octave) < 1 else octave  # the logarithm may round up


def size_of(code: int, per_octave: int) -> float:
    """Rises in `per_octave` even steps from each power of two to the next; code 0 is 1."""
    octave = cython.cast(cython.int, floor(code * 1.0 / per_octave))
    return ldexp(1 + (code - octave * per_octave) * 1.0 / per_octave, octave)


def code_of(size: float, per_octave: int) -> int:
    """The code of the size that is nearest to a positive one."""
    octave = octave_of(size)
    within = cython.cast(cython.int, (ldexp(size, -octave) - 1) * per_octave + 0.5)
    return octave * per_octave + within


def sizes_of(codes: Int[np.ndarray, "*shape"], per_octave: int) -> Float[np.ndarray, "*shape"]:
    """`size_of` for an array."""
    octaves, within = np.divmod(codes, per_octave)
    return np.ldexp(1 + within / per_octave, octaves.astype(np.int32))


def codes_of(sizes: Float[np.ndarray, "*shape"], per_octave: int) -> Int[np.ndarray, "*shape"]:
    """`code_of` for an array."""
    fractions, exponents = np.frexp(sizes)
    return (exponents - 1) * per_octave + np.rint((2 * fractions - 1) * per_octave).astype(np.int64)
