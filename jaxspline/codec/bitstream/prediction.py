"""Integers coded one by one, each as the error of a prediction that has a fractional part."""

import cython
import numpy as np
from jaxtyping import Float, Int

from jaxspline.codec.bitstream.integers import IntegerModel
from jaxspline.codec.bitstream.range_coder import RangeCoder
from jaxspline.codec.bitstream.repeats import Repeats

_LARGEST = 2**54  # of a value; a decoder clamps to it, so that nothing overflows
_SIDES = [1, -1]  # a table, since a branch would be mispredicted half of the time
_WEIGHTS = 0.02, 0.2, 0.1, 0.08, 0.05, 0.3, 0.25


def sample_model(coder: RangeCoder) -> IntegerModel:
    """A fresh model for `code_predicted`."""
    model = IntegerModel(coder, ((1, False),) * 9, _WEIGHTS)
    model.reset()
    return model


def remainder_model(coder: RangeCoder) -> IntegerModel:
    """A model for `code_remainders`, which learns no weights."""
    return IntegerModel(coder, ((3, False),) * 72, _WEIGHTS, 0.125)


def code_predicted(
    model: IntegerModel,
    values: Int[np.ndarray, " values"],
    taps: Float[np.ndarray, " order"],
    offsets: Float[np.ndarray, " values"],
    activity: Float[np.ndarray, " values"],
    differences: Float[np.ndarray, " order+values"],
    mean: float,
    repeats: Repeats,
    guessed: bool,
) -> None:
    """All but the first of `values`, in place, by linear prediction of their differences.

    Args:
        taps: The weights of the earlier differences, the oldest first; a multiple of four.
        offsets: What other leads add to the prediction of each difference.
        activity: The earlier leads' errors relative to their means. This lead's are added.
        differences: Work space.
        mean: About the mean magnitude of the errors.
        guessed: Whether `repeats` first guesses each difference exactly.
    """
    order, count = len(taps), len(values)
    differences[: order + 1] = 0.0
    model.begin(mean)
    before, value = activity[0], values[0]
    for i in range(1, count):
        a = b = c = d = 0.0
        for quarter in range(order >> 2):
            j = 4 * quarter
            a += taps[j] * differences[i + j]
            b += taps[j + 1] * differences[i + j + 1]
            c += taps[j + 2] * differences[i + j + 2]
            d += taps[j + 3] * differences[i + j + 3]
        change = max(-2.0 * _LARGEST, min((a + b) + (c + d) + offsets[i], 2.0 * _LARGEST))
        whole = _floor(change + 0.5)
        side = _SIDES[1 * (change < whole)]  # a positive error lies towards the prediction
        fraction = cython.cast(cython.int, min(abs(change - whole) * 8, 3.0))
        around = (before + 2 * activity[i] + activity[min(i + 1, count - 1)]) * 0.25 * mean
        slope = abs(change) * 0.125 + abs(differences[order + i - 1]) * 0.125 + 0.5 * mean
        expected = model.expect(mean, around, slope)
        # Some recorders hold a value longer than a linear model expects.
        held = (differences[order + i - 1] == 0) & (whole == 0)
        towards = 1 * (whole != 0) + (whole * side > 0)
        size = 1 * (expected >= 0.5) + (expected >= 1) + (expected >= 2)
        error = 0 if model.coder.decoding else (values[i] - value - whole) * side
        context, sign = 4 * held + fraction, 16 * towards + 4 * size + fraction
        if guessed and repeats.offer(whole):
            guess = (repeats.value - whole) * side
            error = _code_guessed(model, repeats, error, guess, context, sign)
        else:
            error = model.code(error, expected, context, sign)
        difference = max(-_LARGEST, min(value + whole + error * side, _LARGEST)) - value
        values[i] = value = value + difference
        differences[order + i] = difference
        if guessed:
            repeats.observe(difference)
        model.observe(abs(error))
        before = activity[i]
        activity[i] = 0.625 * before + 0.375 * abs(error) / mean


def _floor(value: float) -> int:
    whole = cython.cast(cython.longlong, value)
    return whole - (1 if whole > value else 0)


def _code_guessed(
    model: IntegerModel, repeats: Repeats, error: int, guess: int, context: int, sign: int
) -> int:
    """An error that may be the `guess`. If it is not, the errors beyond the guess close up."""
    if repeats.code(bool(error == guess)):
        return guess
    if guess == 0:
        return model.code(error, model.expected, 8, sign)
    away = 1 if guess > 0 else -1
    closed = model.code(
        error - away if error * away > guess * away else error, model.expected, context, sign
    )
    return closed + away if closed * away >= guess * away else closed


def code_remainders(
    model: IntegerModel,
    values: Int[np.ndarray, " values"],
    estimates: Float[np.ndarray, " values"],
    mean: float,
) -> None:
    """What is left of integers after their nearly exact `estimates` are rounded, in place.

    The contexts learn how the source rounded: from the estimate's fraction and sign, and from the
    last remainder, both the very last one and the last at this fraction.
    """
    model.reset_for(mean)
    latest, last = [0] * 9, 0
    for i in range(len(values)):
        whole = _floor(estimates[i])
        eighth = cython.cast(cython.int, (estimates[i] - whole) * 8 + 0.5) & 7
        eighth += 4 * (eighth == 4) * (1 - (whole & 1))  # a half that was rounded down to even
        negative = 1 * (estimates[i] < 0)
        context = 8 * eighth + 4 * negative + 2 * (last != 0) + (latest[eighth] != 0)
        sign = 3 * (4 * eighth + 2 * negative + (latest[eighth] < 0)) + (last != 0) + (last < 0)
        last = model.code(values[i], mean, context, sign)
        values[i] = latest[eighth] = last


def code_words(coder: RangeCoder, words: Int[np.ndarray, " values"]) -> None:
    """Unsigned 32-bit integers as they are, in place: all the low halves, then the high ones."""
    if coder.decoding:
        words[:] = 0
    for half in range(2):
        for i in range(len(words)):
            words[i] |= coder.code_bits(words[i] >> 16 * half, 16) << 16 * half
