"""Linear prediction of a source's differences d, from its own past and from earlier sources r:

    d[n] ≈ Σₖ aₖ · d[n - k] + Σᵣ Σⱼ bᵣⱼ · dᵣ[n + j],   k = 1 … order,  j = -1, 0, 1

The taps come from the covariance method. Bits grow with the logarithm of the error, so each
equation is divided by the loudness before it. The order is that of least description length.
"""

import math
from collections.abc import Sequence

import cython
import numpy as np
from cython.cimports.libc.math import fabs
from jaxtyping import Float, Int

from jaxspline.codec.bitstream.scales import code_of
from jaxspline.codec.bitstream.sources import (
    MEAN_CODES,
    MEANS_PER_OCTAVE,
    MOST_ORDER,
    MOST_PRECISION,
    MOST_TAP,
    Predictor,
)
from jaxspline.codec.encoder import regression
from jaxspline.codec.encoder.artefacts import moving

Values = Int[np.ndarray, " values"]

_EQUATIONS, _SELECTION_EQUATIONS = 8192, 1024  # at most, for the taps and to choose the references
_ENOUGH_EQUATIONS = 2560  # beyond these, half of all give taps within 0.15% in bytes on PTB-XL
_LEAST_LENGTH, _LEAST_EQUATIONS = 4 * MOST_ORDER, 2 * MOST_ORDER
_FIRST_ORDER = 12  # the moments take the square of the order, so more is tried only if all is used
_RUN = 16  # consecutive equations, which are filled in by one vectorised loop
_MOST_REFERENCES = 4  # more saved under 0.01% on PTB-XL and LUDB
_CROSS_TAPS, _ORDER_UNIT = 3, 4  # as the format has them
_TAP_BITS = 7  # about what one takes; a reference also takes as much to name
_RECENT, _LEAST_LOUDNESS = 8, 0.5  # the loudness is the mean of so many magnitudes, plus this
_NOISE = 0.02  # a variance under this saves no more bits, as the errors are integers
_LEAST_PRECISION, _PLAIN_PRECISION = 2, 6  # the last is the shortest to write
_LEAST_MEAN = 2.0**-20


