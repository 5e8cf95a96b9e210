"""From a forecast of errors to steps: one for the lead, and finer ones where its rules bind.

For a given total error, the fewest bits are spent with one step everywhere. A segment whose own
rules forbid that step takes the coarsest that they allow, which is its *ceiling*.
"""

import cython
import numpy as np
from cython.cimports.libc.math import ceil, exp2, log2, sqrt
from jaxtyping import Float

from jaxspline.codec.bitstream.residual import FINER_PER_OCTAVE, MOST_FINER
from jaxspline.codec.encoder import forecast
from jaxspline.codec.encoder.budget import Errors, Segments
from jaxspline.codec.encoder.forecast import STEPS
from jaxspline.codec.encoder.leads import Lead

_FINER_PER_OCTAVE, _MOST_FINER, _LOG_STEPS = FINER_PER_OCTAVE, MOST_FINER, np.log2(STEPS)
_INFINITY = np.inf
# The step at which coefficients and corrections together are smallest under a bound on every
# sample: relative to that bound, or where most samples need correcting anyway, to the noise.
# On DS1, from 5 to 100 µV, the best value for each record saves only 2% more.
_STEP_PER_BOUND, _STEP_PER_NOISE = 2.6, 4.0
_LOCAL_SHARE = 0.9  # of what a segment may have, its target, as its error is hard to forecast
_LEAST_PER_ROUNDING = 1.1  # a target is not lowered under this many times the rounding's own error
_OVERSHOOT = 0.1  # of a finer step; so little over a ceiling is let pass
# A segment that was over gets a step finer by these octaves, and by these for each octave that its
# error was over, as the error grows about as the step to the power 1.4. But by at most these.
_LEAST_TIGHTENING, _TIGHTENING, _MOST_TIGHTENING = 0.07, 0.7, 8.0


def likely_step(lead: Lead, errors: Float[np.ndarray, " steps"], noise: float) -> float:
    """About the step for a residual with this forecast of mean squares and this noise."""
    target = less_rounding(lead.usual_mean_square, lead.rounding)
    return min(
        forecast.step_for(errors, target), _step_under(lead.usual_bound, lead.rounding, noise)
    )


def less_rounding(mean_square: float, rounding: float) -> float:
    """What is left of an allowed mean square once the samples have been rounded."""
    return max(mean_square - rounding, min(mean_square, _LEAST_PER_ROUNDING * rounding))


def _step_under(bound: float, rounding: float, noise: float) -> float:
    reach = bound + sqrt(3 * rounding)  # half a stored step: an integer's error rounds down
    return max(_STEP_PER_BOUND * reach, _STEP_PER_NOISE * noise)


class StepPlan:
    """Each segment's forecast, and the coarsest step that its own rules allow.

    Attributes:
        ceilings: The base-2 logarithms of those steps.
        totals: The whole lead's forecast at each step, with each segment held to its ceiling.
        step, finer: What `choose` chose; `coarsest` if no other choice gives more error.
    """

    def __init__(
        self, lead: Lead, errors: Float[np.ndarray, "segments steps"], noise: float
    ) -> None:
        self.errors, self.totals = errors, np.empty(len(STEPS))
        self.ceilings, self.finer = np.empty(len(errors)), np.empty(len(errors), np.int64)
        self.step, self.coarsest, budget = 0.0, False, lead.budget
        self._set_ceilings(
            budget.local, budget.bounds, budget.window, lead.rounding, budget.segment, noise
        )

    def _set_ceilings(
        self,
        local: Segments,
        bounds: Segments,
        window: float,
        rounding: float,
        segment: int,
        noise: float,
    ) -> None:
        last = len(self.totals) - 1
        for row in range(len(self.ceilings)):
            most = min(_LOCAL_SHARE * local[row], window)
            most = max(most - rounding, min(most, rounding)) * segment
            above = 1
            while above < last and self.errors[row, above] <= most:
                above += 1
            low, high, share = self.errors[row, above - 1], self.errors[row, above], 1.0
            if high > most:
                share = (most - low) / (high - low) if most > low else 0.0
            ceiling = _LOG_STEPS[above - 1] + share * (_LOG_STEPS[above] - _LOG_STEPS[above - 1])
            if bounds[row] < _INFINITY:
                under = max(_step_under(bounds[row], rounding, noise), exp2(_LOG_STEPS[0]))
                ceiling = min(ceiling, log2(under))
            self.ceilings[row] = ceiling

    def choose(self, target: float) -> float:
        """Choose the steps for a total error of `target`, and return the part that is in reach."""
        last, highest = len(self.totals) - 1, -_INFINITY
        self.totals[:] = 0.0
        for row in range(len(self.ceilings)):
            highest, most = max(highest, self.ceilings[row]), self._error_at_ceiling(row)
            for level in range(last + 1):
                self.totals[level] += min(self.errors[row, level], most)
        self.step = min(forecast.step_for(self.totals, target), exp2(highest))
        self.coarsest = target >= self.totals[last] or self.step == exp2(highest)
        octave = log2(self.step)
        for row in range(len(self.ceilings)):
            finer = ceil(_FINER_PER_OCTAVE * (octave - self.ceilings[row]) - _OVERSHOOT)
            self.finer[row] = cython.cast(cython.int, max(0.0, min(finer, 1.0 * _MOST_FINER)))
        return min(target, self.totals[last])

    def _error_at_ceiling(self, row: int) -> float:
        above, ceiling = 1, self.ceilings[row]
        while above < len(self.totals) - 1 and _LOG_STEPS[above] < ceiling:
            above += 1
        share = (ceiling - _LOG_STEPS[above - 1]) / (_LOG_STEPS[above] - _LOG_STEPS[above - 1])
        low, high = self.errors[row, above - 1], self.errors[row, above]
        return low + max(share, 0.0) * (high - low)

    def tighten(self, first: int, errors: Errors) -> None:
        """Lower the ceilings of the segments, from `first` on, that were over in a trial."""
        for row in range(first, first + len(errors.counts)):
            excess = errors.excess(row - first)
            if excess > 1:
                used = log2(self.step) - self.finer[row] * 1.0 / _FINER_PER_OCTAVE
                octaves = _LEAST_TIGHTENING + _TIGHTENING * log2(excess)
                self.ceilings[row] = used - min(octaves, _MOST_TIGHTENING)
