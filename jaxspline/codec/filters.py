"""Filters for measuring how much signal a channel has in the band of the ECG."""

import math

import cython
import numpy as np
from jaxtyping import Float

_DITHER = 1e-100  # keeps a filter's decaying state out of the slow subnormal numbers


def butterworth(order: int, corner: float, high_pass: bool) -> list[list[float]]:
    """Second-order sections (g, b, a1, a2), with the `corner` in cycles a sample.

    A section's transfer function is g · (1 + b/z + 1/z²) / (1 + a1/z + a2/z²).
    """
    sections, k = [], math.tan(math.pi * corner)
    for pair in range(order // 2):
        damping = 2 * math.sin(math.pi * (2 * pair + 1) / (2 * order))
        norm = 1 + damping * k + k * k
        gain, b = (1.0, -2.0) if high_pass else (k * k, 2.0)
        sections.append([gain / norm, b, 2 * (k * k - 1) / norm, (1 - damping * k + k * k) / norm])
    return sections


def notch(frequency: float, width: float) -> list[float]:
    """A section that removes `frequency` and keeps the gain 1 far from it; in cycles a sample."""
    gain, cosine = 1 / (1 + math.tan(math.pi * width)), math.cos(2 * math.pi * frequency)
    return [gain, -2 * cosine, -2 * gain * cosine, 2 * gain - 1]


def least_nearby(
    sums: Float[np.ndarray, "rows segments"],
    counts: Float[np.ndarray, " segments"],
    widths: tuple[int, ...],
    least_count: float,
) -> Float[np.ndarray, " segments"]:
    """For each segment, the least `sums / counts` of any row over the windows that contain it.

    Windows with under `least_count` are passed over. A segment that has no other gets inf.
    """
    result = np.full(len(counts), np.inf)
    least = result
    for wanted in widths:
        width = min(wanted, len(counts))
        for row in range(len(sums)):
            for start in range(len(counts) - width + 1):
                total = count = 0.0
                for i in range(start, start + width):
                    total, count = total + sums[row, i], count + counts[i]
                if count >= least_count:
                    for i in range(start, start + width):
                        least[i] = min(least[i], total / count)
    return result


def filtered_energies(
    signal: Float[np.ndarray, " samples"], sections: Float[np.ndarray, "sections 4"], segment: int
) -> Float[np.ndarray, "2 segments"]:
    """Each segment's sum of squares after filtering forward in time, and after filtering backward.

    The filters start at rest on the first value that they meet. They have at most eight sections,
    which run as a pipeline: each takes what the one before gave a sample earlier. So the sections
    of both directions are 16 independent lanes, in four vectors. Vector k holds the sections k and
    k + 4, and so passes its results on to the next vector without moving them between lanes.
    """
    count, gain, delay = len(signal), 1.0, 7
    result = np.zeros((2, (count + segment - 1) // segment))
    energies, b, a1, a2 = result, [0.0] * 16, [0.0] * 16, [1.0] * 16  # these pass all unchanged
    first, second, values = [0.0] * 16, [0.0] * 16, [0.0] * 20
    for k in range(len(sections)):
        gain *= sections[k, 0]
        for direction in range(2):
            lane = 4 * (k % 4) + 2 * (k // 4) + direction
            b[lane], a1[lane], a2[lane] = sections[k, 1], sections[k, 2], sections[k, 3]
    with cython.nogil:
        early, late = 0, (count - 1) // segment
        for step in range(count + delay):
            i = min(step, count - 1)
            dither = _DITHER * (step & 7)
            values[0] = gain * (signal[i] - signal[0]) + dither
            values[1] = gain * (signal[count - 1 - i] - signal[count - 1]) + dither
            values[2], values[3] = values[16], values[17]
            for vector in range(3, -1, -1):
                for lane in range(4 * vector, 4 * vector + 4):
                    x = values[lane]
                    values[lane + 4] = y = x + first[lane]
                    first[lane] = b[lane] * x + second[lane] - a1[lane] * y
                    second[lane] = x - a2[lane] * y
            i = step - delay
            if i >= 0:
                early += i == (early + 1) * segment
                late -= count - 1 - i < late * segment
                energies[0, early] += values[18] * values[18]
                energies[1, late] += values[19] * values[19]
    return result
