"""Every rule of the target as a number, and the measurement of decoded samples against them.

With the errors e in coding units, a lead meets its budget if

    Σ e² ≤ total                 over the group,
    mean e² ≤ window             over every second, wherever it starts,
    mean e² ≤ local[s]           over each segment s, and
    |e| ≤ bounds[s]              for every sample of that segment.

Missing samples count for nothing.
"""

import math

import numpy as np
from cython.cimports.libc.math import fabs
from jaxtyping import Float

Signal = Float[np.ndarray, " samples"]
Segments = Float[np.ndarray, " segments"]

_NO_ERROR, _LARGEST_ERROR = 0.0, 1e100  # as variables, they compile to a clamp without a branch
# A window that breaks its rule owes that to the segments with over this share of its allowed error.
_TO_BLAME = 1 / 3.0


class ErrorBudget:
    """The errors that a lead may have in a group, in its coding units; inf where there is no rule.

    Attributes:
        counts: The samples that each segment has.
        scale: Coding units to a stored step.
        joined: Whether another group precedes this one, and whether one follows.
    """

    def __init__(
        self, total: float, window: float, local: Segments, bounds: Segments, counts: Segments,
        samples: Signal, scale: float, segment: int, fs: float, joined: tuple[bool, bool],
    ) -> None:  # fmt: skip
        self.total, self.window, self.local, self.bounds = total, window, local, bounds
        self.counts, self.samples, self.scale, self.segment = counts, samples, scale, segment
        self.count, self.fs, self.joined = float(counts.sum()), fs, joined


class Errors:
    """The errors of the samples in a `span` of the group, by segment, once `measure` has run.

    Attributes:
        squares: Their sum of squares.
        largest: The largest of them.
        windows: The greatest mean square of a second that overlaps the segment, or 0 if that is
            sure to be within the budget.
        local, bounds, counts: The budget's, for these segments.
    """

    def __init__(self, budget: ErrorBudget, span: slice) -> None:
        rows = slice(span.start // budget.segment, -(-span.stop // budget.segment))
        self.samples, self.local = budget.samples[span], budget.local[rows]
        self.bounds, self.counts = budget.bounds[rows], budget.counts[rows]
        self.window, self.scale, self.segment = budget.window, budget.scale, budget.segment
        self.open_start = span.start > 0 or budget.joined[0]
        self.open_end = span.stop < len(budget.samples) or budget.joined[1]
        longest = len(self.samples) + len(budget.samples) * (self.open_start or self.open_end)
        self.shorter = max(1, min(math.floor(budget.fs), longest))
        self.longer = max(1, min(math.ceil(budget.fs), longest))
        self.squares, self.largest, self.windows = np.empty((3, len(self.counts)))

    def measure(self, restored: Signal) -> float:
        """Measure these stored values, and return the sum of their squared errors."""
        rows, total = len(self.counts), 0.0
        for row in range(rows):
            start = row * self.segment
            self._measure_segment(restored, row, start, min(start + self.segment, len(restored)))
            total += self.squares[row]
        reach = (self.longer + self.segment - 1) // self.segment
        for row in range(rows):
            self.windows[row] = 0.0
            if self._may_break(row, reach):
                worst = self._worst_window(restored, row, self.shorter)
                if self.longer > self.shorter:
                    worst = max(worst, self._worst_window(restored, row, self.longer))
                for overlapped in range(max(row - reach, 0), row + 1):
                    self.windows[overlapped] = max(self.windows[overlapped], worst)
        return total

    def _measure_segment(self, restored: Signal, row: int, start: int, stop: int) -> None:
        """In many lanes side by side, which vectorises, whereas a single sum would not."""
        lanes = 32  # the length of the C arrays, which must be written as a number
        sums, tops = [0.0] * 32, [0.0] * 32
        for run in range((stop - start + lanes - 1) // lanes):
            first = start + lanes * run
            for lane in range(min(stop - first, lanes)):
                error = self._error(restored, first + lane)
                sums[lane] += error * error
                tops[lane] = error if error > tops[lane] else tops[lane]
        total = largest = 0.0
        for lane in range(lanes):
            total, largest = total + sums[lane], max(largest, tops[lane])
        self.squares[row], self.largest[row] = total, largest

    def _error(self, restored: Signal, i: int) -> float:
        """The size of one sample's error, which is 0 if the sample is missing."""
        error = fabs(restored[i] - self.samples[i]) * self.scale
        error = error if error > _NO_ERROR else _NO_ERROR
        return error if error < _LARGEST_ERROR else _LARGEST_ERROR

    def _may_break(self, row: int, reach: int) -> bool:
        """Whether a window that ends in this segment can be over, given the segments that it spans.

        Its mean square is at most their largest square, and at most their sum over its samples.
        """
        squares = largest = missing = 0.0
        for other in range(max(row - reach, 0), row + 1):
            squares, largest = squares + self.squares[other], max(largest, self.largest[other])
            missing += min(self.segment, len(self.samples) - other * self.segment)
            missing -= self.counts[other]
        cut = (self.open_start and row < reach) or (self.open_end and row == len(self.counts) - 1)
        fewest = 1.0 if cut else max(self.shorter - missing, 1.0)
        return min(largest * largest, squares / fewest) > self.window

    def _worst_window(self, restored: Signal, row: int, width: int) -> float:
        """The greatest mean square of the windows that end in this segment, by a running sum.

        At an open end, the part of a window that lies inside counts as a window. If each part of a
        window is within a bound, so is the whole.
        """
        length, start = len(restored), row * self.segment
        first, stop = max(start - width + 1, 0), start + self.segment
        if row == len(self.counts) - 1:
            stop = length + width - 1 if self.open_end else length
        total = count = worst = 0.0
        for i in range(first, stop):
            if i < length and self.samples[i] == self.samples[i]:
                error = self._error(restored, i)
                total, count = total + error * error, count + 1
            if i - width >= first and self.samples[i - width] == self.samples[i - width]:
                error = self._error(restored, i - width)
                total, count = total - error * error, count - 1
            whole = i >= start and (self.open_start or i + 1 >= min(width, length))
            if whole and count > 0 and total > worst * count:
                worst = total / count
        return worst

    def excess(self, row: int) -> float:
        """How many times the segment's mean square is what `local` or `window` allows."""
        mean = self.squares[row] / max(self.counts[row], 1.0)
        blamed = mean > _TO_BLAME * self.window
        return max(mean / self.local[row], self.windows[row] / self.window if blamed else 0.0)

    def is_broken(self, row: int) -> bool:
        """Whether the segment breaks any rule but that on the total."""
        if self.squares[row] > self.local[row] * max(self.counts[row], 1.0):
            return True
        return self.windows[row] > self.window or self.largest[row] > self.bounds[row]

    def any_broken(self) -> bool:
        broken = False
        for row in range(len(self.counts)):
            broken = broken or self.is_broken(row)
        return broken

    def over(self) -> tuple[int, float]:
        """How many segments have an excess over 1, and the squared error that they must lose."""
        count, surplus = 0, 0.0
        for row in range(len(self.counts)):
            excess = self.excess(row)
            if excess > 1:
                count, surplus = count + 1, surplus + self.squares[row] * (1 - 1 / excess)
        return count, surplus
