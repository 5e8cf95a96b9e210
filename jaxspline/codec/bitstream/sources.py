"""The integers behind a lossless lead: linearly predicted, or derived from earlier ones."""

from typing import NamedTuple

import cython
import numpy as np
from cython.cimports.libc.math import ldexp
from jaxtyping import Float, Int

from jaxspline.codec.bitstream import combination, prediction, scales, storage
from jaxspline.codec.bitstream.combination import Combination
from jaxspline.codec.bitstream.integers import IntegerModel
from jaxspline.codec.bitstream.range_coder import RangeCoder
from jaxspline.codec.bitstream.repeats import Repeats

Values = Int[np.ndarray, " values"]
Signal = Float[np.ndarray, " values"]

MOST_ORDER = 32
MOST_TAP, MOST_PRECISION = 2**30, 24
MEANS_PER_OCTAVE, MEAN_CODES = 16, (-480, 960)
# Compiled code reads only the private names without the GIL.
_MOST_TAP, _MOST_VALUE, _MOST_FACTOR = MOST_TAP, 2**54, combination.MOST_FACTOR


class Predictor(NamedTuple):
    """A linear predictor of a source's differences, with taps over `2**precision`.

    Attributes:
        taps: For its own earlier differences, the latest first; a multiple of four.
        cross: For the differences just before, at and just after the same place in each reference.
        mean: The code of the errors' mean magnitude.
        repeats: Whether each difference is first guessed from what followed the same ones before.
    """

    precision: int
    taps: Values
    cross: Int[np.ndarray, "references 3"]
    mean: int
    repeats: bool = False


class Source(NamedTuple):
    values: Values
    rule: Predictor | Combination


def round_estimates(estimates: Signal, work: Signal, nearest: Values) -> None:
    """Clamp the estimates to the range of a source, in place, and find their nearest integers."""
    for i in range(len(estimates)):
        estimate = estimates[i] if estimates[i] > -_MOST_VALUE else -_MOST_VALUE * 1.0
        work[i] = estimates[i] = min(estimate, _MOST_VALUE * 1.0)
    storage.round_within(work[: len(estimates)], -_MOST_VALUE, _MOST_VALUE)
    for i in range(len(estimates)):
        nearest[i] = cython.cast(cython.longlong, work[i])


