"""Filters for measuring how much signal a channel has in the band of the ECG."""

import math

import cython
import numpy as np
from jaxtyping import Float


def butterworth(order: int, corner: float, high_pass: bool) -> list[list[float]]:
    """Second-order sections (b0, b1, b2, a1, a2), with the `corner` in cycles a sample."""
    sections, k = [], math.tan(math.pi * corner)
    for pair in range(order // 2):
        damping = 2 * math.sin(math.pi * (2 * pair + 1) / (2 * order))
        norm = 1 + damping * k + k * k
        b0, b1 = (1.0, -2.0) if high_pass else (k * k, 2 * k * k)
        terms = b0, b1, b0, 2 * (k * k - 1), 1 - damping * k + k * k
        sections.append([term / norm for term in terms])
    return sections


def notch(frequency: float, width: float) -> list[float]:
    """A section that removes `frequency` and keeps the gain 1 far from it; in cycles a sample."""
    gain, cosine = 1 / (1 + math.tan(math.pi * width)), math.cos(2 * math.pi * frequency)
    return [gain, -2 * gain * cosine, gain, -2 * gain * cosine, 2 * gain - 1]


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
    signal: Float[np.ndarray, " samples"], sections: Float[np.ndarray, "sections 5"], segment: int
) -> Float[np.ndarray, "2 segments"]:
    """Each segment's sum of squares after filtering forward in time, and after filtering backward.

    The filters start at rest on the first value that they meet.
    """
    count = len(signal)
    result = np.zeros((2, (count + segment - 1) // segment))
    energies, states = result, np.zeros((len(sections), 4))
    with cython.nogil:
        early, late = 0, (count - 1) // segment
        for i in range(count):
            early += i == (early + 1) * segment
            late -= count - 1 - i < late * segment
            x, y = signal[i] - signal[0], signal[count - 1 - i] - signal[count - 1]
            for s in range(len(sections)):
                b0, b1, b2 = sections[s, 0], sections[s, 1], sections[s, 2]
                a1, a2 = sections[s, 3], sections[s, 4]
                # The tiny constant keeps a decaying state out of the slow subnormal numbers.
                u, v = b0 * x + states[s, 0] + 1e-100, b0 * y + states[s, 1] + 1e-100
                states[s, 0] = b1 * x - a1 * u + states[s, 2]
                states[s, 1] = b1 * y - a1 * v + states[s, 3]
                states[s, 2], states[s, 3] = b2 * x - a2 * u, b2 * y - a2 * v
                x, y = u, v
            energies[0, early] += x * x
            energies[1, late] += y * y
    return result
