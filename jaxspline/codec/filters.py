"""Filters for measuring how much signal a channel has in the band of the ECG."""

import math

import cython
import numpy as np
from jaxtyping import Float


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

    The filters start at rest on the first value that they meet. They have at most seven sections,
    which run as a pipeline: each takes what the one before gave a sample earlier. So the sections
    of both directions are 14 independent lanes, which vectorise.
    """
    count, gain = len(signal), 1.0
    result = np.zeros((2, (count + segment - 1) // segment))
    energies, b, a1, a2 = result, [0.0] * 14, [0.0] * 14, [1.0] * 14  # these pass all unchanged
    first, second, values = [0.0] * 14, [0.0] * 14, [0.0] * 16
    for lane in range(2 * len(sections)):
        b[lane], a1[lane], a2[lane] = (
            sections[lane >> 1, 1],
            sections[lane >> 1, 2],
            sections[lane >> 1, 3],
        )
        gain *= sections[lane >> 1, 0] if lane & 1 else 1.0
    with cython.nogil:
        early, late = 0, (count - 1) // segment
        for step in range(count + 6):
            i = min(step, count - 1)
            dither = 1e-100 * (step & 7)  # keeps a decaying state out of the slow subnormal numbers
            values[0] = gain * (signal[i] - signal[0]) + dither
            values[1] = gain * (signal[count - 1 - i] - signal[count - 1]) + dither
            for pair in range(6, -1, -1):
                for lane in range(2 * pair, 2 * pair + 2):
                    x = values[lane]
                    values[lane + 2] = y = x + first[lane]
                    first[lane] = b[lane] * x + second[lane] - a1[lane] * y
                    second[lane] = x - a2[lane] * y
            i = step - 6
            if i >= 0:
                early += i == (early + 1) * segment
                late -= count - 1 - i < late * segment
                energies[0, early] += values[14] * values[14]
                energies[1, late] += values[15] * values[15]
    return result