class SourceCoder:
    """The state that up to `leads` sources of one block share, as they are coded in order.

    A source's *references* are the integers of its own length that have been remembered. Its rule
    is held in the attributes that `load` sets, and that a decoder fills in.
    """

    def __init__(self, coder: RangeCoder, leads: int, longest: int) -> None:
        self.coder, self.model = coder, prediction.sample_model(coder)
        # These are large, and so made when they are needed.
        self.remainders_model: IntegerModel = None  # type: ignore[assignment]
        self.repeats: Repeats = None  # type: ignore[assignment]
        self.known, self.lengths = np.empty((3 * leads + 1, longest), np.int64), [0] * 48
        self.count, self.chosen = 0, [0] * 48
        self.activities, self.activity_lengths = np.empty((leads, longest)), [0] * 16
        self.estimates, self.work = np.empty((2, longest + MOST_ORDER + 2))
        self.derived = self.guessed = False
        self.precision = self.mean = self.order = 0
        self.taps, self.weights = [0] * 32, np.empty(MOST_ORDER)
        self.factors, self.cross = [0] * 48, np.zeros((3 * leads, 3), np.int64)

    def references(self, length: int) -> list[Values]:
        known = np.asarray(self.known)
        return [known[self.chosen[k], :length] for k in range(self._choose(length))]

    def remember(self, values: Values) -> None:
        self.known[self.count, : len(values)] = values
        self.lengths[self.count] = len(values)
        self.count += 1

    def _choose(self, length: int) -> int:
        """List the references of this length in `chosen`, and count them."""
        count = 0
        for row in range(self.count):
            if self.lengths[row] == length:
                self.chosen[count] = row
                count += 1
        return count

    def load(self, rule: Predictor | Combination) -> None:
        self.derived, self.precision = isinstance(rule, Combination), rule.precision
        if isinstance(rule, Combination):
            for k, factor in enumerate(rule.factors):
                self.factors[k] = factor
            return
        self.mean, self.order, self.guessed = rule.mean, len(rule.taps), rule.repeats
        for k, tap in enumerate(rule.taps.tolist()):
            self.taps[k] = tap
        np.asarray(self.cross)[: len(rule.cross)] = rule.cross

    def code(self, values: Values) -> int:
        """A source in place, with its rule."""
        references = self._choose(len(values))
        if self.coder.flag("derived", 0, self.derived):
            return self._code_derived(values, references)
        values[0] = self.coder.number(values[0], -_MOST_VALUE, _MOST_VALUE)
        self._code_predictor(references)
        unit = ldexp(1.0, cython.cast(cython.int, -self.precision))
        for lag in range(self.order):
            self.weights[self.order - 1 - lag] = self.taps[lag] * unit
        self._predict_across(references, unit, self.estimates[: len(values)])
        if self.guessed and self.repeats is None:
            self._make_repeats()
        activity = self.activities[self._activity_row(len(values)), : len(values)]
        mean, weights = scales.size_of(self.mean, 16), self.weights[: self.order]
        prediction.code_predicted(
            self.model, values, weights, self.estimates, activity, self.work, mean, self.repeats,
            self.guessed,
        )  # fmt: skip
        return 0

    def _code_derived(self, values: Values, references: int) -> int:
        precision = self.coder.small("combination precision", 0, self.precision, -48, 48)
        estimates = self.estimates[: len(values)]
        estimates[:] = 0.0
        for k in range(references):
            factor = self.factors[k]
            factor = self.coder.small("combination factor", 0, factor, -_MOST_FACTOR, _MOST_FACTOR)
            weight, row = ldexp(factor * 1.0, cython.cast(cython.int, -precision)), self.chosen[k]
            for i in range(len(values) if factor else 0):
                estimates[i] += weight * self.known[row, i]
        return self.code_near(values, estimates)

    def code_near(self, values: Values, estimates: Signal) -> int:
        """Integers in place that differ little from their rounded estimates."""
        nearest, total = self.known[len(self.known) - 1, : len(values)], 0.0
        round_estimates(estimates, self.work, nearest)
        for i in range(0 if self.coder.decoding else len(values)):
            values[i] -= nearest[i]
            total += abs(values[i])
        if not self.coder.flag("remainders", 0, total > 0):
            values[:] = nearest
            return 0
        code = scales.code_of(total / len(values), 2) if total else 0
        mean = scales.size_of(self.coder.small("remainder size", 0, code, -60, 120), 2)
        if self.remainders_model is None:
            self._make_remainders_model()
        prediction.code_remainders(self.remainders_model, values, estimates, mean)
        for i in range(len(values)):
            values[i] = max(-_MOST_VALUE, min(nearest[i] + values[i], _MOST_VALUE))
        return 0

    def _code_predictor(self, references: int) -> int:
        self.mean = self.coder.small("error size", 0, self.mean, -480, 960)
        self.precision = 6 + self.coder.small("tap precision", 0, self.precision - 6, -6, 18)
        quarters = self.order >> 2
        quarters = self.coder.small("order", 0, -1 - quarters if self.guessed else quarters, -9, 8)
        self.order, self.guessed = 4 * max(quarters, -1 - quarters), quarters < 0
        for lag in range(self.order):
            context, tap = min(lag >> 1, 2), self.taps[lag]
            self.taps[lag] = self.coder.small("own tap", context, tap, -_MOST_TAP, _MOST_TAP)
        for k in range(references):
            some = self.cross[k, 0] != 0 or self.cross[k, 1] != 0 or self.cross[k, 2] != 0
            some = self.coder.flag("cross", 0, some)
            for lag in range(3):
                tap = self.cross[k, lag] if some else 0
                if some:
                    tap = self.coder.small("cross tap", lag == 1, tap, -_MOST_TAP, _MOST_TAP)
                self.cross[k, lag] = tap
        return 0

    def _predict_across(self, references: int, unit: float, offsets: Signal) -> None:
        """What the references' differences add to the prediction of each difference."""
        length, slopes = len(offsets), self.work
        offsets[:] = 0.0
        for k in range(references):
            row, earlier = self.chosen[k], self.cross[k, 0] * unit
            same, later = self.cross[k, 1] * unit, self.cross[k, 2] * unit
            if earlier or same or later:
                slopes[0] = slopes[1] = slopes[length + 1] = 0.0
                for i in range(1, length):
                    slopes[i + 1] = self.known[row, i] - self.known[row, i - 1]
                for i in range(length):
                    total = offsets[i] + earlier * slopes[i]
                    offsets[i] = total + same * slopes[i + 1] + later * slopes[i + 2]

    def _activity_row(self, length: int) -> int:
        """The row of `activities` that sources of this length share. It starts as ones."""
        row = 0
        while self.activity_lengths[row] and self.activity_lengths[row] != length:
            row += 1
        if not self.activity_lengths[row]:
            self.activity_lengths[row] = length
            self.activities[row, :length] = 1.0
        return row

    def _make_repeats(self) -> int:
        self.repeats = Repeats(self.coder)
        return 0

    def _make_remainders_model(self) -> int:
        self.remainders_model = prediction.remainder_model(self.coder)
        return 0
