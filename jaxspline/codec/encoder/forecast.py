"""The squared error that a dead-zone quantiser would leave, for all steps at once.

With the dead zone z and the step Δ, a coefficient under z·Δ becomes 0 and leaves its square, and
any other leaves about Δ² / 13. So one histogram of the magnitudes gives the error at every step.
"""

import cython
import numpy as np
from cython.cimports.libc.math import exp, log
from jaxtyping import Float, Int

_DEAD_ZONE = 0.7  # in steps, as `quantiser` rounds on average
_LOWEST_OCTAVE, _OCTAVES = -16, 36  # of the magnitudes that are told apart, in coding units
# The steps that are forecast: two to the octave, with dead zones that end at 1 and 1.5 times 2**k.
STEPS = np.outer(2.0 ** (np.arange(_OCTAVES) + _LOWEST_OCTAVE), [1, 1.5]).ravel() / _DEAD_ZONE
_STEPS, _ROUNDING = STEPS, STEPS**2 / 13  # a little under Δ² / 12, thanks to the trellis
# A float64's exponent and first fraction bit, which are the 12 bits after its sign, name its bin.
_BIN_SHIFT, _BIN_MASK, _FIRST_BIN = 51, 4095, 2 * (1023 + _LOWEST_OCTAVE)


def errors_by_step(
    coefficients: Float[np.ndarray, " samples"], edges: Int[np.ndarray, " bands+1"], segment: int
) -> Float[np.ndarray, "segments steps"]:
    """Each segment's squared error at each of `STEPS`. It never falls as the step grows."""
    depth, levels = len(edges) - 2, len(_STEPS)
    result = np.zeros(((len(coefficients) + segment - 1) // segment, levels))
    energies, counts = result, np.zeros(result.shape, np.intc)
    bits, mask, first_bin = np.asarray(coefficients).view(np.int64), _BIN_MASK, _FIRST_BIN
    with cython.nogil:
        for band in range(depth + 1):
            shift, start = min(depth + 1 - band, depth), edges[band]
            for row in range(len(energies)):
                stop = min(edges[band] + (((row + 1) * segment - 1) >> shift) + 1, edges[band + 1])
                for i in range(start, stop):
                    level = max(0, min((bits[i] >> _BIN_SHIFT & mask) - first_bin, levels - 1))
                    energies[row, level] += coefficients[i] * coefficients[i]
                    counts[row, level] += 1
                start = stop
        for row in range(len(energies)):
            kept, dropped, most = 0, 0.0, 0.0
            for level in range(levels):
                kept += counts[row, level]
            for level in range(levels):
                most = max(most, dropped + kept * _ROUNDING[level])
                dropped, kept = dropped + energies[row, level], kept - counts[row, level]
                energies[row, level] = most
    return result


def step_for(errors: Float[np.ndarray, " steps"], target: float) -> float:
    """The step at which the errors first reach the target or their greatest value.

    Between two of `STEPS`, the error is taken to be a power of the step.
    """
    target, above = min(target, errors[len(errors) - 1]), 1
    while errors[above] < target:
        above += 1
    low, high = errors[above - 1], errors[above]
    share = log(target / low) / log(high / low) if 0 < low < target else 0.0
    return _STEPS[above - 1] * exp(share * log(_STEPS[above] / _STEPS[above - 1]))