def fit_predictor(values: Values, references: Sequence[Values]) -> Predictor:
    differences, cross = _differences(values), np.zeros((len(references), _CROSS_TAPS), np.int64)
    if len(values) < _LEAST_LENGTH or not differences.any():
        mean = float(np.abs(differences).sum(dtype=float)) / len(values) + _LEAST_MEAN
        code = code_of(mean, MEANS_PER_OCTAVE)
        return Predictor(_PLAIN_PRECISION, np.zeros(0, np.int64), cross, code)
    # The equations come in runs, each of which predicts consecutive differences from its start on.
    # Held values, as in gaps, teach nothing.
    starts = np.arange(MOST_ORDER, len(differences) - _RUN, _RUN)
    live = starts[moving(values)[starts + _RUN // 2]]
    starts = live if len(live) * _RUN >= _LEAST_EQUATIONS else starts
    most = min(max(len(values) // 2, _ENOUGH_EQUATIONS), _EQUATIONS)
    starts = starts[:: -(-len(starts) * _RUN // most)].copy()
    weights = _loudness(differences, starts)
    weights = 1 / (weights + (weights.sum() / len(weights) + _LEAST_LOUDNESS))
    chosen = _best_references(values, references, starts, weights)
    crossing = _CROSS_TAPS * len(chosen)
    design = np.empty((crossing + MOST_ORDER + 1, len(weights)))
    for k, index in enumerate(chosen):
        rows, other = design[_CROSS_TAPS * k :], _differences(references[index])
        _fill(rows, other, starts, weights, -1, 1, _CROSS_TAPS)
    noise = _NOISE * (weights @ weights)
    for order in _FIRST_ORDER, MOST_ORDER:
        target, rows = crossing + order, design[: crossing + order + 1]
        _fill(design[crossing:], differences, starts, weights, -1, -1, order)
        _fill(design[target:], differences, starts, weights, 0, 0, 1)
        taps, size, precision = _taps(rows @ rows.T, crossing, len(values), noise)
        if size < target:
            break
    errors = (design[target] - (taps[:size] * 2.0**-precision) @ design[:size]) / weights
    mean = (float(np.abs(np.rint(errors)).sum()) + 0.5) / len(errors)
    cross[chosen] = taps[:crossing].reshape(-1, _CROSS_TAPS)
    code = min(code_of(mean, MEANS_PER_OCTAVE), MEAN_CODES[1])
    return Predictor(precision, taps[crossing:size], cross, code)


def _taps(
    moments: Float[np.ndarray, "rows rows"], crossing: int, count: int, noise: float
) -> tuple[Values, int, int]:
    """The rounded taps, how many of them are used, and their precision."""
    fit, options = regression.regression_on(moments), []
    for size in range(len(moments)):
        if size >= crossing and not (size - crossing) % _ORDER_UNIT:
            bits = regression.bits(fit.residual(), count, noise) + _TAP_BITS * size
            options.append((bits, size, fit.taken, fit.residual() + noise))
        if size < fit.target and fit.can_take(size):
            fit.take(size)
    _, size, taken, residual = min(options)
    # A rounded tap adds its regressor's variance · 4**-precision / 12. Over all the samples, that
    # should cost about one bit.
    gain = float(moments.diagonal()[:size].max(initial=residual * _LEAST_MEAN)) / residual
    precision = int(max(_LEAST_PRECISION, min(math.log2(count * gain / 12) / 2, MOST_PRECISION)))
    fit.round(taken, precision, MOST_TAP, taps := np.empty(fit.target, np.int64))
    return taps, size, precision


def _differences(values: Values) -> Float[np.ndarray, " values-1"]:
    return (values[1:] - values[: len(values) - 1]).astype(float)


def _best_references(
    values: Values,
    references: Sequence[Values],
    starts: Values,
    weights: Float[np.ndarray, " equations"],
) -> list[int]:
    """The references that pay for their taps, by forward selection on second differences."""
    if not references:
        return []
    stride = len(weights) // _SELECTION_EQUATIONS + 1
    starts, weights = starts[::stride].copy(), weights.reshape(len(starts), _RUN)[::stride].ravel()
    rows = np.empty((len(references) + 1, len(weights)))
    for row, each in enumerate([*references, values]):
        _fill_curvature(rows[row], each, starts, weights)
    fit, cost = regression.regression_on(rows @ rows.T), (_CROSS_TAPS + 1) * _TAP_BITS
    fit.select(len(values), _NOISE * (weights @ weights), cost, _MOST_REFERENCES)
    return np.asarray(fit.order)[: fit.taken].tolist()


def _loudness(
    differences: Float[np.ndarray, " values"], starts: Values
) -> Float[np.ndarray, " equations"]:
    """The mean magnitude of the differences just before each equation's own."""
    result = np.zeros(len(starts) * _RUN)
    found, share = result, 1.0 / _RECENT
    for run in range(len(starts)):
        for lag in range(1, _RECENT + 1):
            at, first = run * _RUN, starts[run] - lag
            for k in range(_RUN):
                found[at + k] += fabs(differences[first + k]) * share
    return result


def _fill(
    rows: Float[np.ndarray, "at_least_count equations"],
    differences: Float[np.ndarray, " values"],
    starts: Values,
    weights: Float[np.ndarray, " equations"],
    lag: int,
    change: int,
    count: int,
) -> None:
    """Row j takes the weighted differences that lie `lag + j · change` after each equation's."""
    with cython.nogil:
        for row in range(count):
            for run in range(len(starts)):
                at, first = run * _RUN, starts[run] + lag + row * change
                for k in range(_RUN):
                    rows[row, at + k] = differences[first + k] * weights[at + k]


def _fill_curvature(
    row: Float[np.ndarray, " equations"],
    values: Values,
    starts: Values,
    weights: Float[np.ndarray, " equations"],
) -> None:
    for run in range(len(starts)):
        for k in range(_RUN):
            n, at = starts[run] + k, run * _RUN + k
            row[at] = (values[n + 1] - 2 * values[n] + values[n - 1]) * weights[at]
