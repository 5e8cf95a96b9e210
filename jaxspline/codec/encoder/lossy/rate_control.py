"""Rate control: the coarsest steps at which a lead's decoded samples stay within its error budget.

It is the secant method. The steps are those that the forecast gives for a target distortion, and
a trial measures the share of the allowed total that they really use. The logarithm of that share is
nearly linear in the logarithm of the target, and the search looks for its zero from below.
"""

import math
import sys
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxspline.codec.bitstream.residual import STEPS_PER_OCTAVE
from jaxspline.codec.bitstream.scales import code_of
from jaxspline.codec.encoder.costs import LAGRANGE
from jaxspline.codec.encoder.leads import Lead
from jaxspline.codec.encoder.lossy.step_plan import StepPlan, less_rounding
from jaxspline.codec.encoder.lossy.trials import Trials
from jaxspline.codec.encoder.scheduling import Mapper
from jaxspline.codec.encoder.statistics import deviation_of

_FIRST_SHARE = 0.92  # of the allowed total, the first target, as forecasts run low
_TRIALS, _SHORT_TRIALS, _SHORT = 10, 40, 2**15  # a lead of so few samples gets more trials
# By trial, the share of segments that may be left to corrections instead of finer steps.
_LEFT_TO_CORRECTIONS = 0.01, 0.05, 0.05, 1.0
_MOST_SURPLUS = 0.005  # of the total; what corrections take from it is allowance that goes unused
# A short signal's error moves in jumps. After the first trials, other multiples of λ offer other
# jumps, each for a few trials.
_PATIENCE, _TRIALS_EACH, _MULTIPLES = 3, 4, (1.0, 1.1, 0.9, 1.25, 0.8, 1.5, 0.65, 2.0, 0.5)
# The secant's slope: at first, and its limits. It takes logarithms that are this far apart.
_FIRST_SLOPE, _SLOPES, _LEAST_RUN = 1.0, (0.4, 4.0), 0.01
_MOVES = -3.0, 1.5  # the limits on one change of the target's logarithm
_RETREAT = 0.004  # times the cube of the trials that have all failed: how much more it then falls
_LEAST_TARGET, _LEAST_SHARE = 1e-30, 1e-3  # keep the logarithms finite


class Effort(NamedTuple):
    """How bytes are traded for time.

    Attributes:
        sought: The share of the allowed total that the search aims at.
        enough: By trial, the share that ends it. A share of 0.963 is 1.9% short in RMS.
        time_bits: Decoding a 0 takes nearly as long as any other value. So each value of a band
            that is coded is charged these bits, which drops the bands with next to nothing in them.
    """

    sought: float
    enough: tuple[float, ...]
    time_bits: float


# Without a bound on each sample, a band with next to nothing in it may hold a lone spike.
THOROUGH = Effort(0.99, (0.98, 0.98, 0.97), 0.0)
BRISK = Effort(0.983, (0.963,), 0.12)  # adds 1.5% to the bytes of PTB-XL and LUDB


class _Setting(NamedTuple):
    """The code of a step, each segment's finer steps, and λ."""

    step: int
    finer: Int[np.ndarray, " segments"]
    lagrange: float


def search(lead: Lead, blocks: list[Trials], effort: Effort, mapper: Mapper) -> bool:
    """Leave the blocks at the trial that uses most of the total but no more; False if none does."""
    budget, segments = lead.budget, len(lead.budget.counts)
    middle = np.asarray(blocks[len(blocks) // 2].coefficients)
    noise = float(deviation_of(middle[len(middle) // 2 :])) if lead.usual_bound < math.inf else 0.0
    plan = StepPlan(lead, np.concatenate([block.forecast for block in blocks]), noise)
    firsts = [0, *accumulate(len(block.forecast) for block in blocks)]

    def run(setting: _Setting) -> None:
        (step, finer, lagrange), time_bits = setting, effort.time_bits
        mapper(
            lambda k: blocks[k].run(step, finer[firsts[k] : firsts[k + 1]], lagrange, time_bits),
            range(len(blocks)),
        )

    target = _FIRST_SHARE * less_rounding(budget.total / budget.count, lead.rounding) * budget.count
    tried: list[tuple[float, float]] = []
    best, best_share = None, 0.0
    for number in range(_SHORT_TRIALS if budget.count <= _SHORT else _TRIALS):
        reached = plan.choose(target)
        multiple = _MULTIPLES[max(number - _PATIENCE, 0) // _TRIALS_EACH % len(_MULTIPLES)]
        code = code_of(plan.step, STEPS_PER_OCTAVE)
        run(setting := _Setting(code, np.array(plan.finer), multiple * LAGRANGE))
        total = sum(block.total for block in blocks)
        tried.append((reached, share := total / max(budget.total, sys.float_info.min)))
        over, surplus = map(sum, zip(*(block.errors.over() for block in blocks), strict=True))
        wasteful = surplus > _MOST_SURPLUS * budget.total and number < _PATIENCE
        if wasteful or over > _by_trial(_LEFT_TO_CORRECTIONS, number) * segments:
            for first, block in zip(firsts, blocks, strict=False):
                plan.tighten(first, block.errors)
        elif best_share <= share <= 1:
            best, best_share = setting, share
            if plan.coarsest:
                break
        if best and best_share >= _by_trial(effort.enough, number):
            break
        if budget.total < math.inf:
            target = _next_target(tried, effort.sought, best is not None)
    if best and best is not setting:
        run(best)
    return best is not None


def _by_trial(values: tuple[float, ...], number: int) -> float:
    return values[min(number, len(values) - 1)]


def _next_target(tried: list[tuple[float, float]], sought: float, any_met: bool) -> float:
    """A secant step, from pairs of a target and the share of the allowed total that it gave."""
    logs = [
        (math.log(max(target, _LEAST_TARGET)), math.log(max(share, _LEAST_SHARE)))
        for target, share in tried[-2:]
    ]
    (earlier, its_share), (target, share) = logs[0], logs[-1]
    miss, slope = math.log(sought) - share, _FIRST_SLOPE
    if abs(target - earlier) > _LEAST_RUN:
        slope = _within((share - its_share) / (target - earlier), *_SLOPES)
    if not any_met:
        miss -= _RETREAT * max(len(tried) - _PATIENCE, 0) ** 3
    return math.exp(target + _within(miss / slope, *_MOVES))


def _within(value: float, low: float, high: float) -> float:
    return max(low, min(value, high))
