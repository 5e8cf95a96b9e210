"""The error target: what the user allows, and what that comes to in each channel."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from numbers import Integral, Real
from typing import Any, NamedTuple

from jaxspline import units
from jaxspline.codec.blocks import ErrorSums
from jaxspline.errors import InputError
from jaxspline.recording import Channel

MEASURES = ("prdn", "prd", "rms", "max_error", "knots")
KNOT_COUNTS = range(2, 501)
DEFAULT_PRDN = 5.0
# No second of a channel may have more than this many times the RMS error allowed to the whole.
WINDOW_FACTOR = 3
# A coder and a check of its work sum in different orders.
ROUNDING = 1 + 1e-9

_AMOUNT = re.compile(r"\s*((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([^\d\s.,+-].{0,39}?)?\s*")


class Amount(NamedTuple):
    """A size of error. Without a `unit`, it is in each channel's own."""

    value: float
    unit: str = ""

    def __str__(self) -> str:
        return f"{self.value:g} {self.unit}".rstrip()


# Half a millimetre of ECG paper. Events of 0.1 mV in a P wave or an ST segment survive it.
SAFE_MAX_ERROR = Amount(50.0, "µV")


@dataclass(frozen=True, init=False)
class Target:
    """The errors that each channel may have. All that are given hold together.

    `Target()` is the default: `prdn=5` and `safe=True`.

    Attributes:
        prdn: The RMS error, in percent of the channel's standard deviation.
        prd: The RMS error, in percent of the RMS of the channel's physical values.
        rms: The RMS error, given as a number or as text with a unit, such as "10uV".
        max_error: The largest error of any sample, given in the same way.
        safe: Adds `SAFE_MAX_ERROR` in voltage channels, the local rule in every channel, and
            lossless coding of flat runs and of channels that are no waveforms.
        knots: The knots a beat of the paper's codec, which bounds no error and so stands alone.

    Raises:
        InputError: A value is unusable. The message names it as `spell` does.
    """

    prdn: float | None
    prd: float | None
    rms: Amount | None
    max_error: Amount | None
    safe: bool
    knots: int | None

    def __init__(
        self,
        prdn: float | None = None,
        prd: float | None = None,
        rms: Amount | float | str | None = None,
        max_error: Amount | float | str | None = None,
        safe: bool = False,
        knots: int | None = None,
        *,
        spell: Callable[[str], str] = str,
    ) -> None:
        values = zip(MEASURES, (prdn, prd, rms, max_error, knots), strict=True)
        given = [name for name, value in values if value is not None]
        if knots is not None and (len(given) > 1 or safe):
            other = spell(given[0]) if len(given) > 1 else "safe"
            raise InputError(
                f"give only one of {other} and {spell('knots')}: the paper's codec bounds no error"
            )
        if not given:
            prdn, safe = DEFAULT_PRDN, True
        vars(self).update(
            prdn=None if prdn is None else _number(prdn, spell("prdn")),
            prd=None if prd is None else _number(prd, spell("prd")),
            rms=None if rms is None else _amount(rms, spell("rms")),
            max_error=None if max_error is None else _amount(max_error, spell("max_error")),
            safe=bool(safe),
            knots=None if knots is None else _knot_count(knots, spell("knots")),
        )

    @property
    def amounts(self) -> dict[str, Amount]:
        """`rms` and `max_error` by name, where they are given."""
        both = {"rms": self.rms, "max_error": self.max_error}
        return {name: amount for name, amount in both.items() if amount is not None}

    @property
    def lossless(self) -> bool:
        """Whether any of the bounds is 0."""
        return 0 in (self.prdn, self.prd, *(amount.value for amount in self.amounts.values()))

    def __str__(self) -> str:
        return self.in_words(voltages=True)

    def in_words(self, voltages: bool) -> str:
        """What is guaranteed. Without `voltages`, no channel has the default's bound in volts."""
        if self.knots is not None:
            return f"{self.knots} knots a beat"
        if self.lossless:
            return "lossless"
        rules = [
            self.prdn and f"PRDN at most {self.prdn:g}%",
            self.prd and f"PRD at most {self.prd:g}%",
            self.rms and f"RMS error at most {self.rms}",
            self.max_error and f"error at most {self.max_error} a sample",
            self.safe and voltages and f"voltages within {SAFE_MAX_ERROR}",
            self.safe and "small beside the signal nearby",
        ]
        return ", ".join(rule for rule in rules if rule)


def _number(value: Any, name: str) -> float:
    if isinstance(value, bool) or not (isinstance(value, Real) and value < 1e308 and not value < 0):
        raise InputError(f"{name} must be a finite number from 0 up, not {value!r}")
    return float(value) + 0.0


