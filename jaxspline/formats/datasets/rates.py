"""A data set's sample rate: from `fs`, else from a field, else from a vector of times."""

import datetime as dt
import re
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Shaped

from jaxspline.errors import InputError
from jaxspline.formats.datasets.variables import is_rate, plain
from jaxspline.formats.limits import checked_rate
from jaxspline.formats.text.timing import SECONDS, epoch_unit, measure

_LONGEST_BARE_STEP = 0.04  # as for text, times without a unit are seconds up to this step


class Clock(NamedTuple):
    """The time of each sample. `unit` is empty if the file does not say."""

    name: str
    times: Shaped[np.ndarray, " samples"]
    unit: str

    def start(self) -> tuple[str, dict[str, Any]]:
        """The first time in UTC if it is a Unix time, and as a field unless it is 0."""
        first = plain(self.times[0].item())
        field = {f"first {self.name}": first} if first else {}
        if isinstance(first, int | float) and (unit := epoch_unit(first)):
            with suppress(OverflowError):
                if SECONDS.get(self.unit.lower(), unit) == unit:
                    moment = dt.datetime(1970, 1, 1) + dt.timedelta(seconds=first * unit)
                    return moment.isoformat(), field
        return "", field


def settle_rate(
    source: object, fields: dict[str, Any], clock: Clock | None, fs: float | None, notes: list[str]
) -> float:
    stated = {}
    for name, value in fields.items():
        number = re.fullmatch(r"(\d+\.?\d*)\s*(hz)?", str(value), re.IGNORECASE)
        if number and is_rate(name):
            stated[float(number[1])] = name
    listed = " and ".join(f"{rate:g} Hz in {name}" for rate, name in stated.items())
    implied, flaw = _implied(clock) if clock else (None, "")
    if fs is not None:
        rate = checked_rate("`fs`", fs)
        if stated and rate not in stated:
            notes.append(f"the file states {listed}, but `fs={rate:g}` was used")
    elif flaw:
        raise InputError(f"{source} has {flaw}; pass `fs` to take the samples as evenly spaced")
    elif len(stated) > 1 or not (stated or implied):
        raise InputError(f"{source} states {listed or 'no sample rate'}; pass `fs`")
    else:
        rate = checked_rate(source, next(iter(stated), implied or 0))
    if flaw:
        notes.append(f"the samples were taken as evenly spaced, despite {flaw}")
    elif clock and not implied:
        notes.append(f"the even times in {clock.name} were left out")
    elif clock and implied and abs(implied - rate) > 0.01 * rate:
        notes.append(f"{clock.name} implies {implied:g} Hz, but {rate:g} Hz was used")
    return rate


def _implied(clock: Clock) -> tuple[float | None, str]:
    """The rate of even times whose unit is known, and what is wrong with uneven ones."""
    times = clock.times
    # Nanoseconds since 1970 have more digits than a float.
    timing = measure((times - times[0] if times.dtype.kind == "i" else times).astype(float))
    if timing is None or timing.flaw:
        return None, f"uneven times in {clock.name}: {timing.flaw if timing else 'none is later'}"
    seconds = SECONDS.get(clock.unit.lower()) or epoch_unit(float(times[0]))
    if not seconds and timing.step > _LONGEST_BARE_STEP:
        return None, ""
    return timing.rate(seconds or 1.0), ""