def _amount(value: Any, name: str) -> Amount:
    if isinstance(value, Amount):
        return Amount(_number(value.value, name), value.unit)
    if not isinstance(value, str):
        return Amount(_number(value, name))
    found = _AMOUNT.fullmatch(value)
    unit = (found and found[2]) or ""
    if not found or (units.volts(unit) and any(map(str.isdigit, unit))):
        raise InputError(
            f"{name} must be a finite number from 0 up, with or without a unit, "
            f"such as 0.05 or 50uV, not {value!r}"
        )
    return Amount(_number(float(found[1]), name), unit)


def _knot_count(value: Any, name: str) -> int:
    if not isinstance(value, Integral) or int(value) not in KNOT_COUNTS:
        span = f"{KNOT_COUNTS[0]} to {KNOT_COUNTS[-1]}"
        raise InputError(f"{name} must be a whole number from {span}, not {value!r}")
    return int(value)


class Bounds(NamedTuple):
    """A channel's absolute bounds in its stored steps: inf for none, and 0 for lossless."""

    rms: float
    max_error: float


def bounds(target: Target, channel: Channel) -> Bounds:
    """The bounds that do not depend on the samples. An integer channel's `max_error` is whole.

    A bound whose unit does not convert to the channel's is 0, the one value that is within it
    whatever the channel measures.
    """
    if target.lossless:
        return Bounds(0.0, 0.0)
    largest = _in_unit(target.max_error, channel)
    if target.safe and is_voltage(channel):
        largest = min(largest, _in_unit(SAFE_MAX_ERROR, channel))
    gain = abs(float(channel.gain))
    steps = largest * gain
    if channel.storage == "integer" and steps < 2**52:
        whole = math.floor(steps)  # the product may have been rounded either way
        steps = next(n for n in (whole + 1, whole, whole - 1, 0) if n / gain <= largest)
    return Bounds(_in_unit(target.rms, channel) * gain, float(steps))


def allowed_rms(target: Target, channel: Channel, mean: float, deviation: float) -> float:
    """The RMS error that `prdn`, `prd` and `rms` together allow, or inf if none is given.

    The result, the channel's `mean` and its standard `deviation` are in stored steps.
    """
    allowed = bounds(target, channel).rms
    if target.prdn is not None:
        allowed = min(allowed, target.prdn / 100 * deviation)
    if target.prd is not None:
        allowed = min(allowed, target.prd / 100 * math.hypot(deviation, mean - channel.baseline))
    return allowed


def broken_bounds(target: Target, channel: Channel, sums: ErrorSums) -> list[str]:
    """The names of the bounds on the whole channel that these errors exceed."""
    limit = bounds(target, channel)
    reached = {
        "prdn": (sums.prdn, target.prdn),
        "prd": (sums.prd(channel.baseline), target.prd),
        "rms": (sums.rms, limit.rms if target.rms else None),
        "max_error": (sums.largest * sums.scale, limit.max_error),
    }
    return [
        name
        for name, (error, bound) in reached.items()
        if bound is not None and not error <= bound * ROUNDING
    ]


def is_voltage(channel: Channel) -> bool:
    """Whether the channel's physical values are a known number of volts."""
    return units.volts(_calibrated_unit(channel)) is not None


def has_unit(channel: Channel) -> bool:
    return bool(_calibrated_unit(channel).strip())


def inconvertible(amount: Amount, channels: Sequence[Channel]) -> list[int]:
    """The channels that are lossless only because the amount's unit is not theirs."""
    if not (amount.unit and amount.value):
        return []
    found = (units.ratio(amount.unit, _calibrated_unit(channel)) for channel in channels)
    return [index for index, ratio in enumerate(found) if ratio is None]


def check_units(target: Target, channels: Sequence[Channel]) -> None:
    """Refuse a bound whose unit fits no channel at all, which is likelier a slip than a wish."""
    for name, amount in target.amounts.items():
        if channels and len(inconvertible(amount, channels)) == len(channels):
            own = list(dict.fromkeys(map(_calibrated_unit, channels)))
            found = ", ".join(repr(unit) if unit else "none" for unit in own[:6])
            raise InputError(
                f"`{name}` is in {amount.unit!r}, which converts to no channel's unit ({found}); "
                "give it as a plain number, in the channels' own unit"
            )


def _calibrated_unit(channel: Channel) -> str:
    return "" if channel.metadata.get("uncalibrated") else channel.unit


def _in_unit(amount: Amount | None, channel: Channel) -> float:
    """The amount in the channel's unit, converted in decimal so that 50 µV is just 0.05 mV."""
    if amount is None:
        return math.inf
    if not amount.unit:
        return amount.value
    return _converted(amount, _calibrated_unit(channel))


@lru_cache(maxsize=256)
def _converted(amount: Amount, unit: str) -> float:
    ratio = units.ratio(amount.unit, unit)
    return float(min(Fraction(repr(amount.value)) * ratio, Fraction(10**308))) if ratio else 0.0
